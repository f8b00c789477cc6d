"""The files of an export, with one for each RF channel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import csv_text
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.controls.channels import Channels
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.pulses.formats import format_named
from pyomo_ensemble.pulses.formats.text import Hints, Scanner, safe_title
from pyomo_ensemble.pulses.purpose import Intent, purpose_of
from pyomo_ensemble.pulses.sampling import step_means
from pyomo_ensemble.pulses.shape import Shape

_SET_BY_ANGLE = ("bruker", "varian", "siemens")  # whose consoles work out the power from the header


@dataclass
class Export:
    """What to set on the instrument (seconds and Hz, where known), and the file's simulated objective.

    `angle` is the flip angle in degrees to ask a console for, where the format's header has one.
    With several channels, `peaks` has the peak of each one's file, `peak` is the largest, and `angle`
    the first one's.
    """

    path: Path
    points: int
    duration: float | None
    peak: float | None
    designed: float | None
    written: float | None
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    peaks: dict[Path, float | None] = field(default_factory=dict)
    angle: float | None = None

    def __str__(self) -> str:
        return "\n".join([*self.lines, *(f"WARNING: {warning}" for warning in self.warnings)])


def _as_table(waveform: Waveform, names: Sequence[str], count: int, stretch: float) -> str:
    """These controls by name, in the model's units."""
    means = step_means(waveform.curve(names), count)
    width = waveform.duration * stretch / count
    rows = [[waveform.start + n * width, width, *row] for n, row in enumerate(means.tolist())]
    return csv_text([("time", "duration", *names), *rows])


def _settings(duration: float | None, peak: float | None, cycles: float) -> str:
    if duration is None or peak is None:
        return (
            f"Set duration (s) × peak RF (Hz) = {cycles:.6g}. With --duration or --rf-max both are printed."
        )
    return (
        f"Set the duration to {with_prefix(duration, 's', 9)} and the peak RF to "
        f"{with_prefix(peak, 'Hz')}, "
        f"at which a hard 90° pulse takes {with_prefix(0.25 / peak, 's', 5)}."
    )


def _path_and_title(path: Path, title: str | None, channel: str, channels: int) -> tuple[Path, str]:
    """Of one channel's file. Where there are several, both carry the channel's name."""
    if channels == 1:
        return path, path.stem if title is None else title
    own = path.with_name(f"{path.stem}_{channel}{path.suffix}")
    return own, own.stem if title is None else f"{title} {channel}"


@dataclass
class ChannelFiles:
    """Collects the files' texts, and the controls as those would play them."""

    waveform: Waveform
    format: str
    reference: float | None  # Hz for each unit of a control
    sign: float  # of y
    scanner: Scanner
    result: Export
    texts: dict[Path, str] = field(default_factory=dict)
    steps: dict[str, np.ndarray] = field(default_factory=dict)

    def add_table(self, path: Path, names: Sequence[str], stretch: float) -> None:
        count = self.result.points
        duration = self.waveform.duration * stretch
        self.texts[path] = _as_table(self.waveform, names, count, stretch)
        self.steps |= dict(zip(names, step_means(self.waveform.curve(names), count).T))
        self.result.lines += [
            f"Wrote {path}: csv, {count} points.",
            f"Times and controls are in the model's units; the duration is {duration:.9g}.",
        ]

    def add_shape(self, path: Path, names: tuple[str, str], title: str, intent: Intent) -> None:
        """One channel, whose steps are read back from the text so that its rounding counts."""
        result = self.result
        reference = self.reference
        module = format_named(self.format)
        values = step_means(self.waveform.curve(names), result.points) @ [1, self.sign * 1j]
        peak = float(np.abs(values).max())
        if peak == 0:
            self.steps |= dict.fromkeys(names, np.zeros(result.points))
            result.lines.append(
                f"The channel of {' and '.join(filter(None, names))} is silent, and has no file."
            )
            return
        hertz = reference and float(f"{peak * reference:.6g}")
        result.peaks[path] = hertz
        shape = Shape(
            values / peak,
            np.full(result.points, 1 / result.points),
            result.duration,
            hertz,
            safe_title(title),
        )
        cycles = (
            result.duration * hertz
            if result.duration and hertz
            else peak * self.waveform.duration / (2 * math.pi)
        )
        purpose = purpose_of(intent, shape, cycles, self.sign, self.scanner)
        self.texts[path] = module.write(shape, purpose)
        written = module.read(path, self.texts[path], Hints())
        played = written.values * (written.peak / reference if reference and written.peak else peak)
        pieces = np.column_stack([played.real, self.sign * played.imag])
        curve = Waveform.from_steps(pieces, written.widths).curve(("u", "v"))
        self.steps |= dict(zip(names, step_means(curve, result.points).T))
        result.lines += [
            f"Wrote {path}: {self.format}, {result.points} points.",
            _settings(result.duration, hertz, cycles),
        ]
        if self.format in _SET_BY_ANGLE:
            result.angle = result.angle or purpose.angle
            result.lines.append(
                f"The header is for a flip angle of {purpose.angle:g}°. Ask the console for that, and it "
                "sets that peak."
            )

    def add_channels(self, channels: Channels, title: str | None, intent: Intent, stretch: float) -> None:
        """A shape for each channel, and a table of any controls that are left."""
        path = self.result.path
        if self.reference is None and self.format in ("simpson", "pulseq"):
            raise ModelError(
                f"{self.format} files are in Hz, and the solution has no units. Give --duration or --rf-max."
            )
        if not channels:
            raise ModelError(
                f"The names of the controls ({', '.join(self.waveform.names)}) do not show which are "
                "RF. Pair them as in --channel H=hx,hy, or use the format csv."
            )
        for name, names in channels.items():
            own_path, own_title = _path_and_title(path, title, name, len(channels))
            self.add_shape(own_path, names, own_title, intent)
        if not self.result.peaks:
            raise ModelError(
                "The control is zero throughout, so there is no shape to write. Choose another --stage."
            )
        self.result.peak = self.reference and max(peak or 0.0 for peak in self.result.peaks.values())
        self._add_other_controls(stretch)

    def _add_other_controls(self, stretch: float) -> None:
        path = self.result.path
        others = [name for name in self.waveform.names if name not in self.steps]
        if others and self.format == "pulseq":
            raise ModelError(
                f"The control {others[0]} is in no RF channel. If it is a gradient, say what a value of "
                f"1 is, as in --gradient {others[0]}=14.1mT/m."
            )
        if others:
            self.add_table(path.with_name(f"{path.stem}_other_controls.csv"), others, stretch)
