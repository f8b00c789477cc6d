"""Tables of numbers in CSV files, as spreadsheets and people save them."""

from __future__ import annotations

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError, unknown_name
from pyomo_ensemble.common.files import PathLike

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_MISSING = re.compile(r"|nan|n/?a|[+-]?inf|#(?!\d+$).*|-", re.IGNORECASE)
_TAG = re.compile(r"#\d+")  # as samples are numbered
_LABEL = re.compile(
    r"#\d+$|[\W_]*[^\W\d_]|\d{1,4}([-/.])\d\d?\1\d{1,4}\b|\d\d?:\d\d"
)  # a word, a date or a time
UNNAMED = re.compile(r"unnamed: \d+", re.IGNORECASE)  # as pandas heads an index that it has read back
_UNIT = re.compile(r"|-|%|°|ppm|a\.u\.|deg|rad|rad/s|[kmg]?hz|[mnpuµμ]?s|[muµμ]t", re.IGNORECASE)

_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # around a table that was copied from Markdown
_PLAIN_DIGITS = str.maketrans("\u2212－＋．０１２３４５６７８９", "--+.0123456789")
Row = tuple[int, list[str]]  # the line, and its cells


def _key(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).split()).casefold()


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)


@dataclass
class Sheet:
    path: PathLike
    delimiter: str
    header_line: int
    keys: list[str]
    rows: list[Row]

    @staticmethod
    def parse(path: PathLike, text: str, headings: Sequence[str] = ()) -> Sheet:
        """`headings` stand in for the file's own, which it need not have."""
        text = _FENCE.sub("", text.translate(_PLAIN_DIGITS))
        delimiters = [";", "\t", ",", "|", " "]
        if stated := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
            delimiters = [stated[1]]
            text = text[stated.end() :]
        head = "\n".join(re.findall(r"[^\n]*[^\s,;][^\n]*", text[:200_000])[:200])

        def fit(mark: str) -> tuple[bool, float, bool, int]:
            found, share, width = _fit(_headed_rows(path, head, mark, headings))
            return found and (not headings or width == len(headings)), share, mark != " ", width

        delimiter = max(delimiters, key=fit)
        rows = _headed_rows(path, text, delimiter, headings)
        first = _first_data(rows)
        if headings and (first is None or not fit(delimiter)[0]):
            raise FileFormatError(
                f"{path} has no rows of {len(headings)} numbers, which {','.join(headings)} would name. "
                "Give --columns a name for each column."
            )
        if first is None:
            raise FileFormatError(
                f"{path} has no rows of numbers under a header. It needs a line of names and then "
                "lines of numbers, with commas, semicolons, tabs or spaces between them."
            )
        line, header = rows[first - 1]
        used = _used_columns(rows[first - 1 :])
        used = [n for n in used if not _is_an_index(header, rows[first:], n)] or used
        _require_headings(path, rows[first - 1], rows[first:], used)
        body = [
            (number, [cells[n] if n < len(cells) else "" for n in used]) for number, cells in rows[first:]
        ]
        return Sheet(path, delimiter, line, [_key(header[n]) for n in used], body)

    def column(self, heading: str) -> int:
        where = f"{self.path}, line {self.header_line}: the header"
        if self.keys.count(_key(heading)) > 1:
            raise FileFormatError(f"{where} has {heading!r} twice. Rename or remove one.")
        if _key(heading) not in self.keys:
            raise FileFormatError(unknown_name(where, "column", heading, self.keys))
        return self.keys.index(_key(heading))

    def is_empty(self, column: int) -> bool:
        return not any(row[column] for _, row in self.rows)

    def holds_labels(self, column: int) -> bool:
        """Words or dates, and no number. What only begins with one, as "0.93 Hz" does, is a faulty number."""
        cells = [row[column] for _, row in self.rows if not _MISSING.fullmatch(row[column])]
        return any(map(_LABEL.match, cells)) and not any(map(_NUMBER.fullmatch, cells))

    def numbers(self, columns: list[int], decimal: str | None) -> np.ndarray:
        """These columns by (row, column). A decimal mark that could be read two ways is refused."""
        cells = [(line, self.keys[n], row[n]) for line, row in self.rows for n in columns]
        for line, heading, cell in cells:
            if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
                fault = f"holds {cell[:40]!r}, which is not a plain number" if cell else "is empty"
                raise FileFormatError(
                    f"{self.path}, line {line}: column {heading!r} {fault}. Enter a finite number without a "
                    "unit or a thousands separator, or remove the row. To pass over the column, name the "
                    "ones to read."
                )
        self._require_one_decimal_mark(cells, decimal)
        return np.array([float(cell.replace(",", ".")) for _, _, cell in cells]).reshape(-1, len(columns))

    def _require_one_decimal_mark(self, cells: list[tuple[int, str, str]], decimal: str | None) -> None:
        marked = {mark: [(line, cell) for line, _, cell in cells if mark in cell] for mark in ".,"}
        if decimal is None and marked["."] and marked[","]:
            line, cell = marked["."][0]
            other_line, other = marked[","][0]
            raise FileFormatError(
                f"{self.path}: line {line} has {cell!r} and line {other_line} has {other!r}, so the decimal "
                "mark is ambiguous. Use one mark throughout, without thousands separators."
            )
        for mark, found in marked.items():
            if found:
                self._require_decimal(mark, found, decimal)

    def _require_decimal(self, mark: str, found: list[tuple[int, str]], decimal: str | None) -> None:
        """The mark must not be one of thousands. `found` has the cells with it, and their lines."""
        usual = mark == ("," if self.delimiter == ";" else ".")
        if decimal not in (None, mark):
            raise FileFormatError(
                f"{self.path}, line {found[0][0]}: {found[0][1]!r} does not use the decimal mark "
                f"{decimal!r}. Save the file without thousands separators."
            )
        if not decimal and not usual and all(_GROUPED.fullmatch(cell) for _, cell in found):
            raise FileFormatError(
                f"{self.path}, line {found[0][0]}: {found[0][1]!r} is ambiguous, as {mark!r} may mark "
                f"decimals or thousands. Pass decimal={mark!r}, or save without thousands separators."
            )


