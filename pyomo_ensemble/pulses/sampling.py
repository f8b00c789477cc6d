"""From a designed control to equal steps, and back."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import locate, merge, uniform_edges

_ROUND_STEPS = [factor * 10.0**power for power in range(-3, -9, -1) for factor in (5, 2.5, 2, 1)]  # seconds


def usual_points(curve: Curve, seconds: float | None, most: int) -> int:
    """Equal steps as they are; else enough to follow the curve, each of a round length if that can be."""
    pieces = len(curve.edges) - 1
    if curve.degree == 0:
        for count in range(pieces, most + 1):
            if np.allclose(curve.edges * count, np.round(curve.edges * count), rtol=0, atol=1e-6):
                return count
    return round_count(seconds, min(max(240, 3 * pieces), most), most)


def round_count(seconds: float | None, wanted: int, most: int) -> int:
    """At least `wanted` steps, each of a round length if that can be."""
    for step in _ROUND_STEPS if seconds else []:
        steps = (seconds or 0.0) / step
        if wanted <= round(steps) <= min(3 * wanted, most) and math.isclose(steps, round(steps)):
            return round(steps)
    return wanted


def step_means(curve: Curve, points: int) -> np.ndarray:
    """Each step's mean, by (step, channel). A control of constant amplitude keeps it."""
    edges = merge(curve.edges, uniform_edges(points))
    (nodes, weights) = np.polynomial.legendre.leggauss(curve.degree // 2 + 2)
    halves = np.diff(edges)[:, None] / 2
    values = curve(edges[:-1, None] + halves * (nodes + 1))
    means = np.zeros((points, values.shape[-1]))
    np.add.at(
        means,
        locate(uniform_edges(points), edges[:-1] + halves[:, 0])[0],
        points * halves * (weights @ values),
    )
    sizes = np.linalg.norm(values, axis=-1)
    mean_sizes = np.linalg.norm(means, axis=-1, keepdims=True)
    if means.shape[1] == 2 and np.ptp(sizes) < 1e-9 * sizes.max() and mean_sizes.all():
        return means * sizes.max() / mean_sizes
    return means


def steps_between(values: np.ndarray, start: float, end: float) -> Curve:
    """The part of equal steps on [0, 1] that lies from `start` to `end`, stretched to [0, 1]."""
    steps = uniform_edges(len(values))
    edges = np.concatenate([[start], steps[(steps > start + 1e-12) & (steps < end - 1e-12)], [end]])
    pieces = values[locate(steps, (edges[:-1] + edges[1:]) / 2)[0], None]
    return Curve((edges - start) / (end - start), pieces)
