"""Variables without time that differ among the members, since the model ties them to an uncertain value."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

from pyomo_ensemble.dae.reading import BOUNDS, Reader, Slot, Statement, solved_for
from pyomo_ensemble.dae.rules import sides_of_entry
from pyomo_ensemble.dae.slacks import Costs, slack_of
from pyomo_ensemble.dae.sums import is_never_negative
from pyomo_ensemble.tracing.tape import Tape


def _designs_in_order(reader: Reader, statement: Statement, excluded: Collection[str]) -> list[Slot]:
    """As they are written, from the left. A whole number is a choice, which all members share."""
    slots = (reader.slots[step[1]] for step in statement.sides.steps if step[0] == "input")
    return [
        slot
        for slot in slots
        if slot.kind == "design" and slot.time is None and slot.name not in excluded
        if reader.entries[slot].is_continuous()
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
    """Puts `values` in the place of variables that only hold a member's cost or shortfall."""

    reader: Reader
    statements: list[Statement]
    costs: Costs
    is_of_a_member: Callable[[Tape], bool]
    excluded: set[str]
    values: dict[Slot, Tape] = field(default_factory=dict)

    def _bounds_of(self, slot: Slot) -> list[Statement]:
        variable = self.reader.entries[slot]
        path = self.reader.places(variable).path
        tapes = (self.reader.tape(pair, None) for pair in sides_of_entry(variable).values())
        return [Statement(BOUNDS + slot.name, path, False, tape) for tape in tapes]

    def _floors_of(self, slot: Slot, bounds: Sequence[Statement]) -> list[Statement]:
        """Its lower bound, if that is a number which is not positive."""
        low = self.reader.entries[slot].lb
        return [s for s in bounds[:1] if low is not None and low <= 0 and len(s.sides.reads) == 1]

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
        bounds = self._bounds_of(slot)
        statements = [*self.statements, *bounds]
        if statement.is_equality and (solved := solved_for(self.reader, statement.sides, slot)):
            idle = (
                self._floors_of(slot, bounds)
                if is_never_negative(self.reader, solved[1], self.costs.integrands)
                else []
            )
            self._put(slot, solved[1], [statement, *idle], statements)
        elif (slack := slack_of(self.reader, slot, statements, self.costs)) and statement in slack.limits:
            self._put(slot, slack.value, slack.limits, statements)
        return slot in self.values

    def _candidates(self) -> Iterator[tuple[Statement, Slot]]:
        """In a member's equalities, then in those that hand on what its limits read, then in those."""
        own = [s for s in self.statements if self.is_of_a_member(s.sides)]
        limited = {
            slot.name for s in own if not s.is_equality for slot in self.reader.read(s.sides, "design")
        }
        limited -= self.excluded
        handing = [
            s for s in self.statements if any(slot.name in limited for slot in self.reader.read(s.sides))
        ]
        for statements, is_equality, kept in (
            (own, True, set()),
            (handing, True, limited),
            (own, False, set()),
        ):
            for statement in (s for s in statements if s.is_equality == is_equality):
                slots = _designs_in_order(self.reader, statement, self.excluded | kept)
                yield from ((statement, slot) for slot in slots)

    def take_all(self) -> None:
        while any(self._takes(statement, slot) for statement, slot in self._candidates()):
            pass
