"""A list of values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.spectral.quadrature import Rule, gauss_from_samples, thin


class Samples(Distribution):
    """A parameter that takes one of some values. The check uses them all.

    values: a list of them.
    weights: how likely each is; equal if left out.
    order: the design may thin them to about `order + 1`. Left out, it is chosen and refined.
    """

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None, order: int | None = None) -> None:
        where = type(self).__name__
        try:
            points = np.array(values, dtype=float)
            mass = np.ones(points.shape[:1]) if weights is None else np.array(weights, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"{where}: the values and weights must be numbers.") from None
        if points.size == 0 or points.ndim not in (1, 2) or mass.shape != points.shape[:1]:
            raise ModelError(f"{where}: give a list of values that is not empty, and one weight for each.")
        if not (np.isfinite(points).all() and np.isfinite(mass).all() and mass.min() >= 0 and mass.max() > 0):
            raise ModelError(
                f"{where}: values must be finite, and weights finite, not negative and not all 0."
            )
        # Rows with no weight are not part of the distribution, as outside a map's mask.
        distinct, group = np.unique(points.reshape(len(mass), -1)[mass > 0], axis=0, return_inverse=True)
        merged = np.bincount(group.ravel(), mass[mass > 0] / mass.max())
        self.rows = Rule(distinct, merged / merged.sum())
        self.order = inputs.optional_whole(f"{where}: order", order, 0)

    @property
    def box(self) -> np.ndarray:
        return np.stack([self.rows.points.min(axis=0), self.rows.points.max(axis=0)], axis=1)

    @property
    def intervals(self) -> list[tuple[float, float]]:
        return []

    def rule(self, orders: Sequence[int]) -> Rule:
        if len(orders) > 1:
            return thin(self.rows, [2 * order for order in orders])
        if self.rows.size <= max(2 * orders[0] + 2, 0 if self.order is not None else 8):
            return self.rows
        return gauss_from_samples(self.rows.points[:, 0], self.rows.weights, orders[0] + 1)

    def gauss(self, count: int) -> Rule:
        if count >= self.rows.size:
            return self.rows
        return gauss_from_samples(self.rows.points[:, 0], self.rows.weights, count)

    def check_rule(self, orders: Sequence[int]) -> Rule:
        return self.rows

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(np.cumsum(self.rows.weights), levels.ravel())
        return self.rows.points[np.minimum(rows, self.rows.size - 1)]
