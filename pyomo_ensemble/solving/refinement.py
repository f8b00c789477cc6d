"""Solves, checks, and refines what the check blames, until the design holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.regridding import regrid, stages_of
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.memory import TooLarge
from pyomo_ensemble.common.types import Expression, Model
from pyomo_ensemble.nlp.backends.base import Backend
from pyomo_ensemble.nlp.backends.choice import solve_once
from pyomo_ensemble.nlp.search.driver import SEARCH
from pyomo_ensemble.nlp.session import Session, worthwhile_gain
from pyomo_ensemble.results.outcome import GOOD_ENOUGH, Outcome
from pyomo_ensemble.solving.changes import Change, enrichment, repairs, time_errors
from pyomo_ensemble.solving.snapshots import Snapshot
from pyomo_ensemble.verdict.audit import Audit, audit

ROUNDS = 60
_KEPT_FOR_REPAIRS = 10
_MOST_EFFORT = 3e7  # at the default tolerance: about ten seconds
_NEXT_EFFORT = {
    True: 2,
    False: 5,
}  # times the last; an ensemble then takes more solves to find its worst members
_LARGE_GAIN = 10  # times the least that is worth a finer control
_LARGE_FULL_SPACE = 30_000  # state values, from which on an iteration takes seconds
_MOST_TOP_UPS = 12
_CHECK_GRACE = 2.0  # seconds past the time limit, in which the last design may still be checked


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
    def nlp_cost(self) -> float:
        """The same in the NLP, if that was solved."""
        return self.sense * (self.audit.objective or 0.0) if self.outcome.converged else math.inf

    @property
    def rank(self) -> tuple[bool, float]:
        """A design that keeps its limits comes first; then the simulated objective decides."""
        check = self.audit.check
        return not check.points or any(
            f.kind == "constraint" and not f.passed for f in check.findings
        ), self.cost


def _is_settled(stage: DiscreteStage, purpose: tuple[Expression, float] | None) -> bool:
    """Whether an earlier solve found the control fine enough for this objective and tolerance."""
    settled = stage.settled_for
    return (
        settled is not None and purpose is not None and settled[0] is purpose[0] and settled[1] <= purpose[1]
    )


class Refiner:
    def __init__(self, model: Model, backend: Backend, session: Session, rounds: int) -> None:
        self.model = model
        self.backend = backend
        self.session = session
        self.rounds = rounds
        self.used = 0
        self.iterations = 0
        self.seconds = 0.0
        self.active: ActiveComponents  # of the last solve
        self._refusal: str | None = None
        self._last_effort = 0.0  # of the last solve with a finer control

    def attempt(self, warm: bool) -> Attempt:
        session = self.session
        self.active, outcome = solve_once(self.model, self.backend, session, warm)
        for stage in self.active.stages:
            stage.solves += 1
        self.iterations += outcome.iterations or 0
        self.seconds += outcome.seconds
        found = audit(
            self.active, outcome, session.tolerance, session.threads, session.remaining + _CHECK_GRACE
        )
        if found.check.points:
            session.objective_size = found.objective_size
        return Attempt(outcome, found, self.active.sense)

    def _apply(self, change: Change, last: Attempt, warm: bool) -> Attempt:
        """The attempt on the changed grid; or the last one again, if that grid does not fit in memory."""
        before = Snapshot(self.model)
        try:
            regrid(stages_of(self.model, None), change.meshes, change.samplings, change.knots)
            sizes = (
                f"{p.mesh.segments} segments × {p.population.rule.size} members"
                for p in stages_of(self.model)
            )
            self.session.progress(f"refinement {self.used + 1}: {', '.join(sizes)}")
            attempt = self.attempt(warm)
        except TooLarge as error:
            before.restore(self.model)
            self.rounds = 0
            self._refusal = f"Refinement stopped, since on a finer grid: {error}"
            return last
        self.used += 1
        return attempt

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
            attempt = self._apply(change, attempt, warm=attempt.outcome.converged and gap < 100)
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

    def _finer_control(self, attempt: Attempt, change: Change) -> Attempt:
        """Repaired. While each finer control gains much, repairs wait, and go in with the next one."""
        while True:
            self.session.is_enriching = True
            spent = self.session.effort
            before = attempt
            attempt = self._apply(change, attempt, warm=True)
            self.session.is_enriching = False
            self._last_effort = self.session.effort - spent
            gain = before.nlp_cost - attempt.nlp_cost
            if attempt.audit.check.passed or not gain > _LARGE_GAIN * self._enough(attempt):
                break
            change = repairs(self.active, attempt.audit.blames, False)
            enriched = enrichment(self.active, False)[0]
            if (
                not enriched
                or self.used >= self.rounds - _KEPT_FOR_REPAIRS
                or self.session.must_stop
                or self._is_too_dear()
            ):
                break
            change.knots |= enriched.knots
        return self._make_good_enough(self.repair(attempt))

    def enrich(self, attempt: Attempt, for_full_space: bool = False) -> Attempt:
        """Refines the control while that improves the objective by more than the tolerance.

        A large grid is slow `for_full_space`, and so is given up again if it gained less than that.
        """
        everywhere = False
        attempt = self._make_good_enough(attempt)
        objective = self.active.objective
        purpose = None if objective is None else (objective.expr, self.session.tolerance)
        if self.session.good_enough is None and all(
            _is_settled(stage, purpose) for stage in self.active.stages
        ):
            return attempt
        while (
            attempt.audit.check.passed
            and purpose
            and not (self.is_satisfied(attempt) or self.session.must_stop)
        ):
            change, complete = enrichment(self.active, everywhere)
            if not change or self.used >= self.rounds:
                attempt.notes += change.notes
                break
            if self._is_too_dear():
                attempt.notes.append(
                    "A finer control may gain more, but is slow under limits on the states. A smaller "
                    "tolerance "
                    "allows the time."
                )
                break
            before = Snapshot(self.model)
            enough = self._enough(attempt)
            finer = self._finer_control(attempt, change)
            gain = attempt.cost - finer.cost
            is_dear = for_full_space and self.active.state_values > _LARGE_FULL_SPACE
            least = self.session.tolerance * attempt.audit.objective_size if is_dear else -enough
            if not finer.audit.check.passed or gain < least:
                before.restore(self.model)
                break
            attempt = finer
            everywhere = gain <= enough
            if everywhere and complete:
                break
        if (
            attempt.audit.check.passed
            and self.used < self.rounds
            and not (self.session.must_stop or self.is_satisfied(attempt))
        ):
            for stage in self.active.stages:
                stage.settled_for = purpose
        return attempt

    def _is_too_dear(self) -> bool:
        session = self.session
        allowed = _MOST_EFFORT * max(Session.tolerance / session.tolerance, 1.0)
        is_single = all(stage.population.rule.size == 1 for stage in self.active.stages)
        return (
            self._last_effort > 0 and session.effort + _NEXT_EFFORT[is_single] * self._last_effort > allowed
        )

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

    def finish(self, attempt: Attempt) -> Attempt:
        if attempt.outcome.iterations is not None:
            attempt.outcome.iterations = max(self.iterations, attempt.outcome.iterations)
        attempt.outcome.seconds = max(self.seconds, attempt.outcome.seconds)
        attempt.notes += filter(None, [self._refusal])
        if self.is_satisfied(attempt):
            attempt.outcome.message = GOOD_ENOUGH
        elif self.session.good_enough is not None:
            attempt.notes.append(f"The objective did not reach good_enough, {self.session.good_enough:.8g}.")
        if self.session.must_stop:
            why = "Ctrl-C" if self.session.interrupted else "the time limit"
            attempt.notes.append(f"Stopped by {why}; this is the best design so far.")
        return attempt
