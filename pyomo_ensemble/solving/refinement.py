"""When to go on to a finer grid or a richer control."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ensemble.blocks.regridding import Change
from pyomo_ensemble.nlp.task import Nearness
from pyomo_ensemble.solving.history import Prepare, Purpose, Way
from pyomo_ensemble.solving.standing import Design, Line, Standing, is_at_users_limit


def going_on(standing: Standing, design: Design, purpose: Purpose, reason: str, change: Change) -> Prepare:
    """From a design on a changed grid, as a warm start in the present line."""
    plan = design.attempt.plan
    return Prepare(
        purpose,
        reason,
        standing.line.attempts[0].number,
        design.attempt.number,
        plan.by_engine,
        change=change,
        nearness=Nearness.NEAR,
        rounds=plan.rounds + bool(change),
        margin=standing.history[-1].plan.margin,
        strictness=standing.history[-1].plan.strictness,
    )


def has_rounds(standing: Standing, design: Design, kept: int = 0) -> bool:
    return standing.has_room and design.attempt.plan.rounds < standing.request.rounds - kept


def _repairable_head(standing: Standing) -> Design | None:
    """A start has had its repairs, and a head whose repair could not be carried out gets no other."""
    line = standing.line
    head = line.head
    if head is None or line.purpose is Purpose.START or not has_rounds(standing, head):
        return None
    if any(a.plan.change and a.plan.source == head.attempt.number for a in line.attempts):
        return None
    return None if is_at_users_limit(standing.request, head.attempt.runs[-1].report) else head


def _repair_of(design: Design) -> Change:
    """A search is quick on a finer mesh only while the control stays as it is."""
    repair = design.verdict.proposals.repair
    return replace(repair, knots={}) if design.verdict.way is Way.SEARCH else repair


def _is_lost_cause(line: Line, head: Design) -> bool:
    """A finer grid would only confirm that this hop is worse."""
    if line.purpose is not Purpose.HOP or len(line.attempts) > 1 or line.rival is None:
        return False
    return not head.verdict.nlp_cost < line.rival.verdict.cost


def _left_a_gap_as_it_was(standing: Standing, rounds: int) -> bool:
    policy = standing.policy
    recent = standing.line.attempts[-rounds - 1 :]
    failures = [attempt.verdict.failures for attempt in recent if attempt.verdict is not None]
    return len(failures) > rounds and any(
        all(abs(later.get(label, 0.0) - gap) <= policy.same_gap * gap for later in failures)
        for label, gap in failures[0].items()
    )


def is_refining_in_vain(standing: Standing) -> bool:
    """Whether the last finer grids have all left a failure as it was, so that it has another cause."""
    return _left_a_gap_as_it_was(standing, standing.policy.futile_rounds)


def stricter_limits(standing: Standing) -> Prepare | None:
    """The search can only guess how far the check lets a limit be passed, and no grid mends a wrong guess."""
    head = standing.line.head
    if head is None or standing.line.purpose is Purpose.START or head.verdict.way is not Way.SEARCH:
        return None
    verdict = head.verdict
    policy = standing.policy
    if verdict.keeps_limits or not verdict.outcome.converged or _is_lost_cause(standing.line, head):
        return None
    if _repair_of(head) and not _left_a_gap_as_it_was(standing, 1):
        return None
    step = going_on(standing, head, Purpose.STRICTER, "the search left a limit broken", Change())
    strictness = step.strictness * policy.stricter
    return replace(step, strictness=strictness) if strictness <= policy.strictest else None


def finer_grid(standing: Standing) -> Prepare | None:
    """Refines what the check blames."""
    head = _repairable_head(standing)
    if head is None or not head.verdict.outcome.converged or _is_lost_cause(standing.line, head):
        return None
    if not (change := _repair_of(head)) or is_refining_in_vain(standing):
        return None
    step = going_on(standing, head, Purpose.FINER, "the check found a gap", change)
    if standing.line.purpose is Purpose.CONFIRM:
        return replace(step, nearness=Nearness.THERE)
    return step if head.verdict.gap < standing.policy.cold_gap else replace(step, nearness=Nearness.FAR)


def _setbacks(standing: Standing) -> int:
    """The finer grids that the present line has had after a failure."""
    plans = [attempt.plan for attempt in standing.line.attempts if attempt.plan.change]
    return sum(plan.source is not None and not standing.history[plan.source].converged for plan in plans)


def rule_out_the_grid(standing: Standing) -> Prepare | None:
    """A coarse grid can stall the solver or fake infeasibility, and so can a poor control."""
    line = standing.line
    head = _repairable_head(standing)
    if head is None or head.verdict.outcome.converged or _is_lost_cause(line, head):
        return None
    if _setbacks(standing) >= standing.policy.setbacks:
        return None
    proposals = head.verdict.proposals
    change = _repair_of(head) if proposals.is_inexact else Change()
    is_everywhere = line.purpose is Purpose.FIRST and not head.verdict.keeps_limits
    if is_everywhere and not any(attempt.plan.is_everywhere for attempt in line.attempts):
        change |= proposals.richest
    if not change:
        return None
    step = going_on(standing, head, Purpose.FINER, f"the solver {head.verdict.outcome.message}", change)
    return replace(step, nearness=Nearness.FAR, is_everywhere=is_everywhere)


def is_too_dear(standing: Standing, design: Design) -> bool:
    """Under limits on the states, whether a richer control would pass the work that it is allowed."""
    policy = standing.policy
    attempts = [attempt for line in standing.lines for attempt in line.attempts]
    richer = [attempt for attempt in attempts if attempt.plan.purpose is Purpose.RICHER]
    if not (richer and design.traits.limits_states) or design.verdict.way in (Way.SEARCH, Way.NAMED):
        return False
    usual = policy.richer_work if design.traits.is_single else policy.richer_work_of_an_ensemble
    allowed = usual * max(policy.usual_tolerance / standing.request.tolerance, 1.0)
    growth = policy.next_work if design.traits.is_single else policy.next_work_of_an_ensemble
    return sum(attempt.work for attempt in attempts) + growth * richer[-1].work > allowed


def richer_at_once(standing: Standing) -> Prepare | None:
    """While each richer control gains much, repairs wait, and go in with the next one."""
    head = _repairable_head(standing)
    if head is None or head.attempt.plan.purpose is not Purpose.RICHER or head.verdict.passed:
        return None
    source = head.attempt.plan.source
    before = None if source is None else standing.history[source].verdict
    proposals = head.verdict.proposals
    if (
        before is None
        or not proposals.richer
        or not has_rounds(standing, head, standing.policy.kept_for_repairs)
    ):
        return None
    gains_much = before.nlp_cost - head.verdict.nlp_cost > standing.policy.large_gain * standing.enough(head)
    if not gains_much or is_too_dear(standing, head):
        return None
    change = replace(proposals.repair, knots={}) | replace(proposals.richer, samplings={})
    step = going_on(standing, head, Purpose.RICHER, "the last one gained much", change)
    return replace(step, nearness=Nearness.RICHER)


def _may_enrich(standing: Standing, leader: Design) -> bool:
    if not (standing.policy.enriches and leader.verdict.passed and leader.traits.has_objective):
        return False
    return not (standing.is_good_enough(leader) or standing.lines_for(Purpose.CONFIRM))


def _promised_gain(richer: list[Line]) -> float:
    """Of the next richer control, if the gains go on shrinking as they have."""
    *earlier, last = (line.gain * line.is_taken for line in richer)
    return last * last / earlier[-1] if earlier and earlier[-1] > last > 0 else last


def wanted_enrichment(standing: Standing) -> tuple[Change, bool] | None:
    """Of the leader's control, and whether it is everywhere; None once that has stopped paying."""
    leader = standing.leader
    if leader is None or not _may_enrich(standing, leader):
        return None
    proposals = leader.verdict.proposals
    where_rough = proposals.richer, proposals.is_rough_everywhere
    earlier = standing.lines_for(Purpose.RICHER)
    if not earlier:
        return where_rough
    last = earlier[-1]
    if last.result is None or last.rival is None or not last.result.verdict.passed:
        return None
    enough = standing.enough(last.rival)
    if leader.traits.limits_states and not leader.traits.is_single:
        # Each costs more than all before it, so it is tried only for a gain that the last ones promise.
        return where_rough if _promised_gain(earlier) > enough else None
    if last.is_taken and last.gain > enough:
        return where_rough
    # The rough pieces gained little, but the others have not been tried.
    return None if last.attempts[0].plan.is_everywhere or last.gain < -enough else (proposals.richest, True)


def richer_control(standing: Standing) -> Prepare | None:
    """Splits the control's pieces for as long as that gains more than the tolerance."""
    leader = standing.leader
    wanted = wanted_enrichment(standing)
    if leader is None or wanted is None:
        return None
    change, is_everywhere = wanted
    if not change or not has_rounds(standing, leader) or is_too_dear(standing, leader):
        return None
    step = going_on(standing, leader, Purpose.RICHER, "it may gain more than the tolerance", change)
    return replace(step, line=len(standing.history), nearness=Nearness.RICHER, is_everywhere=is_everywhere)
