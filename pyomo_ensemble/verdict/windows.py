"""Splits the replay of an unstable plant into windows.

Over the whole stage it would magnify rounding until nothing is left of the design. Each window starts from
the NLP's states, as far as one control could bring it back to them, and must end on those of the next.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.blocks.evaluation import rule_values
from pyomo_ensemble.blocks.noise.averaging import averaged_in
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.alike import differing_states, reached_states
from pyomo_ensemble.resolution.sizes import LEAST_SHARE
from pyomo_ensemble.resolution.trial import UNSTABLE
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord, Windows
from pyomo_ensemble.simulation.simulator import Simulator
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.rules import Traced

_WINDOW = 2.0  # e-foldings
_HUGE = 1e100  # whose square is still finite
_MEMBERS = 3  # that are looked at


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """Of many small matrices at once, to a few digits, by scaling and squaring."""
    squarings = math.ceil(math.log2(max(np.abs(matrices).sum(axis=-1).max(), 1.0))) + 4
    small = matrices / 2**squarings
    result = np.eye(matrices.shape[-1]) + small + small @ small / 2
    for _ in range(squarings):
        result = np.clip(result @ result, -_HUGE, _HUGE)
    return result


def _growth_by_node(stage: StageParts) -> np.ndarray:
    """By node: the e-foldings by which an earlier error has grown, beyond the states' own growth."""
    mesh = stage.grid.mesh
    count = len(stage.definition.signature.states)
    members = np.unique(np.linspace(0, stage.grid.members.size - 1, _MEMBERS).astype(int))
    span = stage.definition.signature.span("x")
    rates = stage.definition.rates
    slopes = rule_values(
        stage, Traced(jacobian(rates.tape, tuple(span)), rates.signature, rates.externals), True
    )
    slopes = np.nan_to_num(slopes[..., members].reshape(count, count, *mesh.points.shape, -1))
    sizes = stage.grid.trial.state_sizes
    states = np.abs(stage.states.read()[..., members])
    steps = (slopes[:, :, :, 1:] + slopes[:, :, :, :-1]) / 2 * np.diff(mesh.points)[..., None]
    steps = (
        np.moveaxis(steps.reshape(count, count, mesh.size - 1, -1), (0, 1), (2, 3)) * sizes / sizes[:, None]
    )
    errors = np.broadcast_to(np.eye(count), steps.shape[1:])
    growth = [np.zeros(len(members))]
    for step in _exponentials(steps):
        errors = step @ errors
        lengths = np.maximum(np.abs(errors).max(axis=(1, 2)), 1e-300)
        errors = errors / lengths[:, None, None]
        growth.append(np.maximum(growth[-1] + np.log(lengths), 0.0))
    own = np.log(np.maximum((states / sizes[:, None, None]).max(axis=0), 1.0))
    return (np.array(growth) - own).max(axis=1)


def _what_feedback_mends(stage: StageParts) -> tuple[np.ndarray, np.ndarray]:
    """By state: whether a change in the design could take up each member's gap, or only their mean.

    A free start is each member's own. A control is common to all, and mends nothing that it does not reach.
    """
    definition = stage.definition
    states = np.arange(len(definition.signature.states))
    has_own_start = np.isin(states, [*reached_states(stage, set(definition.free_start), ())])
    is_steered = np.isin(states, [*reached_states(stage, set(), definition.signature.span("u"))])
    is_steered |= any(map(is_free, [*definition.dynamics.leaves, *definition.initial.leaves])) or bool(
        definition.depth
    )
    is_alike = ~np.isin(states, [*differing_states(stage)]) | (stage.grid.members.size == 1)
    is_reset = has_own_start | (is_steered & is_alike)
    return is_reset, is_steered & ~is_reset


def windows_for(stage: StageParts) -> Windows | None:
    """None for a stage that one replay can check."""
    has_matrices = stage.definition.matrices is not None or averaged_in(stage) is not None
    if has_matrices or not stage.grid.trial.growth > UNSTABLE / 4:
        return None
    growth = _growth_by_node(stage)
    if not growth.max() > UNSTABLE:
        return None
    levels = np.floor(np.cumsum(np.diff(growth).clip(0)) / _WINDOW)
    nodes = 1 + np.flatnonzero(np.diff(levels, prepend=0.0)[:-1])
    if not len(nodes):
        return None
    is_reset, is_shifted = _what_feedback_mends(stage)
    states = stage.states.read()[:, nodes].swapaxes(0, 1)
    return Windows(stage.grid.mesh.nodes[nodes], states, is_reset, is_shifted)


def joint_finding(record: StageRecord, simulator: Simulator, tolerance: float) -> Finding:
    """The largest gap between a window's end and the next one's start, as a share of that state's size."""
    assert record.windows is not None
    ends = simulator.run(record.members.points, {record: record.windows.times})[record].path.swapaxes(0, 1)
    sizes = np.maximum(np.abs(record.windows.states).max(axis=(0, 2)), LEAST_SHARE * record.sizes)
    gaps = np.nan_to_num(np.abs(ends - record.windows.states) / sizes[:, None], nan=np.inf).max(axis=(1, 2))
    finding = Finding(
        f"{record.name}: windows join", "constraint", float(gaps.max()), tolerance, stage=record.name
    )
    finding.time = record.start_time + record.duration * float(record.windows.times[gaps.argmax()])
    return finding


def windows_cause(record: StageRecord) -> list[str]:
    """For windows that do not join, where a finer mesh may not be the remedy."""
    if record.windows is None or record.windows.is_reset.all():
        return []
    return [
        f"Stage {record.name!r} is unstable, and its members drift apart, or away where no control reaches. "
        "No open-loop control holds them: put feedback into the dynamics, or shorten the stage."
    ]


def feedback_note(record: StageRecord) -> str:
    assert record.windows is not None
    return (
        f"Stage {record.name!r} is unstable, so it was checked in {len(record.windows.times) + 1} "
        "windows, each from the "
        "NLP's states. The control needs feedback to be played: in open loop, the least error grows "
        "without bound."
    )
