"""Whether a stage's algebraic variables stay on one branch as a member moves through time."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Simulator
from pyomo_ensemble.tracing.roots import Root
from pyomo_ensemble.tracing.tape import Tape

_SAME = 1e-6  # of a root: the error of two ways to it, even where its equations are nearly singular


def _jumps(record: StageRecord, inputs: list[Operand]) -> np.ndarray:
    """By (time, member): whether a root is another one than that of the time before leads to."""
    algebra = record.algebra
    has_jumped = np.zeros(np.broadcast_shapes(*map(np.shape, inputs)), dtype=bool)
    for root, *steps in dict.fromkeys((step[0].function, *step[1:]) for step in algebra.calls):
        if isinstance(root, Root):
            arguments = algebra.of_steps(steps).evaluate(inputs)
            values = np.array(root(list(arguments)))
            followed = root.followed(values[:, :-1], arguments[:, :-1], arguments[:, 1:])
            allowed = _SAME * (np.abs(values[:, 1:]) + _SAME * np.reshape(root.sizes, (-1, 1, 1)))
            # At a singular point no way leads on, though the root may be the only one.
            has_jumped[1:] |= (np.abs(followed - values[:, 1:]) > allowed).any(axis=0)
    return has_jumped


def _turns(signs: Tape, inputs: list[Operand], cells: tuple[int, ...]) -> np.ndarray:
    """By (time, member): whether linear equations have been singular since the time before, in one cell."""
    values = signs.evaluate(inputs)
    by_cell = values.reshape(len(values), *cells, values.shape[-1])
    has_turned = (by_cell * np.concatenate([by_cell[:, :, :1], by_cell[:, :, :-1]], axis=2) < 0).any(axis=0)
    return has_turned.reshape(values.shape[1:])


def branch_finding(record: StageRecord, signs: Tape, simulator: Simulator, points: np.ndarray) -> Finding:
    """For these members. A state that is not a number is another finding's to report."""
    times = record.dense_times
    run = simulator.run(points, {record: times.ravel()})[record]
    inputs = record.layout.inputs(
        times.ravel(), record.controls_at(times), record.constants, points, run.path
    )
    has_ended = ~np.isfinite(record.algebra.evaluate(inputs)).all(axis=0)
    is_off = has_ended | _jumps(record, inputs) | _turns(signs, inputs, times.shape)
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
        "that point, or make the variable a state."
    )
