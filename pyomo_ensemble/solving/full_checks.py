"""When a design that has been checked roughly is checked in full. No other is ever delivered."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_ensemble.blocks.regridding import Change
from pyomo_ensemble.solving.history import History, Prepare, Purpose
from pyomo_ensemble.solving.refinement import going_on
from pyomo_ensemble.solving.standing import Standing


def may_check_roughly(history: History) -> bool:
    """For the last attempt. Once a full check has overturned a rough one, or replaced it, all are full."""
    last = history[-1]
    if last.traits is None or not (last.traits.has_rough_check and last.plan.by_engine):
        return False
    return last.plan.purpose is not Purpose.CHECK and all(
        attempt.passed if attempt.plan.purpose is Purpose.CHECK else attempt.verdict.is_rough
        for attempt in history
        if attempt.verdict is not None and attempt.plan.purpose is not Purpose.START
    )


def _full_check(standing: Standing, reason: str) -> Prepare | None:
    """Within the present line if that ends with the leader, so that repairs can go on from it."""
    leader = standing.leader
    if leader is None or not leader.verdict.is_rough:
        return None
    step = going_on(standing, leader, Purpose.CHECK, reason, Change())
    return step if leader == standing.line.head else replace(step, line=len(standing.history))


def at_the_end(standing: Standing) -> Prepare | None:
    return _full_check(standing, "it is to be delivered")


def on_the_way(standing: Standing) -> Prepare | None:
    """So that a long solve has something to deliver, if it is cut short with no time for a check."""
    leader = standing.leader
    if leader is None or not leader.verdict.passed or standing.request.seconds == math.inf:
        return None
    checks = [attempt.number for attempt in standing.history if attempt.plan.purpose is Purpose.CHECK]
    since = sum(attempt.work for attempt in standing.history[checks[-1] :]) if checks else math.inf
    work = leader.traits.check_work
    if work < standing.policy.quick_check or since < standing.policy.work_between_checks * work:
        return None
    return _full_check(standing, "the time limit may strike")
