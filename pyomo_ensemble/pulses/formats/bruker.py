"""Bruker JCAMP-DX shapes: amplitude in percent and phase in degrees, in equal steps."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping

import numpy as np

from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.formats.headings import HERTZ, SECONDS
from pyomo_ensemble.pulses.shape import Shape

_MODES = {
    "excitation": ("Excitation", "Excitation"),
    "inversion": ("Inversion", "Inversion"),
    "refocusing": ("Universal180", "Refocussing"),
    "rotation": ("Universal", "Excitation"),
}
_RECORD = re.compile(r"##\s*([^=]*?)\s*(?:=\s*(.*))?$")


def recognises(path: PathLike, text: str) -> bool:
    return bool(re.search(r"^[ \t]*##[ \t]*(TITLE|JCAMP-DX|XYPOINTS|NPOINTS)[ \t]*=", text, re.I | re.M))


def _records_and_rows(
    path: PathLike, lines: list[tuple[int, str]]
) -> tuple[dict[str, str], dict[str, int], list[tuple[int, str]]]:
    """The header's values and their lines by key, and the rows with their lines."""
    header: dict[str, str] = {}
    line_of: dict[str, int] = {}
    key = ""
    rows = []
    for line, words in lines:
        if record := _RECORD.match(words):
            key = re.sub(r"\s+", " ", record[1].upper())
            if key == "XYPOINTS" and key in header:
                raise common.fault(path, line, f"##{key} comes twice. Keep one shape in a file.")
            # TopSpin 3.5 has an earlier NPOINTS that counts edits; the last one counts the points.
            header[key] = (record[2] or "").strip("<> ")
            line_of[key] = line
            if key == "XYPOINTS":  # some writers put the first point on this line
                rows += [
                    (line, pair) for pair in [header[key].rpartition(")")[2].strip()] if common.is_row(pair)
                ]
        elif key == "XYPOINTS":
            rows += [(line, pair.strip()) for pair in words.split(";") if pair.strip()]
        elif key == "END" and common.is_row(words):
            raise common.fault(path, line, "a row comes after ##END. Move or remove it.")
        elif key:
            header[key] = f"{header[key]} {words}".strip("<> ")
    return header, line_of, rows


def _without_a_second_table(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """TopSpin 3.7 writes one after ##END, with no header of its own. The first is the shape."""
    keys = [record[1].upper() if (record := _RECORD.match(words)) else "" for _, words in lines]
    if "XYPOINTS" not in keys or "END" not in keys[(first := keys.index("XYPOINTS")) :]:
        return lines
    after = keys.index("END", first) + 1
    return lines[:after] if "XYPOINTS" in keys[after:] and "TITLE" not in keys[after:] else lines


def _stated(pattern: str, text: str, factors: Mapping[str, float]) -> float | None:
    """The positive number after the pattern, by its unit."""
    found = re.search(rf"{pattern}\s*({common.NUMBER})\s*(\w*)", text, re.I)
    if found is None or found[2].lower() not in factors or float(found[1]) <= 0:
        return None
    return float(f"{float(found[1]) * factors[found[2].lower()]:.12g}")


def _stated_scale(header: Mapping[str, str]) -> tuple[float | None, float | None]:
    """Seconds and Hz, as TopSpin, WaveMaker or our own files state them."""
    wavemaker = header.get("$SHAPE_USER_DEF", "")
    settings = header.get("$SHAPE_PARAMETERS", "")
    duration = _stated("^", header.get("$SHAPE_LENGTH", ""), {"": 1e-6})
    peak = _stated(r"Peak RF \[Hz\]", settings, {"": 1.0})
    return (
        duration
        or _stated(r"\bTp\s*=", wavemaker, SECONDS)
        or _stated(r"Length of Pulse (?:\[usec\]|\(in usec\):?)", settings, {"": 1e-6}),
        peak or _stated(r"\bg?B1max\s*=", wavemaker, HERTZ),
    )


def read(path: PathLike, text: str, hints: common.Hints) -> Shape:
    """The shape, with the duration and the peak where the header states them."""
    lines = common.content(text, r"\$\$|^\s*#(?!#)")
    kept = _without_a_second_table(lines)
    header, line_of, rows = _records_and_rows(path, kept)
    if "XYPOINTS" not in header and "XYDATA" in header:
        raise common.fault(
            path,
            line_of["XYDATA"],
            "this is a gradient's shape or a spectrum, with no phases. Give an RF shape.",
        )
    if "XYPOINTS" not in header:
        raise common.fault(
            path, lines[-1][0], "the file ends with no ##XYPOINTS. It is cut off, or is not a shape."
        )
    amplitudes, degrees = common.table(path, rows, range(2, 3), "amplitude, phase").T
    if "NPOINTS" in header:
        stated = common.number(path, line_of["NPOINTS"], header["NPOINTS"])
        common.require_count(path, line_of["NPOINTS"], stated, len(rows), "##NPOINTS")
    if line_of.get("END", 0) < line_of["XYPOINTS"]:
        raise common.fault(
            path, lines[-1][0], "the file ends with no ##END, so it is cut off. Copy it again."
        )
    duration, peak = _stated_scale(header)
    return common.shape_from(
        path,
        amplitudes,
        np.radians(degrees),
        duration=duration,
        peak=peak,
        title=header.get("TITLE", ""),
        header=header,
        reading="amplitude and phase in degrees" + ", from the first of its tables" * (kept is not lines),
    )


def write(shape: Shape, purpose: common.Purpose) -> str:
    """With the records from which a console works out the power."""
    percent = 100 * np.abs(shape.values)
    degrees = shape.degrees
    (mode, kind) = _MODES[purpose.kind]
    settings = "Type: Optimal control"
    if shape.duration and shape.peak:
        settings += f" ; Length of Pulse [usec] {shape.duration * 1e6:.9g} ; Peak RF [Hz] {shape.peak:.9g}"
    records = {
        "TITLE": shape.title,
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "pyomo_ensemble",
        "OWNER": "<user>",
        "DATE": time.strftime("%Y/%m/%d"),
        "TIME": time.strftime("%H:%M:%S"),
        "$SHAPE_PARAMETERS": settings,
        "MINX": percent.min(),
        "MAXX": percent.max(),
        "MINY": degrees.min(),
        "MAXY": degrees.max(),
        "$SHAPE_EXMODE": mode,
        "$SHAPE_TOTROT": float(purpose.angle),
        "$SHAPE_TYPE": kind,
        "$SHAPE_BWFAC": float(purpose.bandwidth_factor),
        "$SHAPE_INTEGFAC": purpose.integral(shape),
        "$SHAPE_MODE": 0,
        **({"$SHAPE_LENGTH": f"{shape.duration * 1e6:.9g}"} if shape.duration else {}),
        "NPOINTS": len(percent),
        "XYPOINTS": "(XY..XY)",
    }
    lines = [
        f"##{key}= {value:.6E}" if isinstance(value, float) else f"##{key}= {value}"
        for key, value in records.items()
    ]
    return "\n".join([*lines, *(f"{a:.6E}, {p:.6E}" for a, p in zip(percent, degrees)), "##END=", ""])
