"""Integrates recorded stages at any parameter values, with no use of the collocation."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.evaluation import evaluate
from pyomo_ensemble.parameters.domain import interpolation_over
from pyomo_ensemble.simulation.integrator import UNWATCHED, Played, Watched, integrate
from pyomo_ensemble.simulation.records import Checked, LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.spectral.mesh import merge
from pyomo_ensemble.tracing.tape import Tape

_BATCH_VALUES = 4_000_000
_FOR_GROWTH = 1e-4  # of the accuracy: an error may then grow by e¹⁸ before it shows
_FINEST = 1e-13  # accuracy, which is just above rounding
_SMALL_MOVE = 0.1  # of a size


class Looks(Enum):
    """What a run keeps of the limits on the path."""

    NONE = "nothing"
    IN_ALL = "each member's largest excess"
    BY_CELL = "that in each cell of time"

    def of(self, watched: Watched) -> Watched:
        """The tape stays, so that one kernel serves."""
        if self is Looks.BY_CELL:
            return watched
        return replace(watched, cells=watched.cells[: 0 if self is Looks.NONE else None] * 0)


@dataclass
class Run:
    """States by (state, member), and along the path by (state, time, member)."""

    start: np.ndarray
    end: np.ndarray
    path: np.ndarray
    integrals: dict[MeasureRecord, np.ndarray]
    within: dict[float, np.ndarray]  # by the time of a measure or a limit that has one
    excesses: dict[LimitRecord, np.ndarray]  # by limit that was watched: the largest, by (cell, member)

    def at(self, time: float) -> np.ndarray:
        return self.within.get(time, self.end)


def _with_integrals(stage: StageRecord, measures: Sequence[MeasureRecord]) -> Tape:
    tapes = [stage.rates, *(m.tape for m in measures)]
    inputs = stage.layout.first_state + len(stage.states)
    return Tape.record(lambda values: [output for tape in tapes for output in tape(values)], inputs)


def _watched_limits(stage: StageRecord) -> list[LimitRecord]:
    """Those that the integrator can follow by itself, so that no path need be kept."""
    on_path = [limit for limit in stage.limits if limit.on_path and stage.reads_members(limit.tape)]
    return [limit for limit in on_path if limit.relief is None and stage.windows is None]


def _watching(stage: StageRecord, limits: Sequence[LimitRecord]) -> Watched:
    def excesses(inputs: list[Operand]) -> Iterator[Operand]:
        for limit in limits:
            yield stage.excess_of(limit, inputs, limit.tape(inputs))

    if not limits:
        return UNWATCHED
    count = len(stage.states)
    times = stage.dense_times
    inputs = np.concatenate([times[..., None], stage.controls_at(times)], axis=2).reshape(times.size, -1)
    cells = np.repeat(np.arange(len(times)), times.shape[1])
    return Watched(Tape.record(excesses, stage.layout.first_state + 2 * count), count, inputs, cells)


def _at(stage: StageRecord, tape: Tape, time: float, points: np.ndarray, states: np.ndarray) -> np.ndarray:
    """By (output, member)."""
    controls = stage.curve(np.array([time]))
    return stage.layout.evaluate(tape, time, controls, stage.constants, points, states)[:, 0]


def _in_windows(
    stage: StageRecord,
    play: Callable[..., Played],
    points: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """The first run must be of the design's members, from which it takes the windows' shifts."""
    windows = stage.windows
    assert windows is not None
    count = len(stage.states)
    path = np.empty((len(times), *start.shape))
    restarts = windows.states @ interpolation_over(stage.domain, stage.members, points).T
    edges = np.concatenate([[0.0], windows.times, [1.0]])
    window = np.maximum(np.searchsorted(edges, times) - 1, 0)
    shifts = []
    for number, (first, last) in enumerate(itertools.pairwise(edges)):
        part = play(start, np.append(times[window == number], last), since=first).path
        path[window == number] = part[:-1]
        start = part[-1].copy()
        if number < len(restarts):
            gaps = restarts[number] - start[:count]
            shifts.append(gaps.mean(axis=1) if windows.shifts is None else windows.shifts[number])
            start[:count] += np.where(windows.is_shifted[:, None], shifts[-1][:, None], 0.0)
            start[:count][windows.is_reset] = restarts[number][windows.is_reset]
    windows.shifts = np.array(shifts)
    return path


class Simulator:
    """Stages of one ensemble, each after the one it follows."""

    def __init__(
        self, stages: Sequence[StageRecord], accuracy: float = 1e-9, threads: int | None = None
    ) -> None:
        self.stages = stages
        self.accuracy = accuracy
        self.threads = threads
        self.floors = {stage: stage.sizes for stage in stages}  # of each state's error
        self._integrals = {
            s: [m for m in s.measures if m.is_integral and s.reads_members(m.tape)] for s in stages
        }
        self._rates = {stage: _with_integrals(stage, measures) for stage, measures in self._integrals.items()}
        self._limits = {stage: _watched_limits(stage) for stage in stages}
        self._watched = {stage: _watching(stage, limits) for stage, limits in self._limits.items()}
        self._shared = {
            measure: self._control_integral(stage, measure)
            for stage in stages
            for measure in stage.measures
            if measure.is_integral and measure not in self._integrals[stage]
        }

    def _control_integral(self, stage: StageRecord, measure: MeasureRecord) -> float:
        """Gauss quadrature on ever smaller pieces, until two results agree."""
        nodes, weights = np.polynomial.legendre.leggauss(min(stage.curve.degree + 6, 80))
        edges = merge(stage.curve.edges, stage.breaks)
        values = [np.inf]
        while len(values) < 3 or (
            len(edges) < 20_000 and abs(values[-1] - values[-2]) > self.accuracy * abs(values[-1])
        ):
            halves = np.diff(edges)[:, None] / 2
            times = (edges[:-1, None] + halves * (nodes + 1)).ravel()
            rates = stage.layout.evaluate(
                measure.tape, times, stage.curve(times), stage.constants, np.zeros((1, 0)), ()
            )
            values.append(float((halves * weights).ravel() @ rates[0, :, 0]))
            edges = np.sort(np.append(edges, edges[:-1] + halves[:, 0]))
        return values[-1]

    def _start(self, stage: StageRecord, points: np.ndarray, runs: Mapping[StageRecord, Run]) -> np.ndarray:
        if stage.member_starts is not None:
            start = stage.member_starts @ interpolation_over(stage.domain, stage.members, points).T
        elif stage.previous is not None:
            before = next(other for other in runs if other.name == stage.previous)
            if stage.jump is not None:
                return stage.jump.evaluate([*before.curve(np.ones(1))[0], *points.T, *runs[before].end])
            return runs[before].end[[before.states.index(name) for name in stage.states]]
        else:
            start = np.zeros((len(stage.states), len(points)))
        start[stage.started] = _at(stage, stage.initial, 0.0, points, start)
        return start

    def run(
        self, points: np.ndarray, times: Mapping[StageRecord, np.ndarray], looks: Looks = Looks.NONE
    ) -> dict[StageRecord, Run]:
        """`times` are fractions of a stage at which its path is wanted."""
        runs: dict[StageRecord, Run] = {}
        for stage in self.stages:
            start = self._start(stage, points, runs)
            measures = self._integrals[stage]
            count = len(stage.states)
            extended = np.vstack([start, np.zeros((len(measures), len(points)))])
            named = {measure.time for measure in stage.measures} | {limit.time for limit in stage.limits}
            timed = sorted(time for time in named if time < 1)
            wanted = np.concatenate([times.get(stage, []), timed, [1.0]])
            played = self._play(stage, points, extended, wanted, looks.of(self._watched[stage]))
            path = played.path.transpose(1, 0, 2)
            last = len(wanted) - len(timed) - 1
            integrals = dict(zip(measures, path[count:, -1]))
            within = {time: path[:count, last + n] for n, time in enumerate(timed)}
            excesses = (
                {} if looks is Looks.NONE else dict(zip(self._limits[stage], played.peaks.swapaxes(0, 1)))
            )
            runs[stage] = Run(start, path[:count, -1], path[:count, :last], integrals, within, excesses)
        return runs

    def _play(
        self, stage: StageRecord, points: np.ndarray, start: np.ndarray, times: np.ndarray, watched: Watched
    ) -> Played:
        """Its path has the states, and then the integrals."""
        count = len(stage.states)
        play = partial(
            integrate,
            *(self._rates[stage], stage.curve, stage.constants, points.T),
            sizes=np.append(self.floors[stage], self._integral_sizes(stage, points, start[:count])),
            matrices=stage.matrices,
            breaks=stage.breaks,
            accuracy=self._accuracy_for(stage),
            threads=self.threads,
            watched=watched,
        )
        if stage.windows is None:
            return play(start, times)
        return Played(_in_windows(stage, play, points, start, times), np.zeros((1, 0, len(points))))

    def _accuracy_for(self, stage: StageRecord) -> float:
        """The integrator's own error grows too, in a state that the windows do not reset."""
        is_exposed = stage.windows is not None and not stage.windows.is_reset.all()
        return max(self.accuracy * _FOR_GROWTH, _FINEST) if is_exposed else self.accuracy

    def _integral_sizes(self, stage: StageRecord, points: np.ndarray, start: np.ndarray) -> list[float]:
        """On the small side, since an integral's own value takes over as it grows."""
        moved = start + _SMALL_MOVE * self.floors[stage][:, None]
        rates = [
            np.abs(np.nan_to_num(_at(stage, m.tape, 0.5, points, moved))) for m in self._integrals[stage]
        ]
        return [_SMALL_MOVE * float(np.median(rate) or rate.max() or 1.0) for rate in rates]

    def measure_values(
        self, stage: StageRecord, measure: MeasureRecord, points: np.ndarray, run: Run
    ) -> np.ndarray:
        if measure in self._shared:
            return np.full(len(points), self._shared[measure])
        if measure.is_integral:
            return run.integrals[measure]
        return _at(stage, measure.tape, measure.time, points, run.at(measure.time))[0]

    def sample(self, points: np.ndarray, by_cell: bool = False) -> Sample:
        """Each member's measures, and how far it breaks each limit; if `by_cell`, by cell of time too."""
        times = {
            stage: stage.dense_times.ravel()
            for stage in self.stages
            if sum(limit.on_path and stage.reads_members(limit.tape) for limit in stage.limits)
            > len(self._limits[stage])
        }
        per_member = sum(len(stage.states) * (len(times.get(stage, ())) + 2) for stage in self.stages)
        batch = max(64, _BATCH_VALUES // per_member)
        sample = Sample(by_cell={} if by_cell else None)
        for first in range(0, len(points), batch):
            some = points[first : first + batch]
            for stage, run in self.run(some, times, Looks.BY_CELL if by_cell else Looks.IN_ALL).items():
                for measure in stage.measures:
                    sample.extend(measure, self.measure_values(stage, measure, some, run))
                for limit in stage.limits:
                    if stage.reads_members(limit.tape):
                        sample.add_limit(stage, limit, some, run)
        return sample


def limit_excess(
    stage: StageRecord, limit: LimitRecord, times: np.ndarray, points: np.ndarray, run: Run | None
) -> np.ndarray:
    """By (time, member), at rows of times that each lie in one piece. Without a run, it reads no state."""
    states = ((), ()) if run is None else (run.path if limit.on_path else run.at(limit.time), run.start)
    controls = stage.controls_at(times)
    inputs = stage.layout.inputs(times.ravel(), controls, stage.constants, points, *states)
    excess = stage.excess_of(limit, inputs, list(evaluate(limit.tape, inputs)))
    if limit.relief is None:
        return excess
    # Never below what it is or zero, so that the search for the worst member meets no infinity.
    return np.maximum(excess - limit.relief(times.ravel(), points), np.minimum(excess, 0.0))


@dataclass
class Sample:
    """Arrays have members last."""

    values: dict[Checked, np.ndarray] = field(
        default_factory=dict
    )  # a measure's, or a limit's largest excess
    by_cell: dict[Checked, np.ndarray] | None = None

    def extend(
        self, key: Checked, values: np.ndarray, table: dict[Checked, np.ndarray] | None = None
    ) -> None:
        table = self.values if table is None else table
        table[key] = np.concatenate([table[key], values], axis=-1) if key in table else values

    def add_limit(self, stage: StageRecord, limit: LimitRecord, points: np.ndarray, run: Run | None) -> None:
        if run is not None and limit in run.excesses:
            by_cell = run.excesses[limit]
        else:
            times = stage.instants_of(limit)
            by_cell = limit_excess(stage, limit, times, points, run).reshape(*times.shape, -1).max(axis=1)
        self.extend(limit, by_cell.max(axis=0))
        if self.by_cell is not None:
            self.extend(limit, by_cell, self.by_cell)


def by_ensemble(stages: Sequence[StageRecord]) -> list[list[StageRecord]]:
    groups: dict[str, list[StageRecord]] = {}
    for stage in stages:
        groups.setdefault(stage.ensemble, []).append(stage)
    return list(groups.values())
