"""Piecewise polynomials on the unit interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from pyomo_ensemble.spectral.mesh import locate


@dataclass(frozen=True, eq=False)
class Curve:
    """Chebyshev coefficients by (piece, degree, channel), each piece mapped to [-1, 1]."""

    edges: np.ndarray
    coefficients: np.ndarray

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    def __call__(self, times: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray:
        """Values with the channels last. At a jump, `inside` gives a time in the piece that is meant."""
        piece, local = locate(self.edges, times if inside is None else np.broadcast_to(inside, times.shape))
        if inside is not None:
            local = 2 * (times - self.edges[piece]) / (self.edges[piece + 1] - self.edges[piece]) - 1
        return np.einsum(
            "...d,...dc->...c", chebyshev.chebvander(local, self.degree), self.coefficients[piece]
        )

    def derivative(self) -> Curve:
        slopes = chebyshev.chebder(self.coefficients, axis=1)
        return Curve(self.edges, slopes * (2 / np.diff(self.edges))[:, None, None])

    def reversed(self) -> Curve:
        signs = (-1.0) ** np.arange(self.degree + 1)
        return Curve(1 - self.edges[::-1], self.coefficients[::-1] * signs[:, None])
