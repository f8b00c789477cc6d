"""What the readers and writers of shape files share."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.types import Given
from pyomo_ensemble.pulses.shape import Shape

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_NUMBER = re.compile(NUMBER)


@dataclass
class Purpose:
    """What headers say of a pulse."""

    kind: str = "excitation"  # or inversion, refocusing or rotation
    angle: float = 90.0
    bandwidth_factor: float = 0.0  # the design's full width times the duration


def safe_title(title: str) -> str:
    """One line of ASCII, with nothing that starts a comment, a key or a formula."""
    plain = unicodedata.normalize("NFKD", title.replace("µ", "u")).encode("ascii", "replace").decode()
    return (
        " ".join(re.sub(r"[^A-Za-z0-9 ._()+-]+", " ", plain).split()).lstrip("+-( ")[:64].strip() or "pulse"
    )


def fault(path: PathLike, line: int, message: str) -> FileFormatError:
    return FileFormatError(f"{path}, line {line}: {message}")


def content(text: str, comment: str) -> list[tuple[int, str]]:
    """Each line that is not blank, with its number and without its comment."""
    lines = (
        (n, re.split(comment, line, maxsplit=1)[0].strip()) for n, line in enumerate(text.split("\n"), 1)
    )
    return [(n, line) for n, line in lines if line]


def cells_of(line: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", line.replace("\u2212", "-").rstrip(", \t"))


def is_row(line: str) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells_of(line))


def number(path: PathLike, line: int, cell: str) -> float:
    if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.lower().replace("d", "e"))):
        raise fault(path, line, f"{cell[:40]!r} is not a number. Correct it, or write the file again.")
    return value


def table(path: PathLike, lines: list[tuple[int, str]], counts: range, layout: str) -> np.ndarray:
    """Rows of as many numbers as `counts` allows; shorter rows are filled with ones."""
    rows = np.ones((len(lines), counts[-1]))
    for row, (line, text) in zip(rows, lines):
        cells = cells_of(text)
        if len(cells) not in counts or (re.search(r"\d,\d", text) and re.search(r"\d\s+[-+\d]", text)):
            cut = " The file may be cut off." if line == lines[-1][0] and len(cells) < counts[0] else ""
            raise fault(path, line, f"{text[:60]!r} is not a row of {layout}, with decimal points.{cut}")
        row[: len(cells)] = [number(path, line, cell) for cell in cells]
    return rows


def require_count(path: PathLike, line: int, stated: float, found: int, key: str) -> None:
    if stated != found:
        cause = "It may be cut off; copy it again." if found < stated else f"Correct {key} or the rows."
        raise fault(path, line, f"{key} says {stated:g} points, but the file has {found}. {cause}")


def shape_from(
    path: PathLike, amplitudes: np.ndarray, radians: np.ndarray, widths: Any = None, **known: Given
) -> Shape:
    widths = np.ones(len(amplitudes)) if widths is None else widths
    values, widths = (amplitudes * np.exp(1j * radians))[widths > 0], widths[widths > 0]
    if not values.any():
        raise FileFormatError(f"{path} holds no pulse: no step has both a duration and an amplitude.")
    widths = widths / widths.max()
    return Shape(values / np.abs(values).max(), widths / widths.sum(), **known)
