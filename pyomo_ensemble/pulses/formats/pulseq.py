"""One RF pulse of a Pulseq sequence. It is written through pypulseq."""

from __future__ import annotations

import math
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.formats.sequences import Event, Sequence
from pyomo_ensemble.pulses.shape import Shape

RASTER = 1e-6  # seconds; Pulseq's usual one for RF
GRADIENT_RASTER = 10e-6  # seconds; Pulseq's usual one for gradients
_RAMP_SLEW = 100.0  # T/m/s, at which gradients rise before the pulse and fall after it
_MOST_LISTED = 40  # pulses in an error message, so that it fits a screen
_MOST_EQUAL_STEPS = 100_000  # past this, a run of equal samples is one step
_MOST_DELAYS = 20_000  # that are tried, to find one of whole microseconds
_MICROSECOND = 1e-6
_OVERSAMPLED = -1  # in place of a time shape: two samples in each raster


def recognises(path: PathLike, text: str) -> bool:
    return bool(re.search(r"^[ \t]*\[(VERSION|BLOCKS)\]|^# Pulseq", text, re.I | re.M))


@dataclass
class _Steps:
    """Edges in seconds from the pulse's start, and the field in Hz."""

    edges: np.ndarray
    field: np.ndarray


def _require_no_shim(sequence: Sequence, rf: Event) -> None:
    """Pulseq has them as an extension, and a fork of it as two more columns."""
    lines = [rf.line] if rf["shim_magnitudes"] or rf["shim_phases"] else []
    for line, cells in sequence.sections.get("[EXTENSIONS]", ()):
        if cells[0].lower() == "extension" and "SHIM" in " ".join(cells).upper():
            lines.append(line)
    if lines:
        raise sequence.fault(
            lines[0],
            "the sequence shims its RF for several coils, which is not applied. Save the pulse without the "
            "shim.",
        )


def _field(sequence: Sequence, rf: Event, samples: np.ndarray | None) -> np.ndarray:
    magnitudes, phases = (sequence.shape(rf, column, samples is None) for column in ("magnitudes", "phases"))
    if magnitudes.size != phases.size:
        raise sequence.fault(rf.line, "this pulse's two shapes differ in length. The file is damaged.")
    return rf["amplitude"] * magnitudes.at(samples) * np.exp(2j * np.pi * phases.at(samples))


def _steps_on_the_raster(sequence: Sequence, rf: Event, raster: float, merges: bool) -> _Steps:
    shapes = [sequence.shape(rf, column, is_unpacked=False) for column in ("magnitudes", "phases")]
    count = shapes[0].size
    if merges or count > _MOST_EQUAL_STEPS:
        starts = np.unique(np.concatenate([[0], *(shape.changes() for shape in shapes)])).astype(int)
    else:
        starts = np.arange(count)
    return _Steps(raster * np.append(starts, count), _field(sequence, rf, starts))


