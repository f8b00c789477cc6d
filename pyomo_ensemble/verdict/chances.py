"""Judges a relation that must hold for a share of the members, and says how its row should move."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ensemble.blocks.chances import ChanceRows
from pyomo_ensemble.blocks.parts import Smoothing
from pyomo_ensemble.parameters.distributions.samples import Samples
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import LimitRecord
from pyomo_ensemble.spectral.mesh import locate
from pyomo_ensemble.spectral.quadrature import Rule, tensor
from pyomo_ensemble.verdict.continuum import MARGIN, Blame, Continuum
from pyomo_ensemble.verdict.fast_noise import fast_noise_cause
from pyomo_ensemble.verdict.scrambling import sampling_error, scrambles

_SURE = 0.01  # of the smaller of the two shares: an error in it that costs a design next to nothing
_DEAR = 3.0  # times that, for paths of noise, each of which costs as much as a hundred members
_FAR_OFF = 5.0  # errors below the probability, at which a larger sample would tell nothing new
_ACCURACY = 1e-2  # of the tolerance, for the integrator: a count needs only each member's side of the limit
_FAINT = 0.25  # of the members' spread: from noise that no path holds, so little is allowed for by adding it
_UNSEEN = 3.0  # members that a sample may just have missed, where it has met none
_MOST_LISTED = 200_000  # combinations of listed values, up to which all are counted
_LEAST_SPREAD = 10.0  # times a limit's allowed excess; a steeper step would only hold up the solver
_SAME_SPREAD = 1.5  # the factor within which a unit is kept, so that the threshold can settle
_PATIENCE = 12  # moves of a threshold, after which any that is safe will do
# In units of the members' spread:
_AIM = 0.002  # by which the quantile should stay within its limit
_SLACK = 0.006  # past which the design gives too much away
_BULGE = 0.03  # by which an excess may rise between the nodes


@dataclass(frozen=True)
class _Count:
    """`excesses` are by (part, member). Unless it `is_exact`, the rule is a set of scrambles."""

    excesses: np.ndarray
    weights: np.ndarray
    is_exact: bool

    def quantile(self, units: np.ndarray, share: float) -> float:
        scores = (self.excesses / units[:, None]).max(axis=0)[self.weights > 0]
        order = np.argsort(scores)
        rank = np.searchsorted(np.cumsum(self.weights[self.weights > 0][order]), share - 1e-12)
        return float(scores[order[rank]]) if rank < len(order) else math.inf

    def share(self, units: np.ndarray, score: float, part: slice = slice(None)) -> float:
        holds = (self.excesses[:, part] <= score * units[:, None]).all(axis=0)
        return float(self.weights[part] @ holds / self.weights[part].sum())

    def error(self, units: np.ndarray, score: float) -> float:
        if self.is_exact:
            return 0.0
        scatter = sampling_error(lambda part: self.share(units, score, part), len(self.weights))
        return max(scatter, _UNSEEN / np.count_nonzero(self.weights))

    def spreads(self, probability: float) -> np.ndarray:
        """By part: what a standard deviation would be, from the tail that matters. Outliers do not count."""
        tail = min(probability, 1 - probability, 0.16)
        own = [_Count(part[None], self.weights, True) for part in self.excesses]
        ends = np.array([[count.quantile(np.ones(1), share) for share in (tail, 1 - tail)] for count in own])
        return np.nan_to_num(np.diff(ends)[:, 0] / (2 * math.sqrt(-2 * math.log(tail * 3.8))), posinf=0.0)


def _counts(continuum: Continuum, limits: list[LimitRecord]) -> Iterator[_Count]:
    """Ever larger ones. A member that gives no number breaks the relation."""
    population = continuum.population
    simulator = copy.copy(continuum.simulator)
    simulator.accuracy = max(simulator.accuracy, _ACCURACY * min(continuum.tolerance, _ACCURACY**2))

    def count_on(rule: Rule, is_exact: bool) -> _Count:
        values = simulator.sample(rule.points).values
        excesses = np.nan_to_num([values[limit] for limit in limits], nan=np.inf, posinf=np.inf)
        if continuum.fast_noise is not None:
            excesses += [np.resize(continuum.fast_noise.shifts_of(limit)[0], rule.size) for limit in limits]
        return _Count(excesses, continuum.domain.weights(rule, limits[0].band), is_exact)

    parts = [part for _, part in population.factors]
    is_listed = not (population.continuous or population.noises)
    if is_listed and math.prod(p.rows.size for p in parts if isinstance(p, Samples)) <= _MOST_LISTED:
        yield count_on(
            tensor([part.rows if isinstance(part, Samples) else part.rule([1]) for part in parts]), True
        )
        return
    for rule in scrambles(population, continuum.grid.directions, continuum.is_full):
        yield count_on(rule, False)


def _moved(rows: ChanceRows, count: _Count, share: float, allowed: np.ndarray) -> Smoothing | None:
    """The smoothing under which that share would just hold; None if the present one is right."""
    old = rows.smoothing
    units = np.maximum(count.spreads(rows.probability), _LEAST_SPREAD * allowed)
    is_alike = (np.abs(np.log(units / old.units)) < math.log(_SAME_SPREAD)).all()
    units = np.array(old.units) if is_alike and old.threshold is not None else units
    quantile = count.quantile(units, share)
    grain = float((allowed / units).min())
    is_tight = quantile > max(MARGIN * grain - _SLACK, 0.0)
    is_loose = quantile < -max(_SLACK, grain) and old.moves < _PATIENCE and rows.binds()
    if not math.isfinite(quantile) or not (is_tight or is_loose):
        return None
    aim = _AIM * (1 + max(old.moves - _PATIENCE / 2, 0))
    threshold = rows.binding_threshold(units.tolist()) - quantile - aim
    return Smoothing(tuple(units.tolist()), threshold, old.moves + 1) if math.isfinite(threshold) else None


def _bulges(
    rows: ChanceRows, continuum: Continuum, limits: list[LimitRecord], allowed: np.ndarray
) -> np.ndarray:
    """By segment, over what is harmless: how far members near the limit pass what the NLP sees of them."""
    stage = continuum.limits[limits[0]]
    segments = np.zeros(stage.mesh.segments)
    owners = locate(stage.mesh.edges, stage.dense_times.mean(axis=1))[0]
    for limit, seen, unit, least in zip(
        limits, rows.excesses().max(axis=(1, 2)), rows.smoothing.units, allowed
    ):
        is_near = (np.abs(seen) < unit) & (rows.weights() > 0)
        rises = np.nan_to_num((continuum.sample.by_cell or {})[limit][:, is_near] - seen[is_near], posinf=0.0)
        np.maximum.at(segments, owners, rises.max(axis=1, initial=0.0) / max(_BULGE * unit, least))
    return segments


def _is_blurred(continuum: Continuum, limits: list[LimitRecord], count: _Count, probability: float) -> bool:
    """Whether noise that no path holds moves a part much, and could take it to its limit."""
    if continuum.fast_noise is None:
        return False
    sizes = np.array([continuum.fast_noise.shifts_of(limit)[1] for limit in limits])
    parts = (_Count(part[None], count.weights, True) for part in count.excesses)
    is_near = np.array([part.quantile(np.ones(1), probability) for part in parts]) > -_FAR_OFF * sizes
    least = np.array([continuum.allowed[limit] for limit in limits])
    return bool((is_near & (sizes > np.maximum(_FAINT * count.spreads(probability), least))).any())


def judge_chance(
    rows: ChanceRows, limits: list[LimitRecord], continuum: Continuum
) -> tuple[Finding, Blame | None, str]:
    """It holds if the share, less its error, reaches the probability. `limits` are the relation's parts.

    The words are the cause, should it fail.
    """
    stage = continuum.limits[limits[0]]
    probability = rows.probability
    allowed = np.array([continuum.allowed[limit] for limit in limits])
    sure = _SURE * min(probability, 1 - probability) * (_DEAR if continuum.fast_noise else 1)
    for count in _counts(continuum, limits):
        error = count.error(allowed, count.quantile(allowed, probability))
        is_far_off = probability - count.share(allowed, 1.0) > _FAR_OFF * error
        if error <= sure or (is_far_off and _FAR_OFF * error < 1 - probability):
            break
    excess = max(count.quantile(allowed, probability + error), 0.0) * allowed[0]
    finding = Finding(limits[0].label, "constraint", float(excess), float(allowed[0]), stage=stage.name)
    finding.share = count.share(allowed, 1.0)
    finding.sampling_error = count.error(allowed, 1.0)
    finding.probability = probability
    finding.margin = 0.0 - count.quantile(np.ones(len(limits)), probability + error)
    if _is_blurred(continuum, limits, count, probability):
        return (
            replace(finding, error=math.inf, margin=None),
            None,
            fast_noise_cause(finding.label, continuum.population),
        )
    blame = Blame(stage.name, finding.label, not finding.passed)
    if (smoothing := _moved(rows, count, probability + error, allowed)) is not None:
        blame.smoothings = {rows.number: smoothing}
    if rows.relation.on_path and rows.smoothing.threshold is not None and rows.binds():
        bulges = _bulges(rows, continuum, limits, allowed)
        blame.segments = bulges if bulges.max() > 1 else None
        blame.time_excess = float(bulges.max()) if bulges.max() > 1 else 0.0
    return finding, blame if blame.smoothings or blame.time_excess else None, _cause(finding)


def _cause(finding: Finding) -> str:
    assert finding.probability is not None and finding.sampling_error is not None
    if math.isinf(finding.error):
        return (
            f"{finding.label} cannot be shown to hold with a probability of {finding.probability:g}: the "
            "check's sample is too small for that, or too many members give no number. Ask for less."
        )
    return (
        f"{finding.label} holds for too few members. It is tuned between the rounds of pe.solve or `pyomo "
        "solve`, so allow refinement and time. If it had those, the other limits may rule it out: loosen it."
    )
