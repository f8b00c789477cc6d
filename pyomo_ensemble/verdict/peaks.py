"""Finds the worst members of the continuum, which lie between the points of any grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.simulation.records import Checked
from pyomo_ensemble.simulation.simulator import Simulator

_STENCIL = np.array([-1, -2 / 3, -1 / 3, 1 / 3, 2 / 3, 1])
_MOST_ROUNDS = 12  # ends a climb that never reaches its fineness
_SHRINKING = 3  # of the step in each round, so that the next stencil fills the gaps of this one
# Over a stencil a parabola varies by 36 times what can hide between its points; this allows three times that.
_HIDDEN = 1 / 12
_NEAR = 0.7  # of the grid's widest gap
_AT_ONCE = 64  # points that are compared with all before them
_LEVEL = 1e-7  # of the values' range: neighbours that differ by less are equal


@dataclass(eq=False)
class Peaks:
    """The highest local maxima of `sign` times a measure's or a limit's values, highest first."""

    key: Checked
    sign: float
    points: np.ndarray
    values: np.ndarray
    fineness: float = 0.0  # to which the highest is wanted


def _spacing(domain: Domain, points: np.ndarray) -> np.ndarray:
    """The widest gap of the grid along each parameter, or 0 where nothing lies between its values."""
    gaps = np.zeros(len(domain.names))
    for axis, intervals in enumerate(domain.intervals):
        for low, high in intervals:
            inside = np.unique(np.clip(points[:, axis], low, high))
            scattered = (high - low) / len(points) ** (1 / max(len(domain.varying), 1))
            gaps[axis] = max(gaps[axis], np.diff(inside).max(initial=0.0), scattered / 2)
    return gaps


def _first_apart(places: np.ndarray, count: int) -> np.ndarray:
    """The first few places that have no earlier one nearby."""
    found = np.zeros(0, dtype=int)
    for first in range(0, len(places), _AT_ONCE):
        last = min(first + _AT_ONCE, len(places))
        is_near = np.tri(last - first, last, first - 1, dtype=bool)
        for along in places.T:
            is_near &= np.abs(along[first:last, None] - along[:last]) < _NEAR
        found = np.append(found, first + np.flatnonzero(~is_near.any(axis=1)))
        if len(found) >= count:
            break
    return found[:count]


def grid_peaks(
    domain: Domain, key: Checked, sign: float, points: np.ndarray, values: np.ndarray, count: int
) -> Peaks:
    """Points that have no higher one nearby. A member that failed to integrate is the worst of all."""
    covered = domain.covers(points, key.band)
    points = points[covered]
    heights = np.nan_to_num(sign * values[covered], nan=np.inf, posinf=np.inf)
    order = np.argsort(-heights)[: 40 * count]
    widths = np.ptp(domain.box, axis=1)
    reach = np.where(widths > 0, np.maximum(_spacing(domain, points), widths / 100), 1.0)
    chosen = order[_first_apart(points[order] / reach, count)]
    return Peaks(key, sign, points[chosen], heights[chosen])


def add_hidden_peaks(
    peaks: Peaks, domain: Domain, grid: np.ndarray, values: np.ndarray, axes: list[int], count: int
) -> None:
    """Adds the local maxima that are low on the grid, but sharp enough to rise above the highest.

    `grid` is by (a dimension for each of the parameters `axes`, line, parameter), and `values` alike.
    """
    heights = np.nan_to_num(peaks.sign * values, nan=-np.inf)
    for dimension, axis in enumerate(axes):
        along = np.moveaxis(grid[..., axis], dimension, 0).reshape(grid.shape[dimension], -1)[:, 0]
        order = np.unique(along, return_index=True)[1]
        grid = grid.take(order, dimension)
        heights = heights.take(order, dimension)
    is_top = np.ones(heights.shape, dtype=bool)
    reach = heights.copy()
    level = _LEVEL * np.ptp(heights)
    for dimension, axis in enumerate(axes):
        own, tops, rises, places = (
            np.moveaxis(a, dimension, -1) for a in (heights, is_top, reach, grid[..., axis])
        )
        steps = np.diff(own)
        gaps = np.diff(places)
        # Of a level stretch, only the first point counts.
        tops[..., 1:] &= steps > level
        tops[..., :-1] &= steps <= level
        bends = -np.diff(steps / gaps) / (gaps[..., 1:] + gaps[..., :-1])
        rises[..., 1:-1] += bends.clip(0) * np.maximum(gaps[..., 1:], gaps[..., :-1]) ** 2
    is_top &= reach > peaks.values.max(initial=-np.inf) + peaks.fineness
    points = grid[is_top]
    heights = heights[is_top]
    reach = reach[is_top]
    is_new = domain.covers(points, peaks.key.band) & ~(points[:, None] == peaks.points).all(axis=2).any(
        axis=1
    )
    chosen = np.flatnonzero(is_new)[np.argsort(-reach[is_new])[:count]]
    peaks.points = np.vstack([peaks.points, points[chosen]])
    peaks.values = np.append(peaks.values, heights[chosen])


def _first_steps(
    widest: np.ndarray, grid: np.ndarray, centres: np.ndarray, dense_axes: list[int]
) -> np.ndarray:
    """By (peak, parameter): the grid's gap nearby, or its widest one where its points are scattered."""
    steps = np.tile(widest, (len(centres), 1))
    for axis in dense_axes:
        places = np.unique(grid[:, axis])
        near = np.searchsorted(places, centres[:, axis])[:, None] + np.arange(-2, 2)
        gaps = np.diff(places)[near.clip(0, len(places) - 2)]
        steps[:, axis] = np.minimum(steps[:, axis], gaps.max(axis=1))
    return steps


