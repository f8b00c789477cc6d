"""Checks one ensemble's measures and limits over the continuum, and traces each gap to its cause."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_ensemble.measures.cvar import CVaR
from pyomo_ensemble.measures.extremes import Max, Min
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.resolution.scales import scale_for
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.simulation.simulator import Sample, Simulator
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.verdict.peaks import Peaks, climb, grid_peaks

MARGIN = 0.7  # refinement aims this far inside the tolerance


@dataclass
class Blame:
    """Why a figure misses its aim. `failed` says that it misses the tolerance too."""

    stage: str
    label: str
    failed: bool
    time_excess: float = 0.0  # the error that time causes, over the aim
    segments: np.ndarray | None = None  # where a limit is broken between nodes
    drifted: bool = False  # the limit is broken on the nodes too, so the states themselves are off
    parameters: list[str] = field(default_factory=list)
    members: np.ndarray | None = None  # worst cases that the NLP lacks


class Continuum:
    def __init__(
        self, simulator: Simulator, population: Population, tolerance: float, density: float
    ) -> None:
        self.simulator, self.population, self.tolerance = simulator, population, tolerance
        self.domain, self.members = population.domain, population.rule
        self.measures = {measure: stage for stage in simulator.stages for measure in stage.measures}
        self.limits = {limit: stage for stage in simulator.stages for limit in stage.limits}
        if any(isinstance(measure.measure, CVaR) for measure in self.measures):
            density *= 1 + 4 / max(len(self.domain.varying), 1) ** 2  # its integrand has a kink
        self.density, self.rule = density, population.check_rule(density)
        self.points = np.vstack([self.members.points, self.rule.points])
        self.sample = simulator.sample(self.points)
        self._finer: dict[tuple[str, ...], tuple[Rule, Sample]] = {}
        self.peaks = self._find_peaks()

    def _find_peaks(self) -> dict[Any, list[Peaks]]:
        peaks: dict[Any, list[Peaks]] = {}
        for key, values in self.sample.values.items():
            stage = self.measures.get(key) or self.limits[key]
            is_limit = isinstance(key, LimitRecord)
            side = 1 if is_limit else key.measure.side or np.sign(key.pull)
            count = 24 if is_limit or isinstance(key.measure, Max | Min) else 3
            if is_limit or (stage.reads_members(key.tape) and self.domain.varying):
                signs = [side] if side else [1, -1]
                peaks[key] = [
                    grid_peaks(self.domain, key, sign, self.points, values, count) for sign in signs
                ]
        climb(
            self.simulator,
            [search for searches in peaks.values() for search in searches],
            self.rule.points,
            3,
        )
        return peaks

    def _measured(self, measure: MeasureRecord, rule: Rule, values: np.ndarray) -> float:
        band = measure.band
        return measure.measure.of(
            values, self.domain.weights(rule, band), self.domain.covers(rule.points, band)
        )

    def at_members(self, key: Any) -> np.ndarray:
        return self.sample.values[key][: self.members.size]

    def simulated(self, measure: MeasureRecord) -> float:
        if isinstance(measure.measure, Max | Min) and measure in self.peaks:
            return float(self.peaks[measure][0].sign * self.peaks[measure][0].values[0])
        return self._measured(measure, self.rule, self.sample.values[measure][self.members.size :])

    def measure_finding(self, measure: MeasureRecord, nlp: float) -> Finding:
        simulated = self.simulated(measure)
        allowed = self.tolerance * max(1.0, min(abs(simulated), abs(nlp)))
        finding = Finding(measure.label, measure.measure.name, abs(simulated - nlp), allowed, nlp, simulated)
        finding.stage = self.measures[measure].name
        if measure in self.peaks:
            worst, *other = self.peaks[measure]
            finding.worst, finding.place = (
                float(worst.sign * worst.values[0]),
                self.domain.place(worst.points[0]),
            )
            finding.best = float(-other[0].values[0]) if other else None
        return finding

    def aim(self, measure: MeasureRecord, finding: Finding) -> float:
        """The tolerance is absolute below 1, which says little of a quantity in small units."""
        stage = self.measures[measure]
        sizes = [*stage.sizes, *([stage.duration] if measure.is_integral else [])]
        if all(scale_for(size) >= 1 for size in sizes):
            return MARGIN * finding.allowed
        return (
            MARGIN * finding.allowed * min(1.0, np.abs(np.nan_to_num(self.at_members(measure))).max() or 1.0)
        )

    def blame_measure(self, measure: MeasureRecord, finding: Finding, aim: float) -> Blame:
        at_members = self._measured(measure, self.members, self.at_members(measure))
        by_time = np.nan_to_num(abs(at_members - (finding.nlp or 0.0)), nan=1e3 * aim)
        by_parameters = abs((finding.simulated or 0.0) - at_members)
        blame = Blame(self.measures[measure].name, measure.label, not finding.passed)
        if by_time > max(aim / 2, by_parameters / 30) or not by_parameters > by_time:
            blame.time_excess = max(float(by_time / aim), 1.0)
        if not by_parameters > max(aim / 2, by_time / 30):
            return blame
        if isinstance(measure.measure, Max | Min):
            return self._blame_members(
                blame, self.peaks[measure][0], measure.measure.side * at_members + aim / 4
            )
        errors = {}
        for group, _ in self.population.factors:
            if any(self.domain.names.index(name) in self.domain.varying for name in group):
                if group not in self._finer:
                    rule = self.population.finer_along(group, self.density)
                    self._finer[group] = rule, self.simulator.sample(rule.points)
                rule, sample = self._finer[group]
                errors[group] = abs(self._measured(measure, rule, sample.values[measure]) - at_members)
        enough = min(max(errors.values()), max(aim / 2 / len(errors), max(errors.values()) / 30))
        blame.parameters = [name for group, error in errors.items() if error >= enough for name in group]
        return blame

    def _blame_members(self, blame: Blame, peaks: Peaks, level: float) -> Blame:
        blame.members = peaks.points[peaks.values > level]
        apart = np.abs(self.members.points - peaks.points[0]).min(axis=0)
        shares = apart / np.maximum(np.ptp(self.domain.box, axis=1), 1e-300)
        blame.parameters = [
            self.domain.names[axis] for axis in self.domain.varying if shares[axis] >= shares.max() / 2
        ]
        return blame

    def check_limit(self, limit: LimitRecord) -> tuple[Finding, Blame | None]:
        stage: StageRecord = self.limits[limit]
        sample, place, covered = self.sample, {}, self.domain.covers(self.members.points, limit.band)
        if limit in self.peaks:
            peaks = self.peaks[limit][0]
            excess, place = float(peaks.values[0]), self.domain.place(peaks.points[0])
            broken = limit.on_path and excess > 0
            when = self.simulator.sample(peaks.points[:1]).when[limit][0] if broken else None
        else:
            sample, covered = Sample(), np.ones(1, dtype=bool)
            sample.add_limit(stage, limit, np.zeros((1, 0)), None)
            excess, when = float(sample.values[limit][0]), sample.when[limit][0]
        sides = sample.sides[limit]
        size = limit.size or (sides[sides > 0].min() if sides.any() else 1.0)
        size = sides.max() if size < 1e-3 * sides.max() and not limit.size else size
        finding = Finding(
            limit.label, "constraint", max(excess, 0.0), self.tolerance * max(1.0, size), stage=stage.name
        )
        finding.place, finding.time = (
            place,
            None if when is None else float(stage.start_time + when * stage.duration),
        )
        # A side that is zero at the optimum, such as a difference, has no size of its own.
        aim = MARGIN * self.tolerance * max(size, 0.0 if sides.all() else min(1.0, stage.sizes.min()))
        if excess <= aim:
            return finding, None
        blame = Blame(stage.name, limit.label, not finding.passed)
        by_segment = np.nan_to_num(
            sample.by_segment[limit][:, : len(covered)][:, covered], nan=1e3 * aim
        ).max(axis=1)
        if by_segment.max() > aim / 2:
            blame.time_excess = max(float(by_segment.max() / aim), 1.0)
            blame.segments = by_segment / aim if limit.on_path else None
            blame.drifted = limit in self.peaks and self._excess_on_nodes(stage, limit, covered) > aim / 3
        if limit in self.peaks and excess - max(by_segment.max(), 0.0) > aim / 2:
            self._blame_members(blame, self.peaks[limit][0], max(by_segment.max(), 0.0) + aim / 4)
            blame.members = None if limit.is_equality else blame.members
        return finding, blame

    def _excess_on_nodes(self, stage: StageRecord, limit: LimitRecord, covered: np.ndarray) -> float:
        points, times = self.members.points[covered], stage.mesh.points
        run = self.simulator.run(points, {stage: times.ravel()})[stage]
        controls = stage.curve(times, times.mean(axis=1, keepdims=True))
        left, right = stage.layout.evaluate(
            limit.tape, times.ravel(), controls, stage.constants, points, run.path, run.start
        )
        return float(
            np.nan_to_num(np.abs(left - right) if limit.is_equality else left - right, nan=np.inf).max()
        )
