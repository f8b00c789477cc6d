"""What every distribution provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.spectral.quadrature import Rule

TAIL = 0.0013498980316301  # the mass beyond three standard deviations of a normal distribution


_FIRST_SCORE = 4.75  # leaves a millionth of the mass on each side, which the check extends into at need


class Distribution(ABC):
    """The variation of one parameter, or of several that vary together."""

    order: int | None = None
    notes: tuple[str, ...] = ()  # for the user, on how its data were read

    @property
    @abstractmethod
    def box(self) -> np.ndarray:
        """(low, high) for each parameter: the range over which limits and worst cases are held."""

    @abstractmethod
    def rule(self, orders: Sequence[int]) -> Rule:
        """The members of the design."""

    def gauss(self, count: int) -> Rule:
        return self.rule([count - 1])

    def on_gauss_nodes(self) -> Distribution:
        """The same, with members that integrate best rather than reach its ends."""
        return self

    def check_rule(self, orders: Sequence[int]) -> Rule:
        """Other points, with the edges among them."""
        return self.gauss(orders[0] + 1).with_probes(self.box.T)

    @abstractmethod
    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The values below which these shares of the mass lie."""

    @property
    def spans(self) -> np.ndarray:
        """By (span, end): the coordinate that panels divide. This one is the standard normal score."""
        return np.array([[-_FIRST_SCORE, _FIRST_SCORE]])

    @property
    def has_tails(self) -> bool:
        """Whether some mass lies beyond the spans."""
        return True

    def value_at(self, coordinates: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return self.quantile(ndtr(coordinates))

    def density_at(self, coordinates: np.ndarray) -> np.ndarray:
        return np.exp(-(coordinates**2) / 2) / math.sqrt(2 * math.pi)

    @property
    def bands(self) -> dict[str, tuple[float, float]]:
        return {}

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """Where the parameter is continuous, so that a worst case can lie between points."""
        return [(float(self.box[0, 0]), float(self.box[0, 1]))]

    def __deepcopy__(self, memo: dict[int, object]) -> Distribution:
        return self


class PiecewiseUniform(Distribution):
    """Uniform on each of its intervals, which have equal weight. Its coordinate is the share of the mass."""

    @property
    def spans(self) -> np.ndarray:
        edges = np.linspace(0, 1, len(self.intervals) + 1)
        return np.column_stack([edges[:-1], edges[1:]])

    @property
    def has_tails(self) -> bool:
        return False

    def value_at(self, coordinates: np.ndarray) -> np.ndarray:
        return self.quantile(coordinates)

    def density_at(self, coordinates: np.ndarray) -> np.ndarray:
        return np.ones_like(coordinates)


def without_far_tails(rule: Rule) -> Rule:
    # Members with no weight to speak of would only force a finer time mesh.
    kept = rule.weights > 1e-12
    return Rule(rule.points[kept], rule.weights[kept] / rule.weights[kept].sum())
