"""Varian and Agilent .RF shapes: phase in degrees, amplitude up to 1023, relative duration, and a gate."""

from __future__ import annotations

import re

import numpy as np

from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.shape import Shape


def recognises(text: str) -> bool:
    rows = [line for _, line in common.content(text[:100_000], "#")[:20]]
    widths = [len(common.cells_of(line)) for line in rows]
    return bool(rows) and common.is_row(rows[0]) and 2 * sum(width > 2 for width in widths) >= len(widths)


def read(path: PathLike, text: str) -> Shape:
    rows, header = common.content(text, "#"), {}
    degrees, amplitudes, widths, gates = common.table(
        path, rows, range(3, 5), "phase amplitude duration [gate]"
    ).T
    for row in np.flatnonzero(widths < 0):
        raise common.fault(path, rows[row][0], f"the duration {widths[row]:g} is negative. Correct it.")
    for line, words in enumerate(text.split("\n"), 1):
        if stated := re.fullmatch(rf"\s*#\s*([A-Za-z_]+)\s+({common.NUMBER})\s*", words):
            header[stated[1].upper()] = stated[2]
            if stated[1].upper() == "STEPS" and float(stated[2]) not in (
                widths.sum(),
                np.count_nonzero(widths),
            ):
                common.require_count(path, line, float(stated[2]), len(rows), "STEPS")
    # Pbox's first line: name, duration in µs, power in dB, fine power, and peak RF in kHz.
    pbox = re.search(
        rf"^\s*#\s*Pbox\s+({common.NUMBER})(?:\s+{common.NUMBER}){{2}}\s+({common.NUMBER})", text, re.I | re.M
    )
    length = re.search(rf"^\s*#.*pulse length\s*=\s*({common.NUMBER})\s*ms", text, re.I | re.M)
    strength = re.search(rf"^\s*#.*B1max\s*=\s*({common.NUMBER})\s*kHz", text, re.I | re.M)
    duration = float(length[1]) * 1e-3 if length else float(pbox[1]) * 1e-6 if pbox else None
    peak = float(strength[1]) * 1e3 if strength else float(pbox[2]) * 1e3 if pbox else None
    # The gate's lowest bit switches the transmitter.
    played = amplitudes * (np.round(gates) % 2 == 1)
    return common.shape_from(
        path, played, np.radians(degrees), widths, duration=duration, peak=peak, header=header
    )


def write(shape: Shape, purpose: common.Purpose) -> str:
    modulated = (
        np.abs(
            (shape.values * np.exp(-1j * np.angle(shape.values[np.abs(shape.values).argmax()]))).imag
        ).max()
        > 1e-6
    )
    lines = [f"# Title: {shape.title}"]
    if shape.duration and shape.peak:
        lines += [f"# pulse length = {shape.duration * 1e3:.9g} ms", f"# B1max = {shape.peak / 1e3:.9g} kHz"]
    lines += [
        f"# MODULATION {'phase' if modulated else 'amplitude'}",
        f"# INTEGRAL {shape.integral_factor:.6f}",
        f"# STEPS {len(shape.values)}",
        "# phase, amplitude, duration",
    ]
    rows = (
        f"{p % 360:10.3f} {a:10.3f} {1:6.1f}"
        for p, a in zip(shape.degrees.round(3), 1023 * np.abs(shape.values))
    )
    return "\n".join([*lines, *rows, ""])
