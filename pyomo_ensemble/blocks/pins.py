"""Which grids must stay, because the user's model refers to their nodes or members."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, Lazy, LazyRows
from pyomo_ensemble.blocks.quantities import stage_of, visit_user_expressions
from pyomo_ensemble.blocks.regridding import stages_of, tied_groups
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.types import Component, Expression, Model


class Pins:
    """The stages and ensembles whose nodes or members the user's model refers to, with the reasons."""

    def __init__(self, model: Model) -> None:
        self.all_stages = stages_of(model, None)
        self.stages: dict[DiscreteStage, str] = {}
        self.ensembles: dict[Any, str] = {}
        visit_user_expressions(model, self._note, (pyo.Objective, pyo.Constraint, pyo.Expression), None)
        sets = {
            id(stage.block.component(name)): stage
            for stage in self.all_stages
            for name in ("nodes", "functions")
        }
        for component in model.component_objects(descend_into=True):
            owner = component.parent_block()
            if (
                component.is_indexed()
                and not isinstance(component, Lazy)
                and "_population" not in owner.__dict__
            ):
                for subset in component.index_set().subsets(expand_all_set_operators=True):
                    block = subset.parent_block()
                    if id(subset) in sets:
                        self.stages[sets[id(subset)]] = f"{component.name} is indexed by its nodes"
                    elif block is not None and "_population" in block.__dict__ and subset is block.members:
                        self.ensembles[block] = f"{component.name} is indexed by its members"
        for stage in self.all_stages:
            for component in [*stage.block.component_objects(descend_into=True), *stage.relations]:
                edited = component.edited() if isinstance(component, ArrayVar) else []
                if edited or (
                    isinstance(component, LazyRows) and component.switched_on and not component.intact()
                ):
                    self._pin(stage, f"{(edited or [component])[0].name} is fixed or changed", True)
        # Rebuilding a stage rebuilds those tied to it, so a pin holds for them all.
        for group in tied_groups(self.all_stages):
            for reason in [self.stages[stage] for stage in group if stage in self.stages][:1]:
                for stage in group:
                    self._pin(stage, reason, True)

    def _pin(self, stage: DiscreteStage, reason: str, members_too: bool) -> None:
        self.stages.setdefault(stage, reason)
        if members_too and stage.arguments.ensemble is not None:
            self.ensembles.setdefault(stage.arguments.ensemble, reason)

    def _note(self, node: Expression, entry: Component) -> None:
        if isinstance(node.parent_component(), Lazy) and (stage := stage_of(node)) is not None:
            self._pin(stage, f"the model refers to {node.name}", True)
