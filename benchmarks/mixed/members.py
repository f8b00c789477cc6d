"""The twin's members: a grid to simulate, and a far denser one on which measures are taken."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import block_diag

from benchmarks.mixed.problems import BANDS, DEVIATION, SAMPLES

INTERVALS = {"uniform": [(-1.0, 1.0)], "normal": [(-2.0, 2.0)], "bands": list(BANDS.values())}
TAIL = 0.8  # CVaR's alpha


@dataclass(frozen=True)
class Axis:
    points: np.ndarray
    dense: np.ndarray
    weights: np.ndarray  # of the dense points
    interpolation: np.ndarray  # by (dense point, point)


@cache
def axis_of(kind: str | None, is_alone: bool) -> Axis:
    if kind not in INTERVALS:
        values, weights = np.array(SAMPLES if kind else ([0.0], [1.0]))
        return Axis(values, values, weights, np.eye(len(values)))
    count, dense_count = (81, 2001) if is_alone else (25, 401)
    points = np.concatenate([np.linspace(*ends, count) for ends in INTERVALS[kind]])
    dense = np.concatenate([np.linspace(*ends, dense_count) for ends in INTERVALS[kind]])
    trapezium = np.tile(np.r_[0.5, np.ones(dense_count - 2), 0.5], len(INTERVALS[kind]))
    density = np.exp(-0.5 * (dense / DEVIATION) ** 2) if kind == "normal" else 1.0
    spline = make_interp_spline(np.linspace(0, 1, count), np.eye(count), k=5)
    blocks = [spline(np.linspace(0, 1, dense_count))] * len(INTERVALS[kind])
    return Axis(points, dense, trapezium * density, block_diag(*blocks))


def grid_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.reshape(np.meshgrid(first, second, indexing="ij"), (2, -1))


def in_band(points: np.ndarray, band: str | None) -> np.ndarray:
    low, high = BANDS[band] if band else (-np.inf, np.inf)
    return (points[0] >= low - 1e-9) & (points[0] <= high + 1e-9)


def covered(points: np.ndarray, band: str | None) -> np.ndarray:
    """Where limits and worst cases count."""
    return in_band(points, band) & (np.abs(points) <= 1 + 1e-9).all(axis=0)


def tail_mean(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    shares = np.diff(np.maximum(np.cumsum(weights[order]), TAIL), prepend=TAIL)
    return float(shares @ values[order]) / (1 - TAIL)


class Members:
    def __init__(self, parameters: dict[str, str]) -> None:
        self.axes = [axis_of(parameters.get(name), len(parameters) == 1) for name in "pq"]
        self.points = grid_of(*(axis.points for axis in self.axes))  # by (p or q, member)
        self.dense = grid_of(*(axis.dense for axis in self.axes))
        self.weights = reduce(np.outer, [axis.weights for axis in self.axes]).ravel()

    def measured(self, measure: str, values: np.ndarray, band: str | None) -> float:
        first, second = (axis.interpolation for axis in self.axes)
        dense = (first @ values.reshape(first.shape[1], -1) @ second.T).ravel()
        if measure in ("Max", "Min"):
            return float((np.max if measure == "Max" else np.min)(dense[covered(self.dense, band)]))
        weights = self.weights * in_band(self.dense, band)
        weights = weights / weights.sum()
        if measure == "CVaR":
            return tail_mean(dense, weights)
        mean = float(weights @ dense)
        return mean if measure == "Mean" else float(weights @ (dense - mean) ** 2)
