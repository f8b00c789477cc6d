"""Which other guess to try, where the model's own has failed or may have led to a poor optimum."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ensemble.results.outcome import Ending
from pyomo_ensemble.solving.history import Attempt, Guess, Kind, Prepare, Purpose, Traits, Trouble, Way
from pyomo_ensemble.solving.standing import Design, Standing, is_at_users_limit

_LOST_WAYS = (Ending.STALLED, Ending.FAILED)  # after which the best iterate within the limits is a good start


def _may_guess(standing: Standing) -> bool:
    """In the opening line alone; several starts are other guesses already."""
    line = standing.line
    if not standing.policy.tries_other_guesses or line.purpose is not Purpose.FIRST:
        return False
    if line.head is None:
        return all(a.fault is not None and a.fault.trouble is Trouble.UNDEFINED for a in line.attempts)
    head = line.head
    return not (
        standing.is_good_enough(head) or is_at_users_limit(standing.request, head.attempt.runs[-1].report)
    )


def _spent(standing: Standing) -> float:
    """On the first solve and the guesses, not on finer grids."""
    counted = [a for a in standing.line.attempts if a.plan.purpose in (Purpose.FIRST, Purpose.GUESS)]
    return sum(attempt.work + standing.policy.attempt_work for attempt in counted)


def _untried(standing: Standing, guesses: list[Guess]) -> Guess | None:
    tried = {attempt.plan.guess for attempt in standing.line.attempts}
    return next((guess for guess in guesses if guess not in tried), None)


def _prepare(standing: Standing, guess: Guess, reason: str, source: Attempt | None) -> Prepare:
    opening = standing.line.attempts[0].plan
    step = Prepare(Purpose.GUESS, reason, opening.line, by_engine=opening.by_engine, guess=guess)
    if source is None:
        return replace(step, change=opening.change)
    return replace(step, source=source.number, rounds=source.plan.rounds)


def _unrefined_head(standing: Standing) -> Design | None:
    head = standing.line.head
    return head if _may_guess(standing) and head is not None and not head.attempt.plan.rounds else None


def sound_scales(standing: Standing) -> Prepare | None:
    """A residue of rounding can make a state look so small that the solver feels no effect of its control."""
    head = _unrefined_head(standing)
    guess = _untried(standing, [Guess(Kind.RESIZED)])
    if head is None or guess is None or not head.verdict.proposals.sizes or standing.request.keeps_scales:
        return None
    step = _prepare(standing, guess, "the scales are too small for the model's figures", head.attempt)
    return replace(step, sizes=head.verdict.proposals.sizes)


def leave_the_guess(standing: Standing) -> Prepare | None:
    """The zero control is often the worst stationary point there is."""
    head = _unrefined_head(standing)
    guess = _untried(standing, [Guess(Kind.DISTURBED)])
    if head is None or guess is None or head.verdict.has_moved:
        return None
    return _prepare(standing, guess, "the solver never left its guess", head.attempt)


def _is_one_system(traits: Traits) -> bool:
    return traits.is_single and not traits.has_matrices


def _durations(standing: Standing, traits: Traits) -> list[Guess]:
    if (
        not (traits.is_guess and traits.has_free_duration and _is_one_system(traits))
        or traits.has_guessed_states
    ):
        return []
    return [Guess(Kind.DURATION, level, "full") for level in standing.policy.durations]


def look_around(standing: Standing) -> Prepare | None:
    """One system with a free duration often has several optima, and is quick to solve."""
    head = _unrefined_head(standing)
    policy = standing.policy
    given = standing.given
    if head is None or not (head.verdict.outcome.converged and head.attempt.plan.by_engine):
        return None
    if not standing.request.rounds or given.state_values > policy.small_model:
        return None
    guess = _untried(standing, _durations(standing, given))
    if guess is None or _spent(standing) > policy.look_around_work:
        return None
    return _prepare(standing, guess, "a free duration may have a better optimum", None)


def _remedies(standing: Standing, traits: Traits) -> list[Guess]:
    """In the order in which they have helped most."""
    line = standing.line
    runs = [run for attempt in line.attempts for run in attempt.runs]
    can_reduce = line.attempts[0].plan.by_engine and traits.offers[Way.REDUCED].obstacle is None
    guesses = _durations(standing, traits)
    if any(run.report.met_the_limits and run.report.outcome.ending in _LOST_WAYS for run in runs):
        guesses.append(Guess(Kind.CAUTIOUS, space="reduced" if can_reduce else "full"))
    if not _is_one_system(traits):
        guesses.append(Guess(Kind.WEAK))
    # Where a guess has run away past a limit, only the full space can start from states that have not.
    if traits.state_values <= (
        standing.policy.runaway_model if traits.limits_states else standing.policy.small_model
    ):
        guesses.append(Guess(Kind.STRAIGHT, space="full"))
    if _is_one_system(traits) and can_reduce:
        guesses.append(Guess(Kind.SAME, space="reduced"))
    return guesses + [Guess(Kind.SEEDED, seed) for seed in standing.policy.seeds]


def _has_failed(standing: Standing) -> bool:
    """And no other solver has tried the guesses before this one."""
    line = standing.line
    has_design = line.result is not None and line.result.verdict.passed
    has_converged = line.head is not None and line.head.verdict.outcome.converged
    return not (has_design or has_converged or line.attempts[0].number)


def another_guess(standing: Standing) -> Prepare | None:
    """After a failure, at least one; and more for as long as the work allows."""
    head = standing.line.head
    if not (_may_guess(standing) and _has_failed(standing)):
        return None
    remedies = _remedies(standing, standing.given if head is None else head.traits)
    guess = _untried(standing, remedies)
    if guess is None or (guess != remedies[0] and _spent(standing) > standing.policy.recovery_work):
        return None
    if head is None:
        return _prepare(standing, guess, "a rule is not defined at the guess", None)
    # On a finer grid there are only the failed values to go on from.
    is_own = head.attempt.plan.rounds or guess.kind is Kind.CAUTIOUS
    reason = f"the solver {head.verdict.outcome.message}"
    return _prepare(standing, guess, reason, head.attempt if is_own else None)
