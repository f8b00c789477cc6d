"""Pulseq sequences, through pypulseq."""

from __future__ import annotations

import contextlib
import io
import math
import re
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.shape import Shape

if TYPE_CHECKING:
    import pypulseq

RASTER = 1e-6  # seconds; Pulseq's usual one for RF
GRADIENT_RASTER = 10e-6  # seconds; Pulseq's usual one for gradients
_RAMP_SLEW = 100.0  # T/m/s, at which gradients rise before the pulse and fall after it
_MOST_SAMPLES = 2_000_000  # of a shape, which a few bytes of run lengths could make fill the memory
_MOST_LISTED = 40  # pulses in an error message, so that it fits a screen
_BLOCK_EVENTS = 7  # the duration, RF, three gradients, ADC and extensions
_DEFINITIONS = (
    "AdcRasterTime",
    "BlockDurationRaster",
    "GradientRasterTime",
    "RadiofrequencyRasterTime",
    "Name",
)


def recognises(path: PathLike, text: str) -> bool:
    return bool(re.search(r"^[ \t]*\[(VERSION|BLOCKS)\]|^# Pulseq", text, re.I | re.M))


class _Rf(Protocol):
    """What is read of pypulseq's RF event, in seconds, Hz and radians."""

    t: np.ndarray
    signal: np.ndarray
    shape_dur: float
    delay: float
    freq_offset: float
    freq_ppm: float
    phase_offset: float
    phase_ppm: float
    use: str


class _Block(Protocol):
    """Of pypulseq. A gradient's attributes depend on its `type`."""

    rf: _Rf
    gx: SimpleNamespace | None
    gy: SimpleNamespace | None
    gz: SimpleNamespace | None


class _PackedShape(NamedTuple):
    line: int  # that states the count
    stated: float
    values: list[float]


def _tidied(path: PathLike, text: str) -> str:
    """The text as pypulseq needs it, which stumbles on stray blank lines, and loops at a cut-off end."""
    lines = []
    section = ""
    shapes: list[_PackedShape] = []
    for line, words in common.content(text, "#"):
        first, *rest = words.split()
        if first.startswith("["):
            section = first.upper()
            lines += ["", section]
        elif section == "[SHAPES]" and first.lower() in ("shape_id", "num_samples"):
            value = common.number(path, line, " ".join(rest))
            if first.lower() == "shape_id":
                lines.append("")
            else:
                shapes.append(_PackedShape(line, value, []))
            lines.append(words.lower())
        elif section == "[EXTENSIONS]":
            _require_no_shim(path, line, words)
        elif section != "[SIGNATURE]":
            values = _numbers_in(path, line, section, words)
            if section == "[SHAPES]" and shapes:
                shapes[-1].values.extend(values)
            lines.append(_tidied_row(section, words))
    _require_whole(path, text, shapes)
    return "\n".join(line for line in lines if line not in ("[SIGNATURE]", "[EXTENSIONS]")) + "\n\n"


def _numbers_in(path: PathLike, line: int, section: str, words: str) -> list[float]:
    """Of the cells that must be numbers in this section."""
    cells = words.split()
    numeric = {"[SHAPES]": cells, "[BLOCKS]": cells, "[RF]": cells[:7]}.get(section, [])
    return [common.number(path, line, cell) for cell in numeric]


def _tidied_row(section: str, words: str) -> str:
    first, *rest = words.split()
    if section == "[DEFINITIONS]":
        key = next((key for key in _DEFINITIONS if key.lower() == first.lower()), first)
        return " ".join([key, *rest])
    if section == "[BLOCKS]" and len(rest) == _BLOCK_EVENTS:
        rest[-1] = "0"  # labels and triggers do not change a pulse
    return " ".join([first, *rest]).lower()


def _require_no_shim(path: PathLike, line: int, words: str) -> None:
    if words.split()[0].lower() == "extension" and "SHIM" in words.upper():
        raise common.fault(
            path,
            line,
            "the sequence shims its RF for several coils, which is not applied. Save the pulse "
            "without the shim.",
        )


def _require_whole(path: PathLike, text: str, shapes: list[_PackedShape]) -> None:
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


