"""Integrates recorded stages at any parameter values, with no use of the collocation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_ensemble.common.types import Given
from pyomo_ensemble.parameters.domain import interpolation_over
from pyomo_ensemble.simulation.integrator import integrate
from pyomo_ensemble.simulation.records import LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.tracing.tape import Tape

_SAMPLES_PER_NODE = 6
_BATCH_VALUES = 4_000_000


@dataclass
class Run:
    """States by (state, member), and along the path by (state, time, member)."""

    start: np.ndarray
    end: np.ndarray
    path: np.ndarray
    integrals: dict[MeasureRecord, np.ndarray]


def _with_integrals(stage: StageRecord, measures: Sequence[MeasureRecord]) -> Tape:
    tapes, inputs = [stage.rates, *(m.tape for m in measures)], stage.layout.first_state + len(stage.states)
    return Tape.record(lambda values: [output for tape in tapes for output in tape(values)], inputs)


def _at(
    stage: StageRecord, tape: Tape, time: float, points: np.ndarray, states: Any, start: Given = ()
) -> np.ndarray:
    return stage.layout.evaluate(
        tape, time, np.zeros(len(stage.controls)), stage.constants, points, states, start
    )[:, 0]


class Simulator:
    """Stages of one ensemble, each after the one it follows."""

    def __init__(
        self, stages: Sequence[StageRecord], accuracy: float = 1e-9, threads: int | None = None
    ) -> None:
        self.stages, self.accuracy, self.threads = stages, accuracy, threads
        self._integrals = {
            s: [m for m in s.measures if m.is_integral and s.reads_members(m.tape)] for s in stages
        }
        self._rates = {stage: _with_integrals(stage, measures) for stage, measures in self._integrals.items()}
        self._shared = {
            measure: self._control_integral(stage, measure)
            for stage in stages
            for measure in stage.measures
            if measure.is_integral and measure not in self._integrals[stage]
        }

    def _control_integral(self, stage: StageRecord, measure: MeasureRecord) -> float:
        """Gauss quadrature on ever smaller pieces, until two results agree."""
        nodes, weights = np.polynomial.legendre.leggauss(min(stage.curve.degree + 6, 80))
        edges, values = stage.curve.edges, [np.inf]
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
            return runs[before].end[[before.states.index(name) for name in stage.states]]
        else:
            start = np.zeros((len(stage.states), len(points)))
        start[stage.started] = _at(stage, stage.initial, 0.0, points, start)
        return start

    def run(self, points: np.ndarray, times: Mapping[StageRecord, np.ndarray]) -> dict[StageRecord, Run]:
        """`times` are fractions of a stage, in increasing order, at which its path is wanted."""
        runs: dict[StageRecord, Run] = {}
        for stage in self.stages:
            start, measures, count = (
                self._start(stage, points, runs),
                self._integrals[stage],
                len(stage.states),
            )
            sized = np.abs(
                np.nan_to_num(
                    [_at(stage, m.tape, 0.5, points, start + stage.sizes[:, None]) for m in measures]
                )
            )
            path = integrate(
                self._rates[stage],
                stage.curve,
                stage.constants,
                points.T,
                np.vstack([start, np.zeros((len(measures), len(points)))]),
                np.append(times.get(stage, []), 1.0),
                sizes=np.append(stage.sizes, [min(size.max() or 1.0, 1.0) for size in sized]),
                accuracy=self.accuracy,
                threads=self.threads,
            ).transpose(1, 0, 2)
            runs[stage] = Run(
                start, path[:count, -1], path[:count, :-1], dict(zip(measures, path[count:, -1]))
            )
        return runs

    def measure_values(
        self, stage: StageRecord, measure: MeasureRecord, points: np.ndarray, run: Run
    ) -> np.ndarray:
        if measure in self._shared:
            return np.full(len(points), self._shared[measure])
        return (
            run.integrals[measure]
            if measure.is_integral
            else _at(stage, measure.tape, 1.0, points, run.end)[0]
        )

    def sample(self, points: np.ndarray) -> Sample:
        """Each member's measures, and how far it breaks each limit."""
        times = {
            stage: dense_times(stage).ravel()
            for stage in self.stages
            if any(limit.on_path and stage.reads_members(limit.tape) for limit in stage.limits)
        }
        per_member = sum(len(stage.states) * (len(times.get(stage, ())) + 2) for stage in self.stages)
        batch, sample = max(64, _BATCH_VALUES // per_member), Sample()
        for first in range(0, len(points), batch):
            some = points[first : first + batch]
            for stage, run in self.run(some, times).items():
                for measure in stage.measures:
                    sample.extend(measure, self.measure_values(stage, measure, some, run))
                for limit in stage.limits:
                    if stage.reads_members(limit.tape) or not limit.on_path:
                        sample.add_limit(stage, limit, some, run)
        return sample


def dense_times(stage: StageRecord) -> np.ndarray:
    """By (segment, sample), with both ends of each segment."""
    mesh = stage.mesh
    times = mesh.edges[:-1, None] + mesh.widths[:, None] * np.linspace(
        0, 1, _SAMPLES_PER_NODE * mesh.order + 1
    )
    times[:, -1] = mesh.edges[1:]
    return times


@dataclass
class Sample:
    values: dict[Any, np.ndarray] = field(default_factory=dict)  # by measure or limit, for each member
    when: dict[LimitRecord, np.ndarray] = field(default_factory=dict)
    by_segment: dict[LimitRecord, np.ndarray] = field(default_factory=dict)  # excess by (segment, member)
    sides: dict[LimitRecord, np.ndarray] = field(default_factory=dict)  # the largest left and right

    def extend(self, key: Any, values: np.ndarray, table: dict[Any, np.ndarray] | None = None) -> None:
        table = self.values if table is None else table
        table[key] = np.concatenate([table[key], values], axis=-1) if key in table else values

    def add_limit(self, stage: StageRecord, limit: LimitRecord, points: np.ndarray, run: Run | None) -> None:
        """Without a run, the limit is on the controls alone."""
        times = dense_times(stage) if limit.on_path else np.ones((1, 1))
        controls = stage.curve(times, times.mean(axis=1, keepdims=True))
        states = () if run is None else (run.path if limit.on_path else run.end, run.start)
        sides = stage.layout.evaluate(
            limit.tape, times.ravel(), controls, stage.constants, points, *(states or [()])
        )
        excess = np.abs(sides[0] - sides[1]) if limit.is_equality else sides[0] - sides[1]
        self.extend(limit, excess.max(axis=0))
        self.extend(limit, times.ravel()[excess.argmax(axis=0)], self.when)
        self.extend(limit, excess.reshape(*times.shape, -1).max(axis=1), self.by_segment)
        largest = np.abs(np.nan_to_num(sides, posinf=0.0, neginf=0.0)).max(axis=(1, 2))
        self.sides[limit] = np.maximum(self.sides.get(limit, 0.0), largest)


def by_ensemble(stages: Sequence[StageRecord]) -> list[list[StageRecord]]:
    groups: dict[str, list[StageRecord]] = {}
    for stage in stages:
        groups.setdefault(stage.ensemble, []).append(stage)
    return list(groups.values())
