"""Sorts a model's active components into what the solvers and the check handle in bulk, and the rest."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.blocks.regridding import stages_of
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, Model


class ActiveComponents:
    def __init__(self, model: Model) -> None:
        if not model.is_constructed():
            raise ModelError("The model is abstract. Call create_instance() on it, and solve the instance.")
        self.model, self.stages = model, stages_of(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ModelError(f"The model has several active objectives: {names}. Deactivate all but one.")
        self.objective: Any = objectives[0] if objectives else None
        self.sense = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        dynamics = {
            id(rows) for stage in self.stages for rows in (stage.block.collocation, stage.block.start)
        }
        constraints = list(model.component_objects(pyo.Constraint, active=True))
        self.dynamics = [component for component in constraints if id(component) in dynamics]
        self.constraints = [component for component in constraints if id(component) not in dynamics]

    @property
    def quantities(self) -> list[Quantity]:
        return [quantity for stage in self.stages for quantity in stage.quantities]

    def relations(self, stage: DiscreteStage) -> list[RelationRows]:
        """The stage's path and endpoint constraints that are in force as they were made."""
        return [
            rows
            for rows in self.constraints
            if isinstance(rows, RelationRows) and rows.relation.stage is stage and rows.intact()
        ]

    @property
    def state_values(self) -> int:
        return sum(p.mesh.size * p.population.rule.size * len(p.signature.states) for p in self.stages)

    def validate(self) -> None:
        for stage in self.stages:
            stage.require_single_start()
            if not stage.clock_values()[1] > 0:
                raise ModelError(
                    f"{stage.where}: duration is {stage.clock_values()[1]:g}. It must be positive."
                )
            for rows in stage.relations:
                if not rows.is_constructed():
                    call = "path" if rows.relation.on_path else "endpoint"
                    raise ModelError(
                        f"{stage.where}: a {call} constraint was made but not added to the model. Assign it: "
                        f"m.limit = m.{stage.block.name}.{call}(...)."
                    )


def active_rows(components: list[Expression]) -> list[Expression]:
    return [row for component in components for row in component.values() if row.active]
