"""Lets one member's values of several times meet, by carrying the earlier ones to the end in states."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.dae.problem import Problem
from pyomo_ensemble.dae.reading import Slot, combined, joined
from pyomo_ensemble.dae.timeline import Cell, constant, tape_of
from pyomo_ensemble.tracing.tape import Tape, total

MARK = " by t = "  # in the name of such a state
_MOST_CARRIED = 100  # states for one clock; each is simulated for every member


def _carried(problem: Problem, slot: Slot) -> Tape | None:
    """A state at an earlier time is its start, plus the integral of its rate until then."""
    reader = problem.reader
    clock = problem.clock
    first = problem.first_values.get(slot.name)
    if slot.kind != "point" or slot.time is None or slot.time == clock.last or first is None:
        return None
    if slot.time == clock.first:
        return first
    name = Label(f"{slot.name}{MARK}{slot.time!r}")
    integrands = problem.part.integrands
    if name not in integrands:
        if len(integrands) >= _MOST_CARRIED:
            return None
        rate = reader.of_slot(Slot("now", problem.roles.rates[slot.name]))
        is_before = tape_of(
            [Cell.of(clock.first, constant(1)), Cell.of(slot.time, constant(0))], "value", clock
        )
        integrands[name] = combined(joined([is_before, rate]), lambda a, b: a * b)
        reader.clocks[name] = clock
    return combined(joined([first, reader.of_slot(Slot("integral", name))]), lambda *terms: total(terms))


def at_the_end(problems: Sequence[Problem], tape: Tape) -> Tape:
    """If it reads several times of one clock: with each earlier state carried, as far as that can be."""
    reader = problems[0].reader
    problem = next((p for p in problems if reader.clocks_of(tape) == {p.clock}), None)
    if problem is None:
        return tape
    slots = [
        s
        for s in reader.read(tape)
        if s.kind in ("point", "integral") and s.name not in problem.roles.controls
    ]
    if len({problem.clock.last if slot.time is None else slot.time for slot in slots}) < 2:
        return tape
    return reader.substituted(tape, partial(_carried, problem))
