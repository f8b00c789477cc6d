"""How the NLP's value and the true one approach each other as the orders rise."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.regridding import Change, regrid
from pyomo_ensemble.blocks.stages import stages_of
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.tables import Rows
from pyomo_ensemble.common.types import Model, Solver
from pyomo_ensemble.parameters.population import Sampling
from pyomo_ensemble.solving.jobs import active_in, run_job, watch_for
from pyomo_ensemble.solving.request import request_from
from pyomo_ensemble.spectral.mesh import Mesh


def _at_orders(model: Model, order: int | None, parameter_order: int | None) -> Model:
    copy = model.clone()
    meshes = {}
    knots = {}
    samplings = {}
    for stage in stages_of(copy):
        domain = stage.definition.population.domain
        if order:
            meshes[stage.block.name] = Mesh(stage.grid.mesh.edges, order)
        if order and stage.grid.basis is not None:  # the same knots give a Lagrange control the new order
            knots[stage.block.name] = stage.grid.basis.edges
        if parameter_order is not None and domain.varying:
            orders = {name: parameter_order * (n in domain.varying) for n, name in enumerate(domain.names)}
            samplings[stage.definition.arguments.ensemble.name] = Sampling(orders)
    regrid(stages_of(copy, None), Change(meshes, samplings, knots), keep_states=False)
    return copy


def convergence(
    model: Model,
    orders: Sequence[int] = (2, 3, 4),
    parameter_orders: Sequence[int] = (1, 2, 4, 8),
    *,
    solver: Solver = "ensemble",
    tolerance: float = 1e-4,
    options: Mapping[str, Any] | None = None,
) -> Rows:
    """Solves a copy of the model at each pair of time order and parameter order, without refinement.

    The segments stay the model's. Each row has the NLP's objective beside the simulated one.

    orders, parameter_orders: those to try, in time and for every parameter.
    solver, tolerance, options: as for `solve`.
    """
    active = active_in(model)
    pins = Pins(model)
    if reasons := [*pins.controls.values(), *pins.ensembles.values()]:
        raise ModelError(
            f"The model's grid cannot change, since {reasons[0]}. Use terminal, path or endpoint instead."
        )
    if active.objective is None:
        raise ModelError("The model has no objective to tabulate. Add one.")
    times: list[Any] = [inputs.whole("convergence: an order", order) for order in orders]
    varies = any(stage.definition.population.domain.varying for stage in active.stages)
    members: list[Any] = [
        inputs.whole("convergence: a parameter order", order, 0) for order in parameter_orders if varies
    ]
    rows = Rows()
    for order, parameter_order in itertools.product(times or [None], members or [None]):
        request = request_from({"tolerance": tolerance, **(options or {}), "refine": False})
        watch = watch_for(request)
        solution = run_job(_at_orders(model, order, parameter_order), solver, request, watch)
        if watch.interrupted:
            break
        rows.append(
            {
                "order": order,
                "parameter_order": parameter_order,
                "nlp": solution.objective,
                "simulated": solution.check.objective,
                "gap": float(f"{solution.check.findings[0].error:.2g}"),
                "passed": solution.check.passed,
                "solver": solution.solver.status,
            }
        )
    return rows
