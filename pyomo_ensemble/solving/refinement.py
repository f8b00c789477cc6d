"""Solves, checks, and refines what the check blames, until the design holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.regridding import regrid, stages_of
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.nlp.backends.base import Backend
from pyomo_ensemble.nlp.backends.bundled import obstacle, solve_reduced
from pyomo_ensemble.nlp.backends.choice import solve_once
from pyomo_ensemble.nlp.search.driver import SEARCH
from pyomo_ensemble.nlp.session import Session, worthwhile_gain
from pyomo_ensemble.results.outcome import GOOD_ENOUGH, Outcome
from pyomo_ensemble.solving.changes import Change, enrichment, repairs, time_errors
from pyomo_ensemble.solving.snapshots import Snapshot
from pyomo_ensemble.verdict.audit import Audit, audit

ROUNDS = 40
_MOST_TOP_UPS = 12
_CHECK_GRACE = 2.0  # seconds past the time limit, in which the last design may still be checked
_LARGE_MODEL, _LARGEST_ENRICHED = 3000, 30_000  # state values, in full space


@dataclass
class Attempt:
    outcome: Outcome
    audit: Audit
    sense: float
    notes: list[str] = field(default_factory=list)

    @property
    def cost(self) -> float:
        """The simulated objective, to minimise."""
        if not self.audit.check.points:
            return math.inf
        return float(np.nan_to_num(self.sense * (self.audit.check.objective or 0.0), nan=np.inf))

    @property
    def rank(self) -> tuple[bool, float]:
        """A design that keeps its limits comes first; then the simulated objective decides."""
        check = self.audit.check
        return not check.points or any(
            f.kind == "constraint" and not f.passed for f in check.findings
        ), self.cost


class Refiner:
    def __init__(self, model: Model, backend: Backend, session: Session, rounds: int) -> None:
        self.model, self.backend, self.session, self.rounds = model, backend, session, rounds
        self.used, self.iterations, self.seconds = 0, 0, 0.0
        self.active: ActiveComponents  # of the last solve
        self.for_full_space = backend is not solve_reduced

    def attempt(self, warm: bool) -> Attempt:
        session = self.session
        self.active, outcome = solve_once(self.model, self.backend, session, warm)
        self.iterations += outcome.iterations or 0
        self.seconds += outcome.seconds
        found = audit(
            self.active, outcome, session.tolerance, session.threads, session.remaining + _CHECK_GRACE
        )
        if found.check.points:
            session.objective_size = found.objective_size
        return Attempt(outcome, found, self.active.sense)

    def _apply(self, change: Change, warm: bool) -> Attempt:
        self.used += 1
        regrid(stages_of(self.model, None), change.meshes, change.samplings, change.knots)
        sizes = ", ".join(
            f"{p.mesh.segments} segments × {p.population.rule.size} members" for p in stages_of(self.model)
        )
        self.session.progress(f"refinement {self.used}: {sizes}")
        return self.attempt(warm)

    def repair(self, attempt: Attempt) -> Attempt:
        """Refines until the check blames nothing, or nothing may change. A worse result is undone."""
        best: tuple[Attempt, Snapshot] | None = None
        setbacks = 0
        while attempt.audit.blames and not self.session.must_stop:
            # A coarse mesh can fake infeasibility or stall the solver, so those get two more tries.
            setbacks += not attempt.outcome.converged
            if setbacks > 2 or (setbacks and "max_iter" in self.session.options):
                break
            change = repairs(self.active, attempt.audit.blames, attempt.outcome.solver != SEARCH)
            failed = not attempt.audit.check.passed
            attempt.notes = list(dict.fromkeys(change.notes)) if failed else []
            if change and 0 < self.rounds <= self.used and failed:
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
        return any(time_errors(stage).max() > self.session.tolerance for stage in self.active.stages)

    def enrich(self, attempt: Attempt) -> Attempt:
        """Refines the control while that improves the objective by more than the tolerance."""
        everywhere, attempt = False, self._make_good_enough(attempt)
        while not self.is_satisfied(attempt) and (
            attempt.audit.check.passed and attempt.audit.objective is not None and not self.session.must_stop
        ):
            change, complete = enrichment(self.active, everywhere)
            if not change or self.used >= self.rounds:
                attempt.notes += change.notes
                break
            if self.for_full_space and self.active.state_values > _LARGEST_ENRICHED:
                attempt.notes.append(
                    "A finer control would be slow in full space; the solver 'ensemble' tries one."
                )
                break
            before = Snapshot(self.model)
            enough = self._enough(attempt)
            finer = self._make_good_enough(self.repair(self._apply(change, warm=True)))
            gain = attempt.cost - finer.cost
            if not finer.audit.check.passed or gain < -enough:
                before.restore(self.model)
                break
            attempt, everywhere = finer, gain <= enough
            if everywhere and complete:
                break
        return attempt

    def _enough(self, attempt: Attempt) -> float:
        """The least gain that is worth a finer control."""
        return worthwhile_gain(attempt.cost, attempt.audit.objective_size, self.session.tolerance)

    def is_satisfied(self, attempt: Attempt) -> bool:
        wanted = self.session.good_enough
        return wanted is not None and attempt.audit.check.passed and attempt.cost <= attempt.sense * wanted

    def _make_good_enough(self, attempt: Attempt) -> Attempt:
        """Goes on where the NLP's objective was good enough, and the simulated one falls just short."""
        session = self.session
        for _ in range(_MOST_TOP_UPS):
            short = attempt.outcome.message == GOOD_ENOUGH and not self.is_satisfied(attempt)
            if not (short and attempt.audit.check.passed) or session.must_stop or session.good_enough is None:
                break
            session.margin += 1.5 * (attempt.cost - attempt.sense * session.good_enough)
            session.margin = max(
                session.margin, 1.5 * (attempt.cost - attempt.sense * (attempt.audit.objective or 0.0))
            )
            attempt = self.repair(self.attempt(warm=True))
        return attempt

    def refine(self, attempt: Attempt, is_repaired: bool) -> Attempt:
        """Repairs and enriches. A large full space is solved once more, on a grid found in reduced space."""
        self.active = active = ActiveComponents(self.model)
        is_slow = self.backend is not solve_reduced and active.state_values >= _LARGE_MODEL
        if not (is_slow and self.rounds and attempt.outcome.converged) or obstacle(active):
            return self.enrich(attempt if is_repaired else self.repair(attempt))
        before = Snapshot(self.model)
        scout = Refiner(self.model, solve_reduced, self.session, self.rounds)
        scout.for_full_space = True
        with self.session.without_options():
            found = scout.refine(attempt, is_repaired)
        gains = not attempt.audit.check.passed or attempt.cost - found.cost > self._enough(attempt)
        if not (gains and found.audit.check.passed):
            before.restore(self.model)
            return attempt if is_repaired else self.repair(attempt)
        self.used += scout.used
        final = found if self.session.must_stop else self.repair(self.attempt(warm=True))
        final.notes = [
            *dict.fromkeys(final.notes + found.notes),
            "The finer grid was found in reduced space.",
        ]
        return final

    def finish(self, attempt: Attempt) -> Attempt:
        if attempt.outcome.iterations is not None:
            attempt.outcome.iterations = max(self.iterations, attempt.outcome.iterations)
        attempt.outcome.seconds = max(self.seconds, attempt.outcome.seconds)
        if self.is_satisfied(attempt):
            attempt.outcome.message = GOOD_ENOUGH
        elif self.session.good_enough is not None:
            attempt.notes.append(f"The objective did not reach good_enough, {self.session.good_enough:.8g}.")
        if self.session.must_stop:
            why = "Ctrl-C" if self.session.interrupted else "the time limit"
            attempt.notes.append(f"Stopped by {why}; this is the best design so far.")
        return attempt
