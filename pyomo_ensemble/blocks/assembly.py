"""Adds a stage's sets, variables and constraints to its block."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.arguments import StageArguments
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, LazyExpressions, LazyRows
from pyomo_ensemble.blocks.deferred.views import add_array, add_scalar
from pyomo_ensemble.blocks.definition import Definition
from pyomo_ensemble.blocks.first_grid import first_grid
from pyomo_ensemble.blocks.first_values import first_states, guessed_coefficients
from pyomo_ensemble.blocks.noise.reach import feels_noise, require_no_limit_on_noise, worst_case_refusal
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows import collocation, hardware, relations
from pyomo_ensemble.blocks.sizing import typical_ends
from pyomo_ensemble.blocks.understood import require_positive_duration
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Block, Expression, IndexedRows
from pyomo_ensemble.resolution.sizes import ROUNDING


def assemble(block: Block, arguments: StageArguments) -> StageParts:
    """Fills a stage's block with its sets, variables and rows, on a first grid."""
    where = f"Stage {block.name!r}"
    arguments.validate(where)
    _add_duration(where, block, arguments)
    if arguments.replay is not None:
        _add_amount(block, "replay_phase", arguments.replay.phase)
        _add_amount(block, "replay_scale", arguments.replay.scale)
    previous = None if arguments.previous is None else arguments.previous._parts
    definition = Definition(block, arguments, typical_ends(previous))
    require_positive_duration(definition)
    _require_ends_within_bounds(definition)
    stage = StageParts(definition)
    stage.grid = first_grid(stage)
    block.state_names = pyo.Set(initialize=definition.signature.states)
    block.control_names = pyo.Set(initialize=definition.signature.controls)
    block.nodes = pyo.Set(initialize=range(stage.grid.mesh.size))
    coefficients = _add_coefficients(stage)
    stage.hold(_add_states(stage), coefficients)
    if coefficients is not None:
        coefficients.read()
    block.time = LazyExpressions(block.nodes, body_of=partial(_time_at, stage))
    block.u = LazyExpressions(block.control_names, block.nodes, body_of=partial(_control_at, stage))
    _add_dynamics(stage)
    _add_control_limits(stage)
    _add_path_bounds(stage)
    require_no_limit_on_noise(stage)
    return stage


def _add_amount(block: Block, name: str, amount: float | Expression) -> None:
    """A number becomes a Param, so that stages which differ only in it share their compiled code."""
    is_number = not inputs.is_pyomo(amount)
    block.add_component(
        name, pyo.Param(initialize=amount, mutable=True) if is_number else pyo.Expression(expr=amount)
    )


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


def _require_ends_within_bounds(definition: Definition) -> None:
    population = definition.population
    points = population.rule.points[population.domain.covers(population.rule.points, None)]
    for argument, states, traced in (
        ("initial", definition.started, definition.initial),
        ("final", definition.ended, definition.final),
    ):
        if not traced.externals:  # else it may still change
            for state, values in zip(states, definition.values_of(traced, points)):
                _require_within_bounds(definition, argument, definition.signature.states[state], values)


def _require_within_bounds(definition: Definition, argument: str, name: str, values: np.ndarray) -> None:
    sides = definition.arguments.bounds.get(name, (None, None))
    low, high = (None if side is None else pyo.value(side) for side in sides)
    nearest = np.clip(values, low, high)
    # Beside an exact zero, only the check can tell a residue of rounding from a gap in tiny units.
    slack = np.where(nearest * values == 0, ROUNDING, 0.0)
    is_within = np.isfinite(values) & np.isclose(nearest, values, rtol=1e-9, atol=slack)
    if not is_within.all():
        value = values[~is_within][0]
        fault = f"lies outside its bounds ({low}, {high})" if np.isfinite(value) else "is not finite"
        raise ModelError(
            f"{definition.where}: the {argument} value {value:g} of {name} {fault}, so the problem is "
            "infeasible. Change one of them."
        )


