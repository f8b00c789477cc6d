"""A pulse as a spectroscopist states it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyomo_ensemble.common.errors import ModelError, PastALimit, unknown_name
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.parameters.distributions.saved_arrays import saved_arrays
from pyomo_ensemble.parameters.distributions.table import LARGEST_FILE, Table
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.model_file import Pulse, model_file
from pyomo_ensemble.systems.spins import Direction, direction

TARGETS = ("inversion", "excitation", "transfer", "rotation", "refocusing", "saturation")
PHASES = ("fixed", "linear", "free")
_ARGUMENTS_OF = {"transfer": ("start", "end"), "rotation": ("axis", "angle"), "refocusing": ("axis",)}


def _is_a_bare_map(path: PathLike) -> bool:
    """A NumPy array without names."""
    found = saved_arrays(path, LARGEST_FILE)
    if not isinstance(found, np.ndarray) or found.dtype.names:
        return False
    if found.ndim == 2 and 2 in found.shape:
        raise ModelError(
            f"--rf-table {path} has the shape {found.shape}, so it may be a map, or scales with their "
            "weights. Name its arrays, as in np.savez(path, eps=scales, weight=weights)."
        )
    return True


@contextlib.contextmanager
def blaming_the_size() -> Iterator[None]:
    """A specification has no segments or members, so the remedy is put in its own terms."""
    try:
        yield
    except PastALimit as error:
        raise type(error)(
            f"{error} For a pulse, that means a smaller --bandwidth or --rf-spread, or a shorter --duration."
        ) from None


@dataclass(kw_only=True)
class Specification:
    """A pulse to design or to score. Quantities are strings with units, or Pint quantities.

    target: "inversion", "excitation", "saturation", "transfer", "rotation" or "refocusing".
    bandwidth, centre: the band's full width, and its middle. In ppm, they need the `spectrometer` frequency.
    rf_max, rf_rms: limits on the RF's peak and its power. In tesla, they need the `nucleus`, such as "1H".
    duration: of the pulse.
    rf_spread: "5%" means ±5 %. Or give `rf_table`, a file of RF scales, with weights if it has them.
    flip, phase: an excitation's angle, and its phase: "fixed" along x, "linear" in the offset, or "free".
    start, end: of a transfer, such as "z" or "1,0,1".
    axis, angle: of a rotation.
    stop_bands: pairs of offsets, between which spins keep their Mz.
    stop_outside: a full width, beyond which all spins keep their Mz.
    t1, t2: relaxation times.
    worst_case: raises the worst spin, and not the mean.
    constant_amplitude: designs only the phase.
    smooth_ends: ramps up from zero and down to it.

    >>> wanted = Specification(target="inversion", bandwidth="2kHz", rf_max="10kHz", duration="100us")
    >>> pe.solve(wanted.model(), options={"quiet": True}).check["quality"].simulated > 0.99
    True
    """

    target: str
    bandwidth: lab.Quantity
    rf_max: lab.Quantity
    duration: lab.Quantity
    rf_spread: lab.Quantity | None = None
    centre: lab.Quantity | None = None
    spectrometer: lab.Quantity | None = None
    start: Direction | None = None
    end: Direction | None = None
    axis: Direction | None = None
    angle: lab.Quantity | None = None
    stop_bands: Sequence[tuple[lab.Quantity, lab.Quantity]] = ()
    rf_table: PathLike | None = None
    t1: lab.Quantity | None = None
    t2: lab.Quantity | None = None
    worst_case: bool = False
    constant_amplitude: bool = False
    smooth_ends: bool = False
    stop_outside: lab.Quantity | None = None
    rf_rms: lab.Quantity | None = None
    flip: lab.Quantity | None = None
    phase: str | None = None
    nucleus: str | None = None

    def __post_init__(self) -> None:
        """Refuses arguments that do not go together, and any quantity that cannot be read."""
        if self.target not in TARGETS:
            raise ModelError(unknown_name("A pulse", "target", self.target, TARGETS))
        self._require_arguments_of_target()
        self.rf_max = lab.as_frequency(self.rf_max, "--rf-max", self.nucleus)
        self.rf_rms = lab.as_frequency(self.rf_rms, "--rf-rms", self.nucleus)
        if self.phase not in (None, *PHASES):
            raise ModelError(unknown_name("A pulse", "phase", self.phase, PHASES))
        if self.target != "excitation" and (self.flip is not None or self.phase not in (None, "fixed")):
            raise ModelError("--flip and --phase are for --target excitation. A rotation takes --angle.")
        if self.is_rotation and (self.t1 or self.t2):
            raise ModelError(
                "With relaxation a pulse is no rotation. Leave out --t1 and --t2, or design a transfer."
            )
        if self.constant_amplitude and self.smooth_ends:
            raise ModelError(
                "A pulse of constant amplitude cannot have smooth ends. Leave out one of the two."
            )
        self.source()

    def _require_arguments_of_target(self) -> None:
        takes = _ARGUMENTS_OF.get(self.target, ())
        flags = {"start": "--from", "end": "--to", "axis": "--axis", "angle": "--angle"}
        for name, flag in flags.items():
            if getattr(self, name) is not None and name not in takes:
                fitting = "transfer" if name in ("start", "end") else "rotation"
                raise ModelError(
                    f"{flag} does not apply to the target {self.target}. Use --target {fitting}."
                )
            if getattr(self, name) is None and name in takes and name in ("end", "angle"):
                raise ModelError(f"The target {self.target} needs {flag}, as in --to y or --angle 90deg.")

    @property
    def is_rotation(self) -> bool:
        return self.target in ("rotation", "refocusing")

    @property
    def units(self) -> lab.Units:
        return lab.Units(self.rf_max, self.spectrometer, nucleus=self.nucleus)

    def _offset(self, given: lab.Quantity, flag: str) -> float:
        return lab.hertz(given, flag, self.spectrometer)

    def _bands(self) -> list[tuple[float, float]]:
        """In Hz, the working band first."""
        width = self._offset(self.bandwidth, "--bandwidth")
        centre = 0.0 if self.centre is None else self._offset(self.centre, "--centre")
        if width < 0:
            raise ModelError(f"--bandwidth is {self.bandwidth}. Give the full width, which is not negative.")
        bands = [(centre - width / 2, centre + width / 2)]
        for pair in self.stop_bands:
            low, high = (self._offset(side, "--stop-band") for side in pair)
            if low > high or any(low <= other_high and other_low <= high for other_low, other_high in bands):
                raise ModelError(
                    f"The stop band {pair[0]} to {pair[1]} is reversed, or meets another band. Leave a gap."
                )
            bands.append((low, high))
        return bands

    def _outside(self, bands: list[tuple[float, float]]) -> tuple[float, float] | None:
        """In Hz, the edges beyond which every spin keeps its Mz."""
        if self.stop_outside is None:
            return None
        centre = sum(bands[0]) / 2
        half = self._offset(self.stop_outside, "--stop-outside") / 2
        if not all(centre - half < low and high < centre + half for low, high in bands):
            raise ModelError(
                f"--stop-outside is {self.stop_outside}. Give a full width that is wider than "
                "--bandwidth, and than any --stop-band reaches."
            )
        return centre - half, centre + half

    def _scales(self) -> str:
        if self.rf_table is not None:
            if self.rf_spread is not None:
                raise ModelError("Give --rf-spread or --rf-table, not both.")
            names = ["eps"] if _is_a_bare_map(self.rf_table) else None
            table = Table(self.rf_table, names)
            if len(table.names) != 1 or not 0.2 < table.rows.weights @ table.rows.points[:, 0] < 5:
                raise ModelError(
                    f"{self.rf_table} must have one column of RF scales around 1, "
                    "and may have one named weight. For a map of offsets too, use --write-model and pe.Table."
                )
            columns = names or {"eps": table.headings[0]}
            return f"pe.Table({str(Path(self.rf_table).resolve())!r}, columns={columns})"
        spread = 0.0 if self.rf_spread is None else lab.fraction(self.rf_spread, "--rf-spread")
        if not 0 <= spread < 1:
            raise ModelError(
                f"--rf-spread is {self.rf_spread}. Give one from 0% to below 100%; 5% means ±5%."
            )
        return f"eps=pe.Uniform({1 - spread:.12g}, {1 + spread:.12g})" if spread else "eps=1"

    def _rotation(self) -> tuple[list[float], float] | None:
        if not self.is_rotation:
            return None
        degrees = 180 if self.angle is None else math.degrees(lab.radians(self.angle, "--angle"))
        return direction("--axis", self.axis or "x").round(15).tolist(), degrees

    def _end(self) -> list[float]:
        if self.flip is not None:
            if not 0 < (flip := lab.radians(self.flip, "--flip")) <= math.pi + 1e-12:
                raise ModelError(f"--flip is {self.flip}. Give an angle above 0deg and up to 180deg.")
            return [round(math.sin(flip), 15), 0.0, round(math.cos(flip), 15)]
        if self.target == "inversion":
            return direction("--to", "-z").tolist()
        return direction("--to", "x" if self.end is None else self.end).tolist()

    @property
    def _turn(self) -> float:
        """The radians that the target lies from doing nothing."""
        pulse = self._in_numbers()
        if pulse.rotation is not None:
            return abs(math.radians(pulse.rotation[1]))
        if self.target == "saturation":
            return math.pi / 2
        return math.acos(max(min(sum(a * b for a, b in zip(pulse.start, pulse.end)), 1), -1))

    def _in_numbers(self) -> Pulse:
        bands = self._bands()
        times = {"T1": self.t1, "T2": self.t2}
        return Pulse(
            target=self.target,
            peak=lab.positive(lab.hertz, self.rf_max, "--rf-max"),
            seconds=lab.positive(lab.seconds, self.duration, "--duration"),
            rms=None if self.rf_rms is None else lab.positive(lab.hertz, self.rf_rms, "--rf-rms"),
            spectrometer=None if self.spectrometer is None else lab.hertz(self.spectrometer),
            bands=bands,
            outside=self._outside(bands),
            scales=self._scales(),
            rotation=self._rotation(),
            start=direction("--from", "z" if self.start is None else self.start).tolist(),
            end=self._end(),
            phase=self.phase or "fixed",
            relaxation={
                name: lab.positive(lab.seconds, time, f"--{name.lower()}")
                for name, time in times.items()
                if time is not None
            },
            worst_case=self.worst_case,
            constant_amplitude=self.constant_amplitude,
            smooth_ends=self.smooth_ends,
        )

    def source(self, playing: bool = False) -> str:
        """The equivalent model file. With `playing`, its stage plays the waveform named `shape`."""
        return model_file(self._in_numbers(), playing)

    def model(self, playing: Waveform | None = None) -> Model:
        """The Pyomo model, for `pe.solve`. With `playing`, a waveform in its `units`, it only plays that."""
        return self._model(playing, 0.0)

    def _model(self, playing: Waveform | None, frame: float) -> Model:
        """The waveform is as seen in a frame that turns at `frame` Hz."""
        # Running the text keeps the file and the model the same. It holds only numbers that were parsed here.
        names = {"shape": playing}
        source = model_file(replace(self._in_numbers(), frame=frame), playing is not None)
        with blaming_the_size():
            exec(source, names)
        return names["model"]
