"""Solves, checks, and refines what the check blames, until the design holds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ensemble.modeling.controls import Lagrange
from pyomo_ensemble.modeling.ensemble import Sampling
from pyomo_ensemble.modeling.grids import Sobol
from pyomo_ensemble.modeling.plan import Plan
from pyomo_ensemble.modeling.resolution import Pins, follows_mesh, plans_of, regrid
from pyomo_ensemble.modeling.survey import Survey
from pyomo_ensemble.results.check import Audit, audit
from pyomo_ensemble.results.continuum import Blame
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.solvers.backends import Backend, solve_once
from pyomo_ensemble.solvers.session import Session
from pyomo_ensemble.spectral.mesh import Mesh, split
from pyomo_ensemble.studies.snapshots import Snapshot

ROUNDS = 25
MOST_SEGMENTS, HIGHEST_ORDER, MOST_MEMBERS = 2000, 64, 20_000
MOST_COEFFICIENTS = 700  # of a control that is refined only for a better objective


@dataclass
class Attempt:
    outcome: Outcome
    audit: Audit
    sense: float
    notes: list[str] = field(default_factory=list)

    @property
    def cost(self) -> float:
        """The simulated objective, to minimise."""
        return float(np.nan_to_num(self.sense * (self.audit.check.objective or 0.0), nan=np.inf))

    @property
    def rank(self) -> tuple[bool, float]:
        """A design that keeps its limits comes first; then the simulated objective decides."""
        return any(f.kind == "constraint" and not f.passed for f in self.audit.check.findings), self.cost


@dataclass
class _Change:
    meshes: dict[Plan, Mesh] = field(default_factory=dict)
    samplings: dict[Any, Sampling] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.meshes or self.samplings)


def _time_errors(plan: Plan) -> np.ndarray:
    """By segment: the top Legendre mode of the rates, which collocation leaves out, and of the integrands."""
    top, widths, sizes = plan.mesh.rule.to_modes[-1], plan.mesh.widths, plan.pilot.state_sizes
    rates = plan.evaluate(plan.rates, True) / sizes[:, None, None, None]
    errors = np.abs(np.einsum("j,ikjm->ikm", top, rates)).max(axis=(0, 2))
    for quantity in (q for q in plan.quantities if q.is_integral):
        values = plan.evaluate(quantity.traced, True)[0]
        size = np.einsum("kj,kjm->m", plan.mesh.weights, np.abs(values)).max() or 1.0
        errors = errors + np.abs(np.einsum("j,kjm->km", top, values)).max(axis=1) / size
    return np.nan_to_num(errors * widths, nan=1.0, posinf=1.0)


def _with_ancestors(plan: Plan | None) -> Iterator[Plan]:
    while plan is not None:
        yield plan
        plan = plan.previous


def _graded(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Splits, and again wherever a segment is many times as long as its neighbour."""
    edges = split(edges, parts)
    for _ in range(3):
        widths = np.pad(np.diff(edges), 1, mode="edge")
        edges = split(edges, 1 + (widths[1:-1] > 4.5 * np.minimum(widths[:-2], widths[2:])))
    return edges


