"""Judges what a stage's arguments promise of its control's shape, whoever made that control."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.deferred.lazy import LazyRows
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.hardware import slope_hull
from pyomo_ensemble.common.types import Component
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.verdict.ledger import Ledger, argument_key, key_of
from pyomo_ensemble.verdict.limits import is_withdrawn, support_of

_SAMPLES_PER_DEGREE = 8  # of a slope, in each piece
# By argument: its rows. Those are the whole statement, so where they exist, their finding is its answer.
_ROWS = {
    "energy": "energy_limit",
    "zero_ends": "zero_ends",
    "periodic": "periodicity",
    "continuous": "continuity",
}
_ON_THE_ENDS = ("zero_ends", "periodic")


def judged_on_the_ends(stage: StageParts) -> list[Component]:
    """The rows that the control's own ends stand for. Rows on a phase have no size to be judged by."""
    found = (stage.block.component(_ROWS[argument]) for argument in _ON_THE_ENDS)
    return [rows for rows in found if rows is not None and rows.active and rows.intact()]


def _excused(stage: StageParts, names: tuple[str, ...], times: np.ndarray) -> np.ndarray:
    """By time: whether the user has withdrawn a row that limits the slope there."""
    rows = stage.block.component("slew_limit")
    is_excused = np.zeros(times.shape, dtype=bool)
    for *channels, number in [] if rows is None or stage.basis is None else rows.withdrawn():
        if stage.basis is not None and (tuple(channels) == names or stage.definition.polar):
            if isinstance(stage.basis, SplineBasis):
                first = support_of(stage, number + 1)[0]
                last = support_of(stage, number)[1]
            else:
                rows_of_a_segment = len(slope_hull(Mesh(stage.basis.edges, stage.basis.degree)))
                first, last = stage.basis.edges[number // rows_of_a_segment :][:2]
            is_excused |= (first <= times) & (times <= last)
    return is_excused


def _steepest(stage: StageParts, record: StageRecord, names: tuple[str, ...]) -> tuple[float, float]:
    """The slope and its time: within the pieces, and from middle to middle where the control jumps."""
    curve = record.curve
    columns = [record.controls.index(name) for name in names]
    widths = np.diff(curve.edges)
    times = curve.edges[:-1, None] + widths[:, None] * np.linspace(
        0, 1, max(_SAMPLES_PER_DEGREE * curve.degree, 2)
    )
    middles = times.mean(axis=1, keepdims=True)
    ends = curve(times[:, [0, -1]], middles)[..., columns]
    jumps = np.linalg.norm(ends[1:, 0] - ends[:-1, 1], axis=-1) / np.diff(middles[:, 0])
    slopes = [np.zeros(1), jumps]
    at = [np.zeros(1), curve.edges[1:-1]]
    if curve.degree:
        slopes.append(np.linalg.norm(curve.derivative()(times, middles)[..., columns], axis=-1).ravel())
        at.append(times.ravel())
    instants = np.concatenate(at)
    counted = np.where(_excused(stage, names, instants), 0.0, np.concatenate(slopes))
    time = record.start_time + record.duration * instants[counted.argmax()]
    return float(counted.max()) / record.duration, float(time)


def _slew_findings(stage: StageParts, record: StageRecord, tolerance: float) -> list[Finding]:
    findings = []
    for names, given in stage.definition.arguments.slew.items():
        limit = pyo.value(given)
        slope, time = _steepest(stage, record, names)
        label = f"{record.name}: slew of {', '.join(names)}"
        finding = Finding(label, "constraint", max(slope - limit, 0.0), tolerance * limit, stage=record.name)
        findings.append(replace(finding, time=time, margin=limit - slope))
    return findings


def _end_finding(record: StageRecord, argument: str, tolerance: float) -> Finding:
    """For `zero_ends` or `periodic`, against the control's peak."""
    first, last = record.curve(np.array([0.0, 1.0]))
    gaps = np.append(first, last) if argument == "zero_ends" else last - first
    peak = np.abs(record.curve(record.dense_times.ravel())).max(initial=0.0)
    error = float(np.abs(gaps).max(initial=0.0))
    allowed = tolerance * (peak or 1.0)
    return Finding(
        f"{record.name}: {argument}", "constraint", error, allowed, stage=record.name, margin=0.0 - error
    )


def _restate_margins(stage: StageParts, by_rows: dict[str, Finding], slews: list[Finding]) -> None:
    """A stage's own rows are scaled. Their margins are put in the arguments' units, or left out."""
    for rows in stage.block.component_objects(pyo.Constraint, descend_into=False):
        finding = by_rows.get(rows.name)
        if finding is None or finding.margin is None:
            continue
        if rows.local_name == "energy_limit":
            finding.margin *= pyo.value(stage.definition.arguments.energy)
        elif rows.local_name == "slew_limit" and slews:
            tightest = min(slews, key=lambda slew: slew.margin or 0.0)
            finding.margin = tightest.margin
            finding.time = tightest.time
        elif isinstance(rows, LazyRows):
            finding.margin = None


def control_findings(
    stage: StageParts, record: StageRecord, tolerance: float, by_rows: dict[str, Finding], ledger: Ledger
) -> list[Finding]:
    """Those that no rows have given already. `by_rows` are the constraints' findings, by name."""
    arguments = stage.definition.arguments
    findings = []
    slews = []
    if not is_withdrawn(stage, "slew_limit"):
        slews = [
            ledger.answer(f, argument_key(stage, "slew")) for f in _slew_findings(stage, record, tolerance)
        ]
        has_said_all = stage.basis is not None and not record.curve.degree
        findings += [finding for finding in slews if not (has_said_all and finding.passed)]
    _restate_margins(stage, by_rows, slews)
    for argument, component in _ROWS.items():
        rows = stage.block.component(component)
        key = argument_key(stage, argument)
        if rows is not None and rows.name in by_rows:
            ledger.answer(by_rows[rows.name], key)
        elif argument not in _ON_THE_ENDS or not getattr(arguments, argument):
            continue
        elif rows is None:
            findings.append(ledger.answer(_end_finding(record, argument, tolerance), key))
        elif rows.active:
            finding = replace(_end_finding(record, argument, tolerance), label=rows.name)
            findings.append(ledger.answer(finding, key, key_of(rows)))
    return findings
