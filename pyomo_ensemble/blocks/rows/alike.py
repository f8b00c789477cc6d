"""What no parameter can reach, and so is the same for every member.

An equality on it needs one row. A copy for each member would leave the NLP with too few degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Iterable

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.tracing.tape import Tape


def _reads_any(stage: StageParts, tape: Tape, states: set[int]) -> bool:
    """Whether it reads a parameter that varies, or one of these states."""
    span = stage.definition.signature.span
    positions = [span("s")[axis] for axis in stage.definition.population.domain.varying]
    return not tape.reads.isdisjoint([*positions, *(span(end)[n] for end in ("x", "x0") for n in states)])


def _differing_on_arrival(stage: StageParts, previous: StageParts) -> set[int]:
    names = stage.definition.signature.states
    jump = stage.definition.jump
    before = differing_states(previous)
    if jump is None:
        return {names.index(previous.definition.signature.states[n]) for n in before}
    return {n for n in range(len(names)) if _reads_any(previous, jump.tape.select([n]), before)}


def _differing_at_start(stage: StageParts) -> set[int]:
    definition = stage.definition
    found = set(definition.free_start)
    if stage.previous is not None:
        found |= _differing_on_arrival(stage, stage.previous)
    for rank, n in enumerate(definition.started):
        if _reads_any(stage, definition.initial.tape.select([rank]), set()):
            found.add(n)
    return found


def differing_states(stage: StageParts) -> set[int]:
    definition = stage.definition
    states = range(len(definition.signature.states))
    if definition.arguments.relaxed:  # each member has its own slack
        return set(states)
    found = _differing_at_start(stage)
    if definition.matrices is not None:
        return set(states) if found or _reads_any(stage, definition.dynamics.tape, set()) else found
    span = definition.signature.span("s")
    return reached_states(stage, found, [span[axis] for axis in definition.population.domain.varying])


def reached_states(stage: StageParts, states: set[int], positions: Iterable[int]) -> set[int]:
    """These states, and all that they or the inputs at these positions act on through the dynamics."""
    rates = stage.definition.rates.tape
    span = stage.definition.signature.span("x")
    sources = [rates.sources[step] for step in rates.outputs]
    acting = {*positions, *(span[n] for n in states)}
    while reached := {span[n] for n, read in enumerate(sources) if read & acting} - acting:
        acting |= reached
    return {n for n, position in enumerate(span) if position in acting}


def is_alike(stage: StageParts, tape: Tape, *states: int) -> bool:
    """Whether a traced rule's outputs, and these states, are the same for every member."""
    differing = differing_states(stage)
    return differing.isdisjoint(states) and not _reads_any(stage, tape, differing)
