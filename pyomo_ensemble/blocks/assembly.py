"""Adds a stage's sets, variables and constraints to its block."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.arguments import StageArguments
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, LazyExpressions, LazyRows
from pyomo_ensemble.blocks.deferred.views import add_array, add_scalar
from pyomo_ensemble.blocks.first_grid import first_mesh, fit_ensemble_to
from pyomo_ensemble.blocks.first_values import control_guess, first_states, try_out
from pyomo_ensemble.blocks.rows import collocation, hardware, relations
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Block, Expression
from pyomo_ensemble.controls.guesses import as_phase
from pyomo_ensemble.resolution.scales import scale_for


def assemble(block: Block, arguments: StageArguments) -> DiscreteStage:
    """Fills a stage's block with its sets, variables and rows, on a first grid."""
    where = f"Stage {block.name!r}"
    arguments.validate(where)
    _add_duration(where, block, arguments)
    stage = DiscreteStage(block, arguments)
    if not stage.clock_values()[1] > 0:
        raise ModelError(f"{where}: duration is {stage.clock_values()[1]:g} at present. It must be positive.")
    _require_ends_within_bounds(stage)
    stage.trial = try_out(stage)
    fit_ensemble_to(stage)
    stage.mesh, control_edges = first_mesh(stage)
    block.state_names = pyo.Set(initialize=stage.signature.states)
    block.control_names = pyo.Set(initialize=stage.signature.controls)
    block.nodes = pyo.Set(initialize=range(stage.mesh.size))
    if arguments.designed:
        _add_coefficients(stage, control_edges)
    stage.states = ArrayVar(
        block.state_names,
        block.nodes,
        *([] if arguments.ensemble is None else [arguments.ensemble.members]),
        scales=np.array([scale_for(size) for size in stage.trial.state_sizes]),
        limits=partial(relations.state_limits, stage),
        first_values=partial(first_states, stage),
        per_member=True,
    )
    add_array(block, "x", stage.states)
    block.time = LazyExpressions(block.nodes, body_of=partial(_time_at, stage))
    block.u = LazyExpressions(block.control_names, block.nodes, body_of=partial(_control_at, stage))
    _add_constraints(stage)
    return stage


def _add_duration(where: str, block: Block, arguments: StageArguments) -> None:
    duration = arguments.duration
    if isinstance(duration, tuple):
        low, high = map(pyo.value, duration)
        guess = (low + high) / 2 if high < 1e3 * low or low <= 1e-6 * high else math.sqrt(low * high)
        if (waveform := arguments.guessed_waveform(where, block.name)) is not None:
            guess = waveform.duration
        elif "duration" in arguments.guess:
            guess = inputs.positive(f"{where}: the guess of the duration", arguments.guess["duration"])
        add_scalar(block, "duration", duration[0], duration[1], float(np.clip(pyo.value(guess), low, high)))
    elif inputs.is_pyomo(duration):
        block.duration = pyo.Expression(expr=duration)
    else:
        block.duration = pyo.Param(initialize=duration, mutable=True, within=pyo.PositiveReals)


def _require_ends_within_bounds(stage: DiscreteStage) -> None:
    points = stage.population.rule.points
    points = points[stage.population.domain.covers(points, None)]
    for argument, states, traced in (
        ("initial", stage.started, stage.initial),
        ("final", stage.ended, stage.final),
    ):
        for state, values in zip(states, [] if traced.externals else stage.values_of(traced, points)):
            name = stage.signature.states[state]
            if name not in stage.arguments.bounds and np.isfinite(values).all():
                continue
            low, high = (
                pyo.value(b) if b is not None else None
                for b in stage.arguments.bounds.get(name, (None, None))
            )
            for value in values[~np.isclose(np.clip(values, low, high), values, rtol=1e-9, atol=0)][:1]:
                fault = f"lies outside its bounds ({low}, {high})" if np.isfinite(value) else "is not finite"
                raise ModelError(
                    f"{stage.where}: the {argument} value {value:g} of {name} {fault}, so the problem is "
                    "infeasible. Change one of them."
                )


def guessed_coefficients(stage: DiscreteStage, seed: int = 0) -> np.ndarray:
    shape = control_guess(stage).function(stage.trial.control_sizes, seed, stage.trial.drift / (2 * np.pi))
    basis: Any = stage.basis
    # Values at the anchors keep a guess within its limits; interpolation recovers an earlier spline.
    fit = basis.fit if seed == 0 and stage.arguments.guess else lambda function: function(basis.anchors)
    coefficients = fit(as_phase(shape) if stage.polar else shape).T
    if stage.arguments.zero_ends:
        coefficients[:, [0, -1]] = 0
    return coefficients


def _add_coefficients(stage: DiscreteStage, edges: np.ndarray) -> None:
    block = stage.block
    stage.own_basis = basis = stage.arguments.control.basis(edges, stage.mesh.order)
    block.channels = pyo.Set(initialize=("phase",) if stage.polar else stage.signature.controls)
    block.functions = pyo.Set(initialize=range(basis.size))
    stage.own_coefficients = ArrayVar(
        block.channels,
        block.functions,
        scales=np.array([1.0] if stage.polar else [scale_for(size) for size in stage.trial.control_sizes]),
        limits=partial(hardware.coefficient_limits, stage),
        first_values=partial(guessed_coefficients, stage),
    )
    add_array(block, "coefficient", stage.own_coefficients)
    stage.own_coefficients.read()


def _time_at(stage: DiscreteStage, node: int) -> Expression:
    return stage.start_time + float(stage.mesh.nodes[node]) * stage.block.duration


def _control_at(stage: DiscreteStage, index: tuple[str, int]) -> Expression:
    segment = min(index[1] // stage.mesh.order, stage.mesh.segments - 1)
    return hardware.controls_at(stage, segment, index[1] - segment * stage.mesh.order)[index[0]]


def _add_constraints(stage: DiscreteStage) -> None:
    """Those that the arguments ask for. Their rows are made on demand."""
    block = stage.block
    arguments = stage.arguments
    if arguments.relaxed:
        block.residual = pyo.Var(pyo.Any, dense=False, initialize=0.0)
    if stage.algebraic is not None:
        block.algebraic_scaled = pyo.Var(pyo.Any, dense=False)
        block.equations = LazyRows(partial(collocation.algebraic_rows, stage))
    has_variables = stage.basis is not None
    wanted: dict[str, Expression] = {
        "collocation": collocation.relaxed_rows if arguments.relaxed else collocation.collocation_rows,
        "start": collocation.start_rows,
        "final": stage.ended and relations.final_rows,
        "amplitude_limit": arguments.amplitude is not None
        and has_variables
        and not stage.polar
        and hardware.amplitude_rows,
        "slew_limit": arguments.slew and has_variables and hardware.slew_rows,
        "zero_ends": arguments.zero_ends and has_variables and hardware.zero_end_rows,
        "periodicity": arguments.periodic and has_variables and hardware.periodic_rows,
        "continuity": arguments.continuous and hardware.continuity_rows,
    }
    for name, rows in wanted.items():
        if rows:
            block.add_component(name, LazyRows(partial(rows, stage)))
    for name, sides in arguments.path_bounds.items():
        if any(side is not None for side in sides):
            block.add_component(
                f"bound_on_{name}", relations.RelationRows(relations.bound_relation(stage, name, *sides))
            )
    if has_variables and (stage.polar or not arguments.designed):
        # Here the coefficients' own bounds cannot carry them.
        for number, relation in enumerate(relations.bound_relations(stage, stage.signature.controls)):
            block.add_component(f"control_bound_{number}", relations.RelationRows(relation))
