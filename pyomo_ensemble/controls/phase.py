"""A control of constant amplitude."""

from __future__ import annotations

from pyomo_ensemble.controls.spline import Spline


class Phase(Spline):
    """Two controls at the stage's full `amplitude`; only their phase, a spline, is free."""

    def __init__(self, degree: int = 0, segments: int | None = None) -> None:
        super().__init__(degree, segments)
