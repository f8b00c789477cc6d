"""Sorts a model's active components into what the solvers and the check handle in bulk, and the rest."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.blocks.regridding import plans_of
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.common.errors import ModelError


class Survey:
    def __init__(self, model: Any) -> None:
        if not model.is_constructed():
            raise ModelError("The model is abstract. Call create_instance() on it, and solve the instance.")
        self.model, self.plans = model, plans_of(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ModelError(f"The model has several active objectives: {names}. Deactivate all but one.")
        self.objective: Any = objectives[0] if objectives else None
        self.sense = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        dynamics = {id(rows) for plan in self.plans for rows in (plan.stage.collocation, plan.stage.start)}
        active = list(model.component_objects(pyo.Constraint, active=True))
        self.dynamics = [component for component in active if id(component) in dynamics]
        self.constraints = [component for component in active if id(component) not in dynamics]

    @property
    def quantities(self) -> list[Quantity]:
        return [quantity for plan in self.plans for quantity in plan.quantities]

    def relations(self, plan: Plan) -> list[RelationRows]:
        """The stage's path and endpoint constraints that are in force as they were made."""
        return [
            rows
            for rows in self.constraints
            if isinstance(rows, RelationRows) and rows.relation.plan is plan and rows.intact()
        ]

    @property
    def state_values(self) -> int:
        return sum(p.mesh.size * p.population.rule.size * len(p.signature.states) for p in self.plans)

    def validate(self) -> None:
        for plan in self.plans:
            plan.require_single_start()
            if not plan.clock_values()[1] > 0:
                raise ModelError(
                    f"{plan.where}: duration is {plan.clock_values()[1]:g}. It must be positive."
                )
            for rows in plan.relations:
                if not rows.is_constructed():
                    call = "path" if rows.relation.on_path else "endpoint"
                    raise ModelError(
                        f"{plan.where}: a {call} constraint was made but not added to the model. Assign it: "
                        f"m.limit = m.{plan.stage.name}.{call}(...)."
                    )


def active_rows(components: list[Any]) -> list[Any]:
    return [row for component in components for row in component.values() if row.active]
