"""Sums up a checked design for the policy."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.results.outcome import LOST, Ending, Outcome
from pyomo_ensemble.solving.changes import enrichment, repairs, time_errors, without_idle_members
from pyomo_ensemble.solving.guesses import own_unknowns
from pyomo_ensemble.solving.history import Attempt, Proposals, Purpose, Run, Verdict, Way
from pyomo_ensemble.solving.unfelt import wanted_sizes
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.verdict.audit import Audit

_STILL = 1e-6  # of its size: a solver that has moved something less has only rounded it


@dataclass(frozen=True)
class Position:
    """What a solver designs, each over its size: the controls, and the variables that no bound holds."""

    parts: dict[object, np.ndarray]

    @staticmethod
    def of(active: ActiveComponents) -> Position:
        parts: dict[object, np.ndarray] = {}
        for stage in (stage for stage in active.stages if stage.definition.arguments.designed):
            for channel, values in enumerate(stage.coefficients.read() / stage.grid.channel_scales[:, None]):
                parts[stage, channel] = values
        for variable in own_unknowns(active):
            if (value := present_value(variable)) not in variable.bounds:
                parts[id(variable)] = np.array([np.sign(value), math.log(abs(value) or 1.0)])
        return Position(parts)

    def is_left_for(self, other: Position, is_guess: bool) -> bool:
        """A guess must be left in every part, since one that stays at zero is often at a saddle."""
        moves = [
            key not in other.parts or not np.abs(other.parts[key] - values).max() <= _STILL
            for key, values in self.parts.items()
        ]
        return all(moves) if is_guess or not moves else any(moves)


def outcome_of(attempt: Attempt, run: Run) -> Outcome:
    """With the search that led to it, and the reason for the full space."""
    outcome = run.report.outcome
    name = outcome.solver if run.step.since is None else f"{outcome.solver} since {run.step.since}"
    earlier = None if run.step.after is None else attempt.runs[run.step.after]
    if earlier is not None and earlier.step.way is Way.SEARCH:
        name = f"{earlier.report.outcome.solver}, then {name}"
    return Outcome(name, outcome.status, outcome.message, outcome.iterations, outcome.seconds, outcome.ending)


def _is_inexact(active: ActiveComponents, found: Audit) -> bool:
    is_mean_off = any(
        (blame.parameters and blame.members is None) or blame.smoothings for blame in found.blames
    )
    return is_mean_off or any(time_errors(stage).max() > found.tolerance for stage in active.stages)


def _proposals(active: ActiveComponents, found: Audit, attempt: Attempt, converged: bool) -> Proposals:
    pins = Pins(active.model)
    richer, is_complete = enrichment(active, False, pins)
    richest = richer if is_complete else enrichment(active, True, pins)[0]
    # Members go only as the control grows, so that none can come and go for ever.
    fewer = without_idle_members(active, found.idle, pins)
    return Proposals(
        repair=repairs(active, found.blames, pins),
        is_inexact=not converged and _is_inexact(active, found),
        richer=fewer | richer if richer else richer,
        richest=fewer | richest if richest and converged else richest,
        is_rough_everywhere=is_complete,
        sizes=wanted_sizes(active, converged) if attempt.plan.purpose is Purpose.FIRST else {},
    )


def verdict_on(
    active: ActiveComponents, found: Audit, attempt: Attempt, solved: Verdict, may_go_on: bool
) -> Verdict:
    """For the design that the model holds. Unless the solve `may_go_on`, nothing is proposed."""
    outcome = solved.outcome
    if outcome.ending is Ending.INFEASIBLE and found.keeps_limits:
        outcome = outcome.ended(LOST)
    if not found.points:
        return Verdict(outcome, solved.way, holds=False, keeps_limits=False, size=None)
    cost = active.sense * (found.simulated or 0.0)
    return Verdict(
        outcome,
        solved.way,
        found.holds,
        found.keeps_limits,
        cost=math.inf if math.isnan(cost) else cost,
        nlp_cost=active.sense * (found.objective or 0.0) if outcome.converged else math.inf,
        size=found.objective_size,
        gap=max((finding.error / finding.allowed for finding in found.findings), default=0.0),
        failures={f.label: f.error / f.allowed for f in found.findings if not f.passed},
        has_moved=solved.has_moved,
        searched=solved.searched,
        proposals=_proposals(active, found, attempt, outcome.converged) if may_go_on else Proposals(),
    )
