"""A smooth control."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.limits import MOST_DEGREE, MOST_SEGMENTS, require_at_most
from pyomo_ensemble.controls.base import ControlShape
from pyomo_ensemble.spectral.bases import Basis, SplineBasis


class Spline(ControlShape):
    """A smooth control: a B-spline, whose limits hold at every instant.

    degree: of its polynomials.
    segments: its equal pieces. Left out, they are chosen and refined.
    """

    def __init__(self, degree: int = 2, segments: int | None = None) -> None:
        self.degree = inputs.whole(f"{type(self).__name__}: degree", degree, 0)
        self.segments = inputs.optional_whole(f"{type(self).__name__}: segments", segments)
        require_at_most(
            f"{type(self).__name__}: degree", self.degree, MOST_DEGREE, "Use more segments instead"
        )
        require_at_most(f"{type(self).__name__}: segments", self.segments, MOST_SEGMENTS, "Give fewer")

    def basis(self, edges: np.ndarray, order: int) -> Basis:
        return SplineBasis(edges, self.degree)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(degree={self.degree})"
