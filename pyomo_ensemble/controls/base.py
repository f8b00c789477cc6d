"""The shapes that a control may take, and the variants of collocation."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.spectral.bases import Basis, LagrangeBasis, SplineBasis


class Spline:
    """A B-spline with a knot at each segment's edge, or with `segments` equal pieces of its own.

    Limits on its coefficients hold at every instant.
    """

    def __init__(self, degree: int = 2, segments: int | None = None) -> None:
        self.degree = inputs.whole(f"{type(self).__name__}: degree", degree, 0)
        self.segments = inputs.optional_whole(f"{type(self).__name__}: segments", segments)

    def basis(self, edges: np.ndarray, order: int) -> Basis:
        return SplineBasis(edges, self.degree)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(degree={self.degree})"


class Steps(Spline):
    """Constant on each segment, or on `segments` equal steps of its own."""

    def __init__(self, segments: int | None = None) -> None:
        super().__init__(0, segments)

    def __repr__(self) -> str:
        return "Steps()"


class Phase(Spline):
    """Two controls at the stage's full `amplitude`; only their phase, a spline, is free."""

    def __init__(self, degree: int = 0, segments: int | None = None) -> None:
        super().__init__(degree, segments)


class Lagrange:
    """A free value at each LGL node, as in the paper. An optimiser can exploit it; the check tells."""

    degree, segments = 2, None

    def basis(self, edges: np.ndarray, order: int) -> Basis:
        return LagrangeBasis(edges, order)

    def __repr__(self) -> str:
        return "Lagrange()"


class Relaxed:
    """The paper's Problem 2: collocation at all nodes, to a residual norm of at most c N^(1 - alpha)."""

    def __init__(self, c: float = 1.0, alpha: float = 4.0) -> None:
        self.c = inputs.positive("Relaxed: c", inputs.number("Relaxed: c", c))
        self.alpha = inputs.number("Relaxed: alpha", alpha)

    def radius(self, order: int) -> float:
        return self.c * order ** (1 - self.alpha)

    def __repr__(self) -> str:
        return f"Relaxed(c={self.c:g}, alpha={self.alpha:g})"
