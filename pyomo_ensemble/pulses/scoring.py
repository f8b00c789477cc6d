"""Scores any shape or solution against a specification."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.types import Given
from pyomo_ensemble.controls.waveform import Part, Waveform
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.exporting import peak_of, rf_names
from pyomo_ensemble.pulses.formats import read_shape
from pyomo_ensemble.pulses.shape import Shape
from pyomo_ensemble.pulses.specification import Specification
from pyomo_ensemble.solution import Solution, load
from pyomo_ensemble.solving.jobs import check
from pyomo_ensemble.spectral.curves import Curve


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


def _open(path: PathLike, conjugate: bool) -> Shape | Solution:
    with open(path, "rb") as stream:
        is_json = re.match(rb"[\xef\xbb\xbf\xff\xfe\0\s]*\{", stream.read(256))
    return load(path) if is_json else read_shape(path, conjugate=conjugate)


def _from_solution(
    solution: Solution, stage: str | None, duration: Given, rf_max: Given
) -> tuple[Curve, float, float, float]:
    """The control over its limit, the seconds, the limit in Hz, and the peak over the limit."""
    waveform = solution.waveform if stage is None else solution.waveform_of(stage).stage(stage)
    peak = peak_of(waveform) or 1.0
    limit = max(solution.settings[name].get("amplitude") or 0.0 for name in waveform.stages) or peak
    cycles = limit * waveform.duration / (2 * math.pi)
    hertz = (
        solution.units and solution.units["reference_hz"] * limit
        if rf_max is None
        else lab.positive(lab.hertz, rf_max, "--rf-max")
    )
    seconds = None if duration is None else lab.positive(lab.seconds, duration, "--duration")
    if not (hertz or seconds):
        raise ModelError("The solution has no units. Give --duration or --rf-max.")
    hertz = hertz or cycles / (seconds or 1.0)
    curve = waveform.curve(rf_names(waveform)[::-1])
    own = cycles / (solution.units["reference_hz"] * limit if solution.units else hertz)
    return Curve(curve.edges, curve.coefficients / limit), seconds or own, hertz, peak / limit


def profile(
    pulse: PathLike | Shape | Solution,
    *,
    duration: Given = None,
    rf_max: Given = None,
    stage: str | None = None,
    conjugate: bool = False,
    **specification: Given,
) -> Profile:
    """Simulates a pulse over the band of a `Specification`'s other arguments.

    `duration` and `rf_max` override what the file states. `rf_max` is a shape's peak, and a solution's
    amplitude limit.
    """
    pulse = pulse if isinstance(pulse, Shape | Solution) else _open(pulse, conjugate)
    if isinstance(pulse, Solution):
        curve, seconds, hertz, share = _from_solution(pulse, stage, duration, rf_max)
        waveform = Waveform([Part("pulse", ("u", "v"), 2 * math.pi * hertz * seconds, curve)])
    else:
        hertz, share = (
            (pulse.peak or 1.0) if rf_max is None else lab.positive(lab.hertz, rf_max, "--rf-max"),
            1.0,
        )
        waveform = pulse.waveform(lab.Units(f"{hertz!r} Hz"), duration, rf_max)
        seconds = waveform.duration / (2 * math.pi * hertz)
    wanted = Specification(duration=f"{seconds!r} s", rf_max=f"{hertz!r} Hz", **specification)
    played = check(wanted.model(waveform))
    if wanted.is_rotation and (played.check["quality"].simulated or 0.0) < 0:
        # U and -U are the same rotation, and a further full turn takes the target to its negative.
        angle = math.pi if wanted.angle is None else lab.radians(wanted.angle)
        played = check(
            replace(wanted, target="rotation", angle=f"{angle + 2 * math.pi!r} rad").model(waveform)
        )
    quality = played.check["quality"]
    mean, offset = float(quality.simulated or 0.0), quality.place.get("omega")
    stops = [
        np.nan_to_num((f.simulated if f.worst is None else f.worst) or 0.0)
        for f in played.check.findings
        if f.label.startswith("stop_")
    ]
    return Profile(
        seconds,
        hertz * share,
        mean,
        mean if quality.worst is None else quality.worst,
        None if offset is None else offset * hertz,
        quality.place.get("eps"),
        float(min(stops)) if stops else None,
        played,
    )
