"""Works out the states' first values from all that a dynamic model says of its first time."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.dae.description import fixed_value, fixing
from pyomo_ensemble.dae.reading import TIME, Slot, Statement, difference, joined
from pyomo_ensemble.dae.structure import Roles
from pyomo_ensemble.tracing.algebra import Unsolvable, solved, structure_of
from pyomo_ensemble.tracing.tape import Tape

_CONSISTENT = 1e-6  # of a redundant equation's sides
_ELSEWHERE = 1.01  # times the uncertain values, at which it must hold as well


class Start:
    """`values` gives first values by name, from uncertain and design values. `points` are what is left.

    A control's value at the first time is the one before the start: it can set a steady state. Those in
    `guessed` are fixed at all times, which only says where to begin the search. `wanted` are other variables
    whose first values are needed.
    """

    def __init__(
        self,
        roles: Roles,
        guessed: Collection[str],
        wanted: Collection[str],
        typical: Callable[[Slot], float],
    ) -> None:
        self.reader = roles.reader
        self.part = roles.part
        self.roles = roles
        self.time = roles.part.clock.first
        self.typical = typical
        first = {name: entries.get(self.time) for name, entries in self.part.series.items()}
        self.values = {
            name: fixed_value(self.reader, v) for name, v in first.items() if v is not None and v.fixed
        }
        self.pinned = [name for name in roles.controls if name in self.values and name not in guessed]
        own = [s for s in self.part.points if s.is_equality and self._is_of_start(s)]
        self.points = [s for s in self.part.points if s not in own]
        self._settle(own, wanted)
        self.points += self._fixed_algebraic() if self.free else []

    def _general_equations(self) -> list[Statement]:
        """Those of all times that hold at the first one too, as they are there."""
        names = {s.name for s in self.roles.idle.values()}
        names |= {s.name for s in self.roles.limits if s.is_equality}
        timeless = [s for s in self.roles.equations if not self.reader.clocks_of(s.sides)]
        return [s for s in self.part.at_start if s.name not in names] + timeless

    def _is_of_start(self, statement: Statement) -> bool:
        slots = self.reader.read(statement.sides)
        return {slot.time for slot in slots if slot.kind in ("point", "integral")} == {self.time}

    def _at_start(self, slot: Slot) -> Tape | Slot | float | None:
        if slot.kind not in ("now", "point"):
            return self.time if slot == TIME else None
        return self.values.get(slot.name) or Slot("now", slot.name)

    def before(self, name: str) -> Slot:
        """The design variable that stands for a first value which nothing gives."""
        return Slot("design", name, self.time)

    def _unknowns(self, sides: Sequence[Tape]) -> list[Slot]:
        """A control is one only where the equations would be too many without it."""
        slots = [Slot("now", name) for name in self.roles.rates] + self.roles.algebraic
        slots = [slot for slot in slots if slot.name not in self.values]
        found = structure_of(joined(map(difference, sides)), [*map(self.reader.position, slots)])
        rows = [*found.spare_equations, *(row for row, _ in found.shared_pairs)]
        read = [slot for row in rows for slot in self.reader.read(sides[row], "now")]
        return slots + [slot for slot in dict.fromkeys(read) if slot.name in self.roles.controls]

    def _with_free_controls(self, sides: Sequence[Tape], unknowns: Collection[Slot]) -> list[Tape]:
        free = {Slot("now", name): self.before(name) for name in self.roles.controls}
        free = {slot: design for slot, design in free.items() if slot not in unknowns}
        return [self.reader.substituted(tape, free.get) for tape in sides]

    def _settle(self, own: list[Statement], wanted: Collection[str]) -> None:
        """`own` are the equalities that speak of the start alone."""
        reader = self.reader
        statements = [*own, *self._general_equations()]
        sides = [reader.substituted(s.sides, self._at_start) for s in statements]
        unknowns = self._unknowns(sides)
        sides = self._with_free_controls(sides, unknowns)
        positions = [*map(reader.position, unknowns)]
        equations = joined(map(difference, sides))
        found = structure_of(equations, positions)
        needed = {
            reader.position(Slot("now", name)) for name in (*self.roles.rates, *self.roles.controls, *wanted)
        }
        needed = needed.union(*(sides[row].reads for row in found.spare_equations))
        pairs = _needed(equations, found.pairs + found.shared_pairs, positions, needed)
        solution = self._solve(equations, pairs, unknowns)
        self.values |= {slot.name: tape for slot, tape in solution.items() if slot.kind == "now"}
        self.pinned += [slot.name for slot in solution if slot.name in self.roles.controls]
        for row in found.spare_equations:
            self._add_redundant(statements[row], reader.substituted(sides[row], solution.get))
        used = {*found.spare_equations, *dict(pairs)}
        self.points += [statement for row, statement in enumerate(own) if row not in used]

    def _fixed_algebraic(self) -> list[Statement]:
        """Those that a free start must still meet."""
        names = [slot.name for slot in self.roles.algebraic if slot.name not in self.reader.inputs]
        entries = (self.part.series.get(name, {}).get(self.time) for name in names)
        return [fixing(self.reader, entry) for entry in entries if entry is not None and entry.fixed]

    @property
    def free(self) -> list[str]:
        """The states whose start nothing gives."""
        return [name for name in self.roles.rates if name not in self.values]

    def _add_redundant(self, statement: Statement, sides: Tape) -> None:
        """An equation that no first value is left for must hold by itself, or else binds the design."""
        if self.reader.read(sides, "design"):
            self.points.append(Statement(statement.name, statement.path, True, sides))
            return
        slots = self.reader.slots
        inputs = [self.typical(s) * np.array([1, _ELSEWHERE if s.kind == "uncertain" else 1]) for s in slots]
        left, right = sides.evaluate(inputs)
        misses = np.abs(left - right)
        if not (misses <= _CONSISTENT * np.abs([left, right, 1e-3 + 0 * left]).max(axis=0)).all():
            raise ModelError(
                f"from_dae: the start is given twice, and {statement.name} misses by {misses.max():.3g} at "
                "the first time. Unfix one of the values there."
            )

    def _solve(self, equations: Tape, pairs: list[tuple[int, int]], unknowns: list[Slot]) -> dict[Slot, Tape]:
        if not pairs:
            return {}
        slots = [unknowns[column] for _, column in pairs]
        positions = [*map(self.reader.position, slots)]
        values = [self.typical(slot) for slot in self.reader.slots]
        try:
            tape = solved(equations.select(row for row, _ in pairs), positions, values).unknowns
        except Unsolvable as error:
            names = ", ".join(slots[n].name for n in error.unknowns)
            raise ModelError(
                f"from_dae: no first values were found for {names}. Give them better values to start from."
            ) from None
        return {slot: tape.select([n]) for n, slot in enumerate(slots)}


def _needed(
    equations: Tape, pairs: list[tuple[int, int]], positions: list[int], wanted: set[int]
) -> list[tuple[int, int]]:
    """The pairs of an equation and an unknown that the wanted inputs depend on."""
    chosen: dict[tuple[int, int], None] = {}
    while more := [pair for pair in pairs if positions[pair[1]] in wanted and pair not in chosen]:
        chosen |= dict.fromkeys(more)
        wanted = wanted.union(*(equations.sources[equations.outputs[row]] for row, _ in more))
    return list(chosen)
