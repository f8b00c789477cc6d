"""Elementary functions from arithmetic, to rounding. They work in all lanes at once, as no C library does.

Beside a tape's operations they use a kernel's `two_to`, `exponent`, `at_most` and `at_least`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tape import apply, choose

# The first parts have few bits, so that their products with a whole number are exact.
_PI_IN_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_LN2_IN_PARTS = (0.6931471803691238, 1.9082149292705877e-10)
# The next term of each series is below rounding.
_SINE_DEGREE = 21
_EXP_DEGREE = 13
_ATANH_DEGREE = 21
_EXP_RANGE = (-746.0, 710.0)  # at whose ends the result is 0 and infinite
_LEAST_NORMAL = 2.0**-1022  # below it, a number's bits do not give its exponent
_LIFT = 54  # bits, which bring any smaller number above that


def _polynomial(coefficients: Sequence[float], x: Operand) -> Operand:
    """From the constant term up. Its even and odd halves do not wait for each other."""
    square = x * x
    halves: list[Operand] = [0.0, 0.0]
    for power in reversed(range(len(coefficients))):
        halves[power % 2] = coefficients[power] + square * halves[power % 2]
    return halves[0] + x * halves[1]


def _sine(angle: Operand, half_turns: float) -> Operand:
    """sin(angle + half_turns π)."""
    nearest = apply("floor", angle * (1 / math.pi) + (half_turns + 0.5))
    rest = angle
    for part in _PI_IN_PARTS:
        rest = rest - (nearest - half_turns) * part
    square = rest * rest
    series = 0.0
    for power in range(_SINE_DEGREE, 0, -2):
        series = 1 / math.factorial(power) - square * series
    is_odd = nearest - 2.0 * apply("floor", 0.5 * nearest)
    return (1.0 - 2.0 * is_odd) * rest * series


def sin(angle: Operand) -> Operand:
    return _sine(angle, 0.0)


def cos(angle: Operand) -> Operand:
    return _sine(angle, 0.5)


def exp(x: Operand) -> Operand:
    rest = apply("at_most", apply("at_least", x, _EXP_RANGE[0]), _EXP_RANGE[1])
    doublings = apply("floor", rest * (1 / math.log(2)) + 0.5)
    for part in _LN2_IN_PARTS:
        rest = rest - doublings * part
    series = 1.0 + rest * _polynomial([1 / math.factorial(n + 1) for n in range(_EXP_DEGREE)], rest)
    # In two factors, since one power of two does not reach the ends of the range.
    half = apply("floor", 0.5 * doublings)
    return series * apply("two_to", half) * apply("two_to", doublings - half)


def log(x: Operand) -> Operand:
    lift = apply("when", apply("lt", x, _LEAST_NORMAL), float(_LIFT))
    lifted = x * apply("two_to", lift)
    doublings = apply("exponent", lifted * math.sqrt(0.5)) + 1.0
    half = apply("floor", 0.5 * doublings)
    near_one = lifted * apply("two_to", -half) * apply("two_to", half - doublings)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = ratio * _polynomial([2 / n for n in range(1, _ATANH_DEGREE + 1, 2)], ratio * ratio)
    doublings = doublings - lift
    usual = doublings * _LN2_IN_PARTS[0] + (series + doublings * _LN2_IN_PARTS[1])
    unusual = choose(apply("eq", x, 0.0), -math.inf, choose(apply("eq", x, math.inf), math.inf, math.nan))
    return choose(apply("lt", 0.0, x) * apply("lt", x, math.inf), usual, unusual)


def is_small_power(exponent: float) -> bool:
    """Whole, or halfway between two whole numbers."""
    return exponent in range(-8, 9) or exponent - 0.5 in range(-4, 9)


def small_power(base: Operand, exponent: float) -> Operand:
    """By products and a square root."""
    if exponent == int(exponent):
        power: Operand = math.prod([base] * abs(int(exponent)), start=1.0)
        return power if exponent >= 0 else 1.0 / power
    root = apply("sqrt", base)
    return small_power(root, 2 * exponent) if exponent < 0 else root * small_power(base, exponent - 0.5)


def fractional_power(base: Operand, exponent: float) -> Operand:
    return exp(exponent * log(base))


IN_LANES = {"sin": sin, "cos": cos, "exp": exp, "log": log}
