"""Plays a solution for its user, who reads every state, and says where that cannot be true."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.parameters.domain import describe_place
from pyomo_ensemble.simulation.floors import Runs, fit_floors
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Simulator
from pyomo_ensemble.tracing.conditions import table_ranges
from pyomo_ensemble.tracing.tape import Tape

_ACCURACY = 1e-10
_RESOLVED = 1e-6  # of each state's own value
_PILOTS = 8  # members, beside those at the ends of each parameter, to which the floors are fitted
_SLIGHTLY = 1e-3  # of a table's width: a design that passed its check may leave it by a third of this
_BATCH = 256  # members whose whole paths are held at once


def _require_known_starts(stage: StageRecord, points: np.ndarray) -> None:
    """A start that the design chose is known only among its members."""
    domain = stage.domain
    low = np.minimum(domain.box[:, 0], stage.members.points.min(axis=0))
    high = np.maximum(domain.box[:, 1], stage.members.points.max(axis=0))
    margin = 1e-9 * np.maximum(np.abs(low), np.abs(high))
    is_outside = (points < low - margin) | (points > high + margin)
    if stage.member_starts is not None and is_outside.any():
        member, axis = np.argwhere(is_outside)[0]
        raise ModelError(
            f"simulate: the start of Stage {stage.name!r} was designed for {domain.names[axis]} from "
            f"{low[axis]:g} to {high[axis]:g}, and is not known at {points[member, axis]:g}. Stay within."
        )


def _pilots(points: np.ndarray) -> np.ndarray:
    even = np.linspace(0, len(points) - 1, _PILOTS).astype(int)
    return points[np.unique(np.concatenate([even, points.argmin(axis=0), points.argmax(axis=0)]))]


def _all_states(runs: Runs) -> np.ndarray:
    return np.concatenate([run.path.ravel() for run in runs.values()])


def _reads(simulator: Simulator, points: np.ndarray) -> Iterator[tuple[StageRecord, Tape, list[Operand]]]:
    """Each rule that acts on the states, with its inputs for these members."""
    stages = simulator.stages
    runs = simulator.run(points, {stage: stage.dense_times.ravel() for stage in stages})
    for before, stage in zip([None, *stages], stages):
        times = stage.dense_times
        inputs = stage.layout.inputs(
            times.ravel(), stage.controls_at(times), stage.constants, points, runs[stage].path
        )
        yield from ((stage, tape, inputs) for tape in (stage.rates, stage.algebra, stage.initial))
        if before is not None and stage.jump is not None:
            yield stage, stage.jump, [*before.curve(np.ones(1))[0], *points.T, *runs[before].end]


def _left_table(simulator: Simulator, points: np.ndarray) -> str | None:
    tapes = (
        tape for s in simulator.stages for tape in (s.rates, s.algebra, s.initial, s.jump) if tape is not None
    )
    if not any(map(table_ranges, tapes)):
        return None
    for some in np.array_split(points, -(-len(points) // _BATCH)):
        for stage, tape, inputs in _reads(simulator, some):
            for table in table_ranges(tape):
                values = table.argument.evaluate(inputs)[0]
                is_outside = np.abs(values - np.clip(values, table.low, table.high)) > _SLIGHTLY * (
                    table.high - table.low
                )
                if is_outside.any():
                    place = describe_place(stage.domain.place(some[np.argwhere(is_outside)[0][-1]]))
                    where = f" at {place}" if place else ""
                    return f"Stage {stage.name!r} leaves a table ({table.label}){where}"
    return None


def replay(chain: Sequence[StageRecord], points: np.ndarray, times: Mapping[StageRecord, np.ndarray]) -> Runs:
    """`times` are fractions of each stage."""
    for stage in chain:
        _require_known_starts(stage, points)
        if stage.settings.get("windows"):
            warnings.warn(
                f"simulate: Stage {stage.name!r} is unstable and needs feedback, so in open loop its states "
                "follow the least error and not the design. state_at gives the designed ones.",
                stacklevel=3,
            )
    simulator = Simulator(chain, _ACCURACY)
    if len(points):
        fit_floors(simulator, _pilots(points), _all_states, _RESOLVED)
        if fault := _left_table(simulator, points):
            warnings.warn(f"simulate: {fault}, where its values are only extrapolated.", stacklevel=3)
    return simulator.run(points, times)
