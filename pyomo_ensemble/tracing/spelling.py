"""A table as arithmetic and comparisons, for solvers that can index nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tables import Tabulated, spline_pieces


class Notation(Protocol):
    """In what a table is spelt. Numbers are floats."""

    def operate(self, operation: str, *arguments: Operand) -> Operand: ...

    def branch(self, value: Operand, knot: float, below: Operand, otherwise: Operand) -> Operand: ...

    def total(self, terms: Sequence[Operand]) -> Operand: ...

    def once(self, value: Operand) -> Operand:
        """The same value, to be written once however often it is used."""


class _Axis:
    """Piecewise polynomials of one argument, on the same knots."""

    def __init__(self, notation: Notation, knots: np.ndarray, argument: Operand) -> None:
        self._notation = notation
        self._knots = knots.tolist()
        self._argument = notation.once(argument)
        anchors = np.append(knots[0], knots)[:, None]
        anchor = self._by_piece(anchors, 0, lambda row: row[0])
        self._distance = notation.once(notation.operate("sub", self._argument, anchor))

    def _by_piece(self, rows: np.ndarray, first: int, leaf: Callable[[list[float]], Operand]) -> Operand:
        """A search by halves among the pieces from `first` on, which have these rows."""
        if (rows == rows[0]).all():
            return leaf(rows[0].tolist())
        changes = 1 + np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1))
        split = int(changes[len(changes) // 2])
        below = self._by_piece(rows[:split], first, leaf)
        above = self._by_piece(rows[split:], first + split, leaf)
        return self._notation.branch(self._argument, self._knots[first + split - 1], below, above)

    def _polynomial(self, coefficients: list[float]) -> Operand:
        operate = self._notation.operate
        *lower, value = np.trim_zeros(coefficients, "b") or [0.0]
        for coefficient in reversed(lower):
            value = operate("add", operate("mul", value, self._distance), coefficient)
        return value

    def function(self, coefficients: np.ndarray) -> Operand:
        """`coefficients` are by (piece, power)."""
        return self._notation.once(self._by_piece(coefficients, 0, self._polynomial))


def _b_splines(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A local basis of the splines through these knots: by (knot, spline), and by (spline, piece, power)."""
    from scipy.interpolate import BSpline, make_interp_spline

    space = make_interp_spline(knots, 0 * knots, k=min(3, len(knots) - 1))
    values = BSpline.design_matrix(knots, space.t, space.k).toarray()
    pieces = np.moveaxis(spline_pieces(knots, values), 2, 0)
    inner = np.concatenate([knots[:1], (knots[1:] + knots[:-1]) / 2, knots[-1:]])
    is_alive = BSpline.design_matrix(inner, space.t, space.k).toarray().T != 0
    # Beyond an end, the two outermost splines go on straight.
    is_alive[:2, 0] = True
    is_alive[-2:, -1] = True
    return values, pieces * is_alive[:, :, None]


@lru_cache(maxsize=16)
def _as_products(table: Tabulated) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces of each axis's B-splines, and the weight of each product of two."""
    (at_first, first), (at_second, second) = map(_b_splines, table.knots)
    values = table.coefficients[1:, 1:, 0, 0]
    return first, second, np.linalg.solve(at_second, np.linalg.solve(at_first, values).T).T


def spelt(table: Tabulated, arguments: Sequence[Operand], notation: Notation) -> Operand:
    """A table of two arguments is a spline, whose B-splines need one number for each entry, and not 16."""
    axes = [_Axis(notation, knots, argument) for knots, argument in zip(table.knots, arguments)]
    if len(axes) == 1:
        return axes[0].function(table.coefficients)
    first, second, weights = _as_products(table)
    inner = [axes[1].function(pieces) for pieces in second]
    terms = []
    for pieces, row in zip(first, weights.tolist()):
        along = notation.total(
            [notation.operate("mul", weight, spline) for weight, spline in zip(row, inner)]
        )
        terms.append(notation.operate("mul", axes[0].function(pieces), along))
    return notation.once(notation.total(terms))
