"""A table's columns, from a frame or from arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError, unknown_name

WEIGHTS = ("weight", "weights")
Columns: TypeAlias = Sequence[str] | Mapping[str, str] | None


class Loaded(NamedTuple):
    headings: Mapping[str, str]  # by parameter
    values: np.ndarray  # by (row, parameter)
    weights: np.ndarray | None
    notes: tuple[str, ...] = ()


def by_heading(columns: Sequence[str] | Mapping[str, str]) -> Mapping[str, str]:
    return (
        columns if isinstance(columns, Mapping) else {n: n for n in inputs.names("Table: columns", columns)}
    )


def _numbers(heading: str, given: ArrayLike) -> np.ndarray | None:
    """None for labels. What is masked or missing becomes NaN."""
    if np.iscomplexobj(given):
        raise ModelError(f"Table: {heading!r} is complex. Give its magnitude, or its two parts as columns.")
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


def _columns_of(data: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    if getattr(getattr(data, "dtype", None), "names", None):
        return {name: data[name] for name in data.dtype.names}  # type: ignore[attr-defined]
    if not hasattr(data, "items"):
        raise ModelError(
            f"Table was given a {type(data).__name__}. Give a file's path, a frame, or arrays by name, as in "
            "{'eps': array}."
        )
    pairs = list(data.items())
    return dict(zip(inputs.labels("Table: the headings", (name for name, _ in pairs)), (v for _, v in pairs)))


def _holds_labels(given: ArrayLike, numbers: np.ndarray | None) -> bool:
    """A column with a number anywhere is one of numbers, and a word in it is a fault."""
    return numbers is None and not any(map(_is_number, np.asarray(given, dtype=object).flat))


def from_memory(data: Mapping[str, ArrayLike], columns: Columns, weight: str | None) -> Loaded:
    given = _columns_of(data)
    arrays = {heading: _numbers(heading, values) for heading, values in given.items()}
    weights = [weight] if weight else [heading for heading in given if heading.lower() in WEIGHTS][:1]
    usable = (h for h in given if h not in weights and not _holds_labels(given[h], arrays[h]))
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
    notes = (note,) if len(kept) < len(values) else ()
    return Loaded(headings, kept[:, : len(headings)], kept[:, -1] if weights else None, notes)
