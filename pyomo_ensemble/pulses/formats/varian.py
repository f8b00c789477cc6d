"""Varian and Agilent .RF shapes: phase in degrees, amplitude up to 1023, relative duration, and a gate."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.formats.headings import SECONDS
from pyomo_ensemble.pulses.shape import Shape

_FULL_SCALE = 1023
_INVERTING = (135, 225)  # degrees, between which VnmrJ takes the slice gradient from INVERTWIDTH
_HEADER = re.compile(
    r"^\s*#\s*(Pbox\s|(STEPS|INTEGRAL|EXCITEWIDTH|INVERTWIDTH)\s+[-\d.]|B1max\s*=)", re.I | re.M
)
_HEADINGS = re.compile(r"^\s*#\W*phase\W+amplitude\W+(length|duration)\W*(gate\W*)?$", re.I | re.M)
_PBOX = re.compile(rf"^\s*#\s*Pbox((?:[ \t]+{common.NUMBER})+)", re.I | re.M)
_LENGTH = re.compile(
    rf"^\s*#(?:.*pulse length\s*=|\s*total pulse length|\s*duration\s*=)"
    rf"\s*({common.NUMBER})\s*([mu]?s)(?:ec)?\b",
    re.I | re.M,
)
_STRENGTH = re.compile(rf"^\s*#.*B1max[ \t=]+({common.NUMBER})\s*(?:\(B1max, )?kHz", re.I | re.M)
_PBOX_PEAK = 6  # its place among the numbers of that line


def _is_pattern(path: PathLike) -> bool:
    """Whether it is a decoupling pattern, whose rows begin with a tip angle."""
    return Path(path).suffix.lower() == ".dec"


def _fits(rows: list[list[float]]) -> bool:
    """Amplitudes up to 1023, durations that are counts, and gates that are bits."""
    if any(not 2 <= len(row) <= 4 for row in rows[:-1] or rows) or any(len(row) < 2 for row in rows):
        return False
    _, amplitudes, counts, gates = np.array([[*row, 1, 1][:4] for row in rows]).T
    is_full = _FULL_SCALE - 1 <= amplitudes.max() <= _FULL_SCALE + 1
    are_counts = ((counts == 0) | (counts >= 0.5)).all() and np.isin(gates, range(8)).all()
    has_three = all(len(row) == 3 for row in rows) and (counts == counts.round()).all()
    return bool(
        are_counts and amplitudes.min() >= 0 and (is_full or (has_three and amplitudes.max() <= _FULL_SCALE))
    )


def recognises(path: PathLike, text: str) -> bool:
    rows = common.bare_rows(text)
    if not rows or not common.is_row(common.content(text, "#")[0][1]):
        return False
    if _is_pattern(path):
        return all(2 <= len(row) <= 4 and row[0] >= 0 for row in rows)
    is_named = Path(path).suffix.lower() == ".rf" or bool(_HEADINGS.search(text))
    return bool(_HEADER.search(text)) or (is_named and _fits(rows))


def _stated_scale(text: str) -> tuple[float | None, float | None]:
    """The duration in seconds and the peak in Hz."""
    duration = None
    peak = None
    if pbox := _PBOX.search(text):
        numbers = [float(word) for word in pbox[1].lower().replace("d", "e").split()]
        duration = numbers[0] * 1e-6
        peak = numbers[_PBOX_PEAK] * 1e3 if len(numbers) > _PBOX_PEAK else None
    if length := _LENGTH.search(text):
        duration = float(length[1].lower().replace("d", "e")) * SECONDS[length[2].lower()]
    if strength := _STRENGTH.search(text):
        peak = float(strength[1].lower().replace("d", "e")) * 1e3
    return duration or None, peak or None


def _columns(path: PathLike, rows: list[tuple[int, str]], is_pattern: bool) -> np.ndarray:
    """Phase, amplitude, duration and gate."""
    if not is_pattern:
        return common.table(path, rows, range(2, 5), "phase amplitude [duration [gate]]").T
    tips, degrees, amplitudes, gates = common.table(path, rows, range(2, 5), "tip phase [amplitude [gate]]").T
    amplitudes[[len(common.cells_of(row)) == 2 for _, row in rows]] = _FULL_SCALE
    return np.array([degrees, amplitudes, tips, gates])


def _require_sound_rows(
    path: PathLike, rows: list[tuple[int, str]], widths: np.ndarray, gates: np.ndarray
) -> None:
    counts = [len(common.cells_of(row)) for _, row in rows]
    if len(rows) > 1 and counts[-1] < min(counts[:-1]) and counts[-1] < 3:
        raise common.fault(
            path, rows[-1][0], "the last row is short. The file may be cut off; copy it again."
        )
    fractional = np.flatnonzero(gates != gates.round())
    if fractional.size:
        row = fractional[0]
        raise common.fault(
            path,
            rows[row][0],
            f"the fourth number, {gates[row]:g}, is no gate. If it is FID-A's gradient, give --columns "
            "amplitude,phase,step,gradient.",
        )
    negative = np.flatnonzero(widths < 0)
    if negative.size:
        row = negative[0]
        raise common.fault(path, rows[row][0], f"the duration {widths[row]:g} is negative. Correct it.")


def read(path: PathLike, text: str, hints: common.Hints) -> Shape:
    """The shape or decoupling pattern, with steps whose gate is shut at zero amplitude."""
    rows = common.content(text, "#")
    header = {}
    degrees, amplitudes, widths, gates = _columns(path, rows, _is_pattern(path))
    _require_sound_rows(path, rows, widths, gates)
    for line, words in enumerate(text.split("\n"), 1):
        if stated := re.fullmatch(rf"\s*#\s*([A-Za-z_]+)\s+({common.NUMBER})\s*", words):
            header[stated[1].upper()] = stated[2]
            if stated[1].upper() == "STEPS" and float(stated[2]) not in (
                widths.sum(),
                np.count_nonzero(widths),
            ):
                common.require_count(path, line, float(stated[2]), len(rows), "STEPS")
    (duration, peak) = _stated_scale(text)
    reading = "phase in degrees, amplitude and duration"
    if _is_pattern(path):
        # A tip angle is a length of time at the full field.
        duration = widths.sum() / 360 / peak if peak and not duration else duration
        reading = (
            "a decoupling pattern of tip angles and phases, in which duration × peak is "
            f"{widths.sum() / 360:.6g}"
        )
        header["CYCLES"] = repr(float(widths.sum() / 360))
    # The gate's lowest bit switches the transmitter.
    played = amplitudes * (np.round(gates) % 2 == 1)
    return common.shape_from(
        path,
        played,
        np.radians(degrees),
        widths,
        duration=duration,
        peak=peak,
        header=header,
        reading=reading,
    )


def write(shape: Shape, purpose: common.Purpose) -> str:
    lines = [f"# Title: {shape.title}"]
    if shape.duration and shape.peak:
        lines += [f"# pulse length = {shape.duration * 1e3:.9g} ms", f"# B1max = {shape.peak / 1e3:.9g} kHz"]
    low, high = _INVERTING
    excites = not low < purpose.angle < high
    inverts = low <= purpose.angle <= high
    width = purpose.bandwidth_factor or -1
    lines += [
        "# TYPE selective",
        "# MODULATION amplitude",  # under any other, VnmrJ does not take the power from INTEGRAL
        f"# EXCITEWIDTH {width if excites else -1:.6g}",
        f"# INVERTWIDTH {width if inverts else -1:.6g}",
        f"# INTEGRAL {purpose.integral(shape):.7f}",
        f"# STEPS {len(shape.values)}",
        "# phase, amplitude, duration",
    ]
    rows = (
        f"{p % 360:10.3f} {a:10.3f} {1:6.1f}"
        for p, a in zip(shape.degrees.round(3), 1023 * np.abs(shape.values))
    )
    return "\n".join([*lines, *rows, ""])
