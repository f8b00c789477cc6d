"""What every distribution provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.spectral.quadrature import Rule

TAIL = 0.0013498980316301  # the mass beyond three standard deviations of a normal distribution


class Distribution(ABC):
    """The variation of one parameter, or of several that vary together."""

    order: int | None = None

    @property
    @abstractmethod
    def box(self) -> np.ndarray:
        """(low, high) for each parameter: the range over which limits and worst cases are held."""

    @abstractmethod
    def rule(self, orders: Sequence[int]) -> Rule:
        """The members of the design."""

    def gauss(self, count: int) -> Rule:
        return self.rule([count - 1])

    def check_rule(self, orders: Sequence[int]) -> Rule:
        """Other points, with the edges among them."""
        return self.gauss(orders[0] + 1).with_probes(self.box.T)

    @abstractmethod
    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The values below which these shares of the mass lie."""

    @property
    def bands(self) -> dict[str, tuple[float, float]]:
        return {}

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """Where the parameter is continuous, so that a worst case can lie between points."""
        return [(float(self.box[0, 0]), float(self.box[0, 1]))]

    def __deepcopy__(self, memo: dict[int, object]) -> Distribution:
        return self


def without_far_tails(rule: Rule) -> Rule:
    # Members with no weight to speak of would only force a finer time mesh.
    kept = rule.weights > 1e-12
    return Rule(rule.points[kept], rule.weights[kept] / rule.weights[kept].sum())
