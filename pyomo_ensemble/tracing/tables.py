"""Piecewise polynomials of one or two arguments, as operations of a tape."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from pyomo_ensemble.common.types import Json, Operand
from pyomo_ensemble.tracing.tape import Function

_LEAST_JUMP = 1e-6  # of a table's largest value; less is the error of a fit


def spline_pieces(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By (piece, power, ...): a cubic spline along the first axis, which goes on straight beyond its ends."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(points, values)
    outside = [[spline(end), spline(end, 1), 0 * values[0], 0 * values[0]] for end in points[[0, -1]]]
    return np.concatenate([outside[:1], spline.c[::-1].swapaxes(0, 1), outside[1:]])


class _Pieces(Function):
    """`coefficients` are by (piece on each axis, power on each axis), in the distance from each anchor.

    An axis has one piece more than knots: the first lies below them all, and is anchored at the first.
    """

    def __init__(self, name: str, knots: Sequence[np.ndarray], coefficients: np.ndarray) -> None:
        self.name = name
        self.knots = list(knots)
        self.coefficients = coefficients
        self.arguments = len(knots)
        self.powers = coefficients.shape[len(knots) :]
        content = b"".join(array.tobytes() for array in (*knots, coefficients))
        self._identity = (
            f"{type(self).__name__}({name!r}, {self.powers}, {hashlib.sha256(content).hexdigest()})"
        )

    def __repr__(self) -> str:
        return self._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return repr(other) == self._identity


class Piece(_Pieces):
    """The anchors and then the coefficients of the piece that holds the arguments."""

    frozen = True

    @property
    def results(self) -> int:  # type: ignore[override]
        return self.arguments + math.prod(self.powers)

    @cached_property
    def rows(self) -> np.ndarray:
        """The results by (piece on each axis, result)."""
        anchors = np.meshgrid(*(np.append(knots[0], knots) for knots in self.knots), indexing="ij")
        return np.concatenate([np.stack(anchors, -1), self.coefficients.reshape(*anchors[0].shape, -1)], -1)

    def evaluate(self, arguments: Sequence[Operand]) -> list[Operand]:
        pieces = [np.searchsorted(knots, value, side="right") for knots, value in zip(self.knots, arguments)]
        return list(np.moveaxis(self.rows[tuple(pieces)], -1, 0))


class Tabulated(_Pieces):
    """The value. If it has a name, the check reports arguments beyond its knots."""

    results = 1

    @cached_property
    def piece(self) -> Piece:
        return Piece("", self.knots, self.coefficients)

    @cached_property
    def jumps(self) -> np.ndarray:
        """The knots of a table of one argument at which its value jumps."""
        knots = self.knots[0]
        widths = np.diff(knots, prepend=knots[0])
        before = np.polynomial.polynomial.polyval(widths, self.coefficients[:-1].T, tensor=False)
        after = self.coefficients[1:, 0]
        return knots[np.abs(after - before) > _LEAST_JUMP * np.abs([before, after]).max()]

    def smooth(self, arguments: Sequence[Operand]) -> list[Operand]:
        piece = self.piece(arguments)
        values = list(piece[self.arguments :])
        for axis in reversed(range(self.arguments)):
            distance = arguments[axis] - piece[axis]
            count = self.powers[axis]
            groups = [values[first : first + count] for first in range(0, len(values), count)]
            values = [reduce(lambda total, term: total * distance + term, group[::-1]) for group in groups]
        return values

    def evaluate(self, arguments: Sequence[Operand]) -> list[Operand]:
        return self.smooth(arguments)

    def to_data(self) -> Json:
        knots = [knots.tolist() for knots in self.knots]
        return {"name": self.name, "knots": knots, "coefficients": self.coefficients.tolist()}

    @staticmethod
    def from_data(data: Json) -> Tabulated:
        knots = [np.array(axis, dtype=float) for axis in data["knots"]]
        coefficients = np.array(data["coefficients"], dtype=float)
        ordered = all(axis.ndim == 1 and len(axis) and (np.diff(axis) > 0).all() for axis in knots)
        pieces = tuple(len(axis) + 1 for axis in knots)
        if (
            not (knots and ordered and coefficients.size and coefficients.ndim == 2 * len(knots))
            or coefficients.shape[: len(knots)] != pieces
        ):
            raise ValueError("a table does not fit its knots")
        return Tabulated(str(data["name"]), knots, coefficients)
