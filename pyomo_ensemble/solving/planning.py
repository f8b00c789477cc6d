"""What a solve does next. It is a pure function of the request, the policy and the history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pyomo_ensemble.blocks.regridding import Change
from pyomo_ensemble.nlp.task import Nearness
from pyomo_ensemble.results.outcome import Ending
from pyomo_ensemble.solving import full_checks, recovery, refinement
from pyomo_ensemble.solving.history import (
    Check,
    Finish,
    Guess,
    History,
    Kind,
    Prepare,
    Purpose,
    RunStarts,
    Step,
    Traits,
)
from pyomo_ensemble.solving.method_choice import next_run
from pyomo_ensemble.solving.policy import Policy
from pyomo_ensemble.solving.request import Request
from pyomo_ensemble.solving.standing import Standing


def first_solve(
    request: Request, policy: Policy, given: Traits, number: int, by_engine: bool, reason: str
) -> Prepare:
    nearness = Nearness.FAR if given.is_guess else Nearness.NEAR
    change = given.few_members if by_engine and request.rounds >= policy.rounds_for_members else Change()
    return Prepare(Purpose.FIRST, reason, number, by_engine=by_engine, change=change, nearness=nearness)


def _opening(
    request: Request, policy: Policy, given: Traits, number: int, by_engine: bool, reason: str
) -> Step:
    return (
        RunStarts(by_engine)
        if request.starts > 1
        else first_solve(request, policy, given, number, by_engine, reason)
    )


def _engine_opens(request: Request, given: Traits) -> bool:
    """For another solver it finds the grid and a start, where it can take the model."""
    return not request.names_a_solver or (request.engine_first and request.rounds > 0 and given.is_smooth)


def _top_up(standing: Standing) -> Prepare | None:
    """Goes on where the NLP's objective was good enough, and the simulated one falls just short."""
    leader = standing.leader
    if leader is None or (goal := standing.goal(leader.traits)) is None or standing.is_good_enough(leader):
        return None
    verdict = leader.verdict
    earlier = standing.lines_for(Purpose.TOP_UP)
    has_failed = bool(earlier) and earlier[-1].rival == leader
    if not verdict.passed or verdict.outcome.ending is not Ending.GOOD_ENOUGH:
        return None
    if has_failed or len(earlier) >= standing.policy.top_ups:
        return None
    step = refinement.going_on(standing, leader, Purpose.TOP_UP, "the simulation falls just short", Change())
    overshoot = standing.policy.overshoot
    margin = max(
        step.margin + overshoot * (verdict.cost - goal), overshoot * (verdict.cost - verdict.nlp_cost)
    )
    return replace(step, line=len(standing.history), margin=margin)


def hops_to_last_gain(standing: Standing) -> int:
    """How many had been made when one last gained something worth having."""
    share = standing.policy.hop_share
    gains = [
        count
        for count, line in enumerate(standing.lines_for(Purpose.HOP), 1)
        if line.is_taken and line.rival is not None and line.gain > standing.enough(line.rival, share)
    ]
    return max(gains, default=0)


def _hop(standing: Standing) -> Prepare | None:
    """The best optima often lie near other good ones."""
    leader = standing.leader
    hops = standing.request.hops
    made = len(standing.lines_for(Purpose.HOP))
    if leader is None or made >= hops or not leader.traits.coefficients or standing.is_good_enough(leader):
        return None
    if made - hops_to_last_gain(standing) >= standing.policy.hop_patience * hops:
        return None
    if standing.lines_for(Purpose.RICHER) or standing.lines_for(Purpose.CONFIRM):
        return None
    step = refinement.going_on(standing, leader, Purpose.HOP, f"hop {made + 1} of {hops}", Change())
    # Its repairs do not use up the rounds of those that follow.
    rounds = standing.lines[0].result.attempt.plan.rounds if standing.lines[0].result else 0
    guess = Guess(Kind.HOP, made)
    return replace(step, line=len(standing.history), guess=guess, nearness=Nearness.FAR, rounds=rounds)


def _named_solver(standing: Standing) -> Step | None:
    """It makes the last solve from the engine's design; or does all the work, if the engine has failed."""
    leader = standing.leader
    number = len(standing.history)
    if not standing.engine_leads or standing.lines_for(Purpose.CONFIRM):
        return None
    if leader is None or not leader.verdict.outcome.converged:
        return _opening(
            standing.request, standing.policy, standing.given, number, False, "the engine has failed"
        )
    step = refinement.going_on(standing, leader, Purpose.CONFIRM, "the engine has found the grid", Change())
    return replace(step, line=number, by_engine=False, nearness=Nearness.THERE)


# The first that has a step to offer is taken. Those up to `finer_grid` go on with the present line.
_IN_ORDER: tuple[Callable[[Standing], Step | None], ...] = (
    recovery.sound_scales,
    recovery.leave_the_guess,
    recovery.look_around,
    recovery.another_guess,
    refinement.rule_out_the_grid,
    refinement.richer_at_once,
    refinement.stricter_limits,
    refinement.finer_grid,
    full_checks.on_the_way,
    _top_up,
    _hop,
    refinement.richer_control,
    _named_solver,
)


def _was_cut(history: History) -> bool:
    """Whether the time limit or Ctrl-C has struck before the last attempt could have ended the solve."""
    last = history[-1]
    if last.plan.purpose is Purpose.CHECK and history[-2].stop is not None:
        return True
    return not last.passed or last.plan.purpose is Purpose.START


def next_step(request: Request, policy: Policy, given: Traits, history: History) -> Step | Finish:
    """`given` describes the model as the solve found it."""
    if not history:
        return _opening(request, policy, given, 0, _engine_opens(request, given), "the model's own values")
    last = history[-1]
    if last.is_open:
        run = next_run(request, policy, history)
        return (
            replace(run, is_rough=full_checks.may_check_roughly(history)) if isinstance(run, Check) else run
        )
    standing = Standing(request, policy, given, history)
    if last.stop is not None and standing.leader is None and last.plan.purpose is Purpose.START:
        # No start has finished, and there must be something to deliver.
        return first_solve(request, policy, given, len(history), last.plan.by_engine, "no start has finished")
    step = next(filter(None, (part(standing) for part in _IN_ORDER)), None)
    if last.stop is None:
        return step or full_checks.at_the_end(standing) or Finish()
    return full_checks.at_the_end(standing) or Finish(last.stop if step or _was_cut(history) else None)
