"""Siemens .pta shapes: amplitude from 0 to 1 and phase in radians, in equal steps."""

from __future__ import annotations

import re

import numpy as np

from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.shape import Shape

MOST_POINTS = 4096  # on some scanners
_INDEX = re.compile(r";\s*\(\s*(\d{1,9})\s*\)")


def recognises(path: PathLike, text: str) -> bool:
    return bool(re.search(r"^[ \t]*(PULSENAME|REFGRAD|AMPINT|POWERINT|ABSINT)[ \t]*:", text, re.I | re.M))


def _records_and_rows(text: str) -> tuple[dict[str, str], dict[str, int], list[tuple[int, str]]]:
    """The header's values and their lines by key, and the rows with their lines."""
    header = {}
    line_of = {}
    rows = []
    lines = text.split("\n")
    for line, words in common.content(text, r";|^\s*#"):
        if record := re.match(r"([A-Za-z_]\w*)\s*:", words):
            header[record[1].upper()] = lines[line - 1].partition(":")[2].strip()
            line_of[record[1].upper()] = line
        else:
            rows.append((line, words))
    return header, line_of, rows


def _require_consecutive(path: PathLike, lines: list[str], rows: list[tuple[int, str]]) -> None:
    indices = [_INDEX.search(lines[line - 1]) for line, _ in rows]
    for (line, _), before, index in zip(rows[1:], indices, indices[1:]):
        if before and (not index or int(index[1]) != int(before[1]) + 1):
            raise common.fault(
                path, line, f"point {int(before[1]) + 1} should follow. A row is missing, doubled or cut off."
            )


def _require_sums(
    path: PathLike, header: dict[str, str], line_of: dict[str, int], amplitudes: np.ndarray, last_line: int
) -> None:
    """The format has no count, but its two sums fall short together when rows are lost."""
    sums = {"ABSINT": np.abs(amplitudes).sum(), "POWERINT": (amplitudes**2).sum()}
    stated = {
        key: common.number(path, line_of[key], header[key].split(";")[0].strip())
        for key in sums
        if header.get(key)
    }
    if len(stated) == 2 and all(stated[key] > 1.001 * sums[key] for key in sums):
        raise common.fault(
            path,
            last_line,
            f"the rows end with a sum of {sums['ABSINT']:.6g}, but ABSINT is {stated['ABSINT']:.6g}. "
            "The file is cut off; if it is whole, correct ABSINT.",
        )


def read(path: PathLike, text: str, hints: common.Hints) -> Shape:
    """The shape. The rows' indices and the header's sums show whether any are missing."""
    lines = text.split("\n")
    header, line_of, rows = _records_and_rows(text)
    if not rows:
        raise common.fault(path, len(lines), "the file ends with no rows, so it is cut off. Copy it again.")
    amplitudes, radians = common.table(path, rows, range(2, 3), "amplitude phase ; (index)").T
    _require_consecutive(path, lines, rows)
    comment = header.get("COMMENT", "")
    if count := re.search(r"pyomo_ensemble.* (\d+) points", comment, re.I):
        common.require_count(path, line_of["COMMENT"], int(count[1]), len(rows), "COMMENT")
    _require_sums(path, header, line_of, amplitudes, rows[-1][0])
    settings = re.search(rf"duration ({common.NUMBER}) us, peak ({common.NUMBER}) Hz", comment, re.I)
    return common.shape_from(
        path,
        amplitudes,
        radians,
        title=header.get("PULSENAME", ""),
        header=header,
        reading="amplitude and phase in radians",
        duration=float(settings[1]) * 1e-6 if settings else None,
        peak=float(settings[2]) if settings else None,
    )


def write(shape: Shape, purpose: common.Purpose) -> str:
    amplitudes = np.abs(shape.values)
    comment = f"Designed with pyomo_ensemble, {len(shape.values)} points"
    if shape.duration and shape.peak:
        comment += f", duration {shape.duration * 1e6:.9g} us, peak {shape.peak:.9g} Hz"
    records = {
        "PULSENAME": shape.title.replace(" ", "_"),
        "COMMENT": comment,
        # In mT/m: the gradient at which the pulse, played in 5.12 ms, selects 10 mm of protons.
        "REFGRAD": f"{(purpose.bandwidth_factor or 1.0) / 5.12e-3 / (42.577478e3 * 0.01):.9f}",
        "MINSLICE": "1.000000000",
        "MAXSLICE": "200.000000000",
        "AMPINT": f"{len(amplitudes) * purpose.integral(shape):.9f}",
        "POWERINT": f"{(amplitudes**2).sum():.9f}",
        "ABSINT": f"{amplitudes.sum():.9f}",
    }
    rows = (f"{a:.9f} {p:.9f} ; ({n})" for n, (a, p) in enumerate(zip(amplitudes, np.radians(shape.degrees))))
    return "\n".join([*(f"{key}:\t{value}" for key, value in records.items()), "", *rows, ""])
