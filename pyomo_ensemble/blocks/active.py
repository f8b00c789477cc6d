"""Sorts a model's active components into what the solvers and the check handle in bulk, and the rest."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pyomo.environ as pyo

from pyomo_ensemble.blocks.chances import ChanceRows
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.noise.reach import require_no_entries_under_noise
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity, stage_of, visit_user_expressions
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.blocks.stages import has_plain_rows, stages_of
from pyomo_ensemble.blocks.understood import (
    require_live_sources,
    require_live_stage,
    require_positive_duration,
    require_single_start,
    require_understood,
)
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Component, Expression, Model, Variable


class ActiveComponents:
    def __init__(self, model: Model) -> None:
        if not model.is_constructed():
            raise ModelError("The model is abstract. Call create_instance() on it, and solve the instance.")
        self.model = model
        self.stages = stages_of(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ModelError(f"The model has several active objectives: {names}. Deactivate all but one.")
        self.objective: Any = objectives[0] if objectives else None
        self.sense = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        dynamics = {id(rows) for stage in self.stages for rows in stage.dynamic_rows}
        constraints = list(model.component_objects(pyo.Constraint, active=True))
        self.dynamics = [component for component in constraints if id(component) in dynamics]
        self.constraints = [component for component in constraints if id(component) not in dynamics]

    @property
    def quantities(self) -> list[Quantity]:
        return [quantity for stage in self.stages for quantity in stage.quantities]

    def relations(self, stage: StageParts) -> list[RelationRows]:
        """The stage's path and endpoint constraints that are in force as they were made."""
        return [
            rows
            for rows in self.constraints
            if isinstance(rows, RelationRows) and rows.relation.stage is stage and rows.intact()
        ]

    def limits_states_of(self, stage: StageParts) -> bool:
        """Whether something limits its states along the path."""
        bounded = not set(stage.definition.arguments.bounds).isdisjoint(stage.definition.signature.states)
        return bounded or any(
            rows.relation.on_path and rows.relation.per_member for rows in self.relations(stage)
        )

    @property
    def state_values(self) -> int:
        return sum(
            p.grid.mesh.size * p.grid.members.size * len(p.definition.signature.states) for p in self.stages
        )

    @cached_property
    def mentioned(self) -> list[tuple[Component, Expression]]:
        """Each leaf and each of our terms in the user's objective and constraints, with where it stands."""
        found: list[tuple[Component, Expression]] = []
        kinds = (pyo.Objective, pyo.Constraint)
        visit_user_expressions(self.model, lambda node, entry: found.append((entry, node)), kinds, True)
        return found

    def variables(self) -> list[Variable]:
        """The variables that take part, but for states and those that a checked limit stands for."""
        nodes = [node for _, node in self.mentioned]
        for stage in self.stages:
            nodes += [leaf for traced in stage.rules for leaf in traced.leaves]
        own = [n for n in nodes if n.is_variable_type() and not isinstance(n.parent_component(), ArrayVar)]
        edited = [e for stage in self.stages if stage.basis is not None for e in stage.coefficients.edited()]
        return list({id(variable): variable for variable in own + edited}.values())

    def is_continuous(self) -> bool:
        """Whether no free variable is discrete."""
        return all(variable.fixed or variable.is_continuous() for variable in self.variables())

    def validate(self, ordered_sets: bool = True) -> None:
        """Raises unless the solve and the check would cover all that the model says."""
        require_understood(self.model, ordered_sets)
        for entry, node in self.mentioned:
            if not has_plain_rows(self.model) and (stage := stage_of(node)) is not None:
                require_live_stage(entry.name, stage, self.model)
                if (
                    node.parent_component().parent_block() is stage.block
                    and node.parent_component().local_name in ("x", "x_scaled")
                ):
                    require_no_entries_under_noise(stage, entry.name)
        for rows in (
            r
            for r in self.constraints
            if isinstance(r, RelationRows | ChanceRows) and not has_plain_rows(self.model)
        ):
            require_live_stage(rows.name, rows.relation.stage, self.model)
        for stage in self.stages:
            require_live_sources(stage, self.model)
            require_single_start(stage)
            if stage.states.edited() or not all(rows.active and rows.intact() for rows in stage.dynamic_rows):
                require_no_entries_under_noise(stage, "an edit of its states or rows")
            for quantity in stage.quantities:
                quantity.follow_time()
            require_positive_duration(stage.definition)
            for rows in stage.relations:
                if not rows.is_constructed():
                    call = "path" if rows.relation.on_path else "endpoint"
                    raise ModelError(
                        f"{stage.where}: a {call} constraint was made but not added to the model. Assign it: "
                        f"m.limit = m.{stage.block.name}.{call}(...)."
                    )


def active_rows(components: list[Expression]) -> list[Expression]:
    return [row for component in components for row in component.values() if row.active]
