"""A control in constant steps."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.controls.spline import Spline


class Steps(Spline):
    """Constant on each segment, or on `segments` equal steps of its own."""

    def __init__(self, segments: int | None = None) -> None:
        super().__init__(0, segments)

    def __repr__(self) -> str:
        return "Steps()"


class UnevenSteps(Steps):
    """Between these fractions of the stage."""

    def __init__(self, edges: np.ndarray) -> None:
        super().__init__(len(edges) - 1)
        self.edges = edges

    def first_edges(self, count: int) -> np.ndarray:
        return self.edges
