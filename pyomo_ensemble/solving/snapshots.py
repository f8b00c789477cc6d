"""A model's grids and values by name, to return to or to carry to a copy of the model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.componentuid import ComponentUID

from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.regridding import plans_of, regrid


def own_variables(model: Any) -> Iterator[Any]:
    """Every variable but states and control coefficients."""
    for component in model.component_objects(pyo.Var, active=True):
        if not isinstance(component, ArrayVar):
            yield from component.values()


class Snapshot:
    def __init__(self, model: Any) -> None:
        self.stages = {
            plan.stage.name: (
                plan.mesh,
                plan.population.sampling,
                plan.own_basis,
                None if plan.states.array is None else plan.states.read().copy(),
                None if plan.own_coefficients is None else plan.own_coefficients.read().copy(),
                plan.costates,
            )
            for plan in plans_of(model, None)
        }
        self.values = [
            (str(ComponentUID(v, context=model)), v.value) for v in own_variables(model) if not v.fixed
        ]

    def restore(self, model: Any) -> None:
        plans = {plan: self.stages[plan.stage.name] for plan in plans_of(model, None)}
        meshes = {plan: mesh for plan, (mesh, *_) in plans.items() if not mesh.matches(plan.mesh)}
        samplings = {
            plan.request.ensemble: sampling
            for plan, (_, sampling, *_) in plans.items()
            if not sampling.matches(plan.population.sampling)
        }
        knots = {
            plan: basis.edges
            for plan, (_, _, basis, *_) in plans.items()
            if basis is not None and not np.array_equal(basis.edges, plan.own_basis.edges)  # type: ignore[union-attr]
        }
        regrid(plans, meshes, samplings, knots, keep_states=False)
        for plan, (*_, states, coefficients, costates) in plans.items():
            if coefficients is not None:
                plan.coefficients.store(coefficients)
            if states is not None:
                plan.states.store(states)
            plan.costates = costates
        for name, value in self.values:
            if (variable := model.find_component(name)) is not None:
                variable.set_value(value, skip_validation=True)
