"""The check's own grid over the parameters: dense whatever the design used, and refined where in doubt."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.samples import Samples
from pyomo_ensemble.parameters.panels import Panels
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.simulation.records import Checked, MeasureRecord
from pyomo_ensemble.simulation.simulator import Sample, Simulator
from pyomo_ensemble.spectral.mesh import halved
from pyomo_ensemble.spectral.quadrature import Rule, gauss_legendre
from pyomo_ensemble.tracing.features import Profile, resolved, spread_over

NODES = 12  # in each panel
_LEAST_PANELS = {1: 22, 2: 4, 3: 2}  # on each axis, by the number of continuous parameters
_PANELS_PER_ORDER = 0.1  # panels need more nodes than one Gauss rule of the same accuracy
_FIRST_POINTS = 30_000  # what the first grid may cost, over all parameters
_MOST_POINTS = 400_000  # refinement stops short of this, to bound time and memory
_LARGEST_FIRST = 1_000_000  # points among many parameters; past this, sampling does better
_PASSES = 24  # of refinement, for an integrand that never settles
_FEATURE_SHARE = 1e-6  # of an explicit function's variation, which a panel may miss
_LAST_SCORE = 36.0  # beyond, the mass underflows
_LINES = 3  # along each of many parameters
_LINE_SCORE = 7.5  # how far out a line looks into a tail
AIM = 0.1  # of a figure's allowed gap, for the grid's own error

Allowance = Callable[[MeasureRecord, Rule, np.ndarray], float]


@dataclass
class Doubt:
    """An estimate of the error that the grid leaves in a measure, and where most of it lies."""

    error: float = 0.0
    parameter: str = ""
    in_tail: bool = False
    unheard: float = 0.0  # the part of it that comes from noise which no path holds
    is_random: bool = False  # it is that of a sample, and so counts against the tolerance


class NoGridFits(Exception):
    """Too many parameters need panels, as where a figure has a kink across all of them."""


def least_points(parameters: int) -> int:
    """Of the first grid over so many continuous ones, or of the lines along each."""
    if parameters not in _LEAST_PANELS:
        return parameters * _LINES * NODES * _LEAST_PANELS[1]
    return (NODES * _LEAST_PANELS[parameters]) ** parameters


@cache
def _to_modes() -> np.ndarray:
    """From the terms of a panel's sum to its integrand's Legendre coefficients, by (node, degree)."""
    return legendre.legvander(gauss_legendre(NODES).points[:, 0], NODES - 1) * np.sqrt(
        2 * np.arange(NODES) + 1
    )


def _cell_errors(terms: np.ndarray) -> np.ndarray:
    """By cell, from weighted values by (cell, node, line): the top modes, continued at their own decay."""
    modes = np.einsum("cnl,nd->dcl", terms, _to_modes())
    # Where a kink crosses the lines, their errors differ in sign and mostly cancel.
    sizes = np.maximum(np.abs(modes.sum(axis=2)), np.sqrt((modes**2).sum(axis=2)))
    highest = sizes[-2:].max(axis=0)
    middle = sizes[NODES // 2 - 2 : NODES // 2].max(axis=0)
    return highest * np.minimum(highest / np.maximum(middle, 1e-300), 1.0)


def _tail_errors(panels: Panels, terms: np.ndarray) -> np.ndarray:
    """What lies beyond each end, if the integrand goes on falling as it does in the outer half cell."""
    widths = np.diff(panels.cells) * gauss_legendre(NODES).weights
    heights = (np.abs(terms).sum(axis=2) / widths).ravel()
    places = panels.coordinates.ravel()
    errors = []
    for outer, inner in ((0, NODES // 3), (-1, -1 - NODES // 3)):
        decay = np.log(heights[inner] / heights[outer]) / abs(places[outer] - places[inner])
        if heights[outer] == 0:
            errors.append(0.0)
        elif decay > 0:
            errors.append(heights[outer] / decay)
        else:
            errors.append(np.inf)
    return np.array(errors)


def _extended(panels: Panels, ends: Sequence[bool]) -> np.ndarray:
    """Further cells on these sides."""
    cells = []
    for score, wanted in zip((panels.cells[0, 0], panels.cells[-1, 1]), ends):
        if wanted and abs(score) < _LAST_SCORE:
            cells.append(sorted([score, np.clip(1.3 * score, -_LAST_SCORE, _LAST_SCORE)]))
    return np.reshape(cells, (-1, 2))


class Cubature:
    """`rule` holds the points, and `values` each figure at them. `allowance` gives a measure's limit."""

    def __init__(
        self,
        simulator: Simulator,
        population: Population,
        density: float,
        allowance: Allowance,
        is_dense: bool,
    ) -> None:
        """Unless it `is_dense`, it is only somewhat finer than the design's, and is not refined."""
        self.simulator = simulator
        self.population = population
        self.allowance = allowance
        self.is_dense = is_dense
        self.domain = population.domain
        self.orders = population.check_orders(density, is_dense)
        self.measures = [m for s in simulator.stages for m in s.measures if s.reads_members(m.tape)]
        self.tried = np.zeros((0, len(self.domain.names)))  # every point so far, with its figures
        self.sample = Sample()
        self._places: dict[bytes, int] = {}  # of each among those
        self.directions: np.ndarray | None = None
        self.doubts: dict[MeasureRecord, Doubt] = {}
        self.uneven: set[str] = set()  # parameters that have a narrow feature, a kink or a heavy tail
        self.panels = self._first_panels() if is_dense else {}
        self._require_a_grid_that_fits()
        self.refine()

    def _require_a_grid_that_fits(self) -> None:
        if len(self.population.continuous) in _LEAST_PANELS or not self.panels:
            return
        rest = self.population.beside_panels(self.orders, self.panels, self.is_dense)
        if rest.size * math.prod(panels.rule.size for panels in self.panels.values()) > _LARGEST_FIRST:
            raise NoGridFits

    def values_at(self, points: np.ndarray) -> dict[Checked, np.ndarray]:
        """Each figure by point. No point is simulated twice."""
        known = len(self.tried)
        padded = np.ascontiguousarray(np.column_stack([points, np.zeros(len(points))]))
        keys = padded.view(f"V{padded.shape[1] * 8}").ravel().tolist()
        places = np.array([self._places.setdefault(key, len(self._places)) for key in keys], dtype=int)
        distinct, first = np.unique(places, return_index=True)
        new = points[first[distinct >= known]]
        if len(new):
            for key, values in self.simulator.sample(new).values.items():
                self.sample.extend(key, values)
            self.tried = np.vstack([self.tried, new])
        return {key: values[places] for key, values in self.sample.values.items()}

    def _even_panels(self, name: str, least: int) -> Panels:
        """With smaller cells at each narrow feature of what the rules compute from this parameter alone."""
        distribution = self.population.continuous[name]
        count = max(least * (1 + distribution.has_tails), math.ceil(_PANELS_PER_ORDER * self.orders[name]))
        even = Panels.even(distribution, count, NODES)
        panels = even
        for stage in self.simulator.stages:
            profile = stage.explicit_functions.over_parameter(
                self.domain.names.index(name), spread_over(self.domain.box)
            )
            if profile is not None:
                along = partial(_weighted, profile, distribution)
                panels = panels.with_cells(resolved(along, panels.cells, NODES - 1, _FEATURE_SHARE))
        if len(panels.cells) > len(even.cells):
            self.uneven.add(name)
        return panels

    def _first_panels(self) -> dict[str, Panels]:
        names = list(self.population.continuous)
        if len(names) not in _LEAST_PANELS:
            return {name: self._even_panels(name, 1) for name in names if self._line_disagrees(name)}
        rows = math.prod(part.rows.size for _, part in self.population.factors if isinstance(part, Samples))
        affordable = int((_FIRST_POINTS / rows) ** (1 / len(names)) / NODES)
        least = max(min(_LEAST_PANELS[len(names)], affordable), 1)
        return {name: self._even_panels(name, least) for name in names}

    def _line_disagrees(self, name: str) -> bool:
        """Whether dense lines along one of many parameters find what its Gauss rule misses."""
        panels = self._even_panels(name, _LEAST_PANELS[1])
        while panels.distribution.has_tails and panels.cells[-1, 1] < _LINE_SCORE:
            panels = panels.with_cells(np.vstack([panels.cells, _extended(panels, (True, True))]))
        members = self.population.rule
        rules = (panels.rule, panels.distribution.gauss(self.orders[name] + 1))
        bases = members.points[np.random.default_rng(0).integers(members.size, size=_LINES)]
        line = np.concatenate([rule.points[:, 0] for rule in rules])
        points = np.repeat(bases, len(line), axis=0)
        points[:, self.domain.names.index(name)] = np.tile(line, len(bases))
        found = self.values_at(points)
        at_members = self.values_at(members.points)
        dense, gauss = (np.concatenate([rule.weights * (rule is own) for rule in rules]) for own in rules)
        for measure in self.measures:
            inside = self.domain.in_band(points, measure.band)
            weights = np.tile(dense, len(bases)) * inside
            if weights.any():
                influence = measure.measure.influence(found[measure], weights / weights.sum())
                gap = np.abs((influence * inside).reshape(len(bases), -1) @ (dense - gauss)).mean()
                if not gap <= 3 * AIM * self.allowance(measure, members, at_members[measure]):
                    return True
        return False

    def terms(self, measure: MeasureRecord, name: str) -> np.ndarray:
        """The weighted values whose sum is the measure's deviation from itself, by (cell, node, line)."""
        weights = self.domain.weights(self.rule, measure.band)
        influence = np.where(weights != 0, measure.measure.influence(self.values[measure], weights), 0.0)
        shape = [*(panels.rule.size for panels in self.panels.values()), -1]
        terms = np.moveaxis(
            (weights * (influence - weights @ influence)).reshape(shape), list(self.panels).index(name), 0
        )
        own = self.panels[name].weights
        return terms[: own.size].reshape(*own.shape, -1)

    def refine(self) -> None:
        """Halves the cells that are in doubt, and extends the tails, until every measure is sure."""
        for _ in range(_PASSES):
            self.rule = self.population.check_rule(self.orders, self.panels, self.is_dense)
            self.values = self.values_at(self.rule.points)
            finer = {name: panels for name, panels in self._finer().items() if panels is not None}
            growth = math.prod(
                panels.rule.size / self.panels[name].rule.size for name, panels in finer.items()
            )
            if not finer or growth * self.rule.size > _MOST_POINTS:
                return
            kept = self.panels
            self.panels = self.panels | finer
        self.panels = kept

    def _finer(self) -> dict[str, Panels | None]:
        """Also sets each measure's doubt."""
        self.doubts = {measure: Doubt() for measure in self.measures}
        allowed = {m: self.allowance(m, self.rule, self.values[m]) for m in self.measures}
        finer: dict[str, Panels | None] = {}
        for name, panels in self.panels.items():
            rough = np.zeros(len(panels.cells), dtype=bool)
            heavy = np.zeros(2, dtype=bool)
            for measure, doubt in self.doubts.items():
                terms = self.terms(measure, name)
                aim = AIM * allowed[measure]
                if not np.isfinite(terms).all():
                    inside = self.domain.covers(self.rule.points, None)
                    self.doubts[measure] = Doubt(
                        np.inf, name, bool(np.isfinite(self.values[measure][inside]).all())
                    )
                    continue
                cells = _cell_errors(terms)
                tails = _tail_errors(panels, terms) if panels.distribution.has_tails else np.zeros(2)
                # A tail that does not fall, but is far too light to matter, is rounding.
                tails = np.minimum(tails, 1e6 * np.abs(terms[[0, -1], [0, -1]]).sum(axis=1))
                inner = float(np.linalg.norm(cells))
                rough |= (inner > aim) & (cells > aim / math.sqrt(len(cells))) & (cells > cells.max() / 30)
                heavy |= tails > aim / 2
                if inner + tails.sum() > doubt.error:
                    self.doubts[measure] = Doubt(inner + tails.sum(), name, bool(tails.sum() > inner))
            cells = np.vstack(
                [panels.cells[~rough], halved(panels.cells[rough]), _extended(panels, heavy.tolist())]
            )
            finer[name] = panels.with_cells(cells) if len(cells) > len(panels.cells) else None
        return finer

    def include(self, measure: MeasureRecord, point: np.ndarray, value: float) -> bool:
        """Closes in on a peak that rises above all the grid's points. Gives whether it had to."""
        weights = self.domain.weights(self.rule, measure.band)
        values = self.values[measure]
        influence = measure.measure.influence(np.append(values, value), np.append(weights, 0.0))
        seen = influence[:-1][self.domain.covers(self.rule.points, measure.band)]
        unseen = max(influence[-1] - seen.max(), seen.min() - influence[-1])
        matters = unseen * weights.max() > AIM * self.allowance(measure, self.rule, values)
        if not (self.panels and matters and unseen > np.ptp(seen) / 2):
            return False
        for name, panels in self.panels.items():
            nearest = np.abs(
                panels.rule.points[: panels.weights.size, 0] - point[self.domain.names.index(name)]
            ).argmin()
            here = np.arange(len(panels.cells)) == nearest // NODES
            self.panels[name] = panels.with_cells(
                np.vstack([panels.cells[~here], halved(halved(panels.cells[here]))])
            )
        self.refine()
        return True


def _weighted(profile: Profile, distribution: Distribution, coordinates: np.ndarray) -> np.ndarray:
    """Far out in a tail a function's growth is no feature, so it fades with the density."""
    return profile(distribution.value_at(coordinates)) * distribution.density_at(coordinates)
