"""A range of equally likely values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.parameters.distributions.base import PiecewiseUniform
from pyomo_ensemble.spectral.lgl import lobatto
from pyomo_ensemble.spectral.quadrature import Rule, gauss_legendre


class Uniform(PiecewiseUniform):
    """A parameter that is equally likely anywhere in a range.

    low, high: the range's ends.
    order: the design gets `order + 1` Lobatto nodes. Left out, it is chosen and refined.
    """

    def __init__(self, low: float, high: float, order: int | None = None) -> None:
        self.low = inputs.number("Uniform: low", low)
        self.high = inputs.number("Uniform: high", high)
        self.order = inputs.optional_whole("Uniform: order", order, 0)
        if self.low > self.high:
            raise ModelError(f"Uniform({self.low:g}, {self.high:g}) is reversed. Put the low end first.")

    @property
    def box(self) -> np.ndarray:
        return np.array([[self.low, self.high]])

    def _mapped(self, nodes: np.ndarray, weights: np.ndarray) -> Rule:
        if self.low == self.high:
            return Rule(np.array([[self.low]]), np.ones(1))
        return Rule(self.quantile((nodes.reshape(-1, 1) + 1) / 2), weights)

    def rule(self, orders: Sequence[int]) -> Rule:
        if orders[0] == 0 or self.low == self.high:
            return self.gauss(1)
        return self._mapped(lobatto(orders[0]).nodes, lobatto(orders[0]).weights / 2)

    def gauss(self, count: int) -> Rule:
        return self._mapped(*gauss_legendre(count))

    def on_gauss_nodes(self) -> Uniform:
        return _UniformOnGaussNodes(self.low, self.high)

    def check_rule(self, orders: Sequence[int]) -> Rule:
        return self.gauss(1) if self.low == self.high else super().check_rule(orders)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.clip(self.low * (1 - levels) + self.high * levels, self.low, self.high)

    def __repr__(self) -> str:
        return f"Uniform({self.low:g}, {self.high:g})"


class _UniformOnGaussNodes(Uniform):
    def rule(self, orders: Sequence[int]) -> Rule:
        return self.gauss(orders[0] + 1)


def fixed_at(where: str, given: object, order: int | None) -> Uniform:
    value = inputs.number(where, given)
    return Uniform(value, value, order)
