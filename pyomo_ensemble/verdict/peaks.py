"""Finds the worst members of the continuum, which lie between the points of any grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.simulation.records import Checked
from pyomo_ensemble.simulation.simulator import Simulator

_STENCIL = np.array([-1, -2 / 3, -1 / 3, 1 / 3, 2 / 3, 1])


@dataclass(eq=False)
class Peaks:
    """The highest local maxima of `sign` times a measure's or a limit's values, highest first."""

    key: Checked
    sign: float
    points: np.ndarray
    values: np.ndarray


def _spacing(domain: Domain, points: np.ndarray) -> np.ndarray:
    """The widest gap of the grid along each parameter, or 0 where nothing lies between its values."""
    gaps = np.zeros(len(domain.names))
    for axis, intervals in enumerate(domain.intervals):
        for low, high in intervals:
            inside = np.unique(np.clip(points[:, axis], low, high))
            scattered = (high - low) / len(points) ** (1 / max(len(domain.varying), 1))
            gaps[axis] = max(gaps[axis], np.diff(inside).max(initial=0.0), scattered / 2)
    return gaps


def grid_peaks(
    domain: Domain, key: Checked, sign: float, points: np.ndarray, values: np.ndarray, count: int
) -> Peaks:
    """Points that have no higher one nearby. A member that failed to integrate is the worst of all."""
    covered = domain.covers(points, key.band)
    points, heights = points[covered], np.nan_to_num(sign * values[covered], nan=np.inf, posinf=np.inf)
    order = np.argsort(-heights)[: 40 * count]
    widths = np.ptp(domain.box, axis=1)
    reach = np.where(widths > 0, np.maximum(_spacing(domain, points), widths / 100), 1.0)
    near = np.abs((points[order, None] - points[order]) / reach).max(axis=2, initial=0.0) < 0.7
    chosen = order[~np.tril(near, -1).any(axis=1)][:count]
    return Peaks(key, sign, points[chosen], heights[chosen])


def climb(simulator: Simulator, searches: Sequence[Peaks], grid: np.ndarray, rounds: int) -> None:
    """A pattern search from every peak at once; each round shrinks the step three times."""
    domain = simulator.stages[0].domain
    steps = _spacing(domain, grid)
    axes = np.flatnonzero(steps)
    if not len(axes) or not searches:
        return
    centres = np.vstack([search.points for search in searches])
    heights = np.concatenate([search.values for search in searches])
    owners = [search for search in searches for _ in search.values]
    low, high = centres.copy(), centres.copy()
    for axis in axes:
        for start, end in domain.intervals[axis]:
            inside = (start - 1e-9 * abs(start) <= centres[:, axis]) & (
                centres[:, axis] <= end + 1e-9 * abs(end)
            )
            low[inside, axis], high[inside, axis] = start, end
    moves = (np.eye(len(steps))[axes, None] * _STENCIL[:, None] * steps).reshape(-1, len(steps))
    together = np.zeros_like(centres)
    for _ in range(rounds + (len(axes) > 1)):
        trials = np.concatenate([centres[:, None] + moves, (centres + together)[:, None]], axis=1)
        trials = np.clip(trials, low[:, None], high[:, None])
        sample = simulator.sample(trials.reshape(-1, len(steps)))
        for n, search in enumerate(owners):
            found = np.nan_to_num(
                search.sign * sample.values[search.key].reshape(trials.shape[:2])[n], nan=np.inf
            )
            by_axis = found[:-1].reshape(len(axes), -1)
            best = by_axis.argmax(axis=1) + len(_STENCIL) * np.arange(len(axes))
            # The next round also tries the other axes' gains, on top of the best one.
            gains = (trials[n, best] - centres[n])[found[best] > heights[n]].sum(axis=0)
            target = centres[n] + gains
            if found.max() > heights[n]:
                centres[n], heights[n] = trials[n, found.argmax()], found.max()
            together[n] = target - centres[n]
        moves = moves / 3
    for search in searches:
        own = np.flatnonzero([owner is search for owner in owners])
        own = own[np.argsort(-heights[own])]
        search.points, search.values = centres[own], heights[own]
