"""What every shape of control provides."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_ensemble.spectral.bases import Basis
from pyomo_ensemble.spectral.mesh import uniform_edges


class ControlShape(ABC):
    """A family of functions over a stage, whose coefficients are the NLP's variables."""

    degree: int  # which the states' polynomials must exceed
    segments: int | None  # equal pieces of its own; None leaves them to the mesh and to refinement

    def first_edges(self, count: int) -> np.ndarray:
        """Of its pieces, where there are to be this many."""
        return uniform_edges(count)

    @abstractmethod
    def basis(self, edges: np.ndarray, order: int) -> Basis:
        """The functions on pieces with these edges, for a mesh of this order."""
