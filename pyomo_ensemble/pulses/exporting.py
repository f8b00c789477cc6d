"""Writes a solution's control for an instrument, and simulates what it wrote."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import PathLike, refuse_to_replace, write_atomically
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.controls.channels import Channels, rf_channels
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.channel_files import ChannelFiles, Export
from pyomo_ensemble.pulses.far_offsets import OUTSIDE, SOUND_MZ, rf_scales, worst_outside
from pyomo_ensemble.pulses.formats import format_named, pulseq, siemens
from pyomo_ensemble.pulses.formats.text import Scanner
from pyomo_ensemble.pulses.gradients import Gradients
from pyomo_ensemble.pulses.purpose import intent_of
from pyomo_ensemble.pulses.sampling import steps_between, usual_points
from pyomo_ensemble.results.rescoring import rescore
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.solution import Solution

_MOST_POINTS = 200_000


def peak_of(waveform: Waveform, names: Sequence[str]) -> float:
    """Of the norm of these controls."""
    curve = waveform.curve(names)
    times = curve.edges[:-1, None] + np.diff(curve.edges)[:, None] * np.linspace(1e-9, 1 - 1e-9, 33)
    return float(np.linalg.norm(curve(times.ravel()), axis=-1).max())


def _reference(
    solution: Solution,
    waveform: Waveform,
    channels: Channels,
    duration: lab.Quantity | None,
    rf_max: lab.Quantity | None,
) -> float | None:
    """Hz for each unit of the model's frequency."""
    if duration is not None and rf_max is not None:
        raise ModelError("Give --duration or --rf-max, not both: the design fixes their product.")
    if duration is not None:
        return waveform.duration / (2 * math.pi * lab.positive(lab.seconds, duration, "--duration"))
    if rf_max is not None:
        groups: list[Sequence[str]] = [*channels.values()] or [waveform.names]
        return lab.positive(lab.hertz, rf_max, "--rf-max") / (
            max(peak_of(waveform, names) for names in groups) or 1.0
        )
    return solution.units and solution.units["reference_hz"]  # type: ignore[return-value]


def _count(
    waveform: Waveform, format: str, seconds: float | None, points: int | None, raster: lab.Quantity | None
) -> tuple[int, float]:
    """The number of steps, and the factor by which a raster changes the duration."""
    if points is not None and raster is not None and format != "pulseq":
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


def _judge(
    solution: Solution,
    stages: list[StageRecord],
    steps: dict[str, np.ndarray],
    stretch: float,
    result: Export,
) -> None:
    """Adds to the result what the written steps achieve, and a warning for what they lose."""
    starts = np.cumsum([0.0, *(stage.duration for stage in stages)])
    curves = {
        stage.name: steps_between(
            np.reshape([steps[name] for name in stage.controls], (-1, result.points)).T, start, end
        )
        for stage, start, end in zip(stages, starts / starts[-1], starts[1:] / starts[-1])
    }
    designed = rescore(solution, {})
    written = rescore(solution, curves, stretch)
    tolerance = solution.check.tolerance
    result.designed = designed.objective
    result.written = written.objective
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


def _channels(
    waveform: Waveform, given: Mapping[str, Sequence[str]] | None, gradients: Collection[str]
) -> Channels:
    for name, pair in (given or {}).items():
        if (
            len(pair) not in (1, 2)
            or not set(pair) <= set(waveform.names)
            or not re.fullmatch(r"[\w-]+", name)
        ):
            raise ModelError(
                f"--channel {name} takes the controls along x and y, from {', '.join(waveform.names)}, "
                "as in --channel H=hx,hy."
            )
    if given:
        return {name: (pair[0], (*pair, "")[1]) for name, pair in given.items()}
    return rf_channels(
        [name for name in waveform.names if name not in {key.partition(":")[0] for key in gradients}]
    )


def _scanner(
    format: str,
    raster: lab.Quantity | None,
    dead_time: lab.Quantity | None,
    ringdown: lab.Quantity | None,
    gradients: Collection[str],
) -> Scanner:
    if format != "pulseq" and (dead_time is not None or ringdown is not None or gradients):
        raise ModelError("--dead-time, --ringdown and --gradient are for --format pulseq.")
    scanner = Scanner()
    if raster is not None:
        scanner.raster = lab.seconds(raster, "--raster")
    if dead_time is not None:
        scanner.dead_time = lab.seconds(dead_time, "--dead-time")
    if ringdown is not None:
        scanner.ringdown = lab.seconds(ringdown, "--ringdown")
    return scanner


def _warn_of_hardware(result: Export, format: str, scanner: Scanner, stretch: float) -> None:
    if stretch != 1:
        result.warnings.append(
            f"The raster changes the duration by {100 * (stretch - 1):+.2g} %, which the figures include."
        )
    if format == "siemens" and result.points > siemens.MOST_POINTS:
        result.warnings.append(
            f"Some scanners take at most {siemens.MOST_POINTS} points. Use fewer --points."
        )
    raster = scanner.raster or pulseq.RASTER
    ratio = (result.duration or 0.0) / result.points / raster
    if format == "pulseq" and not math.isclose(ratio, round(ratio)):
        result.warnings.append(
            f"These steps are off the scanner's raster of {with_prefix(raster, 's')}, so the file has a "
            "raster of its own, which a scanner may refuse. Leave out --points."
        )


