"""What no parameter can reach, and so is the same for every member.

An equality on it needs one row. A copy for each member would leave the NLP with too few degrees of freedom.
"""

from __future__ import annotations

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.tracing.tape import Tape


def _reads_any(stage: StageParts, tape: Tape, states: set[int]) -> bool:
    """Whether it reads a parameter that varies, or one of these states."""
    span = stage.definition.signature.span
    positions = [span("s")[axis] for axis in stage.definition.population.domain.varying]
    return not tape.reads.isdisjoint([*positions, *(span(end)[n] for end in ("x", "x0") for n in states)])


def _differing_states(stage: StageParts) -> set[int]:
    names = stage.definition.signature.states
    previous = stage.previous
    if stage.definition.arguments.relaxed:  # each member has its own slack
        return set(range(len(names)))
    found = set(stage.definition.free_start)
    if stage.definition.jump is not None and previous is not None:
        before = _differing_states(previous)
        found |= {
            n
            for n in range(len(names))
            if _reads_any(previous, stage.definition.jump.tape.select([n]), before)
        }
    elif previous is not None:
        found |= {names.index(previous.definition.signature.states[n]) for n in _differing_states(previous)}
    found |= {
        n
        for rank, n in enumerate(stage.definition.started)
        if _reads_any(stage, stage.definition.initial.tape.select([rank]), set())
    }
    if stage.definition.matrices is not None:
        return (
            set(range(len(names)))
            if found or _reads_any(stage, stage.definition.dynamics.tape, set())
            else found
        )
    rates = [stage.definition.rates.tape.select([n]) for n in range(len(names))]
    while reached := {n for n, rate in enumerate(rates) if n not in found and _reads_any(stage, rate, found)}:
        found |= reached
    return found


def is_alike(stage: StageParts, tape: Tape, *states: int) -> bool:
    """Whether a traced rule's outputs, and these states, are the same for every member."""
    differing = _differing_states(stage)
    return differing.isdisjoint(states) and not _reads_any(stage, tape, differing)
