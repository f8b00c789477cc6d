"""Checks one ensemble's measures and limits over the continuum, and traces each gap to its cause."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ensemble.blocks.parts import Smoothing
from pyomo_ensemble.measures.extremes import Extreme, Max, Min
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.resolution.sizes import allowed_excess
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import IDLE, Checked, LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.simulation.simulator import Run, Sample, Simulator, limit_excess
from pyomo_ensemble.spectral.mesh import locate
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.verdict.cubature import Allowance, Cubature, Doubt, NoGridFits
from pyomo_ensemble.verdict.fast_noise import FastNoise
from pyomo_ensemble.verdict.peaks import Peaks, add_hidden_peaks, climb, grid_peaks
from pyomo_ensemble.verdict.scrambling import Scrambling
from pyomo_ensemble.verdict.sizes import motions, sizing_members
from pyomo_ensemble.verdict.thoroughness import Thoroughness

MARGIN = 0.7  # refinement aims this far inside the tolerance
_PEAKS_OF_A_MEAN = 3  # that are climbed
_CLOSINGS = 4  # times that the grid closes in on a peak
_FINENESS = 0.02  # of a figure's allowed gap, to which its worst member is found
_CLOSE_LOOK = 8  # times as many instants, for a limit's worst member
_KEPT_RUNS = 3
_CLEAR = 0.3  # of what is allowed: a member that stays this far within a limit does not bind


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
    cells: dict[str, np.ndarray] = field(default_factory=dict)  # of panels that would resolve a parameter
    needs_control: bool = False  # an equality is broken between the points where the control can meet it
    directions: np.ndarray | None = None  # that matter most, if the check has sampled
    smoothings: dict[int, Smoothing] = field(default_factory=dict)  # that chance constraints should get


def _grid_for(
    simulator: Simulator, population: Population, density: float, allowance: Allowance, is_full: bool
) -> Cubature | Scrambling:
    if not population.needs_sampled_check(density):
        with contextlib.suppress(NoGridFits):
            return Cubature(simulator, population, density, allowance, is_full)
    return Scrambling(simulator, population, allowance, is_full)


class Continuum:
    def __init__(
        self,
        simulator: Simulator,
        population: Population,
        tolerance: float,
        density: float,
        strictness: float,
        thoroughness: Thoroughness,
    ) -> None:
        """`strictness` is the factor by which the model magnifies the measures' gaps."""
        self.simulator = simulator
        self.population = population
        self.tolerance = tolerance
        self.domain = population.domain
        self.members = population.rule
        self.is_full = thoroughness.is_full
        self._most_peaks = thoroughness.peaks
        self._runs: dict[tuple[StageRecord, bytes, bytes], Run] = {}
        self.measures = {measure: stage for stage in simulator.stages for measure in stage.measures}
        self.limits = {limit: stage for stage in simulator.stages for limit in stage.limits}
        if any(stage.windows is not None for stage in simulator.stages):
            simulator.run(self.members.points, {})  # which sets the windows' shifts
        self.spots = sizing_members(self.domain, self.members)
        self.motions = motions(simulator, self.spots, tolerance)
        self.sample = simulator.sample(self.members.points, by_cell=True)
        self._swings = {
            m: self.motions[stage].swing(m, self._sized(m), tolerance) for m, stage in self.measures.items()
        }
        self.allowed = {
            limit: allowed_excess(
                tolerance, *self.motions[stage].limit_and_span(limit, self._sized(limit)), limit.is_equality
            )
            for limit, stage in self.limits.items()
        }
        self._finer: dict[tuple[str, ...], Rule] = {}

        def allowance(measure: MeasureRecord, rule: Rule, values: np.ndarray) -> float:
            return tolerance * self._size(measure, rule, values) / strictness

        self.grid = _grid_for(simulator, population, density, allowance, thoroughness.is_full)
        self.fast_noise = FastNoise(simulator, population, tolerance) if population.sampling.horizon else None
        if self.fast_noise is not None:
            self._doubt_the_paths(self.fast_noise)
        for _ in range(_CLOSINGS):
            self.peaks = self._find_peaks()
            tops = [(m, search) for m in self.grid.measures for search in self.peaks.get(m, ())]
            if not any(self.grid.include(m, top.points[0], top.sign * top.values[0]) for m, top in tops):
                break

    def _doubt_the_paths(self, fast_noise: FastNoise) -> None:
        for measure, doubt in list(self.grid.doubts.items()):
            unheard = 0.0 if measure.measure.is_extreme else fast_noise.effect_on(measure)
            self.grid.doubts[measure] = replace(doubt, error=doubt.error + unheard, unheard=unheard)

    @property
    def rule(self) -> Rule:
        return self.grid.rule

    def _sized(self, key: Checked) -> np.ndarray:
        inside = self.domain.in_band(self.spots, key.band)
        return inside if inside.any() else ~inside

    def _size(self, measure: MeasureRecord, rule: Rule, values: np.ndarray) -> float:
        weights = self.domain.weights(rule, measure.band)
        covered = self.domain.covers(rule.points, measure.band)
        size = measure.measure.size(values, weights, covered, self._swings[measure])
        return size if 0 < size < math.inf else self._swings[measure] or 1.0

    def size(self, measure: MeasureRecord) -> float:
        return self._size(measure, self.rule, self.grid.values[measure])

    def _has_a_worst_member(self, measure: MeasureRecord) -> bool:
        """Among paths of noise it would only be the worst that was drawn."""
        is_drawn = self.population.sampling.horizon > 0 and not measure.measure.is_extreme
        return (
            self.measures[measure].reads_members(measure.tape) and bool(self.domain.varying) and not is_drawn
        )

    def _peaks_on_grid(self) -> dict[Checked, list[Peaks]]:
        """The worst of the members that have been simulated, from which to climb."""
        peaks: dict[Checked, list[Peaks]] = {}
        points = np.vstack([self.members.points, self.grid.tried])
        for key, at_members in self.sample.values.items():
            values = np.append(at_members, self.grid.sample.values[key])
            if isinstance(key, LimitRecord):
                if key.probability is None:
                    peaks[key] = [grid_peaks(self.domain, key, 1, points, values, self._most_peaks)]
            elif self._has_a_worst_member(key):
                side = key.measure.side or np.sign(key.pull)
                count = self._most_peaks if isinstance(key.measure, Extreme) else _PEAKS_OF_A_MEAN
                peaks[key] = [
                    grid_peaks(self.domain, key, sign, points, values, count)
                    for sign in ([side] if side else [1, -1])
                ]
        return peaks

    def _find_peaks(self) -> dict[Checked, list[Peaks]]:
        """The worst members of each figure; at both extremes, where the objective prefers neither."""
        peaks = self._peaks_on_grid()
        searches = [search for own in peaks.values() for search in own]
        axes = [self.domain.names.index(name) for name in self.grid.panels]
        shape = [*(panels.rule.size for panels in self.grid.panels.values()), -1]
        for search in searches:
            key = search.key
            allowed = self.allowed[key] if isinstance(key, LimitRecord) else self.tolerance * self.size(key)
            search.fineness = _FINENESS * allowed
            if axes:
                grid = self.rule.points.reshape(*shape, len(self.domain.names))
                add_hidden_peaks(
                    search, self.domain, grid, self.grid.values[key].reshape(shape), axes, self._most_peaks
                )
        climb(
            self.simulator,
            [search for search in searches if self._may_matter(search)],
            self.rule.points if isinstance(self.grid, Cubature) else self.grid.tried,
            axes,
        )
        return peaks

    def _may_matter(self, search: Peaks) -> bool:
        """A rough check wants no worst member of a mean, nor of a limit that all are well within."""
        key = search.key
        if self.is_full or not isinstance(key, LimitRecord):
            return self.is_full or isinstance(key, MeasureRecord) and isinstance(key.measure, Extreme)
        return not search.values.max(initial=-np.inf) + np.ptp(self.grid.values[key]) / 2 < 0

    def _measured(self, measure: MeasureRecord, rule: Rule, values: np.ndarray) -> float:
        band = measure.band
        return measure.measure.of(
            values, self.domain.weights(rule, band), self.domain.covers(rule.points, band)
        )

    def at_members(self, key: Checked) -> np.ndarray:
        return self.sample.values[key]

    def simulated(self, measure: MeasureRecord) -> float:
        if isinstance(measure.measure, Max | Min) and measure in self.peaks:
            return float(self.peaks[measure][0].sign * self.peaks[measure][0].values[0])
        return self._measured(measure, self.rule, self.grid.values[measure])

    def measure_finding(self, measure: MeasureRecord, nlp: float) -> Finding:
        simulated = self.simulated(measure)
        allowed = self.tolerance * self.size(measure)
        doubt = self.grid.doubts.get(measure, Doubt())
        finding = Finding(measure.label, measure.measure.name, abs(simulated - nlp), allowed, nlp, simulated)
        if doubt.is_random:
            finding.sampling_error = doubt.error
            finding.error += doubt.error
        elif doubt.error > allowed:
            finding.error = doubt.error
        finding.stage = self.measures[measure].name
        if measure in self.peaks:
            worst, *other = self.peaks[measure]
            finding.worst = float(worst.sign * worst.values[0])
            finding.place = self.domain.place(worst.points[0])
            finding.best = float(-other[0].values[0]) if other else None
        return finding

    def blame_measure(self, measure: MeasureRecord, finding: Finding, aim: float) -> Blame:
        """Splits a gap into time's share and the parameters', and names the parameters at fault."""
        at_members = self._measured(measure, self.members, self.at_members(measure))
        by_time = np.nan_to_num(abs(at_members - (finding.nlp or 0.0)), nan=1e3 * aim)
        by_parameters = abs((finding.simulated or 0.0) - at_members)
        blame = Blame(self.measures[measure].name, measure.label, not finding.passed)
        aim = max(aim - (finding.sampling_error or 0.0), aim / 2)
        if by_time > max(aim / 2, by_parameters / 30) or not by_parameters > by_time:
            blame.time_excess = max(float(by_time / aim), 1.0)
            stage = self.measures[measure]
            if self.motions[stage].has_faded(measure):  # then late segments count as much as early ones
                blame.segments = np.ones(stage.mesh.segments)
        if not by_parameters > max(aim / 2, by_time / 30):
            return blame
        if isinstance(measure.measure, Max | Min):
            return self._blame_members(
                blame, self.peaks[measure][0], measure.measure.side * at_members + aim / 4
            )
        if isinstance(self.grid, Scrambling) or self.population.is_sampled(self.population.sampling):
            blame.parameters = [
                *(self.domain.names[axis] for axis in self.domain.varying),
                *self.population.noises,
            ]
            blame.directions = self.grid.directions
            return blame
        blame.parameters = self._parameters_at_fault(self.grid, measure, at_members, aim)
        for name in blame.parameters:
            if self._needs_panels(self.grid, name):
                panels = self.grid.panels[name]
                marginal = self.grid.terms(measure, name).sum(axis=2) / panels.weights
                blame.cells[name] = panels.coarsest(
                    marginal, aim / 4, self.population.sampling.cells.get(name)
                )
        return blame

    def _parameters_at_fault(
        self, grid: Cubature, measure: MeasureRecord, at_members: float, aim: float
    ) -> list[str]:
        """Those along which a finer rule moves the measure most."""
        errors = {}
        for group, _ in self.population.factors:
            if any(self.domain.names.index(name) in self.domain.varying for name in group):
                if group not in self._finer:
                    self._finer[group] = self.population.finer_along(group, grid.orders, grid.panels)
                finer = self._finer[group]
                values = self.grid.values_at(finer.points)[measure]
                errors[group] = np.nan_to_num(abs(self._measured(measure, finer, values) - at_members))
        largest = max(errors.values())
        enough = min(largest, max(aim / 2 / len(errors), largest / 30))
        return [name for group, error in errors.items() if error >= enough for name in group]

    def _needs_panels(self, grid: Cubature, name: str) -> bool:
        """Whether a higher order would be a slow way to resolve this parameter."""
        sampling = self.population.sampling
        slow = sampling.orders[name] > 2 * self.population.needed[name] + 2
        return name in self.grid.panels and (slow or name in grid.uneven or name in sampling.cells)

    def _blame_members(self, blame: Blame, peaks: Peaks, level: float) -> Blame:
        # A start that is free is interpolated between the weighted members, so one without weight is no help.
        if all(stage.member_starts is None for stage in self.simulator.stages):
            blame.members = peaks.points[peaks.values > level]
        apart = np.abs(self.members.points - peaks.points[0]).min(axis=0)
        shares = apart / np.maximum(np.ptp(self.domain.box, axis=1), 1e-300)
        blame.parameters = [
            self.domain.names[axis] for axis in self.domain.varying if shares[axis] >= shares.max() / 2
        ]
        return blame

    def _run(self, stage: StageRecord, points: np.ndarray, times: np.ndarray) -> Run:
        """The last few are kept, since neighbouring limits are mostly worst for the same member."""
        key = stage, points.tobytes(), times.tobytes()
        run = self._runs.pop(key, None) or self.simulator.run(points, {stage: times.ravel()})[stage]
        self._runs = dict(list(self._runs.items())[-_KEPT_RUNS:]) | {key: run}
        return run

    def idle_members(self) -> np.ndarray:
        """By member of the design: whether it stays clear of every limit and of every extreme."""
        is_idle = np.ones(self.members.size, dtype=bool)
        for key, values in self.sample.values.items():
            covered = self.domain.covers(self.members.points, key.band)
            if isinstance(key, LimitRecord) and key.probability is None:
                is_idle &= ~covered | (values < -_CLEAR * self.allowed[key])
            elif isinstance(key, MeasureRecord) and isinstance(key.measure, Extreme):
                heights = key.measure.side * values
                gaps = heights[covered].max(initial=-np.inf) - heights
                is_idle &= ~covered | (gaps > _CLEAR * self.tolerance * self.size(key))
        return is_idle

    def _excess_of(self, limit: LimitRecord, point: np.ndarray, times: np.ndarray) -> np.ndarray:
        """One member's, by (cell, time)."""
        stage = self.limits[limit]
        run = self._run(stage, point, times) if limit in self.peaks else None
        excess = limit_excess(stage, limit, times, point, run)
        return np.nan_to_num(excess, nan=np.inf, posinf=np.inf).reshape(times.shape)

    def _close_look(self, limit: LimitRecord, point: np.ndarray) -> tuple[float, float]:
        """One member's largest excess over the path, and when it is."""
        stage = self.limits[limit]
        sampled = self._excess_of(limit, point, stage.dense_times)
        # Between samples it can rise by an eighth of their second difference; this allows twice that.
        reach = sampled.max(axis=1) + np.nan_to_num(np.abs(np.diff(sampled, 2))).max(axis=1) / 4
        ends = stage.dense_times[reach >= sampled.max()][:, [0, -1]]
        times = np.linspace(ends[:, 0], ends[:, 1], _CLOSE_LOOK * (sampled.shape[1] - 1) + 1, axis=1)
        excess = self._excess_of(limit, point, times)
        return float(excess.max()), float(stage.start_time + times.ravel()[excess.argmax()] * stage.duration)

    def check_limit(self, limit: LimitRecord) -> tuple[Finding, Blame | None]:
        """The limit's largest excess over all members and times, and its cause if that misses the aim."""
        stage = self.limits[limit]
        allowed = self.allowed[limit]
        finding = Finding(limit.label, "constraint", 0.0, allowed, stage=stage.name)
        limit.size = allowed / self.tolerance
        if limit in self.peaks:
            sample = self.sample
            covered = self.domain.covers(self.members.points, limit.band)
            point = self.peaks[limit][0].points[:1]
            excess = float(self.peaks[limit][0].values[0])
            finding.place = self.domain.place(point[0])
        else:
            sample = Sample(by_cell={})
            covered = np.ones(1, dtype=bool)
            point = np.zeros((1, 0))
            sample.add_limit(stage, limit, point, None)
            excess = float(np.nan_to_num(sample.values[limit][0], nan=np.inf))
        is_shown = self.is_full and not limit.is_range
        if limit.on_path and (is_shown or excess > 1e-3 * allowed):
            excess, finding.time = self._close_look(limit, point)
        elif is_shown:
            finding.time = stage.start_time + limit.time * stage.duration
        finding.error = max(excess, 0.0)
        finding.margin = 0.0 - excess if not -excess > IDLE / 2 else None
        aim = MARGIN * allowed
        if excess <= aim or limit.is_range:
            return finding, None
        by_cell = np.nan_to_num((sample.by_cell or {})[limit][:, covered], nan=1e3 * aim)
        return finding, self._blame_limit(limit, finding, by_cell.max(axis=1, initial=-np.inf), covered)

    def _blame_limit(
        self, limit: LimitRecord, finding: Finding, by_cell: np.ndarray, covered: np.ndarray
    ) -> Blame:
        """`by_cell` is the largest excess of the design's own members in each cell of time."""
        stage = self.limits[limit]
        aim = MARGIN * finding.allowed
        at_members = max(by_cell.max(), 0.0)
        blame = Blame(stage.name, limit.label, not finding.passed)
        if (
            limit.on_path
            and finding.time is not None
            and (not self.domain.varying or limit not in self.peaks)
        ):
            # The close look may have found more than the samples did.
            fraction = (finding.time - stage.start_time) / stage.duration
            cell = max(int(np.searchsorted(stage.dense_times[:, 0], fraction)) - 1, 0)
            at_members = max(at_members, min(finding.error, 1e3 * aim))
            by_cell[cell] = at_members
        if at_members > aim / 2:
            blame.time_excess = max(float(at_members / aim), 1.0)
            blame.needs_control = limit.is_equality and limit.on_path
            blame.drifted = limit in self.peaks and self._excess_on_nodes(stage, limit, covered) > aim / 3
            if limit.on_path:
                blame.segments = np.zeros(stage.mesh.segments)
                np.maximum.at(
                    blame.segments, locate(stage.mesh.edges, stage.dense_times.mean(axis=1))[0], by_cell / aim
                )
        if limit in self.peaks and finding.error - at_members > aim / 2:
            self._blame_members(blame, self.peaks[limit][0], at_members + aim / 4)
            blame.members = None if limit.is_equality else blame.members
        return blame

    def _excess_on_nodes(self, stage: StageRecord, limit: LimitRecord, covered: np.ndarray) -> float:
        points = self.members.points[covered]
        times = stage.mesh.points if limit.on_path else stage.instants_of(limit)
        run = self._run(stage, points, times)
        return float(np.nan_to_num(limit_excess(stage, limit, times, points, run), nan=np.inf).max())
