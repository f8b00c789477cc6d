"""What size means, for scaling and for every decision of a solve.

A quantity's size is how far it can move in its own model: the largest of its value, its limits, and its
change when what it reads moves by its own size. So a value of exactly zero still has a size, and a residue
of rounding does not make one.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.tracing.tape import Tape

PLAIN_SIZES = 1 / 20, 20  # solvers handle these as they are
ROUNDING = 1e-12  # of a size: what thousands of operations may leave of an exact zero
LEAST_SHARE = 0.01  # of the range that a rule passes through: a value below this is as good as zero
_LIMIT_SHARE = 0.1  # the same, for a limit that is not zero
_MOST_EXCESS = 0.01  # of a limit that is not zero, however small it is
_TANGENT_STEP = 1e-8  # of an input's size
_SHARE_OF_REST = 0.05  # of the distance to an ideal value, which is always worth gaining
_FINEST = 1e-3  # times the usual gain, below which none is


def is_residue(value: ArrayLike, size: ArrayLike) -> np.ndarray:
    """Whether a value means zero beside this size, as sin(π) does beside 1."""
    return np.abs(value) <= ROUNDING * np.asarray(size)


def is_far(size: ArrayLike, other: ArrayLike) -> np.ndarray:
    """Whether a solver would feel the difference between two sizes."""
    ratio = np.divide(size, other)
    return (ratio < PLAIN_SIZES[0]) | (ratio > PLAIN_SIZES[1])


def scale_for(size: float) -> float:
    """1 for a size that solvers handle as it is; else a power of two, which scales without rounding."""
    if not math.isfinite(size) or size == 0 or PLAIN_SIZES[0] <= size <= PLAIN_SIZES[1]:
        return 1.0
    return 2.0 ** round(math.log2(size))


def without_constant(value: ArrayLike, reach: float) -> np.ndarray:
    """The magnitude of a value that its inputs can move by `reach`. Far more than that is a constant."""
    magnitude = np.abs(value)
    return np.fmin(magnitude, reach / LEAST_SHARE) if reach > 0 else magnitude


def allowed_excess(tolerance: float, limit: float, span: float, is_equality: bool) -> float:
    """For a quantity that moves over `span`, and must keep to a `limit` of this magnitude."""
    if is_equality or is_residue(limit, span):
        return tolerance * (max(limit, span) or 1.0)
    return min(tolerance * max(limit, _LIMIT_SHARE * span), max(_MOST_EXCESS, tolerance) * limit)


def reach(tape: Tape, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """By input: how far it moves the tape's one output when it changes by its size.

    Of the tangent and the secant the smaller counts, so that a logarithm near zero is not taken for huge.
    """
    steps = np.multiply.outer([_TANGENT_STEP, 1.0], np.diag(sizes))
    moved = tape.evaluate(list(np.moveaxis(values + steps, -1, 0))) if len(values) else np.zeros((1, 2, 0))
    tangent, secant = np.abs(moved[0] - tape.evaluate(list(values))[0]) / [[_TANGENT_STEP], [1.0]]
    return np.nan_to_num(np.fmin(tangent, secant), posinf=0.0)


def worthwhile_gain(objective: float, size: float, share: float, hurry: float = 1.0) -> float:
    """That share of the objective's size; or less where it nears 0 or ±1, as a fidelity does."""
    usual = share * hurry * size
    to_ideal = min(abs(objective), abs(abs(objective) - 1))
    return max(min(usual, _SHARE_OF_REST * to_ideal), _FINEST * usual)
