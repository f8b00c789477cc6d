"""The factors by which solvers see quantities divided."""

from __future__ import annotations

import math

PLAIN_SIZES = 1 / 20, 20  # solvers handle these as they are


def scale_for(size: float) -> float:
    """1 for a size that solvers handle as it is; else a power of two, which scales without rounding."""
    return (
        1.0
        if not math.isfinite(size) or size == 0 or PLAIN_SIZES[0] <= size <= PLAIN_SIZES[1]
        else 2.0 ** round(math.log2(size))
    )