def _exported_part(solution: Solution, stage: str | None) -> tuple[Waveform, list[StageRecord]]:
    waveform = solution.waveform if stage is None else solution.waveform_of(stage).stage(stage)
    chain = solution._chain(waveform.stages[-1])
    return waveform, [record for record in chain if record.name in waveform.stages]


def _require_writable(count: int, format: str) -> None:
    least = 2 if format == "pulseq" else 1
    if not least <= count <= _MOST_POINTS:
        raise ModelError(f"{count:,} points cannot be written. Choose --points from 2 to {_MOST_POINTS:,}.")


def _write_all(texts: Mapping[Path, str], overwrite: bool) -> None:
    """No file is written if any would be refused."""
    for path in texts:
        refuse_to_replace(path, overwrite)
    for path, text in texts.items():
        write_atomically(path, text)


def export(
    solution: Solution,
    path: PathLike,
    format: str,
    *,
    points: int | None = None,
    raster: lab.Quantity | None = None,
    stage: str | None = None,
    duration: lab.Quantity | None = None,
    rf_max: lab.Quantity | None = None,
    title: str | None = None,
    conjugate: bool = False,
    overwrite: bool = False,
    channels: Mapping[str, Sequence[str]] | None = None,
    gradients: Mapping[str, lab.Quantity] | None = None,
    dead_time: lab.Quantity | None = None,
    ringdown: lab.Quantity | None = None,
    angle: lab.Quantity | None = None,
    nucleus: str | None = None,
) -> Export:
    """Writes a solution's control as a shape file in equal steps, and simulates what it wrote.

    path: the file. With several RF channels, each gets its own, named after it.
    format: "bruker", "varian", "siemens", "simpson", "pulseq" or "csv".
    points, raster: the number of steps, or the length of one. For Pulseq, `raster` is the scanner's.
    stage: one stage; by default the whole chain.
    duration, rf_max: either gives a scale to a solution without units. `nucleus` is for `rf_max` in tesla.
    title: for the header.
    angle: the flip angle that the header is made for; by default the one that the objective asks for.
    conjugate: negates the phases.
    overwrite: replaces a file that exists.
    channels: by name, each channel's controls along x and y, where their own names do not pair them.
    gradients: for Pulseq, what a value of 1 is for each such control, as "14.1 mT/m".
    dead_time, ringdown: for Pulseq, the scanner's.

    >>> from pyomo_ensemble.pulses import Specification
    >>> wanted = Specification(target="inversion", bandwidth="2kHz", rf_max="10kHz", duration="100us")
    >>> written = export(pe.solve(wanted.model(), options={"quiet": True}), "flip.RF", "varian")
    >>> written.duration, written.angle
    (0.0001, 180.0)
    """
    format_named(format)
    refuse_to_replace(path, overwrite)
    waveform, stages = _exported_part(solution, stage)
    pairs = _channels(waveform, channels, gradients or ())
    scanner = _scanner(format, raster, dead_time, ringdown, gradients or ())
    degrees = None if angle is None else round(math.degrees(lab.positive(lab.radians, angle, "--angle")), 6)
    reference = _reference(solution, waveform, pairs, duration, lab.as_frequency(rf_max, "--rf-max", nucleus))
    seconds = None if reference is None else waveform.duration / (2 * math.pi * reference)
    count, stretch = _count(waveform, format, seconds, points, raster)
    _require_writable(count, format)
    result = Export(Path(path), count, seconds and float(f"{seconds * stretch:.12g}"), None, None, None)
    writer = ChannelFiles(waveform, format, reference, -1 if conjugate else 1, scanner, result)
    if gradients and result.duration:
        played = Gradients(waveform, gradients, result.duration)
        scanner.gradients = played.by_axis
        writer.steps = played.as_played(count)
        result.lines += played.lines()
    if format == "csv" and (reference is None or (len(waveform.names) > 2 and not channels)):
        writer.add_table(result.path, waveform.names, stretch)
    else:
        writer.add_channels(pairs, title or None, intent_of(solution, stages, degrees), stretch)
    result.lines.append("Simulated from the file's own numbers:")
    _judge(solution, stages, writer.steps, stretch, result)
    _judge_sidebands(stages, writer, reference)
    _warn_of_hardware(result, format, scanner, stretch)
    _write_all(writer.texts, overwrite)
    return result


def _judge_sidebands(stages: list[StageRecord], writer: ChannelFiles, reference: float | None) -> None:
    """For a design with --stop-outside, whose steps excite far beyond the bands that it was designed on."""
    bands = stages[0].domain.bands
    result = writer.result
    if not (reference and result.duration and set(OUTSIDE) <= set(bands) and {"u", "v"} <= set(writer.steps)):
        return
    field = (writer.steps["v"] + 1j * writer.steps["u"]) * reference
    lengths = np.full(result.points, result.duration / result.points)
    edges = bands[OUTSIDE[0]][2] * reference, bands[OUTSIDE[1]][1] * reference
    kept, offset = worst_outside(field, lengths, edges, rf_scales(stages[0].domain))
    result.lines.append(f"  Mz however far outside: at least {kept:.6f} as written")
    if kept < SOUND_MZ and not bands[OUTSIDE[0]][1] <= offset / reference <= bands[OUTSIDE[1]][2]:
        result.warnings.append(
            f"The steps have a sideband at {with_prefix(offset, 'Hz', 4)}. Use more --points."
        )
