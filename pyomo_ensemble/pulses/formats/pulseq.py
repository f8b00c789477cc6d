"""Pulseq sequences of one RF pulse, through pypulseq."""

from __future__ import annotations

import contextlib
import io
import math
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.shape import Shape

RASTER, _BLOCK_RASTER = 1e-6, 10e-6
_MOST_SAMPLES = 2_000_000
_DEFINITIONS = (
    "AdcRasterTime",
    "BlockDurationRaster",
    "GradientRasterTime",
    "RadiofrequencyRasterTime",
    "Name",
)


def recognises(text: str) -> bool:
    return bool(re.search(r"^[ \t]*\[(VERSION|BLOCKS)\]|^# Pulseq", text, re.I | re.M))


def _tidied(path: PathLike, text: str) -> str:
    """The text as pypulseq needs it, which stumbles on stray blank lines, and loops at a cut-off end."""
    lines, section, shapes = [], "", []  # type: ignore[var-annotated]
    numbered = common.content(text, "#")
    for line, words in numbered:
        first, *rest = words.split()
        if first.startswith("["):
            section = first.upper()
            lines += ["", section]
        elif section == "[DEFINITIONS]":
            lines.append(
                " ".join([next((key for key in _DEFINITIONS if key.lower() == first.lower()), first), *rest])
            )
        elif section == "[SHAPES]" and first.lower() in ("shape_id", "num_samples"):
            value = common.number(path, line, " ".join(rest))
            lines += [*[""] * (first.lower() == "shape_id"), words.lower()]
            shapes += [(line, value, [])] if first.lower() == "num_samples" else []
        elif section != "[SIGNATURE]":
            numeric = {"[SHAPES]": words.split(), "[BLOCKS]": words.split(), "[RF]": words.split()[:7]}.get(
                section, []
            )
            values = [common.number(path, line, cell) for cell in numeric]
            if section == "[SHAPES]" and shapes:
                shapes[-1][2].extend(values)
            lines.append(
                " ".join(words.split()) if section == "[EXTENSIONS]" else " ".join(words.lower().split())
            )
    if not shapes:
        raise common.fault(
            path, len(text.split("\n")), "the file ends with no RF shape. It is cut off, or has no pulse."
        )
    for line, stated, values in shapes:
        if stated > _MOST_SAMPLES:
            raise common.fault(
                path, line, f"{stated:g} samples are more than the limit of {_MOST_SAMPLES:,}."
            )
        common.require_count(
            path, line, stated, len(values) if len(values) == stated else _unpacked(values), "num_samples"
        )
    return "\n".join(line for line in lines if line != "[SIGNATURE]") + "\n\n"


def _unpacked(values: list[float]) -> int:
    """The count of samples, where a repeated value is followed by its number of further repeats."""
    count = n = 0
    while n < len(values):
        is_run = n + 2 < len(values) and values[n] == values[n + 1]
        count, n = (count + 2 + int(values[n + 2]), n + 3) if is_run else (count + 1, n + 1)
    return count


def read(path: PathLike, text: str) -> Shape:
    import pypulseq

    tidied, sequence = _tidied(path, text), pypulseq.Sequence()
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        Path(folder, "pulse.seq").write_text(tidied.encode("ascii", "replace").decode())
        try:
            sequence.read(str(Path(folder, "pulse.seq")))
            pulses = {
                events[1]: sequence.get_block(n).rf
                for n, events in sequence.block_events.items()
                if events[1]
            }
        except Exception as error:
            raise common.fault(
                path,
                len(text.split("\n")),
                f"pypulseq cannot read the sequence ({error!r}). It is cut off or damaged.",
            ) from None
    if len(pulses) != 1:
        raise FileFormatError(
            f"{path} has {len(pulses)} different RF pulses. Save the one to use as a sequence of its own."
        )
    (rf,) = pulses.values()
    values, middles = rf.signal, rf.t
    if middles[0] == 0 or not np.allclose(np.diff(middles), 2 * middles[0], rtol=1e-6, atol=0):
        # Corner points, as of a block pulse, with straight lines between them.
        count = int(np.clip(round(rf.shape_dur / sequence.rf_raster_time), 1, 100_000))
        middles = (np.arange(count) + 0.5) * rf.shape_dur / count
        values = np.interp(middles, rf.t, rf.signal)
    radians = np.angle(values) + rf.phase_offset + 2 * np.pi * rf.freq_offset * middles
    known = {"duration": float(f"{2 * middles[0] * len(middles):.12g}"), "peak": float(np.abs(values).max())}
    return common.shape_from(
        path, np.abs(values), radians, title=str(sequence.get_definition("Name")), **known
    )


def write(shape: Shape, purpose: common.Purpose) -> str:
    import pypulseq

    duration = shape.duration or 0.0
    dwell = duration / len(shape.values)
    # Samples are one raster apart, since Pulseq draws straight lines between any that are not.
    repeats = round(dwell / RASTER) if math.isclose(dwell / RASTER, round(dwell / RASTER)) else 1
    system = pypulseq.Opts(rf_raster_time=float(f"{dwell / repeats:.9g}"))
    use = {"rotation": "other"}.get(purpose.kind, purpose.kind)
    signal = np.repeat(shape.values, repeats) * shape.peak
    rf = pypulseq.make_arbitrary_rf(
        signal, math.radians(purpose.angle), no_signal_scaling=True, system=system, use=use
    )
    sequence = pypulseq.Sequence(system)
    sequence.add_block(rf, pypulseq.make_delay(math.ceil(duration / _BLOCK_RASTER - 1e-6) * _BLOCK_RASTER))
    sequence.set_definition("Name", shape.title.replace(" ", "_"))
    with tempfile.TemporaryDirectory() as folder:
        sequence.write(str(Path(folder, "pulse.seq")))
        return Path(folder, "pulse.seq").read_text()
