"""A pulse as a spectroscopist states it, and the model file that means the same."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.common.types import Given
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.parameters.distributions.table import Table
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.systems.spins import direction

TARGETS = ("inversion", "excitation", "transfer", "rotation", "refocusing")
_CHIRP = """

def chirp(t):
    return offsets.low * t + (offsets.high - offsets.low) * t**2 / (2 * duration)

"""


def _written(value: float, unit: str) -> str:
    return '"' + with_prefix(value, unit, 12).replace("µ", "u") + '"'


def _along(vector: Sequence[float]) -> str:
    terms = [f"{v:.15g} * x.{name}" for name, v in zip(("Mx", "My", "Mz"), vector) if v]
    return " + ".join(f" {term}".replace(" 1 * ", " ").replace(" -1 * ", " -").strip() for term in terms)


@dataclass(kw_only=True)
class Specification:
    """Quantities are strings with units, or Pint quantities.

    `bandwidth` is the full width about `centre`, and `rf_spread="5%"` means ±5 %. A transfer takes `start`
    to `end`, and a rotation turns by `angle` about `axis`. Spins in `stop_bands`, each (low, high), keep
    their Mz. `rf_table` is a CSV file of RF scales, with weights if it has them.
    """

    target: str
    bandwidth: Given
    rf_max: Given
    duration: Given
    rf_spread: Given = None
    centre: Given = None
    spectrometer: Given = None
    start: Given = None
    end: Given = None
    axis: Given = None
    angle: Given = None
    stop_bands: Sequence[tuple[Any, Any]] = ()
    rf_table: PathLike | None = None
    t1: Given = None
    t2: Given = None
    worst_case: bool = False
    constant_amplitude: bool = False
    smooth_ends: bool = False

    def __post_init__(self) -> None:
        if self.target not in TARGETS:
            raise ModelError(unknown_name("A pulse", "target", self.target, TARGETS))
        takes = {"transfer": ("start", "end"), "rotation": ("axis", "angle"), "refocusing": ("axis",)}.get(
            self.target, ()
        )
        flags = {"start": "--from", "end": "--to", "axis": "--axis", "angle": "--angle"}
        for name, flag in flags.items():
            if getattr(self, name) is not None and name not in takes:
                fitting = "transfer" if name in ("start", "end") else "rotation"
                raise ModelError(
                    f"{flag} does not apply to the target {self.target}. Use --target {fitting}."
                )
            if getattr(self, name) is None and name in takes and name in ("end", "angle"):
                raise ModelError(f"The target {self.target} needs {flag}, as in --to y or --angle 90deg.")
        if self.is_rotation and (self.t1 or self.t2):
            raise ModelError(
                "With relaxation a pulse is no rotation. Leave out --t1 and --t2, or design a transfer."
            )
        if self.constant_amplitude and self.smooth_ends:
            raise ModelError(
                "A pulse of constant amplitude cannot have smooth ends. Leave out one of the two."
            )
        self.source()

    @property
    def is_rotation(self) -> bool:
        return self.target in ("rotation", "refocusing")

    @property
    def units(self) -> lab.Units:
        return lab.Units(self.rf_max, self.spectrometer)

    def _offset(self, given: Given, flag: str) -> float:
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

    def _scales(self) -> str:
        if self.rf_table is not None:
            if self.rf_spread is not None:
                raise ModelError("Give --rf-spread or --rf-table, not both.")
            table = Table(self.rf_table)
            if len(table.names) != 1 or not 0.2 < table.rows.weights @ table.rows.points[:, 0] < 5:
                raise ModelError(
                    f"{self.rf_table} must have one column of RF scales around 1, "
                    "and may have one named weight. For a map of offsets too, use --write-model and pe.Table."
                )
            return f"pe.Table({str(Path(self.rf_table).resolve())!r}, columns={dict(eps=table.headings[0])})"
        spread = 0.0 if self.rf_spread is None else lab.fraction(self.rf_spread, "--rf-spread")
        if not 0 <= spread < 1:
            raise ModelError(
                f"--rf-spread is {self.rf_spread}. Give one from 0% to below 100%; 5% means ±5%."
            )
        return f"eps=pe.Uniform({1 - spread:.12g}, {1 + spread:.12g})" if spread else "eps=1"

    def _goal(self) -> tuple[str, str, str, str]:
        """The system, its start, and the rules for the working band and for the stop bands."""
        if self.is_rotation:
            axis = direction("--axis", self.axis or "x").round(15).tolist()
            degrees = 180 if self.angle is None else math.degrees(lab.radians(self.angle, "--angle"))
            quality = f'spin.fidelity({axis}, lab.angle("{degrees:.12g} deg"))'
            return (
                "pe.systems.rotation()",
                "spin.identity",
                quality,
                "lambda x, s: 2 * (x.q0**2 + x.qz**2) - 1",
            )
        times = {"T1": self.t1, "T2": self.t2}
        relaxation = [
            f"{name}=lab.time({_written(lab.positive(lab.seconds, time, f'--{name.lower()}'), 's')})"
            for name, time in times.items()
            if time is not None
        ]
        start = direction("--from", "z" if self.start is None else self.start).tolist()
        end = direction("--to", {"inversion": "-z", "excitation": "x"}.get(self.target, self.end)).tolist()
        kept = _along(start) if abs(start[2]) == 1 else f"1 - (x.Mz - {start[2]:.15g}) ** 2"
        initial = (
            "{" + ", ".join(f'"{name}": {value:.15g}' for name, value in zip(("Mx", "My", "Mz"), start)) + "}"
        )
        return (
            f"pe.systems.bloch({', '.join(relaxation)})",
            initial,
            f"lambda x, s: {_along(end)}",
            f"lambda x, s: {kept}",
        )

    def source(self, playing: bool = False) -> str:
        """The equivalent model file. With `playing`, its stage plays the waveform named `shape`."""
        peak, seconds = (
            lab.positive(lab.hertz, self.rf_max, "--rf-max"),
            lab.positive(lab.seconds, self.duration, "--duration"),
        )
        bands, scales, (system, initial, quality, kept) = self._bands(), self._scales(), self._goal()
        offsets = [
            f"pe.Uniform(lab.frequency({_written(a, 'Hz')}), lab.frequency({_written(b, 'Hz')}))"
            for a, b in bands
        ]
        names = ["working", *(f"stop_{n}" for n in range(1, len(bands)))]
        omega = (
            "pe.Bands(\n" + "".join(f"    {n}={o},\n" for n, o in zip(names, offsets)) + ")"
            if self.stop_bands
            else offsets[0]
        )
        spectrometer = (
            ""
            if self.spectrometer is None
            else f", spectrometer={_written(lab.hertz(self.spectrometer), 'Hz')}"
        )
        sweeps = self.target == "inversion" and not playing and not self.stop_bands
        stage = ["control=shape"] if playing else ["duration=duration", "amplitude=1"]
        stage += [f"initial={initial}"]
        stage += ["control=pe.Phase()"] * (self.constant_amplitude and not playing)
        stage += ["zero_ends=True", "slew=20 / duration"] * (self.smooth_ends and not playing)
        stage += ['guess={"u": lambda t: math.sin(chirp(t)), "v": lambda t: math.cos(chirp(t))}'] * sweeps
        measure = ", pe.Min()" * (self.worst_case and not playing)
        goals = {"quality": f"{quality}{measure}" + ', band="working"' * bool(self.stop_bands)}
        goals |= {name: f'{kept}{measure}, band="{name}"' for name in names[1:]}
        total = (
            "m.quality"
            if len(goals) == 1
            else f"({' + '.join(f'm.{name}' for name in goals)}) / {len(goals)}"
        )
        ensemble = f"{scales}, omega=offsets" if self.rf_table else f"omega=offsets, {scales}"
        return "\n".join(
            [
                f'"""A pulse for {self.target}. Solve it with:\n',
                'pyomo solve --solver=ensemble --solver-options=starts=8 FILE\n"""\n',
                *["import math\n"] * sweeps,
                "import pyomo.environ as pyo\n\nimport pyomo_ensemble as pe\n",
                "model = m = pyo.ConcreteModel()",
                f"m.units = lab = pe.pulses.Units({_written(peak, 'Hz')}{spectrometer})  # the peak RF is 1",
                f"duration = lab.time({_written(seconds, 's')})",
                f"offsets = {omega}",
                f"spin = {system}",
                *[_CHIRP] * sweeps,
                f"m.spins = pe.Ensemble({ensemble})",
                "m.pulse = pe.Stage(\n    spin,\n    m.spins,\n"
                + "".join(f"    {line},\n" for line in stage)
                + ")",
                *(
                    f"m.{name} = pyo.Expression(expr=m.pulse.terminal({rule}))"
                    for name, rule in goals.items()
                ),
                f"m.goal = pyo.Objective(expr={total}, sense=pyo.maximize)\n",
            ]
        )

    def model(self, playing: Waveform | None = None) -> Any:
        """The Pyomo model, for `pe.solve`; or, with a waveform in `units`, one that only plays it."""
        # Running the text keeps the file and the model the same. It holds only numbers that were parsed here.
        names = {"shape": playing}
        exec(self.source(playing is not None), names)
        return names["model"]
