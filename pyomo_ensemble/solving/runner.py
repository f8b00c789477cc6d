"""The one loop of a solve, and how its steps are carried out on the model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.regridding import regrid
from pyomo_ensemble.blocks.sizing import renew_sizes
from pyomo_ensemble.blocks.stages import stages_of
from pyomo_ensemble.common.deadline import OutOfTime, time_limit
from pyomo_ensemble.common.errors import ModelError, UndefinedError
from pyomo_ensemble.common.memory import TooLarge, out_of_memory
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.nlp.methods.base import Method, solve_once
from pyomo_ensemble.nlp.methods.full import FullSpace
from pyomo_ensemble.nlp.methods.reduced import ReducedSpace
from pyomo_ensemble.nlp.methods.search import SearchMethod
from pyomo_ensemble.nlp.task import Settings, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.solving.guesses import apply_guess
from pyomo_ensemble.solving.history import (
    Attempt,
    Check,
    Fault,
    Finish,
    History,
    Kind,
    Prepare,
    Purpose,
    Run,
    RunStarts,
    Solve,
    Step,
    Trouble,
    Verdict,
    Way,
)
from pyomo_ensemble.solving.judging import Position, outcome_of, verdict_on
from pyomo_ensemble.solving.planning import next_step
from pyomo_ensemble.solving.policy import Policy
from pyomo_ensemble.solving.request import Request
from pyomo_ensemble.solving.snapshots import Snapshot
from pyomo_ensemble.solving.standing import Standing
from pyomo_ensemble.solving.traits import traits_of
from pyomo_ensemble.verdict.audit import Audit, audit
from pyomo_ensemble.verdict.thoroughness import FULL, ROUGH

ENGINE: Mapping[Way, Method] = {
    Way.SEARCH: SearchMethod(),
    Way.REDUCED: ReducedSpace(),
    Way.FULL: FullSpace(),
}
_CHECK_GRACE = 2.0  # seconds past the time limit, in which the last design may still be checked


@dataclass(frozen=True)
class Kept:
    """What the history leaves out of a checked attempt, since it is large."""

    snapshot: Snapshot
    audit: Audit


# Runs the starts from the model's values. Gives each as an attempt, with what is kept of it or its error.
Starter = Callable[[RunStarts, History], list[tuple[Attempt, Kept | BaseException | None]]]


def fault_of(error: BaseException) -> Fault:
    kinds: dict[type, Trouble] = {
        UndefinedError: Trouble.UNDEFINED,
        TooLarge: Trouble.TOO_LARGE,
        OutOfTime: Trouble.TOO_LATE,
    }
    return Fault(kinds.get(type(error), Trouble.REFUSED), str(error))


class Runner:
    """It decides nothing. `named` is the user's solver, if there is one."""

    def __init__(
        self, model: Model, named: Method | None, request: Request, policy: Policy, watch: Watch
    ) -> None:
        self.model = model
        self.request = request
        self.policy = policy
        self.watch = watch
        self._methods = ENGINE if named is None else {**ENGINE, Way.NAMED: named}
        self._components = ActiveComponents(model)
        self.given = traits_of(self._components, self._methods)
        self._as_given = Snapshot.of(model)
        self._held: Snapshot | None = self._as_given  # what the model holds, unless it has changed since
        self._by_run: dict[int | None, Snapshot] = {}  # of the open attempt; under None, as it was prepared
        self._start = Position({})  # of the open attempt
        self.kept: dict[int, Kept] = {}
        self.errors: dict[int, BaseException] = {}

    def run(self, starter: Starter | None = None) -> tuple[Standing, Finish]:
        """However it ends, the model is left with the best design, or else as it was given."""
        history: History = ()
        try:
            while not isinstance(step := next_step(self.request, self.policy, self.given, history), Finish):
                history = self._carry_out(step, history, starter)
                history = (*history[:-1], replace(history[-1], stop=self.watch.stop))
                self._forget_the_rest(history)
            return self._standing(history), step
        finally:
            leader = self._standing(history).leader if history else None
            self._hold(self._as_given if leader is None else self.kept[leader.attempt.number].snapshot)

    def _standing(self, history: History) -> Standing:
        return Standing(self.request, self.policy, self.given, history)

    def _hold(self, snapshot: Snapshot) -> None:
        if snapshot is not self._held:
            self._held = None
            snapshot.restore(self.model)
            self._held = snapshot

    def _forget_the_rest(self, history: History) -> None:
        if not history[-1].is_open:
            wanted = self._standing(history).worth_keeping()
            self.kept = {number: kept for number, kept in self.kept.items() if number in wanted}

    def _carry_out(self, step: Step, history: History, starter: Starter | None) -> History:
        if isinstance(step, RunStarts):
            assert starter is not None
            return history + self._run_starts(step, history, starter)
        if isinstance(step, Prepare):
            history += (Attempt(len(history), step),)
        attempt = history[-1]
        try:
            with out_of_memory("The solve"):
                if isinstance(step, Prepare):
                    attempt = self._prepare(attempt, history)
                elif isinstance(step, Solve):
                    attempt = self._solve(step, history)
                else:
                    attempt = self._check(step, history)
        except (ModelError, OutOfTime) as error:
            if self._is_the_users_to_mend(attempt, error):
                raise
            self.errors[attempt.number] = error
            attempt = replace(attempt, fault=fault_of(error))
        return (*history[:-1], attempt)

    @staticmethod
    def _is_the_users_to_mend(attempt: Attempt, error: Exception) -> bool:
        """A model that the user's own solver cannot be given must not pass for one that it has solved."""
        is_refused = isinstance(error, ModelError) and not isinstance(error, UndefinedError)
        return is_refused and not (attempt.plan.by_engine or attempt.plan.change)

    def _run_starts(self, step: RunStarts, history: History, starter: Starter) -> History:
        self._hold(self._as_given)
        results = starter(step, history)
        for attempt, result in results:
            if isinstance(result, Kept):
                self.kept[attempt.number] = result
            elif result is not None:
                self.errors[attempt.number] = result
        return tuple(attempt for attempt, _ in results)

    def _prepare(self, attempt: Attempt, history: History) -> Attempt:
        plan = attempt.plan
        self._hold(self._as_given if plan.source is None else self.kept[plan.source].snapshot)
        if plan.source is None and plan.guess.kind is Kind.SAME and not plan.change:
            self._by_run = {None: self._as_given}
            return replace(attempt, traits=self.given)
        if plan.source is not None and plan.purpose is Purpose.CHECK:
            source = history[plan.source]
            self._by_run = {len(source.runs) - 1: self.kept[plan.source].snapshot}
            return replace(attempt, traits=source.traits, runs=source.runs)
        self._held = None
        with time_limit(self.watch.remaining):
            if plan.change:
                regrid(stages_of(self.model, None), plan.change)
            if plan.sizes:
                renew_sizes(self.model, plan.sizes)
            apply_guess(self._components, plan.guess, self.request.seed)
        traits = traits_of(self._components, self._methods)
        self._held = Snapshot.of(self.model)
        self._by_run = {None: self._held}
        self.watch.progress(f"{plan.purpose.value}: {traits.segments} segments × {traits.members} members")
        return replace(attempt, traits=traits)

    def _task(self, step: Solve, history: History) -> Task:
        request = self.request
        plan = history[-1].plan
        sizes = [a.verdict.size for a in history if a.verdict is not None and a.verdict.size is not None]
        source = None if plan.source is None else history[plan.source].verdict
        is_same_control = source is not None and plan.guess.kind is Kind.SAME and not plan.change.knots
        # The options of a solver that the user has named are not the engine's, but its limit binds both.
        is_led = request.names_a_solver and plan.by_engine
        return Task(
            Settings(iterations=request.settings.iterations) if is_led else request.settings,
            request.tolerance,
            request.threads,
            step.nearness,
            step.budget,
            goal=None if request.good_enough is None else self.given.sense * request.good_enough,
            margin=plan.margin,
            strictness=plan.strictness,
            objective_size=sizes[-1] if sizes and not plan.sizes else None,
            searched=source.searched if source is not None and is_same_control else None,
            hands_over=step.hands_over,
            is_cautious=plan.guess.kind is Kind.CAUTIOUS,
        )

    def _solve(self, step: Solve, history: History) -> Attempt:
        attempt = history[-1]
        self._hold(self._by_run[step.after])
        if not attempt.runs:
            self._start = Position.of(self._components)
        self._held = None
        report = solve_once(self._methods[step.way], self._components, self._task(step, history), self.watch)
        for stage in self._components.stages if report.has_started else ():
            stage.update(is_guess=False)
        self._held = Snapshot.of(self.model)
        self._by_run[len(attempt.runs)] = self._held
        return replace(attempt, runs=(*attempt.runs, Run(step, report)))

    def _check(self, step: Check, history: History) -> Attempt:
        request = self.request
        attempt = history[-1]
        self._hold(self._by_run[step.run])
        self._held = None
        self.watch.progress("checking the design roughly" if step.is_rough else "checking the design")
        # Another solver may hand in its iterate well after the limit.
        is_named = attempt.runs[step.run].step.way is Way.NAMED
        seconds = max(self.watch.remaining, 0.0 if is_named else -math.inf) + _CHECK_GRACE
        found = audit(
            self._components, request.tolerance, request.threads, seconds, ROUGH if step.is_rough else FULL
        )
        snapshot = Snapshot.of(self.model)
        solved = self._solved(step, history)
        verdict = verdict_on(self._components, found, attempt, solved, may_go_on=self.watch.stop is None)
        self._held = snapshot
        self.kept[attempt.number] = Kept(snapshot, found)
        return replace(attempt, verdict=replace(verdict, is_rough=step.is_rough))

    def _solved(self, step: Check, history: History) -> Verdict:
        """What is known of the design before its check."""
        attempt = history[-1]
        source = None if attempt.plan.source is None else history[attempt.plan.source].verdict
        if source is not None and attempt.plan.purpose is Purpose.CHECK:
            return source
        run = attempt.runs[step.run]
        is_guess = attempt.traits is not None and attempt.traits.is_guess
        moved = self._start.is_left_for(Position.of(self._components), is_guess)
        return Verdict(outcome_of(attempt, run), run.step.way, has_moved=moved, searched=run.report.objective)
