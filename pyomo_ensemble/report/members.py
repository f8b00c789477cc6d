"""The members that pictures show: a typical one, the worst, and enough others for an envelope."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord

_MOST_MEMBERS = 160
_LEAST_MEMBERS = 16
_WORK = 4000  # states times members, so that a large plant is drawn in seconds


def stage_named(solution: Design, name: str | None) -> tuple[list[StageRecord], StageRecord]:
    """The chain up to a stage, and the stage; by default the last of the first chain."""
    chain = solution._chain(name) if name else solution._chains()[0]
    chain = chain[: [stage.name for stage in chain].index(name) + 1] if name else chain
    return chain, chain[-1]


def _mixed_domain(stage: StageRecord) -> Domain:
    """A solution states correlated parameters in their own values. This knows their independent ones."""
    mixing = stage.settings.get("mixing")
    return stage.domain if mixing is None else replace(stage.domain, mixing=np.array(mixing))


def is_covered(stage: StageRecord, points: np.ndarray) -> np.ndarray:
    """Whether limits and worst cases apply to each: not in a far tail, nor between bands."""
    domain = _mixed_domain(stage)
    covered = domain.covers(domain.values_of(points, is_inverse=True), None)
    for axis in (axis for axis, spans in enumerate(domain.intervals) if len(spans) > 1):
        covered &= np.any(
            [(low <= points[:, axis]) & (points[:, axis] <= high) for low, high in domain.intervals[axis]],
            axis=0,
        )
    return covered


def extent_of(stage: StageRecord, axis: int) -> tuple[float, float]:
    """Of the covered members. Correlated ones reach past each parameter's own range."""
    box = stage.domain.box
    mixing = stage.settings.get("mixing")
    if mixing is None:
        return box[axis, 0], box[axis, 1]
    reach = np.abs(mixing[axis]) @ np.ptp(box, axis=1) / 2
    return box[axis].mean() - reach, box[axis].mean() + reach


def centre_of(domain: Domain) -> np.ndarray:
    centre = domain.box.mean(axis=1)
    for axis, low, high in list(domain.bands.values())[::-1]:
        centre[axis] = (low + high) / 2
    return centre


def typical_member(stage: StageRecord) -> np.ndarray:
    """The centre; of a table, the row that is nearest to its mean."""
    domain = stage.domain
    point = centre_of(domain)
    if listed := [axis for axis in domain.varying if not domain.intervals[axis]]:
        rows = stage.samples.points[:, listed]
        distances = ((rows - stage.samples.weights @ rows) / np.ptp(domain.box[listed], axis=1)) ** 2
        point[listed] = rows[distances.sum(axis=1).argmin()]
    return point


def member_at(stage: StageRecord, finding: Finding) -> np.ndarray:
    point = centre_of(stage.domain)
    for name, value in finding.place.items():
        point[stage.domain.names.index(name)] = value
    return point


def findings_of(solution: Design, chain: list[StageRecord]) -> list[Finding]:
    """Also those of the hidden stages that average the chain's over noise."""
    shown = {stage.name for stage in chain}
    names = shown | {record.name for record in solution._records if record.averages in shown}
    return [finding for finding in solution.check.findings if finding.stage in names]


def worst_finding(solution: Design, chain: list[StageRecord]) -> Finding | None:
    """The measure whose worst member costs the objective most; or else the tightest limit."""
    placed = [finding for finding in findings_of(solution, chain) if finding.place]
    pulls = {m.label: abs(m.pull) for record in solution._records for m in record.measures}
    costed = [f for f in placed if f.worst is not None and f.best is None]
    if costed:
        return max(
            costed, key=lambda f: pulls.get(f.label, 0.0) * abs((f.worst or 0.0) - (f.simulated or 0.0))
        )
    limits = [finding for finding in placed if finding.margin is not None]
    return min(limits, key=lambda finding: (finding.margin or 0.0) / finding.allowed, default=None)


def _corners(domain: Domain, rows: np.ndarray, most: int) -> np.ndarray:
    """These rows, with each continuous parameter at an end of its range or of a band."""
    axes = [axis for axis in domain.varying if domain.intervals[axis]]
    ends = [np.ravel(domain.intervals[axis]) for axis in axes]
    if math.prod(map(len, ends)) <= most:
        corners = np.array(list(itertools.product(*ends)))
    else:
        random = np.random.default_rng(0)
        corners = np.column_stack([random.choice(own, most) for own in ends])
    points = rows[np.linspace(0, len(rows) - 1, len(corners)).astype(int)]
    points[:, axes] = corners
    return points


def crowd(stage: StageRecord) -> np.ndarray:
    """Some of the members that the check has simulated, and the corners of their range."""
    domain = _mixed_domain(stage)
    count = int(np.clip(_WORK // len(stage.states), _LEAST_MEMBERS, _MOST_MEMBERS))
    rows = domain.values_of(stage.samples.points[is_covered(stage, stage.samples.points)], is_inverse=True)
    if not len(rows) or not rows.shape[1]:
        return centre_of(domain)[None]
    drawn = np.random.default_rng(0).permutation(len(rows))[:count]
    extremes = [*rows[:, domain.varying].argmin(axis=0), *rows[:, domain.varying].argmax(axis=0)]
    points = np.vstack([rows[[*drawn, *extremes[: count // 2]]], _corners(domain, rows, count // 2)])
    return domain.values_of(np.unique(points, axis=0))


def _conditions(chain: list[StageRecord]) -> str:
    domain = chain[0].domain
    if any(stage.settings.get("windows") for stage in chain):
        return "Played in open loop; this plant is unstable, and needs feedback to follow its design."
    if domain.noisy:
        has_paths = chain[0].samples.points[:, domain.noisy].any()
        return "Lines are without the noise." + " The envelope has paths of it." * bool(has_paths)
    return ""


def conditions_of(solution: Design, chain: list[StageRecord], values: Iterable[np.ndarray] = ()) -> str:
    """What a reader must know, to take the picture rightly. `values` are the members' end states."""
    remarks = [_conditions(chain)]
    if len(chain) < len(solution._shown):
        remarks.append(f"Up to the end of {chain[-1].name}; stage= picks another.")
    if not all(np.isfinite(own).all() for own in values):
        remarks.append("Some members run away or give no number, and are blank from there.")
    return " ".join(filter(None, remarks))
