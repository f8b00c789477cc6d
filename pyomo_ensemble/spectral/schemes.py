"""The variants of collocation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from pyomo_ensemble.common import inputs
from pyomo_ensemble.spectral.lgl import barycentric, lobatto
from pyomo_ensemble.spectral.quadrature import gauss_legendre


class Relaxed:
    """The paper's Problem 2: collocation at all nodes, to a residual norm of at most c N^(1 - alpha)."""

    def __init__(self, c: float = 1.0, alpha: float = 4.0) -> None:
        self.c = inputs.positive("Relaxed: c", inputs.number("Relaxed: c", c))
        self.alpha = inputs.number("Relaxed: alpha", alpha)

    def radius(self, order: int) -> float:
        return self.c * order ** (1 - self.alpha)

    def __repr__(self) -> str:
        return f"Relaxed(c={self.c:g}, alpha={self.alpha:g})"


class Scheme(ABC):
    """Where a segment's polynomial meets the dynamics. On [-1, 1], with states at the LGL nodes.

    Its rows are `slopes @ x = mixing @ f`, with the rates f at `points`.
    """

    @abstractmethod
    def points(self, order: int) -> np.ndarray:
        """Where the rates are evaluated."""

    @abstractmethod
    def rows(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The slopes by (row, node), and the mixing by (row, point)."""

    def to_quadrature(self, order: int) -> np.ndarray:
        """By (row, row): equivalent rows, of which the last is the quadrature over the segment.

        In a slope the first node outweighs the last. MUMPS's default scaling multiplies that up from segment
        to segment, and IPOPT then stalls.
        """
        return np.vstack([np.eye(order)[:-1], np.linalg.inv(self.rows(order)[0][:, 1:])[-1]])

    def integration(self, order: int, targets: np.ndarray) -> np.ndarray:
        """By (target, point): the change of the state from -1, for each rate."""
        slopes, mixing = self.rows(order)
        return lobatto(order).interpolation(targets)[:, 1:] @ np.linalg.solve(slopes[:, 1:], mixing)

    @abstractmethod
    def weights(self, order: int) -> np.ndarray:
        """The quadrature that its points give."""

    def to_nodes(self, order: int) -> np.ndarray:
        """Takes values at the points to the LGL nodes."""
        return barycentric(self.points(order), lobatto(order).nodes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Lobatto(Scheme):
    """The paper's rows, at the LGL nodes themselves: Lobatto IIIA, of order 2N."""

    def points(self, order: int) -> np.ndarray:
        return lobatto(order).nodes

    def weights(self, order: int) -> np.ndarray:
        return lobatto(order).weights

    def rows(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        # D x - f is a multiple of L_N; row 0 gives the multiple, which leaves N equations.
        rule = lobatto(order)
        mixing = np.column_stack([-rule.top_mode[1:] / rule.top_mode[0], np.eye(order)])
        return mixing @ rule.differentiation, mixing


class _OwnPoints(Scheme):
    """The polynomial's slope meets the rates at N points, which need not be nodes."""

    def rows(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        rule = lobatto(order)
        return rule.interpolation(self.points(order)) @ rule.differentiation, np.eye(order)


class Radau(_OwnPoints):
    """Radau IIA, of order 2N - 1. It is L-stable, so a transient that a segment cannot follow fades there."""

    def points(self, order: int) -> np.ndarray:
        return _radau(order)[0]

    def weights(self, order: int) -> np.ndarray:
        return _radau(order)[1]


@cache
def _radau(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, of which the last is 1, and their weights."""
    before = legendre.Legendre.basis(count - 1)
    difference = legendre.Legendre.basis(count) - before
    points = np.sort(difference.roots().real)
    points -= difference(points) / difference.deriv()(points)
    points[-1] = 1.0
    return points, (1 + points) / (count * before(points)) ** 2


class Gauss(_OwnPoints):
    """Rows at the N Gauss points, of order 2N. They conserve a norm, so no fidelity can exceed 1."""

    def points(self, order: int) -> np.ndarray:
        return gauss_legendre(order).points[:, 0]

    def weights(self, order: int) -> np.ndarray:
        return 2 * gauss_legendre(order).weights