def _steps(sequence: Sequence, rf: Event, merges: bool) -> _Steps:
    """If it `merges`, equal samples on the raster are one step."""
    raster = sequence.raster("RadiofrequencyRasterTime", RASTER)
    if not rf["times"]:
        return _steps_on_the_raster(sequence, rf, raster, merges)
    times = raster * sequence.shape(rf, "times").at()
    field = _field(sequence, rf, None)
    if len(times) != len(field) or (np.diff(times) < 0).any() or not times[-1] > 0:
        raise sequence.fault(
            rf.line,
            "this pulse's times do not run forward with its samples, as when it holds several coils. Save "
            "one coil's pulse.",
        )
    if times[0] != 0 and np.allclose(np.diff(times), 2 * times[0], rtol=1e-6, atol=0):
        return _Steps(2 * times[0] * np.arange(len(times) + 1), field)
    # Corner points, as of a block pulse, with straight lines between them.
    rasters = math.ceil(times[-1] / raster - 1e-6)
    is_one_step = not np.diff(field).any() and (merges or rasters > _MOST_EQUAL_STEPS)
    count = 1 if is_one_step else min(rasters, max(_MOST_EQUAL_STEPS, len(times)))
    edges = np.linspace(0, rasters * raster, count + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    return _Steps(edges, np.interp(middles, times, field) * (middles > times[0] - raster))


def _corners(sequence: Sequence, gradient: Event) -> tuple[np.ndarray, np.ndarray]:
    """In seconds from the block's start, with the gradient there."""
    delay = _MICROSECOND * gradient["delay"]
    if "rise" in gradient.values:
        times = _MICROSECOND * np.cumsum([0, gradient["rise"], gradient["flat"], gradient["fall"]])
        return delay + times, gradient["amplitude"] * np.array([0, 1, 1, 0])
    raster = sequence.raster("GradientRasterTime", GRADIENT_RASTER)
    values = gradient["amplitude"] * sequence.shape(gradient, "shape").at()
    if gradient["times"] > 0:
        times = sequence.shape(gradient, "times").at()
        if len(times) != len(values):
            raise sequence.fault(gradient.line, "this gradient's two shapes differ in length. It is damaged.")
        return delay + raster * times, values
    spacing = 0.5 if gradient["times"] == _OVERSAMPLED else 1.0
    times = 0.5 + spacing * np.arange(len(values))
    ends = gradient.values.get("first", values[0]), gradient.values.get("last", values[-1])
    return delay + raster * np.hstack([0, times, times[-1] + 0.5]), np.hstack([ends[0], values, ends[1]])


def _gradients_of(sequence: Sequence, block: Event) -> list[tuple[np.ndarray, np.ndarray]]:
    known = sequence.events("[GRADIENTS]") | sequence.events("[TRAP]")
    played = [block[axis] for axis in ("gx", "gy", "gz") if block[axis]]
    if any(number not in known for number in played):
        raise sequence.fault(block.line, "this block plays a gradient that is missing. The file is damaged.")
    return [_corners(sequence, known[number]) for number in played]


def _gradient(corners: list[tuple[np.ndarray, np.ndarray]], times: np.ndarray) -> np.ndarray | None:
    """At these times of the block, along its one direction; None if it is constant, NaN if it turns."""
    rows = [np.interp(times, *own, 0, 0) for own in corners]
    if not rows or np.ptp(rows, axis=1).max() <= 1e-6 * np.abs(rows).max():
        return None
    _, sizes, directions = np.linalg.svd(np.array(rows), full_matrices=False)
    if sizes[1:].sum() > 1e-4 * sizes[0]:
        return np.full(len(times), np.nan)
    return directions[0] * np.sign(directions[0].sum() or 1.0)


def _cut_at(steps: _Steps, times: np.ndarray) -> _Steps:
    """With further edges, so that no long step hides a change of the gradient."""
    edges = np.union1d(steps.edges, times[(times > 0) & (times < steps.edges[-1])])
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-6 * np.diff(steps.edges).min()]
    return _Steps(edges, steps.field[np.searchsorted(steps.edges, (edges[1:] + edges[:-1]) / 2) - 1])


def _describe(sequence: Sequence, rf: Event) -> str:
    steps = _steps(sequence, rf, merges=True)
    offsets = ((rf["frequency"], "Hz"), (rf["frequency_ppm"], "ppm"))
    parts = [
        with_prefix(steps.edges[-1], "s"),
        f"peak {with_prefix(np.abs(steps.field).max(), 'Hz', 4)}",
        *(f"{value:+g} {unit}" for value, unit in offsets if value),
        rf.use,
    ]
    return ", ".join(filter(None, parts))


