"""Explicit Runge-Kutta methods."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

_HARMLESS_ERROR = 0.01  # in each step of a mode that holds next to nothing


class Tableau(NamedTuple):
    order: int
    times: tuple[float, ...]
    stages: tuple[tuple[float, ...], ...]  # the weights of the earlier slopes in each stage
    weights: tuple[float, ...]
    stable: float  # the most radians or e-foldings in a step before errors grow
    error: float  # of a step of one radian in an oscillation


CLASSICAL = Tableau(
    4, (0, 1 / 2, 1 / 2, 1), ((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 2.7, 1 / 120
)
DORMAND_PRINCE = Tableau(
    5,
    (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1),
    (
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    ),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    1.5,
    1 / 3600,
)


@cache
def eighth_order() -> Tableau:
    """Hairer's DOP853. SciPy is slow to import, so this loads on use."""
    from scipy.integrate import DOP853

    stages = tuple(tuple(row[:rank]) for rank, row in enumerate(DOP853.A.tolist()))
    return Tableau(8, tuple(DOP853.C.tolist()), stages, tuple(DOP853.B.tolist()), 5.5, 8e-8)


@cache
def series(order: int) -> Tableau:
    """The exponential's series by Horner's rule: of this order where the rates are linear and constant."""
    stages = tuple((*[0.0] * (rank - 1), 1 / (order - rank + 1))[:rank] for rank in range(order))
    error = 1 / math.factorial(order + 1)
    stable = max((_HARMLESS_ERROR / error) ** (1 / (order + 1)), 1.0)
    return Tableau(order, (0.0,) * order, stages, (*[0.0] * (order - 1), 1.0), stable, error)
