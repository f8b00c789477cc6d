"""The check's own sample over many parameters or over noise. Independent scrambles give its error."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_ensemble.parameters.panels import Panels
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.simulation.records import Checked, MeasureRecord
from pyomo_ensemble.simulation.simulator import Sample, Simulator
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.verdict.cubature import Allowance, Doubt

SCRAMBLES = 16
_STANDARD_ERRORS = 3.0  # which cover 99 % with that many scrambles
_COUNTS = (256, 1024, 4096, 8192)  # of points in each scramble, in turn
_ROUGH_COUNTS = 2  # that a rough check tries
_AIM = 0.25  # of a figure's allowed gap, for the sample's own error
_FIRST_SEED = 1_000_003  # far from any that a design has
_BASES = 12  # members at which slopes are taken
_STEP = 0.05  # of a score, for a slope
_SPOTS = 2048  # of the points, from which the search for the worst members starts
_EXTREMES = 32  # that join those, for each figure and side


def scrambles(population: Population, directions: np.ndarray | None, is_full: bool) -> Iterator[Rule]:
    """Ever larger rules, each of `SCRAMBLES` equal parts end to end."""
    first_seed = _FIRST_SEED + population.seed
    for count in _COUNTS[: None if is_full else _ROUGH_COUNTS]:
        parts = [population.scores().rule(count, first_seed + n, directions) for n in range(SCRAMBLES)]
        points, weights = (np.concatenate(column) for column in zip(*parts))
        yield Rule(points, weights / SCRAMBLES)


def sampling_error(estimate: Callable[[slice], float], size: int) -> float:
    """Of an estimate from a whole rule of that size, from those that its parts give."""
    count = size // SCRAMBLES
    parts = [estimate(slice(first, first + count)) for first in range(0, size, count)]
    return float(np.nan_to_num(_STANDARD_ERRORS * np.std(parts, ddof=1) / np.sqrt(SCRAMBLES), nan=np.inf))


class Scrambling:
    """It stands in for a `Cubature`. `directions` are those along which the figures change most."""

    def __init__(
        self, simulator: Simulator, population: Population, allowance: Allowance, is_full: bool
    ) -> None:
        self.simulator = simulator
        self.population = population
        self.allowance = allowance
        self.domain = population.domain
        self.measures = [m for s in simulator.stages for m in s.measures if s.reads_members(m.tape)]
        self.panels: dict[str, Panels] = {}
        self.directions = self._directions()
        for rule in scrambles(population, self.directions, is_full):
            self.rule = rule
            self.values = self.values_at(rule.points)
            self.doubts = {m: Doubt(self._error_of(m), is_random=True) for m in self.measures}
            if not self._is_worth_more():
                break
        self._add_corners()

    def values_at(self, points: np.ndarray) -> dict[Checked, np.ndarray]:
        return self.simulator.sample(points).values

    def _directions(self) -> np.ndarray | None:
        """The principal axes of the figures' slopes, each figure over its allowed gap."""
        scores = self.population.scores()
        is_smooth = scores.is_smooth
        if not is_smooth.any():
            return None
        bases = np.random.default_rng(_FIRST_SEED).standard_normal((_BASES, 1, len(is_smooth)))
        moves = np.vstack([np.zeros(len(is_smooth)), _STEP * np.eye(len(is_smooth))[is_smooth]])
        points = scores.members((bases + moves).reshape(-1, len(is_smooth)))
        members = self.population.rule
        at_members = self.values_at(members.points)
        slopes = [np.zeros((1, len(moves) - 1))]
        for key, values in self.values_at(points).items():
            table = np.nan_to_num(values, posinf=0.0, neginf=0.0).reshape(_BASES, -1)
            if isinstance(key, MeasureRecord):
                slopes.append((table[:, 1:] - table[:, :1]) / self.allowance(key, members, at_members[key]))
        stacked = np.nan_to_num(np.vstack(slopes), posinf=0.0, neginf=0.0)
        return np.linalg.eigh(stacked.T @ stacked)[1].T[::-1] if stacked.any() else None

    def _error_of(self, measure: MeasureRecord) -> float:
        """A worst case has none: it is climbed to."""
        if measure.measure.is_extreme:
            return 0.0
        weights = self.rule.weights * self.domain.in_band(self.rule.points, measure.band)
        values = self.values[measure]

        def estimate(part: slice) -> float:
            return measure.measure.of(values[part], weights[part] / weights[part].sum(), weights[part] > 0)

        return sampling_error(estimate, self.rule.size)

    def _is_worth_more(self) -> bool:
        """Unless every figure is sure, or one is too unsure for even the most points to help."""
        shares = [d.error / self.allowance(m, self.rule, self.values[m]) for m, d in self.doubts.items()]
        growth = SCRAMBLES * _COUNTS[-1] / self.rule.size
        return _AIM < max(shares, default=0.0) < growth**1.5

    def _add_corners(self) -> None:
        """Sets `tried` and `sample`: the points from which worst members are sought."""
        chosen = [np.arange(min(_SPOTS, self.rule.size))]
        for values in self.values.values():
            order = np.argsort(
                np.where(self.domain.covers(self.rule.points, None), values, np.median(values))
            )
            chosen += [order[:_EXTREMES], order[-_EXTREMES:]]
        kept = np.unique(np.concatenate(chosen))
        corners = self.population.corners()
        at_corners = self.values_at(corners)
        self.tried = np.vstack([self.rule.points[kept], corners])
        self.sample = Sample({key: np.append(own[kept], at_corners[key]) for key, own in self.values.items()})

    def include(self, measure: MeasureRecord, point: np.ndarray, value: float) -> bool:
        """A sample cannot close in on a peak."""
        return False