def _pulses(sequence: Sequence) -> list[list[tuple[Event, Event]]]:
    """Each one's RF events with their first blocks. Events that differ only in their phase are one pulse."""
    events = sequence.events("[RF]")
    groups: dict[tuple[object, ...], list[tuple[Event, Event]]] = {}
    for block in sequence.first_blocks():
        if (rf := events.get(block["rf"])) is None:
            raise sequence.fault(block.line, "this block plays RF that is missing. The file is damaged.")
        columns = ["magnitudes", "phases", *["times"] * bool(rf["times"])]
        shapes = (id(sequence.shape(rf, column, is_unpacked=False)) for column in columns)
        key = (
            *shapes,
            *(rf[column] for column in ("amplitude", "frequency", "frequency_ppm", "shim_magnitudes")),
        )
        groups.setdefault(key, []).append((rf, block))
    return list(groups.values())


def _chosen(sequence: Sequence, number: int | None) -> tuple[Event, Event, str]:
    """The pulse's RF event, its first block, and words on it."""
    pulses = _pulses(sequence)
    if not pulses:
        raise FileFormatError(
            f"{sequence.path} plays no RF pulse in its {sequence.last_line} lines. If it should, it is cut "
            "off."
        )
    if number not in range(1, len(pulses) + 1) and (number is not None or len(pulses) > 1):
        listed = "".join(
            f"\n  {n}: {_describe(sequence, same[0][0])}" for n, same in enumerate(pulses[:_MOST_LISTED], 1)
        )
        count = "one RF pulse" if len(pulses) == 1 else f"{len(pulses)} different RF pulses"
        raise FileFormatError(f"{sequence.path} has {count}. Pick one with --pulse:{listed}")
    same = pulses[(number or 1) - 1]
    rf, block = same[0]
    phases = f", at the first of its {len(same)} phases" if len(same) > 1 else ""
    return rf, block, f"pulse {number or 1} of {len(pulses)} ({_describe(sequence, rf)}){phases}"


def read(path: PathLike, text: str, hints: common.Hints) -> Shape:
    sequence = Sequence.parse(path, text)
    rf, block, reading = _chosen(sequence, hints.pulse)
    _require_no_shim(sequence, rf)
    megahertz = 1e-6 * (hints.spectrometer or 0.0)
    if (rf["frequency_ppm"] or rf["phase_ppm"]) and not megahertz:
        raise FileFormatError(
            f"{path} gives its pulse's offset or phase in ppm, which needs the nucleus's frequency. "
            "Give --spectrometer, as 123.2MHz."
        )
    offset = rf["frequency"] + rf["frequency_ppm"] * megahertz
    delay = _MICROSECOND * rf["delay"]
    corners = _gradients_of(sequence, block)
    steps = _steps(sequence, rf, merges=hints.takes_a_frame and not corners)
    if corners and steps.edges[-1] > _MOST_EQUAL_STEPS * sequence.raster("RadiofrequencyRasterTime", RASTER):
        steps = _cut_at(steps, np.concatenate([times for times, _ in corners]) - delay)
    shape = common.shape_from(
        path,
        np.abs(steps.field),
        np.angle(steps.field) + rf["phase"] + rf["phase_ppm"] * megahertz,
        np.diff(steps.edges),
        title=sequence.name,
        duration=float(f"{steps.edges[-1]:.12g}"),
        peak=float(np.abs(steps.field).max()),
        gradient=_gradient(corners, delay + (steps.edges[1:] + steps.edges[:-1]) / 2),
        reading=reading,
    )
    if offset and hints.takes_a_frame and shape.gradient is None:
        return common.in_its_frame(path, shape, offset)
    return common.off_resonance(path, shape, offset) if offset else shape


def _on_raster(seconds: float, raster: float) -> float:
    return math.ceil(seconds / raster - 1e-6) * raster


def _writable_delay(least: float, raster: float) -> float:
    """A whole number of rasters; and of microseconds too if that can be, as readers assume."""
    delays = _on_raster(least, raster) + raster * np.arange(_MOST_DELAYS)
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
            center=round(purpose.centre * duration / raster) * raster,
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
