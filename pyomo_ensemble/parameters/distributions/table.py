"""Measured parameter values, from a CSV file as a spreadsheet saves it, or from memory."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import FileFormatError, ModelError
from pyomo_ensemble.common.files import PathLike, text_and_encoding
from pyomo_ensemble.common.sheets import Sheet
from pyomo_ensemble.parameters.distributions.columns import (
    WEIGHTS,
    Arrays,
    Columns,
    Loaded,
    by_heading,
    from_memory,
    notes_on_empty,
)
from pyomo_ensemble.parameters.distributions.samples import Samples
from pyomo_ensemble.parameters.distributions.saved_arrays import saved_arrays

LARGEST_FILE = 256 * 2**20
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sums?|summe|gesamt|somme|totale?|totaal|suma|σ)\W*", re.IGNORECASE
)
_STATISTIC = re.compile(r"(mean|average|avg|median|std|stdev|sd)\W*", re.IGNORECASE)


def _require_legible(sheet: Sheet, columns: Sequence[str] | Mapping[str, str] | None) -> None:
    """A legacy code page is read as Western, which makes runs of accents out of any other script."""
    wanted = columns.values() if isinstance(columns, Mapping) else columns
    if wanted is None or not all(str(heading).isascii() for heading in wanted):
        garbled = [heading for heading in sheet.keys if re.search(r"([^\0-~].?){3}", heading)]
        if garbled:
            raise FileFormatError(
                f"{sheet.path}, line {sheet.header_line}: the heading {garbled[0]!r} is in an unknown code "
                "page. Pass it, as in encoding='cp1251', or save the file as UTF-8."
            )


def _with_rfprof_headings(path: PathLike, text: str) -> str:
    """SIMPSON's `rfprof` has a line of counts in place of headings. Any other text stays as it is."""
    lines = [
        (n, line.split())
        for n, line in enumerate(text[:1_000_000].split("\n"))
        if line.strip()[:1] not in ("", "#")
    ]
    if len(lines) < 2:
        return text
    place, counts = lines[0]
    if len(counts) > 2 or not all(map(str.isdecimal, counts)):
        return text
    stated = int(counts[0])
    channels = int(counts[1]) if len(counts) > 1 else 1
    if not channels or len(lines[1][1]) != channels + 1:
        return text
    if stated != len(lines) - 1:
        raise FileFormatError(
            f"{path}, line {place + 1}: as SIMPSON's rfprof this announces {stated} rows, but "
            f"{len(lines) - 1} follow. Correct the count, or write a line of headings there."
        )
    scales = ["scale"] if channels == 1 else [f"scale_{n + 1}" for n in range(channels)]
    all_lines = text.split("\n")
    all_lines[place] = " ".join([*scales, "weight"])
    return "\n".join(all_lines)


def _sheet(path: PathLike, text: str, columns: Columns) -> Sheet:
    """Without any row of totals. Bare numbers, as NumPy saves them, take the names of the `columns`."""
    headed = _with_rfprof_headings(path, text)
    is_bare = not re.search(r"[^\s\d.,;eE+-]", headed[:100_000])
    is_named = is_bare and columns is not None and not isinstance(columns, Mapping)
    sheet = Sheet.parse(path, headed, [*by_heading(columns or ())] if is_named else ())
    sheet.rows = [row for row in sheet.rows if not any(map(_TOTAL.fullmatch, row[1]))] or sheet.rows
    return sheet


def _require_no_summary(sheet: Sheet, values: np.ndarray) -> None:
    """A last row that sums up the others, under a label that we do not know or under none."""
    others = values[:-1]
    last = values[-1]
    if len(others) < 2:
        return
    stands_out = (np.abs(last) > np.abs(others).max(axis=0)).any() and (
        others.shape[1] > 1 or len(others) > 3
    )
    is_sum = stands_out and np.allclose(others.sum(axis=0), last, rtol=1e-3, atol=0)
    if is_sum or any(map(_STATISTIC.fullmatch, sheet.rows[-1][1])):
        raise FileFormatError(
            f"{sheet.path}, line {sheet.rows[-1][0]}: this row seems to sum up the others. Remove it; "
            "if it is a member, move it up."
        )


