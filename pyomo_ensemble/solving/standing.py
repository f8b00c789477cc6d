"""Where a solve stands, read from its history: above all, which design it would deliver now."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

from pyomo_ensemble.nlp.task import Report
from pyomo_ensemble.resolution.sizes import worthwhile_gain
from pyomo_ensemble.results.outcome import Ending
from pyomo_ensemble.solving.history import Attempt, History, Kind, Purpose, Traits, Trouble, Verdict
from pyomo_ensemble.solving.policy import Policy
from pyomo_ensemble.solving.request import Request

_OPENINGS = (Purpose.FIRST, Purpose.START)


@dataclass(frozen=True, eq=False)
class Design:
    """An attempt that has been checked."""

    attempt: Attempt
    traits: Traits
    verdict: Verdict

    @staticmethod
    def of(attempt: Attempt) -> Design | None:
        if attempt.traits is None or attempt.verdict is None:
            return None
        return Design(attempt, attempt.traits, attempt.verdict)


@dataclass(frozen=True)
class Line:
    """An attempt with what followed from it. Repairs go on from its `head`, and it offers its `result`."""

    attempts: tuple[Attempt, ...]
    heads: list[Design]
    result: Design | None
    rival: Design | None  # the leader when it began
    is_taken: bool  # its result has become the leader

    @property
    def head(self) -> Design | None:
        return self.heads[-1] if self.heads else None

    @property
    def purpose(self) -> Purpose:
        return self.attempts[0].plan.purpose

    @property
    def gain(self) -> float:
        if self.result is None or self.rival is None:
            return 0.0
        return self.rival.verdict.cost - self.result.verdict.cost


def is_at_users_limit(request: Request, report: Report) -> bool:
    """Whether the solver stopped where the user told it to, which no other try may get round."""
    outcome = report.outcome
    most = request.settings.iterations
    if outcome.ending is Ending.OUT_OF_ITERATIONS:
        return outcome.iterations is None or (most is not None and outcome.iterations >= most)
    return outcome.ending in (Ending.OUT_OF_TIME, Ending.INTERRUPTED)


def start_rank(design: Design, tolerance: float) -> tuple[bool, float]:
    """Among starts that are equal to within the tolerance, one that passed the check wins."""
    verdict = design.verdict
    handicap = 0.0 if verdict.passed else tolerance * (verdict.size or 1.0)
    return not verdict.keeps_limits, verdict.cost + handicap


@dataclass(frozen=True)
class Standing:
    request: Request
    policy: Policy
    given: Traits  # of the model as the solve found it
    history: History

    @cached_property
    def lines(self) -> list[Line]:
        """Since the last opening. Another solver opens again where the engine has failed."""
        return self._lines(
            all(a.passed or a.is_open for a in self.history if a.plan.purpose is Purpose.CHECK)
        )

    def _lines(self, trusts_rough_checks: bool) -> list[Line]:
        groups = [tuple(group) for _, group in itertools.groupby(self.history, lambda a: a.plan.line)]
        first = max(n for n, group in enumerate(groups) if group[0].plan.purpose in _OPENINGS)
        lines: list[Line] = []
        leader = None
        for attempts in groups[first:]:
            heads = self._heads(attempts)
            result = _result_of([head for head in heads if trusts_rough_checks or not head.verdict.is_rough])
            is_taken = result is not None and (leader is None or self._displaces(attempts, result, leader))
            lines.append(Line(attempts, heads, result, leader, is_taken))
            leader = result if is_taken else leader
        return lines

    @property
    def line(self) -> Line:
        return self.lines[-1]

    @property
    def leader(self) -> Design | None:
        """The design to deliver."""
        return _leader_of(self.lines)

    def lines_for(self, purpose: Purpose) -> list[Line]:
        return [line for line in self.lines if line.purpose is purpose]

    def worth_keeping(self) -> set[int]:
        """The attempts that a later step may start from or deliver."""
        line = self.line
        contenders = [design for design in line.heads if design.verdict.keeps_limits]
        best = min(line.heads[::-1], key=lambda design: design.verdict.rank, default=None)
        proven = _leader_of(self._lines(False))
        designs = (*contenders, best, line.head, line.result, line.rival, self.leader, proven)
        return {design.attempt.number for design in designs if design is not None}

    @property
    def has_room(self) -> bool:
        """Whether every grid so far has fitted in memory."""
        return not any(a.fault is not None and a.fault.trouble is Trouble.TOO_LARGE for a in self.history)

    def goal(self, traits: Traits) -> float | None:
        wanted = self.request.good_enough
        return None if wanted is None else traits.sense * wanted

    def is_good_enough(self, design: Design) -> bool:
        goal = self.goal(design.traits)
        return goal is not None and design.verdict.passed and design.verdict.cost <= goal

    def enough(self, design: Design, share: float = 1.0) -> float:
        """The least gain on a design that is worth having, at this share of the tolerance."""
        return worthwhile_gain(
            design.verdict.cost, design.verdict.size or 1.0, share * self.request.tolerance
        )

    @property
    def engine_leads(self) -> bool:
        """Whether the engine is at work for a solver that the user has named."""
        return self.request.names_a_solver and self.lines[0].attempts[0].plan.by_engine

    def _heads(self, attempts: tuple[Attempt, ...]) -> list[Design]:
        """In turn. A finer grid always takes over, but a guess or a start must be better."""
        heads: list[Design] = []
        for design in filter(None, map(Design.of, attempts)):
            purpose = design.attempt.plan.purpose
            if purpose is Purpose.START:
                heads = [min([*heads, design], key=lambda start: start_rank(start, self.request.tolerance))]
            elif (
                not heads or purpose is not Purpose.GUESS or self._is_better_guess(design, heads[-1].verdict)
            ):
                heads.append(design)
        return heads

    def _is_better_guess(self, design: Design, head: Verdict) -> bool:
        new = design.verdict
        if not new.outcome.converged:
            return not head.outcome.converged and new.keeps_limits and not head.keeps_limits
        margin = self.policy.better * min(new.size or 1.0, abs(new.nlp_cost))
        # Sound scales are worth having in themselves.
        is_resized = design.attempt.plan.guess.kind is Kind.RESIZED
        return new.nlp_cost < head.nlp_cost + (margin if is_resized else -margin)

    def _displaces(self, attempts: tuple[Attempt, ...], new: Design, leader: Design) -> bool:
        """A design that has passed is never given up for one that has not."""
        purpose = attempts[0].plan.purpose
        if purpose is Purpose.CONFIRM and not leader.verdict.passed:
            return True
        if not new.verdict.passed:
            return False
        gain = leader.verdict.cost - new.verdict.cost
        if purpose is Purpose.HOP:
            return gain > 0 or not leader.verdict.passed
        if purpose is Purpose.CONFIRM:
            return gain > -self.policy.clearly_worse * self.enough(leader)
        return purpose is not Purpose.RICHER or gain >= self._least_gain(new, leader)

    def _least_gain(self, richer: Design, leader: Design) -> float:
        """For which a richer control is kept. It costs nothing more, unless a later solve inherits it."""
        is_led = self.request.names_a_solver and richer.attempt.plan.by_engine
        if is_led and richer.traits.state_values > self.policy.large_full_space:
            return self.request.tolerance * (leader.verdict.size or 1.0)
        return -self.enough(leader) if self.given.is_guess else self.enough(leader)


def _leader_of(lines: list[Line]) -> Design | None:
    return next((line.result for line in lines[::-1] if line.is_taken), None)


def _result_of(heads: list[Design]) -> Design | None:
    """The last, if it has passed. Else the best that has, or that at least keeps the limits."""
    if not heads or heads[-1].verdict.passed:
        return heads[-1] if heads else None
    if passed := [design for design in heads if design.verdict.passed]:
        return min(passed, key=lambda design: design.verdict.rank)
    last = heads[-1]
    if last.attempt.stop is not None:
        return min(heads[::-1], key=lambda design: design.verdict.rank)
    sound = [design for design in heads if design.verdict.keeps_limits]
    return sound[-1] if sound and not last.verdict.outcome.converged else last
