"""What no parameter can reach, and so is the same for every member.

An equality on it needs one row. A copy for each member would leave the NLP with too few degrees of freedom.
"""

from __future__ import annotations

from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.tracing.tape import Tape


def _reads_any(plan: Plan, tape: Tape, states: set[int]) -> bool:
    """Whether it reads a parameter that varies, or one of these states."""
    span = plan.signature.span
    positions = [span("s")[axis] for axis in plan.population.domain.varying]
    return not tape.reads.isdisjoint([*positions, *(span(end)[n] for end in ("x", "x0") for n in states)])


def _differing_states(plan: Plan) -> set[int]:
    names, previous = plan.signature.states, plan.previous
    if plan.request.collocation is not None:  # each member has its own slack
        return set(range(len(names)))
    found = set(plan.free_start)
    if previous is not None:
        found |= {names.index(previous.signature.states[n]) for n in _differing_states(previous)}
    found |= {
        n for rank, n in enumerate(plan.started) if _reads_any(plan, plan.initial.tape.select([rank]), set())
    }
    rates = [plan.rates.tape.select([n]) for n in range(len(names))]
    while reached := {n for n, rate in enumerate(rates) if n not in found and _reads_any(plan, rate, found)}:
        found |= reached
    return found


def is_alike(plan: Plan, tape: Tape, *states: int) -> bool:
    """Whether a traced rule's outputs, and these states, are the same for every member."""
    differing = _differing_states(plan)
    return differing.isdisjoint(states) and not _reads_any(plan, tape, differing)
