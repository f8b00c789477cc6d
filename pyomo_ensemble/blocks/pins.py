"""Which grids must stay, because the user's model refers to their nodes, members or coefficients."""

from __future__ import annotations

import pyomo.environ as pyo

from pyomo_ensemble.blocks.deferred.lazy import Lazy, LazyRows
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import stage_of, visit_user_expressions
from pyomo_ensemble.blocks.stages import stages_of, tied_groups
from pyomo_ensemble.common.types import Block, Component, Expression, Model
from pyomo_ensemble.controls.lagrange import Lagrange


class Pins:
    """Each with its reason: the `stages` whose mesh must stay, their `controls`, and the `ensembles`."""

    def __init__(self, model: Model) -> None:
        self._all = stages_of(model, None)
        self.stages: dict[StageParts, str] = {}
        self.controls: dict[StageParts, str] = {}
        self.ensembles: dict[Block, str] = {}
        visit_user_expressions(model, self._note_use, (pyo.Objective, pyo.Constraint, pyo.Expression), None)
        for component in model.component_objects(descend_into=True):
            is_ours = isinstance(component, Lazy) or "_population" in component.parent_block().__dict__
            if component.is_indexed() and not is_ours:
                self._note_index(component)
        for stage in self._all:
            self._note_edits(stage)
        # Rebuilding a stage rebuilds those tied to it, so a pin holds for them all.
        for group in tied_groups(self._all):
            reasons = [reason for stage, reason in self.stages.items() if stage in group]
            for stage in group if reasons else ():
                self._pin(stage, reasons[0])

    def _pin(self, stage: StageParts, reason: str) -> None:
        self.stages.setdefault(stage, reason)
        self.controls.setdefault(stage, reason)
        if stage.definition.arguments.ensemble is not None:
            self.ensembles.setdefault(stage.definition.arguments.ensemble, reason)

    def _pin_control(self, stage: StageParts, reason: str) -> None:
        """Coefficients outlast a finer mesh, unless they stand on its nodes."""
        self.controls.setdefault(stage, reason)
        if isinstance(stage.definition.arguments.control, Lagrange):
            self._pin(stage, reason)

    def _note_use(self, node: Expression, entry: Component) -> None:
        component = node.parent_component()
        if not isinstance(component, Lazy) or (stage := stage_of(node)) is None:
            return
        own = [stage.block.component(name) for name in ("coefficient", "coefficient_scaled")]
        pin = self._pin_control if any(component is other for other in own) else self._pin
        pin(stage, f"the model refers to {node.name}")

    def _note_index(self, component: Component) -> None:
        for subset in component.index_set().subsets(expand_all_set_operators=True):
            block = subset.parent_block()
            attributes = {} if block is None else block.__dict__
            if "_population" in attributes and subset is block.members:
                self.ensembles[block] = f"{component.name} is indexed by its members"
            elif "_parts" in attributes and subset is block.nodes:
                self._pin(block._parts, f"{component.name} is indexed by its nodes")
            elif "_parts" in attributes and subset is block.component("functions"):
                self._pin_control(block._parts, f"{component.name} is indexed by its functions")

    def _note_edits(self, stage: StageParts) -> None:
        if stage.definition.arguments.designed and (edited := stage.coefficients.edited()):
            self._pin_control(stage, f"{edited[0].name} is fixed or changed")
        if edited := stage.states.edited():
            self._pin(stage, f"{edited[0].name} is fixed or changed")
        for rows in [*stage.block.component_objects(pyo.Constraint, descend_into=True), *stage.relations]:
            if isinstance(rows, LazyRows) and rows.switched_on and not rows.intact():
                self._pin(stage, f"{rows.name} is fixed or changed")
