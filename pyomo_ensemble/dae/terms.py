"""Writes a dynamic model's objective and its constraints at single times with a stage's measures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import pyomo.environ as pyo

from pyomo_ensemble.blocks.stage import Stage
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Component, Expression
from pyomo_ensemble.dae.description import Statement
from pyomo_ensemble.dae.reading import Reader, Slot, difference, joined
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.measures.extremes import Max, Min
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.tracing.tape import Tape, total
from pyomo_ensemble.tracing.walker import in_a_rule, to_pyomo


def additive_terms(tape: Tape) -> list[tuple[float, Tape]]:
    """The one output as a weighted sum."""
    found = []
    waiting = [(1.0, tape.outputs[0])]
    while waiting:
        weight, number = waiting.pop()
        operation, *steps = tape.steps[number]
        numbers = (
            [tape.steps[n][1] if tape.steps[n][0] == "const" else None for n in steps]
            if operation in ("mul", "div")
            else [None, None]
        )
        if operation in ("add", "sub", "neg"):
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[operation]
            waiting += [(weight * sign, n) for sign, n in zip(signs, steps)]
        elif numbers[1] is not None:
            waiting.append((weight * numbers[1] if operation == "mul" else weight / numbers[1], steps[0]))
        elif numbers[0] is not None and operation == "mul":
            waiting.append((weight * numbers[0], steps[1]))
        else:
            found.append((weight, tape.of_steps([number])))
    return found


class _Values(Protocol):
    """A rule's argument, by name."""

    def __contains__(self, name: object, /) -> bool: ...

    def __getitem__(self, name: str, /) -> Expression: ...


class Rules:
    """From tapes to the rules of a stage. `names` are those under which the user's variables are shown."""

    def __init__(
        self,
        reader: Reader,
        design: Callable[[Slot], Expression],
        names: Mapping[str, str],
        first_time: float,
    ) -> None:
        self.reader = reader
        self.design = design
        self.names = names
        self.first_time = first_time

    def outputs(
        self, tape: Tape, t: Expression, x: _Values, u: _Values, s: _Values, start: _Values | None = None
    ) -> list[Expression]:
        def value(slot: Slot) -> Expression:
            name = self.names.get(slot.name, slot.name)
            source = start if start is not None and slot.time == self.first_time else x
            if slot.kind in ("time", "uncertain"):
                return t if slot.kind == "time" else s[slot.name]
            if slot.kind == "design" and (name not in x or slot.time is not None):
                return self.design(slot)
            return u[name] if name in u else source[name]

        return in_a_rule(tape, {n: value(self.reader.slots[n]) for n in tape.reads})


def relation(statement: Statement, sides: Sequence[Expression]) -> Expression:
    return sides[0] == sides[1] if statement.is_equality else sides[0] <= sides[1]


