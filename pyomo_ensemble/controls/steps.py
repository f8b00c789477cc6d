"""A control in constant steps."""

from __future__ import annotations

from pyomo_ensemble.controls.spline import Spline


class Steps(Spline):
    """Constant on each segment, or on `segments` equal steps of its own."""

    def __init__(self, segments: int | None = None) -> None:
        super().__init__(0, segments)

    def __repr__(self) -> str:
        return "Steps()"
