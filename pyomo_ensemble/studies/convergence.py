"""How the NLP's value and the true one approach each other as the orders rise."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.regridding import regrid, stages_of
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Model, Solver
from pyomo_ensemble.parameters.population import Sampling
from pyomo_ensemble.solving.jobs import Job, active_in, run_job
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.studies.tables import Rows


def _at_orders(model: Model, order: int | None, parameter_order: int | None) -> Any:
    copy = model.clone()
    stages = stages_of(copy)
    meshes = {stage: Mesh(stage.mesh.edges, order) for stage in stages if order}
    # The same knots again give a Lagrange control the new order.
    knots = {stage: stage.own_basis.edges for stage in meshes if stage.own_basis is not None}
    samplings = {
        stage.arguments.ensemble: Sampling(
            {name: parameter_order * (axis in domain.varying) for axis, name in enumerate(domain.names)}
        )
        for stage in stages
        if parameter_order is not None and (domain := stage.population.domain).varying
    }
    regrid(stages_of(copy, None), meshes, samplings, knots, keep_states=False)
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
    """
    active = active_in(model)
    pins = Pins(model)
    for reason in [*pins.stages.values(), *pins.ensembles.values()]:
        raise ModelError(
            f"The model's grid cannot change, since {reason}. Use terminal, path or endpoint instead."
        )
    if active.objective is None:
        raise ModelError("The model has no objective to tabulate. Add one.")
    times: list[Any] = [inputs.whole("convergence: an order", order) for order in orders]
    varies = any(stage.population.domain.varying for stage in active.stages)
    members: list[Any] = [
        inputs.whole("convergence: a parameter order", order, 0) for order in parameter_orders if varies
    ]
    rows = Rows()
    for order, parameter_order in itertools.product(times or [None], members or [None]):
        job = Job.from_options({"tolerance": tolerance, **(options or {}), "refine": False})
        solution = run_job(_at_orders(model, order, parameter_order), solver, job)
        if job.session.interrupted:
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