def _refine_time(plan: Plan, parts: np.ndarray, pins: Pins, change: _Change) -> None:
    mesh, request = plan.mesh, plan.request
    if plan in pins.stages:
        change.notes.append(f"The grid of {plan.where} is kept, since {pins.stages[plan]}.")
    elif request.segments is None and parts.sum() <= MOST_SEGMENTS:
        change.meshes[plan] = Mesh(_graded(mesh.edges, parts), mesh.order)
    elif request.order is None and mesh.order < HIGHEST_ORDER and not isinstance(request.control, Lagrange):
        change.meshes[plan] = Mesh(
            mesh.edges, min(mesh.order + max(parts.max(), mesh.order // 3), HIGHEST_ORDER)
        )
    elif request.segments is None:
        change.notes.append(f"{plan.where} has reached the limit of refinement, {MOST_SEGMENTS} segments.")
    else:
        given = f"segments={request.segments}" + (f", order={request.order}" if request.order else "")
        change.notes.append(
            f"The mesh of {plan.where} is kept as you set it ({given}); leave it out to have it refined."
        )


def _refine_members(plan: Plan, blames: list[Blame], pins: Pins, change: _Change) -> None:
    ensemble, population = plan.request.ensemble, plan.population
    sampling, blamed = population.sampling, {name for blame in blames for name in blame.parameters}
    if ensemble in pins.ensembles:
        change.notes.append(f"The members of {ensemble.name!r} are kept, since {pins.ensembles[ensemble]}.")
        return
    is_sobol = isinstance(population.grid, Sobol)
    if is_sobol and population.grid.members:
        change.notes.append(f"The Sobol points of {ensemble.name!r} are kept as you set them.")
        return
    worst = [blame.members for blame in blames if blame.members is not None and len(blame.members)]
    averaged = {name for blame in blames if blame.members is None for name in blame.parameters}
    if worst and len(population.given) < len(population.domain.names):
        points = np.vstack([*worst, *([] if sampling.extra is None else [sampling.extra])])
        sampling, blamed = replace(sampling, extra=np.unique(points, axis=0)), averaged
    if is_sobol and averaged:
        sampling = replace(sampling, sobol_points=4 * sampling.sobol_points)
    elif not is_sobol:
        for name in sorted(blamed & set(population.given)):
            change.notes.append(
                f"The order of {name!r} is kept as you set it ({population.given[name]}); leave it out to have it refined."
            )
        least = 1 if len(population.domain.varying) > 3 else 2
        raised = {
            n: sampling.orders[n] + max(least, sampling.orders[n] // 3)
            for n in averaged - set(population.given)
        }
        sampling = replace(sampling, orders={**sampling.orders, **raised}) if raised else sampling
    if sampling is not population.sampling and population.rule_for(sampling).size > MOST_MEMBERS:
        change.notes.append(
            f"{ensemble.name!r} has reached the limit of refinement, {MOST_MEMBERS:,} members."
        )
    elif sampling is not population.sampling:
        change.samplings[ensemble] = sampling


def _repairs(survey: Survey, blames: list[Blame]) -> _Change:
    change, pins = _Change(), Pins(survey.model)
    plans = {plan.stage.name: plan for plan in survey.plans}
    parts: dict[Plan, np.ndarray] = {}
    for blame in (blame for blame in blames if blame.time_excess):
        plan = plans[blame.stage]
        errors = {p: _time_errors(p) for p in _with_ancestors(plan) if p in survey.plans}
        largest = max(values.max() for values in errors.values())
        wanted = {p: 1 + (values >= largest / 8) for p, values in errors.items()}
        if blame.time_excess > 300:
            wanted = {p: marks + (errors[p] >= largest / 2) for p, marks in wanted.items()}
        if blame.segments is not None:
            # A limit bulges between nodes as the square of their distance, unless the states themselves are off.
            local = np.clip(np.ceil(np.sqrt(2 * blame.segments.clip(0))), 1, 4).astype(int)
            wanted = wanted | {plan: np.maximum(local, wanted[plan])} if blame.drifted else {plan: local}
        for owner, marks in wanted.items():
            parts[owner] = np.maximum(parts.get(owner, 1), marks)
    for plan, marks in parts.items():
        if marks.max() > 1:
            _refine_time(plan, marks, pins, change)
    for plan in {id(plan.population): plan for plan in survey.plans}.values():
        own = [b for b in blames if b.parameters and plans[b.stage].population is plan.population]
        if own:
            _refine_members(plan, own, pins, change)
    return change


def _roughness(plan: Plan) -> np.ndarray:
    """By piece: how much a finer control could gain, from the jumps in its highest derivative."""
    curve = plan.channel_curve()
    widths = np.diff(curve.edges)
    highest = curve.coefficients[:, -1] / widths[:, None] ** curve.degree / plan.coefficients.scales
    jumps = np.pad(np.linalg.norm(np.diff(highest, axis=0), axis=1), 1)
    return (np.maximum(jumps[:-1], jumps[1:]) * widths**curve.degree) ** 2 * widths


def _enrichment(survey: Survey, everywhere: bool) -> tuple[_Change, bool]:
    """A finer control where it is left to us, and whether every piece of it is split."""
    change, complete = _Change(), True
    free = [
        plan
        for plan in survey.plans
        if follows_mesh(plan)
        and plan.request.segments is None
        and not isinstance(plan.request.control, Lagrange)
    ]
    pins = Pins(survey.model).stages if free else {}
    for plan in (plan for plan in free if plan not in pins):
        roughness, room = (
            _roughness(plan),
            MOST_COEFFICIENTS // len(plan.coefficients.scales) - plan.mesh.segments,
        )
        marked = roughness >= roughness.max() * 1e-3
        if everywhere or marked.mean() > 0.4:
            marked[:] = True
        if marked.sum() > room:
            change.notes.append(
                f"The control of {plan.where} is not refined past {MOST_COEFFICIENTS} coefficients."
            )
            continue
        complete &= bool(marked.all())
        change.meshes[plan] = Mesh(_graded(plan.mesh.edges, 1 + marked), plan.mesh.order)
    return change, complete


class Refiner:
    def __init__(self, model: Any, backend: Backend, session: Session, rounds: int) -> None:
        self.model, self.backend, self.session, self.rounds = model, backend, session, rounds
        self.used, self.iterations, self.seconds = 0, 0, 0.0

    def attempt(self, warm: bool) -> Attempt:
        self.survey, outcome = solve_once(self.model, self.backend, self.session, warm)
        self.iterations, self.seconds = (
            self.iterations + (outcome.iterations or 0),
            self.seconds + outcome.seconds,
        )
        return Attempt(
            outcome,
            audit(self.survey, outcome, self.session.tolerance, self.session.threads),
            self.survey.sense,
        )

    def _apply(self, change: _Change, warm: bool) -> Attempt:
        self.used += 1
        regrid(plans_of(self.model, None), change.meshes, change.samplings)
        sizes = ", ".join(
            f"{p.mesh.segments} segments × {p.population.rule.size} members" for p in self.survey.plans
        )
        self.session.progress(f"refinement {self.used}: {sizes}")
        return self.attempt(warm)

    def repair(self, attempt: Attempt) -> Attempt:
        """Refines until the check blames nothing, or nothing may change. A worse result is undone."""
        best: tuple[Attempt, Snapshot] | None = None
        setbacks = 0
        while attempt.audit.blames and not self.session.must_stop:
            # A coarse mesh can make a problem look infeasible or stall the solver, so those get two more tries.
            setbacks += not attempt.outcome.converged
            if setbacks > 2 or (setbacks and "max_iter" in self.session.options):
                break
            change = _repairs(self.survey, attempt.audit.blames)
            failed = not attempt.audit.check.passed
            attempt.notes = list(dict.fromkeys(change.notes)) if failed else []
            if change and self.used >= self.rounds and failed:
                attempt.notes.append(
                    f"Refinement stopped at its limit of {self.rounds} rounds (the option max_refinements)."
                )
            if not change or self.used >= self.rounds or (setbacks and not self._is_inexact(attempt)):
                break
            if best is None or (failed, attempt.rank) < (not best[0].audit.check.passed, best[0].rank):
                best = attempt, Snapshot(self.model)
            gap = max(finding.error / finding.allowed for finding in attempt.audit.check.findings)
            attempt = self._apply(change, warm=attempt.outcome.converged and gap < 100)
        if (
            best
            and not attempt.audit.check.passed
            and (best[0].audit.check.passed or (self.session.must_stop and best[0].rank < attempt.rank))
        ):
            best[1].restore(self.model)
            return best[0]
        return attempt

    def _is_inexact(self, attempt: Attempt) -> bool:
        return any(_time_errors(plan).max() > self.session.tolerance for plan in self.survey.plans)

    def enrich(self, attempt: Attempt) -> Attempt:
        """Refines the control while that improves the objective by more than the tolerance."""
        self.survey, everywhere = Survey(self.model), False
        while (
            attempt.audit.check.passed and attempt.audit.objective is not None and not self.session.must_stop
        ):
            change, complete = _enrichment(self.survey, everywhere)
            if not change or self.used >= self.rounds:
                attempt.notes += change.notes
                break
            before = Snapshot(self.model)
            finer = self.repair(self._apply(change, warm=True))
            gain = attempt.cost - finer.cost
            # An objective in small units is judged by its own size.
            size = abs(attempt.cost) if abs(attempt.cost) > 1 or _has_small_units(self.survey) else 1.0
            if not finer.audit.check.passed or gain < -self.session.tolerance * size:
                before.restore(self.model)
                break
            attempt, everywhere = finer, gain <= self.session.tolerance * size
            if everywhere and complete:
                break
        return attempt

    def finish(self, attempt: Attempt) -> Attempt:
        if attempt.outcome.iterations is not None:
            attempt.outcome.iterations = max(self.iterations, attempt.outcome.iterations)
        attempt.outcome.seconds = max(self.seconds, attempt.outcome.seconds)
        if self.session.must_stop:
            why = "Ctrl-C" if self.session.interrupted else "the time limit"
            attempt.notes.append(f"Stopped by {why}; this is the best design so far.")
        return attempt


def _has_small_units(survey: Survey) -> bool:
    objective_is_time = any(
        plan.clock_values()[1] < 1 / 20 and isinstance(plan.request.duration, tuple) for plan in survey.plans
    )
    return objective_is_time or any(math.prod(plan.states.scales.clip(max=1)) < 1 for plan in survey.plans)
