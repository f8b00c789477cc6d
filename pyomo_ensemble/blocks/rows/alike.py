"""What no parameter can reach, and so is the same for every member.

An equality on it needs one row. A copy for each member would leave the NLP with too few degrees of freedom.
"""

from __future__ import annotations

from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.tracing.tape import Tape


def _reads_any(stage: DiscreteStage, tape: Tape, states: set[int]) -> bool:
    """Whether it reads a parameter that varies, or one of these states."""
    span = stage.signature.span
    positions = [span("s")[axis] for axis in stage.population.domain.varying]
    return not tape.reads.isdisjoint([*positions, *(span(end)[n] for end in ("x", "x0") for n in states)])


def _differing_states(stage: DiscreteStage) -> set[int]:
    names = stage.signature.states
    previous = stage.previous
    if stage.arguments.relaxed:  # each member has its own slack
        return set(range(len(names)))
    found = set(stage.free_start)
    if stage.jump is not None and previous is not None:
        before = _differing_states(previous)
        found |= {n for n in range(len(names)) if _reads_any(previous, stage.jump.tape.select([n]), before)}
    elif previous is not None:
        found |= {names.index(previous.signature.states[n]) for n in _differing_states(previous)}
    found |= {
        n
        for rank, n in enumerate(stage.started)
        if _reads_any(stage, stage.initial.tape.select([rank]), set())
    }
    if stage.matrices is not None:
        return set(range(len(names))) if found or _reads_any(stage, stage.dynamics.tape, set()) else found
    rates = [stage.rates.tape.select([n]) for n in range(len(names))]
    while reached := {n for n, rate in enumerate(rates) if n not in found and _reads_any(stage, rate, found)}:
        found |= reached
    return found


def is_alike(stage: DiscreteStage, tape: Tape, *states: int) -> bool:
    """Whether a traced rule's outputs, and these states, are the same for every member."""
    differing = _differing_states(stage)
    return differing.isdisjoint(states) and not _reads_any(stage, tape, differing)
