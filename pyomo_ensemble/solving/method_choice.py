"""Which method solves an open attempt next, or whether it is time for the check."""

from __future__ import annotations

import math

from pyomo_ensemble.nlp.task import Nearness
from pyomo_ensemble.results.outcome import Ending
from pyomo_ensemble.solving.history import Attempt, Check, History, Purpose, Solve, Traits, Way, ancestry
from pyomo_ensemble.solving.policy import Policy
from pyomo_ensemble.solving.request import Request
from pyomo_ensemble.solving.standing import is_at_users_limit


def _suits_full_space(policy: Policy, traits: Traits) -> bool:
    """Limits on one system's states stay sparse there, and only it can start from guessed states."""
    if traits.has_matrices:
        return False
    is_quick = traits.offers[Way.FULL].work < max(policy.quick_full_space, traits.offers[Way.REDUCED].work)
    is_sparse_there = traits.is_single and traits.has_state_rows and is_quick
    return is_sparse_there or (traits.is_guess and traits.has_guessed_states)


def _search_pays(request: Request, policy: Policy, traits: Traits, nearness: Nearness) -> bool:
    newton = traits.offers[Way.REDUCED].work
    cheap = policy.cheap_newton if nearness is Nearness.FAR else policy.polish_newton
    if newton < cheap and request.good_enough is None:
        return False
    if not newton > policy.search_advantage * traits.offers[Way.SEARCH].work:
        return False
    # Penalties settle slowly where many rows bind one after another: along a path, or in a CVaR's tail.
    affordable = math.inf if traits.limits_states or traits.has_tail else policy.constrained_newton
    return not (traits.needs_penalties and newton < affordable)


def _within(policy: Policy, iterations: int, work: float, each: float) -> int:
    """As many of these iterations as the work allows."""
    return max(min(iterations, int(work / max(each, 1.0))), policy.fewest_iterations)


class _Choice:
    def __init__(self, request: Request, policy: Policy, history: History) -> None:
        attempt = history[-1]
        assert attempt.traits is not None
        self.request = request
        self.policy = policy
        self.attempt: Attempt = attempt
        self.traits: Traits = attempt.traits
        self.nearness = attempt.plan.nearness
        # The option is the engine's own, and so does not bind it where it leads another solver.
        asked = "auto" if request.names_a_solver else request.space
        self.space = attempt.plan.guess.space if asked == "auto" else asked
        self.stays_full = any(
            earlier.verdict is not None and earlier.verdict.way is Way.FULL and earlier.runs[-1].step.since
            for earlier in ancestry(history, attempt)
        )
        self.may_switch = self.space == "auto" and self.traits.state_values <= policy.small_model
        self.is_impatient = self.may_switch and self.traits.is_single
        self.budget = policy.guess_iterations if attempt.plan.purpose is Purpose.GUESS else None

    def in_full_space(self, since: str | None = None) -> Solve:
        budget = self.budget
        if budget is not None and not self.traits.is_single:
            each = self.traits.offers[Way.FULL].work
            budget = _within(self.policy, budget, self.policy.recovery_work / 2, each)
        return Solve(Way.FULL, self.nearness, budget=budget, since=since)

    def with_ipopt(self, after: int | None = None) -> Solve:
        """In reduced space if that can be; `after` a search, from its result."""
        if obstacle := self.traits.offers[Way.REDUCED].obstacle:
            return self.in_full_space(obstacle)
        nearness = Nearness.NEAR if after is not None and self.nearness is Nearness.FAR else self.nearness
        return Solve(Way.REDUCED, nearness, after, self.policy.patience if self.is_impatient else self.budget)

    def first(self) -> Solve:
        traits = self.traits
        if not self.attempt.plan.by_engine:
            return Solve(Way.NAMED, self.nearness, budget=self.budget)
        if self.space == "full" or self.stays_full:
            return self.in_full_space()
        if since := traits.obstacle or (traits.instability if self.may_switch else None):
            return self.in_full_space(since)
        if self.may_switch and _suits_full_space(self.policy, traits):
            return self.in_full_space()
        if self.attempt.plan.guess.space == "reduced":
            return self.with_ipopt()
        if not _search_pays(self.request, self.policy, traits, self.nearness):
            return self.with_ipopt()
        newton = traits.offers[Way.REDUCED].work
        hands_over = newton < (math.inf if traits.wants_multipliers else self.policy.polish_newton)
        return Solve(Way.SEARCH, self.nearness, budget=self.budget, hands_over=hands_over)

    def after_the_search(self, number: int) -> Solve | Check:
        run = self.attempt.runs[number]
        outcome = run.report.outcome
        if not run.report.has_started:
            return self.with_ipopt()
        if run.step.hands_over and outcome.converged and outcome.ending is Ending.STALLED:
            return self.with_ipopt(after=number)
        return Check(number)

    def after_reduced_space(self, number: int) -> Solve | Check:
        run = self.attempt.runs[number]
        outcome = run.report.outcome
        if not run.report.has_started:
            return Solve(Way.FULL, run.step.nearness, run.step.after, self.budget, since=outcome.message)
        has_tried_both = any(other.step.way is Way.FULL for other in self.attempt.runs)
        # An ensemble that cannot meet its limits there would only take longer to fail in full space.
        is_hopeless = outcome.ending is Ending.STALLED and not self.is_impatient
        if outcome.converged or has_tried_both or is_hopeless or not self.may_switch:
            return Check(number)
        policy = self.policy
        budget = _within(policy, policy.second_try, policy.second_try_work, self.traits.offers[Way.FULL].work)
        since = f"in reduced space IPOPT {outcome.message}"
        return Solve(Way.FULL, run.step.nearness, run.step.after, budget, since=since)

    def after_full_space(self, number: int) -> Solve | Check:
        """A second try that fails gives way to the first, which goes on if it was only cut short."""
        runs = self.attempt.runs
        first = runs[number - 1] if number else None
        was_second = first is not None and first.step.way is Way.REDUCED and first.report.has_started
        if first is None or not was_second or runs[number].report.outcome.converged:
            return Check(number)
        if self.is_impatient and first.report.outcome.ending is Ending.OUT_OF_ITERATIONS:
            return Solve(Way.REDUCED, after=number - 1, budget=self.budget)
        return Check(number - 1)


def next_run(request: Request, policy: Policy, history: History) -> Solve | Check:
    """For the last attempt, which is open."""
    choice = _Choice(request, policy, history)
    attempt = history[-1]
    if attempt.plan.purpose is Purpose.CHECK:
        return Check(len(attempt.runs) - 1)
    if not attempt.runs:
        return choice.first()
    number = len(attempt.runs) - 1
    run = attempt.runs[number]
    if run.step.way is Way.FULL:
        step = choice.after_full_space(number)
    elif run.step.way is Way.NAMED or is_at_users_limit(request, run.report):
        step = Check(number)
    else:
        step = (choice.after_the_search if run.step.way is Way.SEARCH else choice.after_reduced_space)(number)
    return Check(number) if attempt.stop is not None and isinstance(step, Solve) else step
