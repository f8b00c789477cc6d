"""SIMPSON shapes: amplitude in Hz and phase in degrees, in equal steps, and nothing else."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.shape import Shape

_FULL_SCALES = (1, 1023)  # peaks that are no frequency
_LEAST_HERTZ = 100  # up to here, an amplitude may be in percent


def _is_ours(line: str) -> bool:
    found = re.fullmatch(r"(\d[\d.e+-]*)\s+\d{1,3}\.\d{4}", line.lower())
    return bool(found and re.fullmatch(common.NUMBER, found[1]) and f"{float(found[1]):.9g}" == found[1])


def recognises(path: PathLike, text: str) -> bool:
    """By the suffix .shp, or by the very way in which `write` prints its numbers."""
    lines = common.content(text, "#")
    rows = common.bare_rows(text)
    if not rows or any(len(row) != 2 for row in rows[:-1] or rows):
        return False
    amplitudes = [row[0] for row in rows]
    if common.is_time_axis(amplitudes) or min(amplitudes) < 0:
        return False
    if Path(path).suffix.lower() == ".shp" and common.is_row(lines[0][1]):
        return max(amplitudes) > _LEAST_HERTZ
    damaged = sum(not _is_ours(line) for _, line in lines)
    peak = max(amplitudes)
    return (
        damaged <= len(lines) // 20
        and abs(float(f"{peak:.6g}") - peak) <= 1e-8 * peak
        and peak not in _FULL_SCALES
    )


def read(path: PathLike, text: str, hints: common.Hints) -> Shape:
    amplitudes, degrees = common.table(path, common.content(text, "#"), range(2, 3), "amplitude phase").T
    return common.shape_from(
        path,
        amplitudes,
        np.radians(degrees),
        peak=float(np.abs(amplitudes).max(initial=0.0)),
        reading="amplitude in Hz and phase in degrees",
    )


def write(shape: Shape, purpose: common.Purpose) -> str:
    return "".join(f"{a:.9g} {p:.4f}\n" for a, p in zip(np.abs(shape.values) * shape.peak, shape.degrees))