class Measures:
    def __init__(self, stage: Stage, rules: Rules, integrands: Mapping[str, Tape], end: float) -> None:
        self.stage = stage
        self.rules = rules
        self.reader = rules.reader
        self.integrands = integrands
        self.end = end
        self.system = stage._arguments.system
        self.is_uncertain = stage._arguments.ensemble is not None
        self._values: dict[Slot, Expression] = {}

    def _is_shared(self, slot: Slot) -> bool:
        return slot.kind == "design" and slot.name not in self.system.algebraic

    def _times(self, tape: Tape) -> set[float]:
        """At which it reads a member. What a member keeps all along counts at any of them."""
        slots = [slot for slot in self.reader.read(tape) if not self._is_shared(slot)]
        times = {
            slot.time if slot.time is not None else self.end
            for slot in slots
            if slot.kind in ("point", "integral")
        }
        return times or ({self.end} if slots else set())

    def _measured(self, tape: Tape, time: float, measure: Measure) -> Expression:
        def rule(x: Namespace, u: Namespace, s: Namespace) -> Expression:
            return self.rules.outputs(tape, None, x, u, s)[0]

        reads_control = any(
            self.rules.names.get(slot.name, slot.name) in self.system.controls
            for slot in self.reader.read(tape, "point")
        )
        if time == self.end and not reads_control:
            return self.stage._measure("terminal", rule, "x u s", measure, None)
        return self.stage._measure("at", rule, "x u s", measure, None, time)

    def _value(self, slot: Slot) -> Expression:
        if self._is_shared(slot):
            return self.rules.design(slot)
        if slot not in self._values and slot.kind == "integral":
            self._values[slot] = self.stage.integral(
                lambda *at: self.rules.outputs(self.integrands[slot.name], *at)[0]
            )
        elif slot not in self._values:
            tape = Tape((("input", self.reader.position(slot)),), (0,))
            self._values[slot] = self._measured(tape, self._times(tape).pop(), Mean())
        return self._values[slot]

    def _of_values(self, name: str, tape: Tape) -> list[Expression]:
        """Arithmetic on single values, which is right only where nothing varies among members."""
        if self.is_uncertain and (times := self._times(tape)):
            raise ModelError(
                f"from_dae: {name} ties together values at the times "
                f"{', '.join(f'{t:g}' for t in sorted(times))}, which cannot be "
                "measured member by member. Write it as a sum of terms of one time each, or carry the "
                "earlier value in a state."
            )
        return to_pyomo(tape, {n: self._value(self.reader.slots[n]) for n in tape.reads})  # type: ignore[arg-type]

    def _is_of_one_time(self, tape: Tape) -> bool:
        carried = all(slot.name in self.system.states for slot in self.reader.read(tape, "integral"))
        return carried and len(self._times(tape)) == 1

    def objective(self, name: str, tape: Tape, measure: Measure) -> Expression:
        if self.is_uncertain and not isinstance(measure, Mean):
            single = self._is_of_one_time(tape)
            return (
                self._measured(tape, self._times(tape).pop(), measure)
                if single
                else self._of_values(name, tape)[0]
            )
        parts = []
        by_time = defaultdict(list)
        for weight, term in additive_terms(tape):
            if self._is_of_one_time(term):
                by_time[self._times(term).pop()].append((weight, term))
            elif is_bare_integral(self.reader, term):
                parts.append(weight * self._value(self.reader.read(term)[0]))
            else:
                parts.append(weight * self._of_values(name, term)[0])
        for time, terms in sorted(by_time.items()):
            each = joined(term for _, term in terms)
            summed = Tape.record(
                lambda v: [total(w * value for (w, _), value in zip(terms, each(v)))], len(self.reader.slots)
            )
            parts.append(self._measured(summed, time, Mean()))
        return sum(parts)

    def constraint(self, statements: Sequence[Statement]) -> Component:
        """The statements of one component."""
        if all(self._is_of_ends(statement.sides) for statement in statements):
            return self.stage.endpoint(
                lambda x0, xT, s: [
                    relation(one, self.rules.outputs(one.sides, None, xT, {}, s, x0)) for one in statements
                ]
            )
        rows = []
        for statement in statements:
            if self.is_uncertain and self._is_of_one_time(statement.sides):
                gap = difference(statement.sides)
                time = self._times(statement.sides).pop()
                rows.append(self._measured(gap, time, Max()) <= 0)
                rows += [self._measured(gap, time, Min()) >= 0] if statement.is_equality else []
            else:
                rows.append(relation(statement, self._of_values(statement.name, statement.sides)))
        feasible = {True: pyo.Constraint.Feasible, False: pyo.Constraint.Infeasible}
        return pyo.Constraint(
            range(len(rows)),
            rule=dict(enumerate(feasible[row] if isinstance(row, bool) else row for row in rows)),
        )

    def _is_of_ends(self, tape: Tape) -> bool:
        def fits(slot: Slot) -> bool:
            name = self.rules.names.get(slot.name, slot.name)
            if slot.kind == "integral" or slot.time == self.rules.first_time and slot.kind == "point":
                return name in self.system.states
            return slot.kind != "point" or (slot.time == self.end and name not in self.system.controls)

        return bool(self._times(tape)) and all(map(fits, self.reader.read(tape)))


def is_bare_integral(reader: Reader, term: Tape) -> bool:
    return len(term.steps) == 1 and bool(reader.read(term, "integral"))
