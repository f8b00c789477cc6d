"""Smooth tables, to call in any rule."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr.numvalue import NumericValue

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.tracing.tables import Tabulated, spline_pieces
from pyomo_ensemble.tracing.tape import Tape
from pyomo_ensemble.tracing.walker import TapeExpression, to_pyomo

_ROUNDING = 1e-9  # of a table's width, by which a computed edge may miss it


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


def _is_symbolic(value: object) -> bool:
    return isinstance(value, NumericValue) and not value.is_constant()


def _as_array(entries: Sequence[object]) -> np.ndarray:
    return _as_objects(list(entries)) if any(map(_is_symbolic, entries)) else np.asarray(entries, dtype=float)


def _number_in(value: object) -> object:
    return pyo.value(value) if isinstance(value, NumericValue) else value


def _as_objects(value: object) -> np.ndarray:
    """NumPy would take a Pyomo expression for something to compute with."""
    if isinstance(value, np.ndarray):
        return value.astype(object)
    entries = value if isinstance(value, list) else [value]
    array = np.empty(len(entries), dtype=object)
    for place, entry in enumerate(entries):
        array[place] = entry
    return array if isinstance(value, list) else array.reshape(())


def _goes_by_entry(arguments: Sequence[object]) -> bool:
    """Whether they hold an array of expressions, or an expression beside an array of numbers."""
    arrays = [value for value in arguments if isinstance(value, np.ndarray)]
    if any(array.dtype == object for array in arrays):
        return True
    return any(array.ndim for array in arrays) and any(map(_is_symbolic, arguments))


class Lookup:
    """A cubic spline through a table, to call in any rule with numbers, expressions, or arrays of either.

    points: the arguments x, or a pair (x, y) of two axes.
    values: at those; for two axes, `values[i][j]` is at x[i], y[j].
    name: under which the check reports a design that leaves the table.

    >>> round(float(Lookup([0, 1, 2, 3], [0, 1, 4, 9])(1.5)), 6)
    2.25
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
        coefficients = spline_pieces(axes[0], table)
        if len(axes) == 2:
            coefficients = spline_pieces(axes[1], np.moveaxis(coefficients, 2, 0)).transpose(2, 0, 3, 1)
        self.name = name or f"Lookup of {' × '.join(map(str, shape))} values"
        self._table = Tabulated(self.name, axes, np.ascontiguousarray(coefficients))

    def __call__(self, *arguments: float | np.ndarray | Expression) -> float | np.ndarray | Expression:
        table = self._table
        if len(arguments) != table.arguments:
            raise ModelError(
                f"{self.name} takes {table.arguments} argument(s), and was given {len(arguments)}."
            )
        arrays = [_as_array(value) if isinstance(value, list | tuple) else value for value in arguments]
        if _goes_by_entry(arrays):
            entries = np.broadcast(*map(_as_objects, arrays))
            return _as_objects([self(*entry) for entry in entries]).reshape(entries.shape)
        if not any(map(_is_symbolic, arrays)):
            return self._at_numbers([np.asarray(_number_in(value), dtype=float) for value in arrays])
        tape = Tape.record(table, table.arguments)
        inputs = [value if _is_symbolic(value) else float(pyo.value(value)) for value in arrays]
        return TapeExpression.of(tape, inputs, to_pyomo(tape, inputs)[0])

    def _at_numbers(self, arguments: list[np.ndarray]) -> float | np.ndarray:
        """No check will see these, so it speaks up itself."""
        for values, knots in zip(arguments, self._table.knots):
            beyond = np.abs(values - np.clip(values, knots[0], knots[-1])) > _ROUNDING * np.ptp(knots)
            if beyond.any():
                warnings.warn(
                    f"{self.name} covers {knots[0]:g} to {knots[-1]:g}, and is extrapolated to "
                    f"{values[beyond].flat[0]:g}. Extend the table.",
                    stacklevel=3,
                )
        return self._table(arguments)[0][()]

    def __deepcopy__(self, memo: dict[int, object]) -> Lookup:
        return self
