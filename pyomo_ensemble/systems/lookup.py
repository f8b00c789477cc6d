"""Smooth tables, to call in any rule."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.expr.numvalue import NumericValue

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Tape
from pyomo_ensemble.tracing.walker import TapeExpression, to_pyomo


def _axis(given: object, number: int | None) -> np.ndarray:
    where = "Lookup: the points" + ("" if number is None else f" of axis {number + 1}")
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{where} are not numbers. Give Lookup(x, y) or Lookup((x, y), z).") from None
    steps = np.diff(points.ravel())
    if (
        points.ndim != 1
        or len(points) < 2
        or not np.isfinite(points).all()
        or not ((steps > 0).all() or (steps < 0).all())
    ):
        raise ModelError(f"{where} must be two or more finite numbers in order, with none repeated.")
    return points


def _pieces(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By (piece, power, ...): a cubic spline along the first axis, which goes on straight beyond its ends."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(points, values)
    outside = [[spline(end), spline(end, 1), 0 * values[0], 0 * values[0]] for end in points[[0, -1]]]
    return np.concatenate([outside[:1], spline.c[::-1].swapaxes(0, 1), outside[1:]])


class Lookup:
    """A cubic spline through a table: `Lookup(x, y)`, or `Lookup((x, y), z)` with `z[i][j]` at x[i], y[j].

    Call it with numbers, arrays or Pyomo expressions. The check reports a design that leaves the table,
    by its `name`.
    """

    def __init__(self, points: ArrayLike, values: ArrayLike, *, name: str | None = None) -> None:
        if isinstance(points, tuple | list) and len(points) == 2 and np.ndim(points[0]) > 0:
            axes = [_axis(axis, n) for n, axis in enumerate(points)]
        else:
            axes = [_axis(points, None)]
        try:
            table = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(
                "Lookup: the values are not a full table of numbers. Fill every entry."
            ) from None
        if table.shape != (shape := tuple(map(len, axes))):
            raise ModelError(
                f"Lookup: the values have the shape {table.shape}, and the points {shape}. Give one for each."
            )
        if not np.isfinite(table).all():
            place = np.argwhere(~np.isfinite(table))[0]
            raise ModelError(f"Lookup: the value at {place.tolist()} is not finite. Fill every entry.")
        table = table[np.ix_(*map(np.argsort, axes))]
        axes = [np.sort(axis) for axis in axes]
        coefficients = _pieces(axes[0], table)
        if len(axes) == 2:
            coefficients = _pieces(axes[1], np.moveaxis(coefficients, 2, 0)).transpose(2, 0, 3, 1)
        self.name = name or f"Lookup of {' × '.join(map(str, shape))} values"
        self._table = Tabulated(self.name, axes, np.ascontiguousarray(coefficients))

    def __call__(self, *arguments: float | np.ndarray | Expression) -> float | np.ndarray | Expression:
        table = self._table
        if len(arguments) != table.arguments:
            raise ModelError(
                f"{self.name} takes {table.arguments} argument(s), and was given {len(arguments)}."
            )
        if not any(isinstance(value, NumericValue) for value in arguments):
            return table([np.asarray(value, dtype=float) for value in arguments])[0][()]
        tape = Tape.record(table, table.arguments)
        inputs = [value if isinstance(value, NumericValue) else float(value) for value in arguments]
        return TapeExpression.of(tape, inputs, to_pyomo(tape, inputs)[0])

    def __deepcopy__(self, memo: dict[int, object]) -> Lookup:
        return self
