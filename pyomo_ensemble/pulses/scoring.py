"""Scores any shape or solution against a specification."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.controls.channels import rf_channels
from pyomo_ensemble.controls.waveform import Part, Waveform
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.exporting import peak_of
from pyomo_ensemble.pulses.far_offsets import OUTSIDE, rf_scales, worst_outside
from pyomo_ensemble.pulses.formats import hints_from, read_as, siemens
from pyomo_ensemble.pulses.sampling import step_means, usual_points
from pyomo_ensemble.pulses.shape import Shape
from pyomo_ensemble.pulses.specification import Specification, blaming_the_size
from pyomo_ensemble.solution import Solution, load
from pyomo_ensemble.solving.jobs import check
from pyomo_ensemble.spectral.curves import Curve

_DELAYS = 1201  # tried before the best is refined


@dataclass
class Profile:
    """The quality is 1 at best: the component along the target, or a rotation's Re tr(U_target† U)/2."""

    duration: float  # seconds
    peak: float  # Hz
    mean: float
    worst: float
    worst_offset: float | None  # Hz
    worst_scale: float | None
    stop_bands: float | None  # the worst Mz that is kept there
    solution: Solution  # of the pulse as played, for plots
    rms: float = 0.0  # Hz
    reading: str = ""  # how the file was read
    outside: float | None = None  # the worst Mz beyond `stop_outside`, however far out
    outside_offset: float | None = None  # Hz
    delay: float | None = None  # seconds of free precession that give the same phases, if those are linear


def _is_solution_file(path: PathLike) -> bool:
    with open(path, "rb") as stream:
        return bool(re.match(rb"[\xef\xbb\xbf\xff\xfe\0\s]*\{", stream.read(256)))


def _from_solution(
    solution: Solution, stage: str | None, duration: lab.Quantity | None, rf_max: lab.Quantity | None
) -> tuple[Curve, float, float, float]:
    """The control over its limit, the seconds, the limit in Hz, and the peak over the limit."""
    waveform = solution.waveform if stage is None else solution.waveform_of(stage).stage(stage)
    if not 1 <= len(waveform.names) <= 2:
        raise ModelError(
            f"One spin is driven by one or two controls, not {len(waveform.names)}. Export each "
            "channel, and profile that."
        )
    peak = peak_of(waveform, waveform.names) or 1.0
    limit = max(solution.settings[name].get("amplitude") or 0.0 for name in waveform.stages) or peak
    seconds, hertz = _scale_of(solution, limit, waveform.duration, duration, rf_max)
    curve = waveform.curve(rf_channels(waveform.names)["rf"][::-1])
    return Curve(curve.edges, curve.coefficients / limit), seconds, hertz, peak / limit


def _scale_of(
    solution: Solution,
    limit: float,
    model_duration: float,
    duration: lab.Quantity | None,
    rf_max: lab.Quantity | None,
) -> tuple[float, float]:
    """The seconds, and the amplitude limit in Hz. Arguments beat the solution's units."""
    cycles = limit * model_duration / (2 * math.pi)
    designed = solution.units["reference_hz"] * limit if solution.units else None
    hertz = designed if rf_max is None else lab.positive(lab.hertz, rf_max, "--rf-max")
    seconds = None if duration is None else lab.positive(lab.seconds, duration, "--duration")
    if not hertz:
        if not seconds:
            raise ModelError("The solution has no units. Give --duration or --rf-max.")
        hertz = cycles / seconds
    return seconds or cycles / (designed or hertz), hertz


def _at_constant_gradient(shape: Shape, waveform: Waveform, relaxes: bool) -> Waveform:
    """The pulse that does the same at each position under the mean gradient: faster where that was weak."""
    if shape.gradient is None:
        return waveform
    speeds = shape.gradient / (shape.widths @ shape.gradient or np.nan)
    if relaxes or not (speeds > 0).all():
        raise ModelError(
            f"The gradient under {shape.title!r} varies. That can be scored only if it keeps its "
            "direction, and without --t1 or --t2. To play the RF alone, export it as a table and name "
            "the gradient skip in --columns."
        )
    edges = waveform.edges
    return Waveform.from_steps(
        waveform((edges[1:] + edges[:-1]) / 2) / speeds[:, None], np.diff(edges) * speeds
    )


def _best_delay(played: Solution, duration: float) -> float:
    """In the model's time. A pulse can also run ahead, or lag by more than its length."""
    from scipy.optimize import minimize_scalar

    stage = played._records[0]
    points = stage.samples.points
    weights = stage.domain.weights(stage.samples, "working" if stage.domain.bands else None)
    parameters = dict(zip(stage.domain.names, points.T))
    end = played.simulate(duration, **parameters)

    def loss(delay: float) -> float:
        return -float(
            (weights @ ((end["Mx"] + 1j * end["My"]) * np.exp(-1j * delay * parameters["omega"]))).real
        )

    delays, spacing = np.linspace(-duration, 2 * duration, _DELAYS, retstep=True)
    best = min(delays, key=lambda delay: loss(delay) + 1e-12 * abs(delay) / duration)
    return float(minimize_scalar(loss, bounds=(best - spacing, best + spacing), options={"xatol": 1e-9}).x)