def _unpacked(values: list[float]) -> int:
    """The count of samples, where a repeated value is followed by its number of further repeats."""
    count = 0
    n = 0
    while n < len(values):
        if n + 2 < len(values) and values[n] == values[n + 1]:
            count += 2 + int(values[n + 2])
            n += 3
        else:
            count += 1
            n += 1
    return count


def _blocks_with_rf(path: PathLike, text: str) -> tuple[pypulseq.Sequence, list[_Block]]:
    """The sequence, and a block for each way in which it plays RF."""
    import pypulseq

    tidied = _tidied(path, text)
    sequence = pypulseq.Sequence()
    with (
        # pypulseq leaves a damaged file open, which Windows then cannot delete.
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        Path(folder, "pulse.seq").write_text(tidied.encode("ascii", "replace").decode())
        try:
            sequence.read(str(Path(folder, "pulse.seq")))
            firsts: dict[int, int] = {}
            for number, events in sequence.block_events.items():
                firsts.setdefault(events[1], number)
            return sequence, [sequence.get_block(number) for event, number in firsts.items() if event]
        except Exception as error:
            raise common.fault(
                path,
                len(text.split("\n")),
                f"pypulseq cannot read the sequence ({error!r}). It is cut off or damaged.",
            ) from None


def _steps(rf: _Rf, raster: float) -> tuple[np.ndarray, np.ndarray]:
    """The middles of equal steps, and the field in Hz."""
    if rf.t[0] != 0 and np.allclose(np.diff(rf.t), 2 * rf.t[0], rtol=1e-6, atol=0):
        return rf.t, rf.signal
    # Corner points, as of a block pulse, with straight lines between them.
    count = int(np.clip(round(rf.shape_dur / raster), 1, 100_000))
    middles = (np.arange(count) + 0.5) * rf.shape_dur / count
    return middles, np.interp(middles, rf.t, rf.signal)


def _gradient(block: _Block, times: np.ndarray) -> np.ndarray | None:
    """At these times of the block, along its one direction; None if it is constant, NaN if it turns."""
    rows = []
    for event in filter(None, (block.gx, block.gy, block.gz)):
        if event.type == "trap":
            corners = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
            values = event.amplitude * np.array([0, 1, 1, 0])
        else:
            corners = np.hstack([0, event.tt, event.shape_dur])
            values = np.hstack([event.first, event.waveform, event.last])
        rows.append(np.interp(times - event.delay, corners, values, 0, 0))
    if not rows or np.ptp(rows, axis=1).max() <= 1e-6 * np.abs(rows).max():
        return None
    _, sizes, directions = np.linalg.svd(np.array(rows), full_matrices=False)
    if sizes[1:].sum() > 1e-4 * sizes[0]:
        return np.full(len(times), np.nan)
    return directions[0] * np.sign(directions[0].sum() or 1.0)


def _describe(rf: _Rf) -> str:
    offsets = [
        f"{value:+g} {unit}" for value, unit in ((rf.freq_offset, "Hz"), (rf.freq_ppm, "ppm")) if value
    ]
    parts = [
        with_prefix(rf.shape_dur, "s"),
        f"peak {with_prefix(np.abs(rf.signal).max(), 'Hz', 4)}",
        *offsets,
    ]
    if rf.use != "undefined":
        parts.append(rf.use)
    return ", ".join(parts)


def _chosen(path: PathLike, blocks: list[_Block], number: int | None) -> tuple[_Block, str]:
    """The pulse's first block, and words on it. Pulses that differ only in their phase are one."""
    groups: dict[tuple[object, ...], list[_Block]] = {}
    for block in blocks:
        rf = block.rf
        groups.setdefault((rf.signal.tobytes(), rf.t.tobytes(), rf.freq_offset, rf.freq_ppm), []).append(
            block
        )
    pulses = list(groups.values())
    if not pulses:
        raise FileFormatError(f"{path} plays no RF pulse.")
    if number not in range(1, len(pulses) + 1) and (number is not None or len(pulses) > 1):
        listed = "".join(
            f"\n  {n}: {_describe(same[0].rf)}" for n, same in enumerate(pulses[:_MOST_LISTED], 1)
        )
        raise FileFormatError(f"{path} has {len(pulses)} different RF pulses. Pick one with --pulse:{listed}")
    same = pulses[(number or 1) - 1]
    phases = f", at the first of its {len(same)} phases" if len(same) > 1 else ""
    return same[0], f"pulse {number or 1} of {len(pulses)} ({_describe(same[0].rf)}){phases}"


def read(path: PathLike, text: str, hints: common.Hints) -> Shape:
    sequence, blocks = _blocks_with_rf(path, text)
    block, reading = _chosen(path, blocks, hints.pulse)
    rf = block.rf
    megahertz = 1e-6 * (hints.spectrometer or 0.0)
    if (rf.freq_ppm or rf.phase_ppm) and not megahertz:
        raise FileFormatError(
            f"{path} gives its pulse's offset or phase in ppm, which needs the nucleus's frequency. "
            "Give --spectrometer, as 123.2MHz."
        )
    middles, values = _steps(rf, sequence.rf_raster_time)
    shape = common.shape_from(
        path,
        np.abs(values),
        np.angle(values) + rf.phase_offset + rf.phase_ppm * megahertz,
        title=str(sequence.get_definition("Name")),
        duration=float(f"{2 * middles[0] * len(middles):.12g}"),
        peak=float(np.abs(values).max()),
        gradient=_gradient(block, rf.delay + middles),
        reading=reading,
    )
    offset = rf.freq_offset + rf.freq_ppm * megahertz
    return common.off_resonance(path, shape, offset) if offset else shape


def _on_raster(seconds: float, raster: float) -> float:
    return math.ceil(seconds / raster - 1e-6) * raster


def _writable_delay(least: float, raster: float) -> float:
    """A whole number of rasters; and of microseconds too if that can be, as readers assume."""
    delays = _on_raster(least, raster) + raster * np.arange(_MOST_SAMPLES // 100)
    return float(delays[np.argmax(np.abs(delays / RASTER - np.round(delays / RASTER)) < 5e-7)])


def write(shape: Shape, purpose: common.Purpose) -> str:
    """One block: the dead time, the pulse and the ringdown, with any gradients ramped around them."""
    import pypulseq

    duration = shape.duration or 0.0
    scanner = purpose.scanner
    dwell = duration / len(shape.values)
    # Samples are one raster apart, since Pulseq draws straight lines between any that are not.
    ratio = dwell / (scanner.raster or RASTER)
    repeats = round(ratio) if math.isclose(ratio, round(ratio)) else 1
    raster = float(f"{dwell / repeats:.9g}")
    # The design keeps its own limits on the gradients; `export` prints what it needs.
    limits = {"max_grad": math.inf, "max_slew": math.inf}
    system = pypulseq.Opts(
        rf_raster_time=raster, rf_dead_time=scanner.dead_time, rf_ringdown_time=scanner.ringdown, **limits
    )
    ends = [abs(value) for values in scanner.gradients.values() for value in values[[0, -1]]]
    ramp = _on_raster(max(ends, default=0.0) / _RAMP_SLEW, GRADIENT_RASTER)
    delay = _writable_delay(
        _on_raster(max(scanner.dead_time, ramp), GRADIENT_RASTER if ends else RASTER), raster
    )
    events = [
        pypulseq.make_arbitrary_rf(
            np.repeat(shape.values, repeats) * shape.peak,
            math.radians(purpose.angle),
            delay=max(delay, scanner.dead_time),  # which rounding may put just below
            no_signal_scaling=True,
            system=system,
            use={"rotation": "other"}.get(purpose.kind, purpose.kind),
        )
    ]
    for axis, values in scanner.gradients.items():
        times = GRADIENT_RASTER * np.arange(len(values))
        padded = np.pad(values, int(ramp > 0))
        times = np.hstack([-ramp, times, times[-1] + ramp]) if ramp else times
        events.append(
            pypulseq.make_extended_trapezoid(
                axis, amplitudes=padded * system.gamma, times=times - times[0], system=system
            )
        )
        events[-1].delay = round((delay - ramp) / GRADIENT_RASTER) * GRADIENT_RASTER
    sequence = pypulseq.Sequence(system)
    length = max(delay + duration + scanner.ringdown, pypulseq.calc_duration(*events))
    sequence.add_block(*events, pypulseq.make_delay(_on_raster(length, GRADIENT_RASTER)))
    sequence.set_definition("Name", shape.title.replace(" ", "_"))
    with tempfile.TemporaryDirectory() as folder:
        sequence.write(str(Path(folder, "pulse.seq")))
        return Path(folder, "pulse.seq").read_text()
