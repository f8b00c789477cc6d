"""A control of constant amplitude."""

from __future__ import annotations

from pyomo_ensemble.controls.spline import Spline


class Phase(Spline):
    """Two controls at the stage's full `amplitude`; only their phase, a spline, is free.

    degree: of that spline; 0 gives steps.
    segments: its equal pieces. Left out, they are chosen and refined.
    """

    def __init__(self, degree: int = 0, segments: int | None = None) -> None:
        super().__init__(degree, segments)
