"""Writes the Pyomo model of a pulse, as a user would."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_ensemble.common.defaults import HOPS, STARTS, TOLERANCE
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.pulses.far_offsets import OUTSIDE
from pyomo_ensemble.pulses.sampling import round_count

# Wide bands are best served by sudden turns of the phase, which a coarse or smooth control cannot find.
_STEPS_PER_CYCLE = 20
_STEPS = (50, 1000)
# A selective pulse is a smooth one with just the freedom to reach a little past its edges.
_PIECES_PER_CYCLE = 6
_LEAST_PIECES = 16
_REACH = 0.75
_EDGE_RIPPLES = 0.25  # the width of the strip at a stop band's edge that weighs as much as all the rest
_NO_HOLES = """\
# A good mean can hide a bad edge, so no spin may lose much more than ten times as much.
m.least = pyo.Expression(expr=m.pulse.terminal({rule}))
m.no_holes = pyo.Constraint(expr=m.least >= 1 - 3e-4 - 10 * (1 - m.quality))"""
_CHIRP = """

def chirp(t):
    return offsets.low * t + (offsets.high - offsets.low) * t**2 / (2 * duration)

"""


@dataclass
class Pulse:
    """A specification in Hz and seconds."""

    target: str
    peak: float
    seconds: float
    rms: float | None
    spectrometer: float | None
    bands: list[tuple[float, float]]  # the working band, then the stop bands
    outside: tuple[float, float] | None
    scales: str  # the ensemble's argument
    rotation: tuple[list[float], float] | None  # the axis, and the degrees
    start: list[float]
    end: list[float]
    phase: str
    relaxation: dict[str, float]
    worst_case: bool
    constant_amplitude: bool
    smooth_ends: bool

    @property
    def pieces(self) -> int:
        """Of a selective pulse."""
        return max(
            math.ceil(_PIECES_PER_CYCLE * self.seconds * max(map(abs, self.outside or (0,)))), _LEAST_PIECES
        )

    @property
    def steps(self) -> int:
        """As many as are needed, each of a round length where that can be."""
        fastest = max(self.peak, *(abs(side) for band in self.bands for side in band))
        return round_count(
            self.seconds,
            min(max(math.ceil(_STEPS_PER_CYCLE * fastest * self.seconds), _STEPS[0]), _STEPS[1]),
            _STEPS[1],
        )


def _written(value: float, unit: str) -> str:
    return '"' + with_prefix(value, unit, 12).replace("µ", "u") + '"'


def _along(vector: Sequence[float], parts: Sequence[str] = ("x.Mx", "x.My", "x.Mz")) -> str:
    terms = [f"{v:.15g} * {part}" for part, v in zip(parts, vector) if v]
    return " + ".join(f" {term}".replace(" 1 * ", " ").replace(" -1 * ", " -").strip() for term in terms)


def _rules(pulse: Pulse) -> tuple[str, str, str, str]:
    """The system, its start, and the rules for the working band and for the stop bands."""
    if pulse.rotation is not None:
        axis, degrees = pulse.rotation
        quality = f'spin.fidelity({axis}, lab.angle("{degrees:.12g} deg"))'
        return "pe.systems.rotation()", "spin.identity", quality, "lambda x, s: 2 * (x.q0**2 + x.qz**2) - 1"
    transverse = {
        "fixed": "x.Mx",
        "linear": "(x.Mx * pyo.cos(m.delay * s.omega) + x.My * pyo.sin(m.delay * s.omega))",
        "free": "pyo.sqrt(x.Mx**2 + x.My**2 + 1e-12)",
    }[pulse.phase]
    quality = (
        "1 - x.Mz**2" if pulse.target == "saturation" else _along(pulse.end, (transverse, "x.My", "x.Mz"))
    )
    relaxation = ", ".join(
        f"{name}=lab.time({_written(time, 's')})" for name, time in pulse.relaxation.items()
    )
    start = pulse.start
    kept = _along(start) if abs(start[2]) == 1 else f"1 - (x.Mz - {start[2]:.15g}) ** 2"
    initial = ", ".join(f'"{name}": {value:.15g}' for name, value in zip(("Mx", "My", "Mz"), start))
    return (
        f"pe.systems.bloch({relaxation})",
        "{" + initial + "}",
        f"lambda x, s: {quality}",
        f"lambda x, s: {kept}",
    )


def _named_bands(pulse: Pulse) -> dict[str, tuple[float, float]]:
    bands = {"working": pulse.bands[0]} | {f"stop_{n}": band for n, band in enumerate(pulse.bands[1:], 1)}
    if pulse.outside is not None:
        (low, high) = pulse.outside
        strip = _EDGE_RIPPLES / pulse.seconds
        reach = _REACH * pulse.pieces / pulse.seconds
        bands |= {OUTSIDE[0]: (low - strip, low), OUTSIDE[1]: (high, high + strip)}
        bands |= {"far_below": (-reach, low - 1.001 * strip), "far_above": (high + 1.001 * strip, reach)}
    return bands


def _design_arguments(pulse: Pulse) -> list[str]:
    power = (
        None
        if pulse.rms is None or pulse.rms >= pulse.peak
        else f"lab.frequency({_written(pulse.rms, 'Hz')})"
    )
    arguments = ["duration=duration", f"amplitude={power if power and pulse.constant_amplitude else 1}"]
    arguments += [f"energy={power} ** 2 * duration"] * bool(power and not pulse.constant_amplitude)
    if pulse.constant_amplitude:
        return [*arguments, f"control=pe.Phase(segments={pulse.steps})"]
    if pulse.outside is not None:
        arguments += [f"control=pe.Spline(3, {pulse.pieces})", "zero_ends=True"]
    elif pulse.smooth_ends:
        arguments += ["zero_ends=True"]
    else:
        arguments += [f"control=pe.Steps({pulse.steps})"]
    return arguments + ["slew=20 / duration"] * pulse.smooth_ends


def model_file(pulse: Pulse, playing: bool) -> str:
    """With `playing`, the stage plays the waveform named `shape`."""
    system, initial, quality, kept = _rules(pulse)
    bands = {
        name: f"pe.Uniform(lab.frequency({_written(low, 'Hz')}), lab.frequency({_written(high, 'Hz')}))"
        for name, (low, high) in _named_bands(pulse).items()
    }
    is_selective = len(bands) > 1
    offsets = (
        "pe.Bands(\n" + "".join(f"    {name}={band},\n" for name, band in bands.items()) + ")"
        if is_selective
        else bands["working"]
    )
    spectrometer = (
        "" if pulse.spectrometer is None else f", spectrometer={_written(pulse.spectrometer, 'Hz')}"
    )
    sweeps = pulse.target == "inversion" and not playing and not is_selective
    stage = [*(["control=shape"] if playing else _design_arguments(pulse)), f"initial={initial}"]
    stage += ['guess={"u": lambda t: math.sin(chirp(t)), "v": lambda t: math.cos(chirp(t))}'] * sweeps
    measure = ", pe.Min()" * (pulse.worst_case and not playing)
    goals = {"quality": f"{quality}{measure}" + ', band="working"' * is_selective}
    goals |= {name: f'{kept}{measure}, band="{name}"' for name in bands if name != "working"}
    total = f"({' + '.join(f'm.{name}' for name in goals)}) / {len(goals)}" if is_selective else "m.quality"
    ensemble = (
        f"omega=offsets, {pulse.scales}"
        if pulse.scales.startswith("eps")
        else f"{pulse.scales}, omega=offsets"
    )
    has_floor = pulse.rotation is not None and not (pulse.worst_case or playing)
    options = f"starts={STARTS} hops={HOPS} tolerance={TOLERANCE:g}"
    delay = "m.delay = pyo.Var(bounds=(0, duration), initialize=duration / 2)  # that gives the same phases"
    return "\n".join(
        [
            f'"""A pulse for {pulse.target}. Solve it with:\n',
            f'pyomo solve --solver=ensemble --solver-options="{options}" FILE\n"""\n',
            *["import math\n"] * sweeps,
            "import pyomo.environ as pyo\n\nimport pyomo_ensemble as pe\n",
            "model = m = pyo.ConcreteModel()",
            f"m.units = lab = pe.pulses.Units({_written(pulse.peak, 'Hz')}{spectrometer})  # the peak "
            "RF is 1",
            f"duration = lab.time({_written(pulse.seconds, 's')})",
            f"offsets = {offsets}",
            f"spin = {system}",
            *[_CHIRP] * sweeps,
            f"m.spins = pe.Ensemble({ensemble})",
            *[delay] * (pulse.phase == "linear"),
            "m.pulse = pe.Stage(\n    spin,\n    m.spins,\n"
            + "".join(f"    {line},\n" for line in stage)
            + ")",
            *(f"m.{name} = pyo.Expression(expr=m.pulse.terminal({rule}))" for name, rule in goals.items()),
            *[_NO_HOLES.format(rule=quality + ", pe.Min()" + ', band="working"' * is_selective)] * has_floor,
            f"m.goal = pyo.Objective(expr={total}, sense=pyo.maximize)\n",
        ]
    )