def _weight_columns(sheet: Sheet, weight: str | None) -> list[int]:
    """One, or none."""
    weights = [sheet.column(weight)] if weight else [n for n, h in enumerate(sheet.keys) if h in WEIGHTS]
    if len(weights) > 1:
        raise FileFormatError(f"{sheet.path}, line {sheet.header_line}: two columns hold weights. Keep one.")
    return weights


def _named_after_headings(sheet: Sheet, weights: list[int]) -> dict[str, str]:
    """Each heading by its parameter's name, without the weights and any labels."""
    headings = [
        h
        for n, h in enumerate(sheet.keys)
        if not (n in weights or sheet.holds_labels(n) or sheet.is_empty(n))
    ]
    columns = {re.sub(r"\W+", "_", heading).strip("_"): heading for heading in headings}
    if len(columns) < len(headings) or not columns or not all(map(str.isidentifier, columns)):
        raise FileFormatError(
            f"{sheet.path}, line {sheet.header_line}: the headings {', '.join(map(repr, sheet.keys))} do "
            "not give each parameter a name of its own. Rename them, or pass columns={'name': 'heading'}."
        )
    return columns


def _require_usable_weights(sheet: Sheet, weights: np.ndarray) -> None:
    negative = np.flatnonzero(weights < 0)
    if negative.size:
        row = negative[0]
        raise FileFormatError(
            f"{sheet.path}, line {sheet.rows[row][0]}: the weight {weights[row]:g} is negative. "
            "Weights are counts or probabilities; use 0 to leave a row out."
        )
    if not weights.any():
        raise FileFormatError(f"{sheet.path}: every weight is 0. Give at least one row a positive weight.")


def _from_file(
    path: PathLike, columns: Columns, weight: str | None, decimal: str | None, encoding: str | None
) -> Loaded:
    if decimal not in (None, ".", ","):
        raise ModelError(f"Table: decimal is {decimal!r}. Give '.' or ','.")
    text, found = text_and_encoding(path, LARGEST_FILE, encoding)
    sheet = _sheet(path, text, columns)
    if encoding is None and not found.startswith("utf"):
        _require_legible(sheet, columns)
    weights = _weight_columns(sheet, weight)
    headings = _named_after_headings(sheet, weights) if columns is None else by_heading(columns)
    values = sheet.numbers([*map(sheet.column, headings.values()), *weights], decimal)
    _require_no_summary(sheet, values)
    if weights:
        _require_usable_weights(sheet, values[:, -1])
    empty = [heading for n, heading in enumerate(sheet.keys) if columns is None and sheet.is_empty(n)]
    return Loaded(
        headings, values[:, : len(headings)], values[:, -1] if weights else None, notes_on_empty(empty)
    )


class Table(Samples):
    """Parameters that vary together, one in each column, with an optional `weight` column.

    path: a CSV file, NumPy's .npy or .npz, a frame, or arrays of one shape by name. In all but a CSV file,
        rows with a NaN are left out.
    columns: the names to use, or each parameter's heading. Left out, columns of labels are passed over, and
        a file's headings give the names in lower case. In a file, headings match in any letter case.
    weight: the heading of the weights.
    scale: a factor for parameters by name.
    order: how many rows the design may thin the table to; the check uses them all.
    decimal, encoding: settle what a file leaves open.

    >>> Table({"eps": [[0.9, 1.0], [1.1, float("nan")]], "omega": [[0, 1], [2, 3]]}).rows.size
    3
    """

    def __init__(
        self,
        path: PathLike | Arrays,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        *,
        weight: str | None = None,
        scale: Mapping[str, float] | None = None,
        order: int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            loaded = from_memory(path, columns, weight)
        elif (arrays := saved_arrays(path, LARGEST_FILE)) is not None:
            loaded = from_memory(arrays, columns, weight)
        else:
            loaded = _from_file(path, columns, weight, decimal, encoding)
        self.names = inputs.names("Table: columns", loaded.headings)
        self.headings = tuple(loaded.headings.values())
        self.notes = loaded.notes
        factors = inputs.by_name("Table: scale", "parameter", scale, self.names)
        scales = [inputs.number(f"Table: the scale of {name}", factors.get(name, 1)) for name in self.names]
        super().__init__(loaded.values * scales, loaded.weights, order)
