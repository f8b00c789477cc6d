"""Whether a stage's algebraic variables stay on one branch as a member moves through time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.floors import Runs
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Simulator
from pyomo_ensemble.tracing.roots import Root
from pyomo_ensemble.tracing.tape import Tape

_SAME = 1e-6  # of a root: the error of two ways to it, even where its equations are nearly singular


def _roots_at(algebra: Tape, inputs: list[Operand]) -> Iterator[tuple[Root, np.ndarray, np.ndarray]]:
    """Each nonlinear block, with its arguments and its values by (entry, time, member)."""
    for root, *steps in dict.fromkeys((step[0].function, *step[1:]) for step in algebra.calls):
        if isinstance(root, Root):
            arguments = algebra.of_steps(steps).evaluate(inputs)
            yield root, arguments, np.array(root(list(arguments)))


def _allowed(root: Root, values: np.ndarray) -> np.ndarray:
    return _SAME * (np.abs(values) + _SAME * np.reshape(root.sizes, (-1, 1, 1)))


def _jumps(record: StageRecord, inputs: list[Operand]) -> np.ndarray:
    """By (time, member): whether a root is another one than that of the time before leads to."""
    has_jumped = np.zeros(np.broadcast_shapes(*map(np.shape, inputs)), dtype=bool)
    for root, arguments, values in _roots_at(record.algebra, inputs):
        followed = root.followed(values[:, :-1], arguments[:, :-1], arguments[:, 1:])
        # At a singular point no way leads on, though the root may be the only one.
        has_jumped[1:] |= (np.abs(followed - values[:, 1:]) > _allowed(root, values[:, 1:])).any(axis=0)
    return has_jumped


def _inputs_at(record: StageRecord, time: float, points: np.ndarray, states: np.ndarray) -> list[Operand]:
    times = np.array([time])
    return record.layout.inputs(times, record.curve(times), record.constants, points, states[:, None])


def _leaves_at_the_joint(
    before: StageRecord, record: StageRecord, points: np.ndarray, runs: Runs
) -> np.ndarray:
    """By member: whether a root starts elsewhere than the same equations' root in the stage before leads."""
    ends = _roots_at(before.algebra, _inputs_at(before, 1.0, points, runs[before].end))
    starts = _roots_at(record.algebra, _inputs_at(record, 0.0, points, runs[record].start))
    has_left = np.zeros(len(points), dtype=bool)
    for (_, origin, known), (root, wanted, values) in zip(ends, starts):
        if origin.shape == wanted.shape:
            gaps = np.abs(root.followed(known, origin, wanted) - values)
            has_moved = (np.abs(known - values) > _allowed(root, values)).any(axis=(0, 1))
            has_left |= has_moved & ~(gaps <= _allowed(root, values)).all(axis=(0, 1))
    return has_left


def goes_on_with_its_branch(stage: StageParts) -> bool:
    """Whether its algebraic variables are those of the stage before, and the user has picked no new root."""
    arguments = stage.definition.arguments
    if stage.previous is None or stage.previous.definition.arguments.system is not arguments.system:
        return False
    guessed = arguments.guess if isinstance(arguments.guess, Mapping) else ()
    bounded = [name for name, sides in arguments.path_bounds.items() if any(s is not None for s in sides)]
    return {*guessed, *bounded}.isdisjoint(arguments.system.algebraic)


def _turns(signs: Tape, inputs: list[Operand], cells: tuple[int, ...]) -> np.ndarray:
    """By (time, member): whether linear equations have been singular since the time before, in one cell."""
    values = signs.evaluate(inputs)
    by_cell = values.reshape(len(values), *cells, values.shape[-1])
    has_turned = (by_cell * np.concatenate([by_cell[:, :, :1], by_cell[:, :, :-1]], axis=2) < 0).any(axis=0)
    return has_turned.reshape(values.shape[1:])


def branch_finding(
    record: StageRecord, signs: Tape, simulator: Simulator, points: np.ndarray, goes_on: bool
) -> Finding:
    """For these members. A state that is not a number is another finding's to report."""
    times = record.dense_times
    runs = simulator.run(points, {record: times.ravel()})
    inputs = record.layout.inputs(
        times.ravel(), record.controls_at(times), record.constants, points, runs[record].path
    )
    has_ended = ~np.isfinite(record.algebra.evaluate(inputs)).all(axis=0)
    is_off = has_ended | _jumps(record, inputs) | _turns(signs, inputs, times.shape)
    for before in (other for other in runs if goes_on and other.name == record.previous):
        is_off[0] |= _leaves_at_the_joint(before, record, points, runs)
    names = ", ".join(record.algebraic[:3]) + (", ..." if len(record.algebraic) > 3 else "")
    finding = Finding(f"{record.name}: branch of {names}", "constraint", 0.0, _SAME, stage=record.name)
    if is_off.any():
        time, member = np.argwhere(is_off)[0]
        finding.error = 1.0
        finding.time = record.start_time + record.duration * float(times.ravel()[time])
        finding.place = record.domain.place(points[member])
    return finding


def branch_cause(label: str) -> str:
    return (
        f"The algebraic variables leave the solution that they started on ({label}): it ends there, jumps, "
        "or passes a point where the equations are singular. Add a limit that keeps the states away from "
        "that point, or make the variable a state. To start a stage on another branch, give it a guess."
    )
