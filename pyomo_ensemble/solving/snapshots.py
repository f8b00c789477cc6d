"""A model's grids and values by name, to return to or to carry to a copy of the model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.componentuid import ComponentUID

from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.regridding import regrid, stages_of
from pyomo_ensemble.common.types import Model


def own_variables(model: Model) -> Iterator[Any]:
    """Every variable but states and control coefficients."""
    for component in model.component_objects(pyo.Var, active=True):
        if not isinstance(component, ArrayVar):
            yield from component.values()


class Snapshot:
    def __init__(self, model: Model) -> None:
        self.stages = {
            stage.block.name: (
                stage.mesh,
                stage.population.sampling,
                stage.own_basis,
                None if stage.states.array is None else stage.states.read().copy(),
                None if stage.own_coefficients is None else stage.own_coefficients.read().copy(),
                stage.costates,
            )
            for stage in stages_of(model, None)
        }
        self.values = [
            (str(ComponentUID(v, context=model)), v.value) for v in own_variables(model) if not v.fixed
        ]

    def restore(self, model: Model) -> None:
        stages = {stage: self.stages[stage.block.name] for stage in stages_of(model, None)}
        meshes = {stage: mesh for stage, (mesh, *_) in stages.items() if not mesh.matches(stage.mesh)}
        samplings = {
            stage.arguments.ensemble: sampling
            for stage, (_, sampling, *_) in stages.items()
            if not sampling.matches(stage.population.sampling)
        }
        knots = {
            stage: basis.edges
            for stage, (_, _, basis, *_) in stages.items()
            if basis is not None and not np.array_equal(basis.edges, stage.own_basis.edges)  # type: ignore[union-attr]
        }
        regrid(stages, meshes, samplings, knots, keep_states=False)
        for stage, (*_, states, coefficients, costates) in stages.items():
            if coefficients is not None:
                stage.coefficients.store(coefficients)
            if states is not None:
                stage.states.store(states)
            stage.costates = costates
        for name, value in self.values:
            if (variable := model.find_component(name)) is not None:
                variable.set_value(value, skip_validation=True)
