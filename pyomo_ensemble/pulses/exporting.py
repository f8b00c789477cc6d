"""Writes a solution's control for an instrument, and simulates what it wrote."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import PathLike, csv_text, refuse_to_replace, write_atomically
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.common.types import Given
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.formats import format_named, pulseq, siemens
from pyomo_ensemble.pulses.formats.text import Purpose, safe_title
from pyomo_ensemble.pulses.sampling import step_means, steps_between, usual_points
from pyomo_ensemble.pulses.shape import Shape
from pyomo_ensemble.results.rescoring import rescore
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.solution import Solution

_MOST_POINTS = 200_000


@dataclass
class Export:
    """What to set on the instrument (seconds and Hz, where known), and the file's simulated objective."""

    path: Path
    points: int
    duration: float | None
    peak: float | None
    designed: float | None
    written: float | None
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return "\n".join([*self.lines, *(f"WARNING: {warning}" for warning in self.warnings)])


def rf_names(waveform: Waveform) -> tuple[str, ...]:
    """The controls that drive x and y: v and u by our convention, else in the order given."""
    names = waveform.names
    if not 1 <= len(names) <= 2:
        raise ModelError(f"An RF shape has one or two controls, not {len(names)}. Use the format csv.")
    return ("v", "u") if set(names) <= {"u", "v"} else (*names, "")[:2]


def peak_of(waveform: Waveform) -> float:
    edges = waveform.edges
    times = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(1e-9, 1 - 1e-9, 33)
    return float(np.linalg.norm(waveform(times), axis=-1).max())


def _reference(solution: Solution, waveform: Waveform, duration: Given, rf_max: Given) -> float | None:
    """Hz for each unit of the model's frequency."""
    if duration is not None and rf_max is not None:
        raise ModelError("Give --duration or --rf-max, not both: the design fixes their product.")
    if duration is not None:
        return waveform.duration / (2 * math.pi * lab.positive(lab.seconds, duration, "--duration"))
    if rf_max is not None:
        return lab.positive(lab.hertz, rf_max, "--rf-max") / (peak_of(waveform) or 1.0)
    return solution.units and solution.units["reference_hz"]  # type: ignore[return-value]


def _count(
    waveform: Waveform, format: str, seconds: float | None, points: Given, raster: Given
) -> tuple[int, float]:
    """The number of steps, and the factor by which a raster changes the duration."""
    if points is not None and raster is not None:
        raise ModelError("Give --points or --raster, not both.")
    if points is not None:
        return inputs.whole("--points", points), 1.0
    usual = usual_points(waveform.curve(waveform.names), seconds, siemens.MOST_POINTS)
    if raster is None and (format != "pulseq" or not seconds):
        return usual, 1.0
    if not seconds:
        raise ModelError(
            "--raster needs a duration, and the solution has no units. Give --duration or --rf-max."
        )
    step = pulseq.RASTER if raster is None else lab.positive(lab.seconds, raster, "--raster")
    if round(seconds / step) < 1:
        raise ModelError(
            f"The raster is longer than the pulse, {with_prefix(seconds, 's')}. Give a shorter one."
        )
    return round(seconds / step), float(f"{round(seconds / step) * step / seconds:.12g}")


def _purpose(solution: Solution, stages: list[StageRecord], waveform: Waveform) -> Purpose:
    """What the pulse does to the spin in the middle of its (first) band."""
    domain, last = stages[0].domain, stages[-1]
    box = domain.box.copy()
    for axis, low, high in list(domain.bands.values())[::-1]:
        box[axis] = low, high
    centre = dict(zip(domain.names, box.mean(axis=1)))
    times = np.array([stages[0].start_time, last.start_time + last.duration])
    states = solution.simulate(times, stage=last.name, **centre)
    offsets = [name for name in (solution.units or {}).get("offsets", ["omega"]) if name in domain.names]
    factor = (
        float(np.ptp(box[domain.names.index(offsets[0])])) * waveform.duration / (2 * math.pi)
        if offsets
        else 0.0
    )
    before, after = np.array(list(states.values())).T
    cosine = np.clip(before @ after / (np.linalg.norm(before) * np.linalg.norm(after) or 1.0), -1, 1)
    if set(states) == {"Mx", "My", "Mz"}:
        angle = 5 * round(math.degrees(math.acos(cosine)) / 5)
        return (
            Purpose("inversion", 180, factor) if angle > 160 else Purpose("excitation", angle or 90, factor)
        )
    if set(states) == {"q0", "qx", "qy", "qz"}:
        angle = 5 * round(math.degrees(2 * math.acos(abs(cosine))) / 5)
        return Purpose("refocusing", 180, factor) if angle > 160 else Purpose("rotation", angle, factor)
    return Purpose(bandwidth_factor=factor)


