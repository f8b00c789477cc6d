"""The rows of a study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pyomo_ensemble.common.files import PathLike, csv_text, write_atomically


class Rows(list[dict[str, Any]]):
    """A list of dictionaries, which prints as a table and saves as CSV."""

    def _grid(self) -> list[list[Any]]:
        columns = list(dict.fromkeys(name for row in self for name in row))
        return [columns, *([row.get(name) for name in columns] for row in self)]

    def save(self, path: PathLike) -> Path:
        return write_atomically(path, csv_text(self._grid()))

    def __str__(self) -> str:
        def shown(value: object) -> str:
            if value is None:
                return ""
            if isinstance(value, float):
                return f"{value:.9g}"
            return " ".join(str(value).split())

        cells = [[shown(value) for value in row] for row in self._grid()]
        widths = [max(map(len, column)) for column in zip(*cells)]
        return "\n".join(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in cells
        )
