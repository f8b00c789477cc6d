"""Writes a dynamic model's objective and its constraints at single times with a stage's measures."""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import partial

import pyomo.environ as pyo

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Component, Expression
from pyomo_ensemble.dae.reading import Slot, Statement, combined, difference, joined, listed
from pyomo_ensemble.dae.staging import Staging, relation
from pyomo_ensemble.dae.sums import additive_terms, is_bare_integral
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.measures.extremes import Max, Min
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.tracing.tape import Tape, total
from pyomo_ensemble.tracing.walker import to_pyomo

Moment = tuple[Staging, float]


class Measures:
    """`design` gives the new model's variable for a slot, but for those that are each member's `own`."""

    def __init__(
        self, stagings: Sequence[Staging], design: Callable[[Slot], Expression], own: Collection[Slot]
    ) -> None:
        self.stagings = {staging.clock: staging for staging in stagings}
        self.reader = stagings[0].reader
        self.design = design
        self.own = own
        self._values: dict[Slot, Expression] = {}

    def _staging_of(self, slot: Slot) -> Staging:
        return self.stagings[self.reader.clocks[slot.name]]

    def _is_shared(self, slot: Slot) -> bool:
        return slot.kind == "design" and slot not in self.own

    def _is_control(self, slot: Slot) -> bool:
        return slot.kind == "point" and slot.name in self._staging_of(slot).problem.roles.controls

    def _moments(self, tape: Tape) -> set[Moment]:
        """At which it reads a member. What a member keeps all along counts at any of them."""
        slots = [slot for slot in self.reader.read(tape) if not self._is_shared(slot)]
        timed = [slot for slot in slots if slot.kind in ("point", "integral")]
        first = next(iter(self.stagings.values()))
        moments = {(self._staging_of(slot), self._staging_of(slot).problem.moment(slot)) for slot in timed}
        return moments or ({(first, first.clock.last)} if slots else set())

    def _measured(self, tape: Tape, moment: Moment, measure: Measure) -> Expression:
        staging, time = moment

        def rule(x: Namespace, u: Namespace, s: Namespace) -> Expression:
            return staging.rules.outputs(tape, None, x, u, s)[0]

        if time == staging.clock.last and not any(map(self._is_control, self.reader.read(tape))):
            return staging.stage._measure("terminal", rule, "x u s", measure, None)
        return staging.stage._measure("at", rule, "x u s", measure, None, time)

    def _value(self, slot: Slot) -> Expression:
        if self._is_shared(slot):
            return self.design(slot)
        if slot not in self._values and slot.kind == "integral":
            staging = self._staging_of(slot)
            integrand = staging.problem.part.integrands[slot.name]
            self._values[slot] = staging.stage.integral(lambda *at: staging.rules.outputs(integrand, *at)[0])
        elif slot not in self._values:
            tape = self.reader.of_slot(slot)
            self._values[slot] = self._measured(tape, self._moments(tape).pop(), Mean())
        return self._values[slot]

    def _varies(self, tape: Tape) -> bool:
        """Among the members."""
        slots = self.reader.read(tape)
        return bool(self.reader.uncertain) and not all(
            self._is_shared(s) or self._is_control(s) for s in slots
        )

    def _of_values(self, name: str, tape: Tape) -> list[Expression]:
        """Arithmetic on single values, which is right only where nothing varies among members."""
        if self._varies(tape) and len(self.reader.clocks_of(tape)) > 1:
            raise ModelError(
                f"from_dae: {name} ties together values of different clocks, which cannot be measured member "
                "by member. Write phases that follow each other on one clock, or as Stages."
            )
        if self._varies(tape):
            times = sorted({float(f"{time:.6g}") for _, time in self._moments(tape)})
            raise ModelError(
                f"from_dae: {name} ties together values at the times {listed(f'{t:g}' for t in times)}, "
                "which cannot be measured member by member. Write it as a sum of terms of one time each, "
                "with the measure Mean(); or carry the earlier value in a state."
            )
        return to_pyomo(tape, {n: self._value(self.reader.slots[n]) for n in tape.reads})  # type: ignore[arg-type]

    def _is_of_one_time(self, tape: Tape) -> bool:
        integrals = self.reader.read(tape, "integral")
        return all(s.name in self._staging_of(s).carried for s in integrals) and len(self._moments(tape)) == 1

    def objective(self, name: str, tape: Tape, measure: Measure) -> Expression:
        if self.reader.uncertain and not isinstance(measure, Mean):
            if self._is_of_one_time(tape):
                return self._measured(tape, self._moments(tape).pop(), measure)
            return self._of_values(name, tape)[0]
        parts = []
        by_moment = defaultdict(list)
        for weight, term in additive_terms(tape):
            if self._is_of_one_time(term):
                by_moment[self._moments(term).pop()].append(combined(term, partial(operator.mul, weight)))
            elif is_bare_integral(self.reader, term):
                parts.append(weight * self._value(self.reader.read(term)[0]))
            else:
                parts.append(weight * self._of_values(name, term)[0])
        for moment in sorted(by_moment, key=lambda moment: moment[1]):
            summed = combined(joined(by_moment[moment]), lambda *terms: total(terms))
            parts.append(self._measured(summed, moment, Mean()))
        return sum(parts)

    def _rows(self, statement: Statement) -> list[Expression]:
        if not (self._varies(statement.sides) and self._is_of_one_time(statement.sides)):
            return [relation(statement, self._of_values(statement.name, statement.sides))]
        gap = difference(statement.sides)
        moment = self._moments(statement.sides).pop()
        rows = [self._measured(gap, moment, Max()) <= 0]
        return [*rows, self._measured(gap, moment, Min()) >= 0] if statement.is_equality else rows

    def constraint(self, statements: Sequence[Statement]) -> Component:
        """The statements of one component."""
        stagings = {staging for statement in statements for staging, _ in self._moments(statement.sides)}
        if len(stagings) == 1 and all(self._is_of_ends(statement.sides) for statement in statements):
            (staging,) = stagings
            return staging.stage.endpoint(
                lambda x0, xT, s: staging.rules.relations(statements, None, xT, {}, s, x0)
            )
        rows = [row for statement in statements for row in self._rows(statement)]
        return pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows)))

    def _is_of_ends(self, tape: Tape) -> bool:
        def fits(slot: Slot) -> bool:
            if slot.kind not in ("point", "integral"):
                return True
            staging = self._staging_of(slot)
            if slot.kind == "integral" or slot.time == staging.clock.first:
                return staging.shown(slot.name) in staging.system.states
            return slot.time == staging.clock.last and not self._is_control(slot)

        return bool(self._moments(tape)) and all(map(fits, self.reader.read(tape)))
