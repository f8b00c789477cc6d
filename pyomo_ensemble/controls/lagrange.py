"""The paper's control."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.controls.base import ControlShape
from pyomo_ensemble.spectral.bases import Basis, LagrangeBasis


class Lagrange(ControlShape):
    """A free value at each LGL node, as in the paper. An optimiser can exploit it; the check tells."""

    degree = 2
    segments = None

    def basis(self, edges: np.ndarray, order: int) -> Basis:
        return LagrangeBasis(edges, order)

    def __repr__(self) -> str:
        return "Lagrange()"