def _play(wanted: Specification, waveform: Waveform, frame: float) -> tuple[Solution, float | None]:
    """With the delay, if the phase may be linear."""
    model = wanted._model(waveform, frame)
    with blaming_the_size():
        played = check(model)
    if wanted.is_rotation and (played.check["quality"].simulated or 0.0) < 0:
        # U and -U are the same rotation, and a further full turn takes the target to its negative.
        angle = math.pi if wanted.angle is None else lab.radians(wanted.angle)
        return check(
            replace(wanted, target="rotation", angle=f"{angle + 2 * math.pi!r} rad")._model(waveform, frame)
        ), None
    if wanted.phase != "linear":
        return played, None
    model.delay.bounds = None, None
    model.delay.fix(_best_delay(played, waveform.duration))
    return check(model), wanted.units.to_seconds(model.delay.value)


def _as_steps(waveform: Waveform, hertz: float) -> tuple[np.ndarray, np.ndarray]:
    """x + iy in Hz, and the lengths in seconds: a shape's own, or those that `export` would write."""
    curve = waveform.curve(("v", "u"))
    seconds = waveform.duration / (2 * math.pi * hertz)
    if curve.degree == 0:
        return hertz * curve.coefficients[:, 0] @ [1, 1j], seconds * np.diff(curve.edges)
    count = usual_points(curve, seconds, siemens.MOST_POINTS)
    return hertz * step_means(curve, count) @ [1, 1j], np.full(count, seconds / count)


def _worst_of(played: Solution, prefixes: tuple[str, ...]) -> tuple[float, float] | None:
    """Among the bands with such names: the value, and its offset in the model's units."""
    findings = [f for f in played.check.findings if f.label.startswith(prefixes)]
    return min(
        (
            (
                float(np.nan_to_num((f.simulated if f.worst is None else f.worst) or 0.0)),
                f.place.get("omega", 0.0),
            )
            for f in findings
        ),
        default=None,
    )


def _reading_of(shape: Shape, hertz: float) -> str:
    """How the file was read, and how it is played at a peak of `hertz`."""
    reading = f"{shape.reading}; {len(shape.values)} steps"
    if shape.gradient is not None:
        reading += "; offsets stand for positions under its mean gradient"
    if shape.peak and not math.isclose(shape.peak, hertz, rel_tol=1e-3):
        reading += f"; played at --rf-max, though the file's own peak is {with_prefix(shape.peak, 'Hz')}"
    return reading


def profile(
    pulse: PathLike | Shape | Solution,
    *,
    duration: lab.Quantity | None = None,
    rf_max: lab.Quantity | None = None,
    stage: str | None = None,
    conjugate: bool = False,
    format: str | None = None,
    columns: str | Sequence[str] | None = None,
    nucleus: str | None = None,
    number: int | None = None,
    **specification: Any,
) -> Profile:
    """Simulates a pulse over a band, and scores it.

    pulse: a shape file or a solution file, or what was read from one.
    duration, rf_max: override what the file states. `rf_max` is a shape's peak, and a solution's amplitude
    limit.
    stage: one stage of a solution.
    format, columns, nucleus, conjugate: as for `read_shape`, and `number` is its `pulse`.
    specification: the target, the bandwidth and any other argument of a `Specification`.

    >>> hard = Shape(np.ones(1), np.ones(1), duration=50e-6, peak=10e3)
    >>> round(profile(hard, target="inversion", bandwidth="0Hz", rf_spread="10%").worst, 4)
    0.9511
    """
    rf_max = lab.as_frequency(rf_max, "--rf-max", nucleus)
    turns = 0  # of the frame in which the shape is given
    if not isinstance(pulse, Shape | Solution):
        if _is_solution_file(pulse):
            pulse = load(pulse)
        else:
            hints = hints_from(columns, format, nucleus, specification.get("spectrometer"), number)
            pulse = read_as(pulse, format, replace(hints, takes_a_frame=True), conjugate)
            turns = (
                int(pulse.header.get("FRAME", 0)) * (-1 if conjugate else 1)
                if pulse.format == "pulseq"
                else 0
            )
    if isinstance(pulse, Solution):
        curve, seconds, hertz, share = _from_solution(pulse, stage, duration, rf_max)
        own = Waveform([Part("pulse", ("u", "v"), 2 * math.pi * hertz * seconds, curve)])
        waveform = own
        reading = "a solution file"
    else:
        (seconds, hertz) = pulse.scale(duration, rf_max)
        share = 1.0
        own = pulse.waveform(lab.Units(f"{hertz!r} Hz"), duration, rf_max)
        waveform = _at_constant_gradient(pulse, own, bool(specification.get("t1") or specification.get("t2")))
        reading = _reading_of(pulse, hertz)
    wanted = Specification(
        duration=f"{seconds!r} s", rf_max=f"{hertz!r} Hz", nucleus=nucleus, **specification
    )
    frame = turns / seconds
    played, delay = _play(wanted, waveform, frame)
    quality = played.check["quality"]
    stops = _worst_of(played, ("stop_",))
    mean = float(quality.simulated or 0.0)
    offset = quality.place.get("omega")
    field, lengths = _as_steps(own, hertz)
    found = Profile(
        seconds,
        hertz * share,
        mean,
        mean if quality.worst is None else quality.worst,
        None if offset is None else offset * hertz,
        quality.place.get("eps"),
        stops and stops[0],
        played,
        math.sqrt(np.abs(field) ** 2 @ lengths / seconds),
        reading,
        delay=delay,
    )
    if (near := _worst_of(played, (*OUTSIDE, "far_"))) is not None:
        domain = played._records[0].domain
        edges = hertz * domain.bands[OUTSIDE[0]][2] - frame, hertz * domain.bands[OUTSIDE[1]][1] - frame
        kept, far = worst_outside(*_as_steps(waveform, hertz), edges, rf_scales(domain))
        found.outside, found.outside_offset = min((kept, far + frame), (near[0], near[1] * hertz))
    return found