def _add_coefficients(stage: StageParts) -> ArrayVar | None:
    block = stage.block
    if stage.grid.basis is None:
        return None
    block.channels = pyo.Set(
        initialize=("phase",) if stage.definition.polar else stage.definition.signature.controls
    )
    block.functions = pyo.Set(initialize=range(stage.grid.basis.size))
    coefficients = ArrayVar(
        block.channels,
        block.functions,
        scales=stage.grid.channel_scales,
        limits=partial(hardware.coefficient_limits, stage),
        first_values=partial(guessed_coefficients, stage),
    )
    add_array(block, "coefficient", coefficients)
    return coefficients


def _add_states(stage: StageParts) -> ArrayVar:
    block = stage.block
    ensemble = stage.definition.arguments.ensemble
    states = ArrayVar(
        block.state_names,
        block.nodes,
        *([] if ensemble is None else [ensemble.members]),
        scales=stage.grid.state_scales,
        limits=partial(relations.state_limits, stage),
        first_values=partial(first_states, stage),
        per_member=True,
    )
    add_array(block, "x", states)
    return states


def _time_at(stage: StageParts, node: int) -> Expression:
    return stage.definition.start_time + float(stage.grid.mesh.nodes[node]) * stage.block.duration


def _control_at(stage: StageParts, index: tuple[str, int]) -> Expression:
    segment = min(index[1] // stage.grid.mesh.order, stage.grid.mesh.segments - 1)
    return hardware.controls_at(stage, segment, index[1] - segment * stage.grid.mesh.order)[index[0]]


def _add_rows(stage: StageParts, name: str, rows: Callable[[StageParts], IndexedRows]) -> None:
    """They are made on demand."""
    stage.block.add_component(name, LazyRows(partial(rows, stage)))


def _add_dynamics(stage: StageParts) -> None:
    block = stage.block
    definition = stage.definition
    is_relaxed = definition.arguments.relaxed
    if is_relaxed:
        block.residual = pyo.Var(pyo.Any, dense=False, initialize=0.0)
    if definition.algebraic is not None:
        block.algebraic_scaled = pyo.Var(pyo.Any, dense=False)
        _add_rows(stage, "equations", collocation.algebraic_rows)
    _add_rows(stage, "collocation", collocation.relaxed_rows if is_relaxed else collocation.collocation_rows)
    _add_rows(stage, "start", collocation.start_rows)
    if definition.ended:
        _add_rows(stage, "final", relations.final_rows)


def _add_control_limits(stage: StageParts) -> None:
    arguments = stage.definition.arguments
    if stage.basis is not None:
        if arguments.amplitude is not None and not stage.definition.polar:
            _add_rows(stage, "amplitude_limit", hardware.amplitude_rows)
        if arguments.slew:
            _add_rows(stage, "slew_limit", hardware.slew_rows)
        if arguments.zero_ends:
            _add_rows(stage, "zero_ends", hardware.zero_end_rows)
        if arguments.periodic:
            _add_rows(stage, "periodicity", hardware.periodic_rows)
    if arguments.continuous:
        _add_rows(stage, "continuity", hardware.continuity_rows)


def _add_path_bounds(stage: StageParts) -> None:
    """Those that no variable's own bounds can carry."""
    definition = stage.definition
    for name, sides in definition.arguments.path_bounds.items():
        if any(side is not None for side in sides):
            relation = relations.bound_relation(stage, name, *sides)
            if feels_noise(stage, relation.traced):
                raise worst_case_refusal(stage, f"the bound on {name}")
            stage.block.add_component(f"bound_on_{name}", relations.RelationRows(relation))
    if stage.basis is not None and (definition.polar or not definition.arguments.designed):
        for number, relation in enumerate(relations.bound_relations(stage, definition.signature.controls)):
            stage.block.add_component(f"control_bound_{number}", relations.RelationRows(relation))