def _used_columns(rows: list[Row]) -> list[int]:
    width = max(len(cells) for _, cells in rows)
    return [n for n in range(width) if any(n < len(cells) and cells[n] for _, cells in rows)]


def _is_an_index(header: list[str], body: list[Row], column: int) -> bool:
    """As pandas and R write it: before the first heading, with whole numbers or labels."""
    if column >= len(header) - 1 or not all(
        not name or UNNAMED.fullmatch(name) for name in header[: column + 1]
    ):
        return False
    cells = [row[column] if column < len(row) else "" for _, row in body]
    return all(cell.isdecimal() or _LABEL.match(cell) or not cell for cell in cells)


def _require_headings(path: PathLike, head: Row, body: list[Row], used: list[int]) -> None:
    line, header = head
    unnamed = [n for n in used if n >= len(header) or not header[n]]
    for number, cells in body:
        for n in unnamed:
            if n < len(cells) and cells[n]:
                raise FileFormatError(
                    f"{path}, line {number}: {cells[n]!r} is in a column with no heading in line {line}. "
                    "Name every column; with decimal commas, separate the cells with semicolons."
                )


def _with_units_in_the_headings(rows: list[Row]) -> list[Row]:
    """A row of units between the headings and the numbers joins the headings."""
    first = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells)), 0)
    if first < 2:
        return rows
    line, names = rows[first - 2]
    units = [cell.strip("()[]") for cell in rows[first - 1][1]]
    is_whole = all(names) and len(names) == len(units) == len(rows[first][1]) > 1
    if not (is_whole and all(map(_UNIT.fullmatch, units))):
        return rows
    joined = [
        name if unit in "-" or re.search(rf"[\W_]{re.escape(unit)}\W*$", name, re.I) else f"{name} ({unit})"
        for name, unit in zip(names, units)
    ]
    return [*rows[: first - 2], (line, joined), *rows[first:]]


def _rows(path: PathLike, text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":  # a unit in brackets belongs to the heading before it
        text = re.sub(r"[ \t]+(?=[(\[])", "_", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise FileFormatError(f"{path}, line {reader.line_num}: {error}. Save it again as CSV.") from None
    # A comment is a row of words; "#N/A" beside numbers is a fault in the data.
    filled = [row for row in rows if any(row[1])]
    has_labels = not any(_NUMBER.fullmatch(cells[0]) for _, cells in filled)

    def is_comment(cells: list[str]) -> bool:
        is_label = has_labels and _TAG.fullmatch(cells[0]) and any(map(_NUMBER.fullmatch, cells))
        return bool(re.match(r"#(?![A-Z/0]+[!?]?$)", cells[0])) and not is_label

    return _with_units_in_the_headings([row for row in filled if not is_comment(row[1])])


def _headed_rows(path: PathLike, text: str, delimiter: str, headings: Sequence[str]) -> list[Row]:
    """Bare numbers get the given headings, or else a comment above them that has a word for each column."""
    rows = _rows(path, text, delimiter)
    first = _first_data(rows)
    is_bare = bool(rows) and all(_NUMBER.fullmatch(cell) for cell in rows[0][1] if cell)
    if headings and (is_bare or first is not None):
        data = rows if is_bare else rows[first:]
        return [(data[0][0], list(headings)), *data] if sum(map(bool, data[0][1])) == len(headings) else []
    if is_bare and (header := _header_in_a_comment(path, text, delimiter, rows[0])):
        return [header, *rows]
    return rows


def _header_in_a_comment(path: PathLike, text: str, delimiter: str, first: Row) -> Row | None:
    """The nearest line above the first row that has a word for each column."""
    first_line, numbers = first
    width = sum(map(bool, numbers))
    above = text.split("\n", first_line)[: first_line - 1]
    for number, line in reversed(list(enumerate(above, 1))):
        for mark in (delimiter, ",", " "):
            cells = [cell for _, row in _rows(path, line.lstrip("# \t"), mark) for cell in row if cell]
            if len(cells) == width and all(re.match(r"[^\W\d]", cell) for cell in cells):
                return number, cells
    return None


def _first_data(rows: list[Row]) -> int | None:
    """The row after the header. Titles above it are narrower than the table, or are not numbers."""
    widths = [sum(map(bool, cells)) for _, cells in rows]
    typical = sorted(widths)[len(widths) // 2] if rows else 0
    # Rows that are wider than the header are a fault to name, so a narrower header is the second choice.
    for least, n in itertools.product((typical, 1), range(1, len(rows))):
        header = rows[n - 1][1]
        numeric = any(_NUMBER.fullmatch(cell) for cell in rows[n][1])
        if numeric and widths[n - 1] >= least and not any(_NUMBER.fullmatch(cell) for cell in header):
            # A first row of data with no number in it must not be taken for the header.
            while n > 1 and all(map(_MISSING.fullmatch, rows[n - 1][1])):
                n -= 1
            return n
    return None


def _fit(rows: list[Row]) -> tuple[bool, float, int]:
    """How well a delimiter makes a table of numbers."""
    first = _first_data(rows)
    if first is None:
        return False, 0.0, 0
    width = sum(map(bool, rows[first - 1][1]))
    good = [_is_data(cells) or sum(map(bool, cells)) == width > 1 for _, cells in rows[first:]]
    return True, round(float(np.mean(good)), 1), width
