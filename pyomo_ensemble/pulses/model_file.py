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
_STEPS = (50, 1000)  # the fewest, so that a short pulse has freedom, and the most, to bound the solve
_PIECES_PER_CYCLE = 6  # a selective pulse is smooth, with just the freedom to reach a little past its edges
_LEAST_PIECES = 16  # so that a narrow band's spline can still take a shape
_REACH = 0.75  # of the rate of pieces: the far bands go as far out as the spline can excite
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
    frame: float = 0.0  # the offset in whose frame a shape is played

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
    offset = [f"offset=lambda t, s: s.omega - {pulse.frame / pulse.peak!r}"] if pulse.frame else []
    if pulse.rotation is not None:
        axis, degrees = pulse.rotation
        quality = f'spin.fidelity({axis}, lab.angle("{degrees:.12g} deg"))'
        return (
            f"pe.systems.rotation({''.join(offset)})",
            "spin.identity",
            quality,
            "lambda x, s: 2 * (x.q0**2 + x.qz**2) - 1",
        )
    transverse = {
        "fixed": "x.Mx",
        "linear": "(x.Mx * pyo.cos(m.delay * s.omega) + x.My * pyo.sin(m.delay * s.omega))",
        "free": "pyo.sqrt(x.Mx**2 + x.My**2 + 1e-12)",
    }[pulse.phase]
    quality = (
        "1 - x.Mz**2" if pulse.target == "saturation" else _along(pulse.end, (transverse, "x.My", "x.Mz"))
    )
    times = (f"{name}=lab.time({_written(time, 's')})" for name, time in pulse.relaxation.items())
    arguments = ", ".join([*times, *offset])
    start = pulse.start
    kept = _along(start) if abs(start[2]) == 1 else f"1 - (x.Mz - {start[2]:.15g}) ** 2"
    initial = ", ".join(f'"{name}": {value:.15g}' for name, value in zip(("Mx", "My", "Mz"), start))
    return (
        f"pe.systems.bloch({arguments})",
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
    if power and not pulse.constant_amplitude:
        arguments.append(f"energy={power} ** 2 * duration")
    if pulse.constant_amplitude:
        return [*arguments, f"control=pe.Phase(segments={pulse.steps})"]
    if pulse.outside is not None:
        arguments += [f"control=pe.Spline(3, {pulse.pieces})", "zero_ends=True"]
    elif pulse.smooth_ends:
        arguments += ["zero_ends=True"]
    else:
        arguments += [f"control=pe.Steps({pulse.steps})"]
    if pulse.smooth_ends:
        arguments.append("slew=20 / duration")
    return arguments


def _offsets(bands: dict[str, tuple[float, float]]) -> str:
    """Their distribution."""
    uniforms = {
        name: f"pe.Uniform(lab.frequency({_written(low, 'Hz')}), lab.frequency({_written(high, 'Hz')}))"
        for name, (low, high) in bands.items()
    }
    if len(bands) == 1:
        return uniforms["working"]
    return "pe.Bands(\n" + "".join(f"    {name}={band},\n" for name, band in uniforms.items()) + ")"


def _opening_lines(pulse: Pulse, sweeps: bool) -> list[str]:
    """The docstring, the imports, and the model with its units."""
    options = f"starts={STARTS} hops={HOPS} tolerance={TOLERANCE:g}"
    lines = [
        f'"""A pulse for {pulse.target}. Solve it with:\n',
        f'pyomo solve --solver=ensemble --solver-options="{options}" FILE\n"""\n',
    ]
    if sweeps:
        lines.append("import math\n")
    units = _written(pulse.peak, "Hz")
    if pulse.spectrometer is not None:
        units += f", spectrometer={_written(pulse.spectrometer, 'Hz')}"
    return [
        *lines,
        "import pyomo.environ as pyo\n\nimport pyomo_ensemble as pe\n",
        "model = m = pyo.ConcreteModel()",
        f"m.units = lab = pe.pulses.Units({units})  # the peak RF is 1",
        f"duration = lab.time({_written(pulse.seconds, 's')})",
    ]


def _stage_lines(pulse: Pulse, initial: str, playing: bool, sweeps: bool) -> list[str]:
    """The ensemble and the stage."""
    if pulse.scales.startswith("eps"):
        lines = [f"m.spins = pe.Ensemble(omega=offsets, {pulse.scales})"]
    else:
        lines = [f"m.spins = pe.Ensemble({pulse.scales}, omega=offsets)"]
    if pulse.phase == "linear":
        lines.append(
            "m.delay = pyo.Var(bounds=(0, duration), initialize=duration / 2)  # that gives the same phases"
        )
    arguments = ["control=shape"] if playing else _design_arguments(pulse)
    arguments.append(f"initial={initial}")
    if sweeps:
        arguments.append('guess={"u": lambda t: math.sin(chirp(t)), "v": lambda t: math.cos(chirp(t))}')
    listed = "".join(f"    {argument},\n" for argument in ("spin", "m.spins", *arguments))
    return [*lines, f"m.pulse = pe.Stage(\n{listed})"]


def _goal_lines(pulse: Pulse, quality: str, kept: str, stop_bands: list[str], playing: bool) -> list[str]:
    """An expression for each band, and the objective, which is their mean."""
    measure = ", pe.Min()" if pulse.worst_case and not playing else ""
    working = ', band="working"' if stop_bands else ""
    goals = {"quality": f"{quality}{measure}{working}"}
    goals |= {name: f'{kept}{measure}, band="{name}"' for name in stop_bands}
    lines = [f"m.{name} = pyo.Expression(expr=m.pulse.terminal({rule}))" for name, rule in goals.items()]
    if pulse.rotation is not None and not (pulse.worst_case or playing):
        lines.append(_NO_HOLES.format(rule=f"{quality}, pe.Min(){working}"))
    total = " + ".join(f"m.{name}" for name in goals)
    mean = f"({total}) / {len(goals)}" if stop_bands else total
    return [*lines, f"m.goal = pyo.Objective(expr={mean}, sense=pyo.maximize)\n"]


def model_file(pulse: Pulse, playing: bool) -> str:
    """With `playing`, the stage plays the waveform named `shape`."""
    system, initial, quality, kept = _rules(pulse)
    bands = _named_bands(pulse)
    stop_bands = [name for name in bands if name != "working"]
    sweeps = pulse.target == "inversion" and not playing and not stop_bands
    lines = _opening_lines(pulse, sweeps)
    lines += [f"offsets = {_offsets(bands)}", f"spin = {system}"]
    if sweeps:
        lines.append(_CHIRP)
    lines += _stage_lines(pulse, initial, playing, sweeps)
    lines += _goal_lines(pulse, quality, kept, stop_bands, playing)
    return "\n".join(lines)
