"""Shapes as CSV: a row for each step, with the units in the headings."""

from __future__ import annotations

import re

import numpy as np

from pyomo_ensemble.common.files import PathLike, csv_text
from pyomo_ensemble.common.sheets import Sheet
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.shape import Shape

_TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
_FIELDS = {"hz": 1.0, "khz": 1e3}
_ANGLES = {"deg": np.pi / 180, "degrees": np.pi / 180, "rad": 1.0}


def recognises(text: str) -> bool:
    head = [line for _, line in common.content(text[:100_000], r"^\s*#")[:20]]
    names = r"amplitude.*[,;\t|].*phase|phase.*[,;\t|].*amplitude|\b[ux](\b|_).*[,;\t|].*\b[vy](\b|_)"
    return any(re.search(names, line[:500], re.I) for line in head)


def read(path: PathLike, text: str) -> Shape:
    sheet = Sheet.parse(path, text)
    headings = {
        words[0]: (n, words[1:]) for n, key in enumerate(sheet.keys) if (words := re.findall(r"[^\W_]+", key))
    }
    wanted = [
        name for name in ("amplitude", "phase", "x", "y", "v", "u", "duration", "time") if name in headings
    ]
    columns = (
        dict(zip(wanted, sheet.numbers([headings[name][0] for name in wanted], None).T)) if wanted else {}
    )

    def unit(name: str, known: dict[str, float], needed: bool = False) -> float | None:
        words = headings[name][1]
        if (words or needed) and (len(words) != 1 or words[0] not in known):
            choices = " or ".join(f"{name}_{suffix}" for suffix in known)
            raise common.fault(
                path, sheet.header_line, f"the unit of {name!r} is unclear. Name the column {choices}."
            )
        return known[words[0]] if words else None

    if {"amplitude", "phase"} <= set(columns):
        values = columns["amplitude"] * np.exp(1j * columns["phase"] * unit("phase", _ANGLES, needed=True))
        hertz = unit("amplitude", _FIELDS)
    elif pair := next((pair for pair in ("xy", "vu") if set(pair) <= set(columns)), None):
        hertz = unit(pair[0], _FIELDS)
        values = columns[pair[0]] + 1j * columns[pair[1]] * (
            (unit(pair[1], _FIELDS, bool(hertz)) or 1) / (hertz or 1)
        )
    else:
        raise common.fault(
            path, sheet.header_line, "a pulse needs amplitude_hz and phase_deg, or x_hz and y_hz."
        )
    widths, seconds = columns.get("duration"), unit("duration", _TIMES) if "duration" in columns else None
    if "time" in columns and len(values) > 1:
        gaps, scale = np.diff(columns["time"]), unit("time", _TIMES)
        if widths is None:
            widths, seconds = np.append(gaps, gaps[-1]), scale
        elif (scale is None) == (seconds is None):
            for row in np.flatnonzero(
                ~np.isclose(gaps * (scale or 1), widths[:-1] * (seconds or 1), rtol=0.2, atol=0)
            ):
                raise common.fault(
                    path,
                    sheet.rows[row + 1][0],
                    "this time does not follow the step before. A row is missing or doubled.",
                )
    for row in np.flatnonzero(widths < 0) if widths is not None else []:
        raise common.fault(
            path, sheet.rows[row][0], "the step's duration is negative. Put the rows in order of time."
        )
    duration = None if seconds is None or widths is None else float(f"{widths.sum() * seconds:.10g}")
    peak = None if hertz is None else float(np.abs(values).max() * hertz)
    return common.shape_from(path, np.abs(values), np.angle(values), widths, duration=duration, peak=peak)


def write(shape: Shape, purpose: common.Purpose) -> str:
    lengths = shape.widths * shape.duration
    columns = np.cumsum(lengths) - lengths, lengths, np.abs(shape.values) * shape.peak, shape.degrees
    rows = ([float(f"{value:.10g}") for value in row] for row in zip(*columns))
    return csv_text([("time_s", "duration_s", "amplitude_hz", "phase_deg"), *rows])
