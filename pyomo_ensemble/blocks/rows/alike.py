"""What no parameter can reach, and so is the same for every member.

An equality on it needs one row. A copy for each member would leave the NLP with too few degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.stages import with_ancestors
from pyomo_ensemble.tracing.tape import Tape


def _reads_any(stage: StageParts, tape: Tape, axes: Sequence[int], states: set[int]) -> bool:
    """Whether it reads one of these parameters, or one of these states."""
    span = stage.definition.signature.span
    positions = [span("s")[axis] for axis in axes]
    return not tape.reads.isdisjoint([*positions, *(span(end)[n] for end in ("x", "x0") for n in states)])


def _differing_at_start(stage: StageParts, axes: Sequence[int], before: set[int]) -> set[int]:
    """`before` are those at the end of the previous stage."""
    definition = stage.definition
    found = set(definition.free_start)
    if stage.previous is not None:
        arrival = definition.arrival.tape
        found |= {
            n for n in range(len(arrival)) if _reads_any(stage.previous, arrival.select([n]), axes, before)
        }
    for rank, n in enumerate(definition.started):
        if _reads_any(stage, definition.initial.tape.select([rank]), axes, set()):
            found.add(n)
    return found


def _differing_within(stage: StageParts, axes: Sequence[int], before: set[int]) -> set[int]:
    definition = stage.definition
    states = range(len(definition.signature.states))
    is_handed_on = stage.previous is not None and definition.jump is None and len(before) == len(states)
    if definition.arguments.relaxed or is_handed_on:  # under the first, each member has its own slack
        return set(states)
    found = _differing_at_start(stage, axes, before)
    if definition.matrices is not None:
        return set(states) if found or _reads_any(stage, definition.dynamics.tape, axes, set()) else found
    return reached_states(stage, found, [definition.signature.span("s")[axis] for axis in axes])


def _varying(stage: StageParts) -> list[int]:
    population = stage.definition.population
    return [*population.domain.varying, *population.domain.noisy[: len(population.noises)]]


def differing_states(stage: StageParts, axes: Sequence[int] | None = None) -> set[int]:
    """Those that these parameters reach; by default, any that vary."""
    found: set[int] = set()
    for each in with_ancestors(stage)[::-1]:
        found = _differing_within(each, _varying(stage) if axes is None else axes, found)
    return found


def reached_states(stage: StageParts, states: set[int], positions: Iterable[int]) -> set[int]:
    """These states, and all that they or the inputs at these positions act on through the dynamics."""
    rates = stage.definition.rates.tape
    span = stage.definition.signature.span("x")
    sources = [rates.sources[step] for step in rates.outputs]
    acting = {*positions, *(span[n] for n in states)}
    while reached := {span[n] for n, read in enumerate(sources) if read & acting} - acting:
        acting |= reached
    return {n for n, position in enumerate(span) if position in acting}


def reads_parameters(stage: StageParts, tape: Tape | None, axes: Sequence[int], *states: int) -> bool:
    """Whether these parameters reach a traced rule's outputs, or these states."""
    differing = differing_states(stage, axes)
    return not differing.isdisjoint(states) or (tape is not None and _reads_any(stage, tape, axes, differing))


def is_alike(stage: StageParts, tape: Tape, *states: int) -> bool:
    """Whether a traced rule's outputs, and these states, are the same for every member."""
    return not reads_parameters(stage, tape, _varying(stage), *states)
