"""Adds a stage's sets, variables and constraints to its block."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.arguments import Request
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, LazyExpressions, LazyRows
from pyomo_ensemble.blocks.deferred.views import add_array, add_scalar, scale_for
from pyomo_ensemble.blocks.regridding import first_mesh, fit_ensemble_to
from pyomo_ensemble.blocks.rows import collocation, hardware, relations
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.controls.guesses import as_phase, first_controls, guessed_waveform
from pyomo_ensemble.resolution.trial import run_pilot


def assemble(stage: Any, request: Request) -> Plan:
    where = f"Stage {stage.name!r}"
    request.validate(where)
    _add_duration(where, stage, request)
    plan = Plan(stage, request)
    if not plan.clock_values()[1] > 0:
        raise ModelError(f"{where}: duration is {plan.clock_values()[1]:g} at present. It must be positive.")
    _require_ends_within_bounds(plan)
    plan.pilot = run_pilot(plan)
    fit_ensemble_to(plan)
    plan.mesh, control_edges = first_mesh(plan)
    stage.state_names = pyo.Set(initialize=plan.signature.states)
    stage.control_names = pyo.Set(initialize=plan.signature.controls)
    stage.nodes = pyo.Set(initialize=range(plan.mesh.size))
    if request.designed:
        _add_coefficients(plan, control_edges)
    plan.states = ArrayVar(
        stage.state_names,
        stage.nodes,
        *([] if request.ensemble is None else [request.ensemble.members]),
        scales=np.array([scale_for(size) for size in plan.pilot.state_sizes]),
        limits=partial(relations.state_limits, plan),
        first_values=plan.simulate,
        per_member=True,
    )
    add_array(stage, "x", plan.states)
    stage.time = LazyExpressions(stage.nodes, body_of=partial(_time_at, plan))
    stage.u = LazyExpressions(stage.control_names, stage.nodes, body_of=partial(_control_at, plan))
    _add_constraints(plan)
    return plan


def _add_duration(where: str, stage: Any, request: Request) -> None:
    duration = request.duration
    if isinstance(duration, tuple):
        low, high = map(pyo.value, duration)
        guess = (low + high) / 2 if high < 1e3 * low or low <= 1e-6 * high else math.sqrt(low * high)
        if not isinstance(request.guess, Mapping):
            guess = guessed_waveform(where, stage.name, request).duration
        elif "duration" in request.guess:
            guess = inputs.positive(f"{where}: the guess of the duration", request.guess["duration"])
        add_scalar(stage, "duration", duration[0], duration[1], float(np.clip(pyo.value(guess), low, high)))
    elif inputs.is_pyomo(duration):
        stage.duration = pyo.Expression(expr=duration)
    else:
        stage.duration = pyo.Param(initialize=duration, mutable=True, within=pyo.PositiveReals)


def _require_ends_within_bounds(plan: Plan) -> None:
    points = plan.population.rule.points
    points = points[plan.population.domain.covers(points, None)]
    for argument, states, traced in (
        ("initial", plan.started, plan.initial),
        ("final", plan.ended, plan.final),
    ):
        for state, values in zip(states, [] if traced.externals else plan.values_of(traced, points)):
            name = plan.signature.states[state]
            low, high = (
                pyo.value(b) if b is not None else None for b in plan.request.bounds.get(name, (None, None))
            )
            for value in values[~np.isclose(np.clip(values, low, high), values, rtol=1e-9, atol=0)][:1]:
                fault = f"lies outside its bounds ({low}, {high})" if np.isfinite(value) else "is not finite"
                raise ModelError(
                    f"{plan.where}: the {argument} value {value:g} of {name} {fault}, so the problem is "
                    "infeasible. Change one of them."
                )


def guessed_coefficients(plan: Plan, seed: int = 0) -> np.ndarray:
    shape = first_controls(plan, plan.pilot.control_sizes, seed, plan.pilot.drift / (2 * np.pi))
    basis: Any = plan.basis
    # Values at the anchors keep a guess within its limits; interpolation recovers an earlier spline.
    fit = basis.fit if seed == 0 and plan.request.guess else lambda function: function(basis.anchors)
    coefficients = fit(as_phase(shape) if plan.polar else shape).T
    if plan.request.zero_ends:
        coefficients[:, [0, -1]] = 0
    return coefficients


def _add_coefficients(plan: Plan, edges: np.ndarray) -> None:
    stage = plan.stage
    plan.own_basis = basis = plan.request.control.basis(edges, plan.mesh.order)
    stage.channels = pyo.Set(initialize=("phase",) if plan.polar else plan.signature.controls)
    stage.functions = pyo.Set(initialize=range(basis.size))
    plan.own_coefficients = ArrayVar(
        stage.channels,
        stage.functions,
        scales=np.array([1.0] if plan.polar else [scale_for(size) for size in plan.pilot.control_sizes]),
        limits=partial(hardware.coefficient_limits, plan),
        first_values=partial(guessed_coefficients, plan),
    )
    add_array(stage, "coefficient", plan.own_coefficients)
    plan.own_coefficients.read()


def _time_at(plan: Plan, node: int) -> Any:
    return plan.start_time + float(plan.mesh.nodes[node]) * plan.stage.duration


def _control_at(plan: Plan, index: tuple[str, int]) -> Any:
    segment = min(index[1] // plan.mesh.order, plan.mesh.segments - 1)
    return hardware.controls_at(plan, segment, index[1] - segment * plan.mesh.order)[index[0]]


def _add_constraints(plan: Plan) -> None:
    stage, request = plan.stage, plan.request
    if request.collocation is not None:
        stage.residual = pyo.Var(pyo.Any, dense=False, initialize=0.0)
    has_variables = plan.basis is not None
    wanted: dict[str, Any] = {
        "collocation": collocation.relaxed_rows if request.collocation else collocation.collocation_rows,
        "start": collocation.start_rows,
        "final": plan.ended and relations.final_rows,
        "amplitude_limit": request.amplitude is not None
        and has_variables
        and not plan.polar
        and hardware.amplitude_rows,
        "slew_limit": request.slew and has_variables and hardware.slew_rows,
        "zero_ends": request.zero_ends and has_variables and hardware.zero_end_rows,
        "continuity": request.continuous and hardware.continuity_rows,
    }
    for name, rows in wanted.items():
        if rows:
            stage.add_component(name, LazyRows(partial(rows, plan)))
    if has_variables and (plan.polar or not request.designed):
        # Here the coefficients' own bounds cannot carry them.
        for number, relation in enumerate(relations.bound_relations(plan, plan.signature.controls)):
            stage.add_component(f"control_bound_{number}", relations.RelationRows(relation))
