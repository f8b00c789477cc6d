"""A table's columns, from a frame or from arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.sheets import UNNAMED

WEIGHTS = ("weight", "weights")
Columns: TypeAlias = Sequence[str] | Mapping[str, str] | None

Arrays: TypeAlias = Mapping[str, ArrayLike] | np.ndarray


class Loaded(NamedTuple):
    headings: Mapping[str, str]  # by parameter
    values: np.ndarray  # by (row, parameter)
    weights: np.ndarray | None
    notes: tuple[str, ...] = ()


def by_heading(columns: Sequence[str] | Mapping[str, str]) -> Mapping[str, str]:
    return (
        columns if isinstance(columns, Mapping) else {n: n for n in inputs.names("Table: columns", columns)}
    )


def _kind(given: ArrayLike) -> str:
    """NumPy's letter for its type, such as M for dates."""
    return getattr(getattr(given, "dtype", None), "kind", "")


def _numbers(heading: str, given: ArrayLike) -> np.ndarray | None:
    """None for labels. What is masked or missing becomes NaN."""
    if np.iscomplexobj(given):
        raise ModelError(f"Table: {heading!r} is complex. Give its magnitude, or its two parts as columns.")
    if _kind(given) == "M":
        return None
    try:
        if hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)  # type: ignore[union-attr]
        return np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        return None


def _is_number(cell: object) -> bool:
    try:
        return not np.isnan(float(cell))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False


def _columns_of(data: Arrays) -> dict[str, ArrayLike]:
    if isinstance(data, np.ndarray):
        return {name: data[name] for name in data.dtype.names or ()}
    if not hasattr(data, "items"):
        raise ModelError(
            f"Table was given a {type(data).__name__}. Give a file's path, a frame, or arrays by name, as in "
            "{'eps': array}."
        )
    pairs = list(data.items())
    if hasattr(data, "index") and hasattr(
        data, "columns"
    ):  # a frame's index may be a parameter, if it has a name
        levels = [name for name in data.index.names if name is not None and name not in data.columns]
        pairs = [*((name, data.index.get_level_values(name).to_series()) for name in levels), *pairs]
    return dict(zip(inputs.labels("Table: the headings", (name for name, _ in pairs)), (v for _, v in pairs)))


def _counts_rows(heading: str, given: ArrayLike) -> bool:
    """As what is left of pandas's index after `read_csv` or `reset_index`."""
    is_whole = _kind(given) in ("i", "u")
    return bool(UNNAMED.fullmatch(heading)) or (heading == "index" and is_whole)


def _holds_labels(given: ArrayLike, numbers: np.ndarray | None) -> bool:
    """A column with a number anywhere is one of numbers, and a word in it is a fault."""
    if _kind(given) == "M":
        return True
    return numbers is None and not any(map(_is_number, np.asarray(given, dtype=object).flat))


def notes_on_empty(headings: Sequence[str]) -> tuple[str, ...]:
    """A ready system takes a default for a parameter that is missing, so this must not pass in silence."""
    return tuple(f"Table: the column {heading!r} is empty, and is left out." for heading in headings)


def _named(array: np.ndarray, columns: Columns) -> dict[str, ArrayLike]:
    """A plain array is one parameter's map, or has a parameter in each column."""
    names = [] if columns is None or isinstance(columns, Mapping) else [*by_heading(columns)]
    if len(names) == 1:
        return {names[0]: array}
    if array.ndim < 2 or len(names) != array.shape[-1]:
        raise ModelError(
            f"Table: a NumPy array of the shape {array.shape} does not name its parameters. Give "
            "columns=['eps'] for a map of one, or a name for each entry along its last axis."
        )
    return dict(zip(names, np.moveaxis(array, -1, 0)))


def from_memory(data: Arrays, columns: Columns, weight: str | None) -> Loaded:
    is_plain = isinstance(data, np.ndarray) and not data.dtype.names
    given = _named(np.asanyarray(data), columns) if is_plain else _columns_of(data)
    arrays = {heading: _numbers(heading, values) for heading, values in given.items()}
    weights = [weight] if weight else [heading for heading in given if heading.lower() in WEIGHTS][:1]
    empty = [h for h, array in arrays.items() if array is not None and array.size and np.isnan(array).all()]
    empty = empty if len(empty) < len(arrays) else []
    passed_over = [*weights, *empty, *(h for h in given if _counts_rows(h, given[h]))]
    usable = (h for h in given if h not in passed_over and not _holds_labels(given[h], arrays[h]))
    headings = {heading: heading for heading in usable} if columns is None else by_heading(columns)
    if not headings:
        raise ModelError("Table has no column of numbers. Give one for each parameter.")
    chosen: list[np.ndarray] = []
    for heading in (*headings.values(), *weights):
        if heading not in arrays:
            raise ModelError(unknown_name("Table", "column", heading, arrays))
        if (array := arrays[heading]) is None:
            raise ModelError(
                f"Table: {heading!r} is not all numbers. Mend it, or leave it out with columns=."
            )
        if chosen and array.shape != chosen[0].shape:
            raise ModelError(
                f"Table: {heading!r} has the shape {array.shape}, and the first column {chosen[0].shape}. "
                "Give arrays of one shape."
            )
        chosen.append(array)
    values = np.column_stack([array.ravel() for array in chosen])
    kept = values[~np.isnan(values).any(axis=1)]
    if len(values) and not len(kept):
        raise ModelError("Table: every row has a NaN. Check the mask, or leave an empty column out.")
    note = f"Table: {len(values) - len(kept):,} of {len(values):,} rows have a NaN, and are left out."
    notes: tuple[str, ...] = (note,) if len(kept) < len(values) else ()
    notes += notes_on_empty(empty if columns is None else [])
    return Loaded(headings, kept[:, : len(headings)], kept[:, -1] if weights else None, notes)
