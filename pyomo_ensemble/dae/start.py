"""Works out the states' first values from all that a dynamic model says of its first time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Operand, Variable
from pyomo_ensemble.dae.description import Description, Statement
from pyomo_ensemble.dae.reading import TIME, Slot, difference, joined
from pyomo_ensemble.dae.structure import Roles
from pyomo_ensemble.tracing.algebra import Unsolvable, solved, structure_of
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.tape import Recorder, Tape

_CONSISTENT = 1e-6  # of a redundant equation's sides


def fixed_value(description: Description, variable: Variable) -> Tape:
    """A number, or the uncertain parameter that stands for it."""
    reader = description.reader
    recorder = Recorder()
    name = reader.uncertain.get(id(variable))
    return recorder.finish(
        [
            present_value(variable)
            if name is None
            else recorder.input(reader.position(Slot("uncertain", name)))
        ]
    )


class Start:
    """`values` gives the states in `known`, from uncertain and design values. `points` are what is left.

    A control's value at the first time is the one before the start: it can set a steady state, and no more.
    """

    def __init__(self, description: Description, roles: Roles, typical: Callable[[Slot], float]) -> None:
        self.reader = description.reader
        self.time = description.times[0]
        self.description = description
        self.roles = roles
        first = {name: entries.get(self.time) for name, entries in description.series.items()}
        self._fixed = {
            name: fixed_value(description, v) for name, v in first.items() if v is not None and v.fixed
        }
        own = [s for s in roles.points if s.is_equality and self._is_of_start(s)]
        general = [
            s
            for s in roles.equations
            if s.name in description.at_start or not self.reader.read(s.sides, "now")
        ]
        statements = [*own, *general]
        sides = [self.reader.substituted(s.sides, self._at_start) for s in statements]
        unknowns = [Slot("now", name) for name in roles.rates] + roles.algebraic
        unknowns = [slot for slot in unknowns if slot.name not in self._fixed]
        positions = [*map(self.reader.position, unknowns)]
        equations = joined(map(difference, sides))
        found = structure_of(equations, positions)
        idle = [n for n in found.spare_equations if n < len(own) and sides[n].reads.isdisjoint(positions)]
        redundant = [n for n in found.spare_equations if n not in idle]
        pairs = found.pairs + found.shared_pairs
        states = [self.reader.position(Slot("now", name)) for name in roles.rates]
        pairs = _needed(
            equations, pairs, positions, {*states, *(n for row in redundant for n in sides[row].reads)}
        )
        values = [typical(slot) for slot in self.reader.slots]
        solution = self._solve(equations, pairs, unknowns, values)
        for row in redundant:
            left, right = self.reader.substituted(sides[row], partial(self._inserted, solution)).evaluate(
                values
            )
            if not abs(left - right) <= _CONSISTENT * max(abs(left), abs(right), 1e-3):
                raise ModelError(
                    f"from_dae: the start is given twice, and {statements[row].name} misses by "
                    f"{left - right:.3g} at "
                    "the first time. Unfix one of the values there."
                )
        solution |= {Slot("now", name): tape for name, tape in self._fixed.items()}
        self.known = [name for name in roles.rates if Slot("now", name) in solution]
        self.values = joined(solution[Slot("now", name)] for name in self.known)
        used = {id(statements[row]) for row in (*(row for row, _ in pairs), *redundant)}
        self.points = [s for s in roles.points if id(s) not in used and not self._is_before_start(s)]
        if len(self.known) < len(roles.rates):
            self.points += self._fixed_algebraic()

    def _is_of_start(self, statement: Statement) -> bool:
        slots = self.reader.read(statement.sides)
        return {slot.time for slot in slots if slot.kind in ("point", "integral")} == {self.time}

    def _is_before_start(self, statement: Statement) -> bool:
        names = {slot.name for slot in self.reader.read(statement.sides, "point")}
        return self._is_of_start(statement) and statement.is_equality and names <= set(self.roles.controls)

    def _at_start(self, slot: Slot, symbol: Callable[[Slot], Operand]) -> Operand:
        if slot.kind not in ("now", "point"):
            return self.time if slot == TIME else symbol(slot)
        if (tape := self._fixed.get(slot.name)) is not None:
            return tape({n: symbol(self.reader.slots[n]) for n in tape.reads})[0]
        return symbol(
            Slot("design", slot.name, self.time)
            if slot.name in self.roles.controls
            else Slot("now", slot.name)
        )

    def _inserted(
        self, solution: Mapping[Slot, Tape], slot: Slot, symbol: Callable[[Slot], Operand]
    ) -> Operand:
        tape = solution.get(slot)
        return (
            symbol(slot) if tape is None else tape({n: symbol(self.reader.slots[n]) for n in tape.reads})[0]
        )

    def _solve(
        self, equations: Tape, pairs: list[tuple[int, int]], unknowns: list[Slot], values: list[float]
    ) -> dict[Slot, Tape]:
        if not pairs:
            return {}
        slots = [unknowns[column] for _, column in pairs]
        try:
            tape = solved(
                equations.select(row for row, _ in pairs), [*map(self.reader.position, slots)], values
            )
        except Unsolvable as error:
            names = ", ".join(slots[n].name for n in error.unknowns)
            raise ModelError(
                f"from_dae: no first values were found for {names}. Give them better values to start from."
            ) from None
        return {slot: tape.select([n]) for n, slot in enumerate(slots)}

    def _fixed_algebraic(self) -> list[Statement]:
        """Those that a free start must still meet."""
        names = [slot.name for slot in self.roles.algebraic if slot.name in self._fixed]
        return [fixing(self.description, self.description.series[name][self.time]) for name in names]


def fixing(description: Description, variable: Variable) -> Statement:
    place = description.places(variable)
    sides = joined([description.reader.tape([variable], None), fixed_value(description, variable)])
    return Statement(f"fixed {place.name}", place.path, True, sides)


def _needed(
    equations: Tape, pairs: list[tuple[int, int]], positions: list[int], wanted: set[int]
) -> list[tuple[int, int]]:
    """The pairs of an equation and an unknown that the wanted inputs depend on."""
    chosen: list[tuple[int, int]] = []
    while more := [pair for pair in pairs if positions[pair[1]] in wanted and pair not in chosen]:
        chosen += more
        wanted = wanted.union(*(equations.sources[equations.outputs[row]] for row, _ in more))
    return chosen
