"""Variables that only measure a shortfall, and so are as small as their limits allow."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.dae.reading import (
    BOUNDS,
    Reader,
    Slot,
    Statement,
    combined,
    joined,
    solved_for,
    values_of,
)
from pyomo_ensemble.dae.timeline import constant
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.tape import Tape, apply, choose

_TRIED = np.array([1e-3, 0.1, 1.0, 10.0])  # values above its floor, at which a slack must cost


@dataclass(frozen=True)
class Costs:
    """The objective as it is minimised, and the integrands of the integrals and states that it reads."""

    objective: Tape | None
    integrands: Mapping[str, Tape]

    def slopes(self, reader: Reader, name: str, values: np.ndarray) -> np.ndarray:
        """By (place where the objective reads this variable, value of the variable)."""

        def slope(tape: Tape, slot: Slot) -> np.ndarray:
            inputs = {n: values if reader.slots[n].name == name else 0.7 + 0 * values for n in tape.reads}
            return values_of(jacobian(tape, (reader.position(slot),)), inputs)[0]

        found = []
        for slot in [] if self.objective is None else reader.read(self.objective):
            assert self.objective is not None
            if slot.name == name:
                found.append(slope(self.objective, slot))
            elif slot.name in self.integrands:
                integrand = self.integrands[slot.name]
                own = [other for other in reader.read(integrand) if other.name == name]
                found += [slope(self.objective, slot) * slope(integrand, other) for other in own]
        return np.reshape(found, (-1, len(values)))


@dataclass(frozen=True)
class Slack:
    value: Tape
    limits: list[Statement]  # which that value keeps
    floor: float


def _largest(*values: Operand) -> Operand:
    return functools.reduce(lambda a, b: choose(apply("lt", a, b), b, a), values)


def _lower_limits(reader: Reader, slot: Slot, statements: Sequence[Statement]) -> dict[Statement, Tape]:
    """Each with the least value that it leaves; none, unless all that read it are linear limits on it."""
    found = {}
    for statement in (s for s in statements if reader.position(slot) in s.sides.reads):
        if statement.is_equality or (solved := solved_for(reader, statement.sides, slot)) is None:
            return {}
        if solved[0] < 0:
            found[statement] = solved[1]
    return found


def _cheapest(reader: Reader, name: str, floor: float, costs: Costs) -> float | None:
    """The value from which on its cost rises, if it does; that is zero where its square is costed."""
    if floor < 0 and (costs.slopes(reader, name, np.array([max(floor, -1.0)])) < 0).any():
        if costs.slopes(reader, name, np.zeros(1)).any():
            return None
        floor = 0.0
    slopes = costs.slopes(reader, name, max(floor, 0.0) + _TRIED)
    return floor if slopes.size and (slopes > 0).all() else None


def slack_of(reader: Reader, slot: Slot, statements: Sequence[Statement], costs: Costs) -> Slack | None:
    """None unless these statements only limit it, and the objective wants it small."""
    lower = _lower_limits(reader, slot, statements)
    if not any(tape.reads - {0} for tape in lower.values()):
        return None
    numbers = [float(tape.evaluate([])[0]) for tape in lower.values() if not tape.reads]
    if (floor := _cheapest(reader, slot.name, max(numbers, default=-np.inf), costs)) is None:
        return None
    tapes = [tape for tape in lower.values() if tape.reads] + [constant(floor)["value"]] * bool(
        floor > -np.inf
    )
    return Slack(combined(joined(tapes), _largest), list(lower), floor)


def through_results(
    reader: Reader, slot: Slot, statements: Sequence[Statement], rates: Mapping[str, str], costs: Costs
) -> tuple[list[Statement], Costs]:
    """Takes out the equalities that only hand a slack's cost on, to a variable or a state."""
    left = list(statements)
    integrands = dict(costs.integrands)
    while equality := next(
        (s for s in left if s.is_equality and reader.position(slot) in s.sides.reads), None
    ):
        left.remove(equality)
        if not (values := _result_of(reader, equality, slot, left, rates)):
            return list(statements), costs
        left = [reader.rewritten(s, values.get) if s.is_equality else s for s in left]
        integrands = {name: reader.substituted(tape, values.get) for name, tape in integrands.items()}
        integrands |= {x: values[own] for x, rate in rates.items() if (own := Slot("now", rate)) in values}
    return left, Costs(costs.objective, integrands)


def _result_of(
    reader: Reader, equality: Statement, slack: Slot, others: Sequence[Statement], rates: Mapping[str, str]
) -> dict[Slot, Tape]:
    """The variable that it gives, with its value; nothing, if anything but a cost depends on that."""
    for slot in reader.read(equality.sides, "now"):
        is_result = slot != slack and slot.name not in rates and _only_hands_on(reader, slot, others, rates)
        if is_result and (solved := solved_for(reader, equality.sides, slot)):
            return {slot: solved[1]}
    return {}


def _only_hands_on(
    reader: Reader, result: Slot, statements: Sequence[Statement], rates: Mapping[str, str]
) -> bool:
    """Whether it is the rate of a state that nothing reads, or is read by such rates' equations alone."""
    sums = {rate for state, rate in rates.items() if not _readers(reader, state, statements)}
    readers = _readers(reader, result.name, statements)
    if result.name in rates.values():
        return result.name in sums and not readers
    return all(s.is_equality and any(own.name in sums for own in reader.read(s.sides)) for s in readers)


def _readers(reader: Reader, name: str, statements: Sequence[Statement]) -> list[Statement]:
    own = (s for s in statements if not s.name.startswith(BOUNDS))
    return [s for s in own if any(slot.name == name for slot in reader.read(s.sides))]
