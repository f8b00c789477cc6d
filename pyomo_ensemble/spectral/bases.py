"""Control bases: B-splines (steps are degree 0) and piecewise Lagrange polynomials."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import Mesh, locate

_LARGEST_DENSE = 2000  # functions, past which a dense solve takes longer than importing SciPy


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """Functions on [0, 1], of which `degree + 1` consecutive ones are non-zero on each piece."""

    edges: np.ndarray
    degree: int

    @property
    def pieces(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        return int(self.first_of(np.array(self.pieces - 1))) + self.degree + 1

    @property
    @abstractmethod
    def anchors(self) -> np.ndarray:
        """The time that each coefficient stands for."""

    @abstractmethod
    def first_of(self, piece: np.ndarray) -> np.ndarray:
        """The first function that is non-zero on a piece."""

    @abstractmethod
    def _values(self, piece: np.ndarray, times: np.ndarray) -> np.ndarray: ...

    @cached_property
    def mirrored(self) -> Basis:
        """The same functions backwards in time, and so in the opposite order."""
        return type(self)(1 - self.edges[::-1], self.degree)

    def local(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of times that each lie in one piece: the functions' numbers, and their values."""
        piece = locate(self.edges, times.mean(axis=1))[0]
        return self.first_of(piece)[:, None] + np.arange(self.degree + 1), self._values(piece[:, None], times)

    def fit(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Coefficients by (function, channel) that interpolate; exact for a function in the span."""
        return function(self.anchors)

    def curve(self, coefficients: np.ndarray) -> Curve:
        local = chebyshev.chebpts1(self.degree + 1)
        numbers, values = self.local(self.edges[:-1, None] + np.diff(self.edges)[:, None] * (local + 1) / 2)
        to_modes = np.linalg.inv(chebyshev.chebvander(local, self.degree))
        return Curve(self.edges, to_modes @ (values @ coefficients[numbers]))


class SplineBasis(Basis):
    """Clamped B-splines. A curve stays in the convex hull of its coefficients."""

    @cached_property
    def knots(self) -> np.ndarray:
        return np.pad(self.edges, self.degree, mode="edge")

    @cached_property
    def anchors(self) -> np.ndarray:
        if self.degree == 0:
            return (self.edges[:-1] + self.edges[1:]) / 2
        return np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree).mean(axis=1)

    def first_of(self, piece: np.ndarray) -> np.ndarray:
        return piece

    def _values(self, piece: np.ndarray, times: np.ndarray) -> np.ndarray:
        # The Cox-de Boor recursion; importing SciPy's would double the time of a whole small job.
        values = [np.ones_like(times)]
        for degree in range(1, self.degree + 1):
            raised = [np.zeros_like(times)]
            for rank, value in enumerate(values):
                right = self.knots[piece + self.degree + rank + 1]
                left = self.knots[piece + self.degree + rank + 1 - degree]
                raised[-1] = raised[-1] + value * (right - times) / (right - left)
                raised.append(value * (times - left) / (right - left))
            values = raised
        return np.stack(values, axis=-1)

    def fit(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if self.degree < 2:
            return function(self.anchors)
        numbers, values = self.local(self.anchors[:, None])
        if self.size > _LARGEST_DENSE:
            from scipy.interpolate import make_interp_spline  # slow to import, but banded

            return make_interp_spline(self.anchors, function(self.anchors), self.degree, self.knots).c
        matrix = np.zeros((self.size, self.size))
        np.put_along_axis(matrix, numbers, values[:, 0], axis=1)
        return np.linalg.solve(matrix, function(self.anchors))


class LagrangeBasis(Basis):
    """A value at each LGL node, continuous from piece to piece."""

    @cached_property
    def anchors(self) -> np.ndarray:
        return Mesh(self.edges, self.degree).nodes

    def first_of(self, piece: np.ndarray) -> np.ndarray:
        return piece * self.degree

    def _values(self, piece: np.ndarray, times: np.ndarray) -> np.ndarray:
        local = 2 * (times - self.edges[piece]) / np.diff(self.edges)[piece] - 1
        values = Mesh(self.edges, self.degree).rule.interpolation(local)
        return np.where(np.abs(values) < 1e-12, 0.0, values).reshape(*times.shape, self.degree + 1)