def _ranges(domain: Domain, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By (peak, parameter): the ends of the interval that it lies in."""
    low = centres.copy()
    high = centres.copy()
    for axis, intervals in enumerate(domain.intervals):
        for start, end in intervals:
            own = centres[:, axis]
            inside = (start - 1e-9 * abs(start) <= own) & (own <= end + 1e-9 * abs(end))
            low[inside, axis] = start
            high[inside, axis] = end
    return low, high


def climb(simulator: Simulator, searches: Sequence[Peaks], grid: np.ndarray, dense_axes: list[int]) -> None:
    """A pattern search from every peak at once, each for as long as it may yet beat the highest."""
    domain = simulator.stages[0].domain
    widest = _spacing(domain, grid)
    axes = np.flatnonzero(widest)
    if not len(axes) or not searches:
        return
    centres = np.vstack([search.points for search in searches])
    heights = np.concatenate([search.values for search in searches])
    owners = np.repeat(np.arange(len(searches)), [len(search.values) for search in searches])
    steps = _first_steps(widest, grid, centres, dense_axes)
    low, high = _ranges(domain, centres)
    moves = (np.eye(centres.shape[1])[axes, None] * _STENCIL[:, None]).reshape(-1, centres.shape[1])
    together = np.zeros_like(centres)
    climbing = np.flatnonzero(np.isfinite(heights))
    for _ in range(_MOST_ROUNDS):
        if not len(climbing):
            break
        trials = centres[:, None] + np.concatenate([moves * steps[:, None], together[:, None]], axis=1)
        trials = np.clip(trials, low[:, None], high[:, None])[climbing]
        # Many figures have their worst member at the same edge.
        distinct, back = np.unique(trials.reshape(-1, centres.shape[1]), axis=0, return_inverse=True)
        sample = simulator.sample(distinct)
        back = back.reshape(trials.shape[:2])
        rises = np.zeros(len(heights))
        for rank, n in enumerate(climbing):
            search = searches[owners[n]]
            tried = trials[rank]
            found = np.nan_to_num(search.sign * sample.values[search.key][back[rank]], nan=np.inf)
            by_axis = found[:-1].reshape(len(axes), -1)
            best = by_axis.argmax(axis=1) + len(_STENCIL) * np.arange(len(axes))
            gains = found[best] > heights[n]
            moved = tried[best] - centres[n]
            # The next round also tries the other axes' gains, on top of the best one.
            target = centres[n] + moved[gains].sum(axis=0)
            gain = max(found.max() - heights[n], 0.0)
            if gain:
                centres[n] = tried[found.argmax()]
                heights[n] = found.max()
            together[n] = target - centres[n]
            inside = ((low[n] < centres[n]) & (centres[n] < high[n]))[axes]
            is_far = gains & (np.abs(moved).sum(axis=1) > 0.9 * steps[n, axes])
            steps[n, axes[~is_far]] /= _SHRINKING
            rises[n] = _HIDDEN * np.ptp(by_axis, axis=1)[inside].sum() + gain * (
                len(axes) > 1 or is_far.any()
            )
        highest = np.array(
            [heights[owners == n].max(initial=-np.inf) + s.fineness for n, s in enumerate(searches)]
        )
        climbing = np.flatnonzero(heights + rises > highest[owners])
    for number, search in enumerate(searches):
        own = np.flatnonzero(owners == number)
        own = own[np.argsort(-heights[own])]
        search.points = centres[own]
        search.values = heights[own]