def _judge(
    solution: Solution,
    stages: list[StageRecord],
    steps: dict[str, np.ndarray],
    stretch: float,
    result: Export,
) -> None:
    starts = np.cumsum([0.0, *(stage.duration for stage in stages)])
    curves = {
        stage.name: steps_between(
            np.reshape([steps[name] for name in stage.controls], (-1, result.points)).T, start, end
        )
        for stage, start, end in zip(stages, starts / starts[-1], starts[1:] / starts[-1])
    }
    designed, written, tolerance = (
        rescore(solution, {}),
        rescore(solution, curves, stretch),
        solution.check.tolerance,
    )
    result.designed, result.written = designed.objective, written.objective
    remedy = "Use more --points, or a finer --raster."
    for label, value in written.measures.items():
        result.lines.append(f"  {label}: {value:.6f} as written, {designed.measures[label]:.6f} as designed")
    if designed.objective is not None and written.objective is not None:
        loss = (written.objective - designed.objective) * (-1 if solution.maximise else 1)
        if not loss <= tolerance * max(1.0, abs(designed.objective)):
            figures = f"from {designed.objective:.6f} to {written.objective:.6f}"
            result.warnings.append(
                f"Sampling and rounding have lost quality: the objective goes {figures}. {remedy}"
            )
    for label, excess in written.excess.items():
        if not excess <= designed.excess[label] + tolerance:
            result.warnings.append(f"As written, the pulse breaks {label} by {excess:.2g}. {remedy}")
    if not solution.check.passed:
        result.warnings.append("The solution itself failed its check. " + " ".join(solution.check.causes))


def export(
    solution: Solution,
    path: PathLike,
    format: str,
    *,
    points: int | None = None,
    raster: Given = None,
    stage: str | None = None,
    duration: Given = None,
    rf_max: Given = None,
    title: str | None = None,
    conjugate: bool = False,
    overwrite: bool = False,
) -> Export:
    """Writes the chain of stages joined, or one `stage`, in equal steps, and simulates what it wrote.

    `duration` or `rf_max` gives a scale to a solution without units. `conjugate` negates the phases.
    """
    module = format_named(format)
    refuse_to_replace(path, overwrite)
    waveform = solution.waveform if stage is None else solution.waveform_of(stage).stage(stage)
    stages = [record for record in solution._chain(waveform.stages[-1]) if record.name in waveform.stages]
    reference = _reference(solution, waveform, duration, rf_max)
    seconds = None if reference is None else waveform.duration / (2 * math.pi * reference)
    count, stretch = _count(waveform, format, seconds, points, raster)
    if not 1 + (format == "pulseq") <= count <= _MOST_POINTS:
        raise ModelError(f"{count:,} points cannot be written. Choose --points from 2 to {_MOST_POINTS:,}.")
    result = Export(Path(path), count, seconds and float(f"{seconds * stretch:.12g}"), None, None, None)
    result.lines.append(f"Wrote {path}: {format}, {count} points.")
    if format == "csv" and (reference is None or len(waveform.names) > 2):
        means, width = step_means(waveform.curve(waveform.names), count), waveform.duration * stretch / count
        text = csv_text(
            [
                ("time", "duration", *waveform.names),
                *([n * width, width, *row] for n, row in enumerate(means.tolist())),
            ]
        )
        steps = dict(zip(waveform.names, means.T))
        result.lines.append(
            f"Times and controls are in the model's units; the duration is {width * count:.9g}."
        )
    else:
        if reference is None and format in ("simpson", "pulseq"):
            raise ModelError(
                f"{format} files are in Hz, and the solution has no units. Give --duration or --rf-max."
            )
        names = rf_names(waveform)
        values = step_means(waveform.curve(names), count) @ [1, -1j if conjugate else 1j]
        peak = float(np.abs(values).max())
        if peak == 0:
            raise ModelError(
                "The control is zero throughout, so there is no shape to write. Choose another --stage."
            )
        result.peak = reference and float(f"{peak * reference:.6g}")
        shape = Shape(
            values / peak,
            np.full(count, 1 / count),
            result.duration,
            result.peak,
            safe_title(title or Path(path).stem),
        )
        text = module.write(shape, _purpose(solution, stages, waveform))
        written = module.read(path, text)
        played = written.values * (written.peak / reference if reference else peak)
        steps = dict(
            zip(
                names,
                step_means(
                    steps_between(
                        np.column_stack([played.real, -played.imag if conjugate else played.imag]), 0, 1
                    ),
                    count,
                ).T,
            )
        )
        result.lines.append(_settings(result, peak * waveform.duration / (2 * math.pi)))
    result.lines.append("Simulated from the file's own numbers:")
    _judge(solution, stages, steps, stretch, result)
    if stretch != 1:
        result.warnings.append(
            f"The raster changes the duration by {100 * (stretch - 1):+.2g} %, which the figures include."
        )
    if format == "siemens" and count > siemens.MOST_POINTS:
        result.warnings.append(
            f"Some scanners take at most {siemens.MOST_POINTS} points. Use fewer --points."
        )
    write_atomically(path, text)
    return result


def _settings(result: Export, cycles: float) -> str:
    if result.duration is None or result.peak is None:
        return (
            f"Set duration (s) × peak RF (Hz) = {cycles:.6g}. With --duration or --rf-max both are printed."
        )
    return (
        f"Set the duration to {with_prefix(result.duration, 's', 9)} and the peak RF to "
        f"{with_prefix(result.peak, 'Hz')}, "
        f"at which a hard 90° pulse takes {with_prefix(0.25 / result.peak, 's', 5)}."
    )
