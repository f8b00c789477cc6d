"""Variables without time that differ among the members, since the model ties them to an uncertain value."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

from pyomo_ensemble.dae.reading import BOUNDS, Reader, Slot, Statement, solved_for
from pyomo_ensemble.dae.rules import sides_of_entry
from pyomo_ensemble.dae.slacks import Costs, slack_of
from pyomo_ensemble.tracing.tape import Tape


def _designs_in_order(reader: Reader, statement: Statement, excluded: Collection[str]) -> list[Slot]:
    """As they are written, from the left."""
    slots = (reader.slots[step[1]] for step in statement.sides.steps if step[0] == "input")
    return [
        slot for slot in slots if slot.kind == "design" and slot.time is None and slot.name not in excluded
    ]


def dependent_parameters(
    reader: Reader, statements: Sequence[Statement], shared: Collection[str]
) -> dict[Slot, Statement]:
    """Those that equalities without time give. Of several in one, that is the one written as its result."""
    found: dict[Slot, Statement] = {}
    waiting = [s for s in statements if s.is_equality and not reader.clocks_of(s.sides)]
    for _ in range(len(waiting)):
        for statement in (s for s in waiting if s not in found.values()):
            varies = any(slot.kind == "uncertain" or slot in found for slot in reader.read(statement.sides))
            candidates = _designs_in_order(reader, statement, {*shared, *(slot.name for slot in found)})
            if varies and candidates:
                found[min(candidates, key=lambda s: solved_for(reader, statement.sides, s) is None)] = (
                    statement
                )
                break
        else:
            break
    return found


@dataclass
class Tallies:
    """Takes out variables that only hold a member's cost or shortfall, and puts their values in their place.

    `derived` gives for each the constraints that set it, and the least that it may be.
    """

    reader: Reader
    statements: list[Statement]
    costs: Costs
    is_of_a_member: Callable[[Tape], bool]
    excluded: set[str]
    derived: dict[str, tuple[list[str], float | None]] = field(default_factory=dict)
    values: dict[Slot, Tape] = field(default_factory=dict)

    def _bounds_of(self, slot: Slot) -> list[Statement]:
        variable = self.reader.entries[slot]
        path = self.reader.places(variable).path
        tapes = (self.reader.tape(pair, None) for pair in sides_of_entry(variable).values())
        return [Statement(BOUNDS + slot.name, path, False, tape) for tape in tapes]

    def _put(self, slot: Slot, value: Tape, used: Sequence[Statement], kept: Sequence[Statement]) -> None:
        values = {slot: value}
        self.statements = [self.reader.rewritten(s, values.get) for s in kept if s not in used]
        self.values = {
            other: self.reader.substituted(t, values.get) for other, t in self.values.items()
        } | values
        if self.costs.objective is not None:
            self.costs = replace(
                self.costs, objective=self.reader.substituted(self.costs.objective, values.get)
            )

    def _takes(self, statement: Statement, slot: Slot) -> bool:
        if not self.reader.entries[slot].is_continuous():
            return False
        statements = [*self.statements, *self._bounds_of(slot)]
        if statement.is_equality and (solved := solved_for(self.reader, statement.sides, slot)):
            self._put(slot, solved[1], [statement], statements)
            self.derived[slot.name] = [statement.name], None
        elif (slack := slack_of(self.reader, slot, statements, self.costs)) and statement in slack.limits:
            self._put(slot, slack.value, slack.limits, statements)
            self.derived[slot.name] = (
                [s.name for s in slack.limits if not s.name.startswith(BOUNDS)],
                slack.floor,
            )
        return slot.name in self.derived

    def take_all(self) -> None:
        while any(
            self._takes(statement, slot)
            for statement in sorted(self.statements, key=lambda s: not s.is_equality)
            if self.is_of_a_member(statement.sides) and not statement.name.startswith(BOUNDS)
            for slot in _designs_in_order(self.reader, statement, self.excluded)
        ):
            pass
