"""The normal distribution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import hermite_e

from pyomo_ensemble.common import inputs
from pyomo_ensemble.parameters.distributions.base import Distribution, without_far_tails
from pyomo_ensemble.spectral.quadrature import Rule


class Normal(Distribution):
    """A normal parameter. Limits and worst cases cover three standard deviations.

    mean, std: its mean and its standard deviation.
    order: the design gets `order + 1` Gauss-Hermite nodes. Left out, it is chosen and refined.
    """

    def __init__(self, mean: float, std: float, order: int | None = None) -> None:
        self.mean = inputs.number("Normal: mean", mean)
        self.std = inputs.positive("Normal: std", inputs.number("Normal: std", std))
        self.order = inputs.optional_whole("Normal: order", order, 0)

    @property
    def box(self) -> np.ndarray:
        return self.mean + self.std * np.array([[-3.0, 3.0]])

    def rule(self, orders: Sequence[int]) -> Rule:
        jacobi = hermite_e.hermecompanion([0] * (orders[0] + 1) + [1])
        nodes, vectors = np.linalg.eigh(jacobi)
        return without_far_tails(Rule(self.mean + self.std * nodes[:, None], vectors[0] ** 2))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return self.mean + self.std * ndtri(levels)

    def value_at(self, coordinates: np.ndarray) -> np.ndarray:
        return self.mean + self.std * coordinates
