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
        self._fixed = self._fixed_values()
        own = [s for s in roles.points if s.is_equality and self._is_of_start(s)]
        statements = [*own, *self._general_equations()]
        sides = [self.reader.substituted(s.sides, self._at_start) for s in statements]
        unknowns = self._unknowns()
        equations = joined(map(difference, sides))
        pairs, redundant = self._matched(equations, sides, unknowns, len(own))
        values = [typical(slot) for slot in self.reader.slots]
        solution = self._solve(equations, pairs, unknowns, values)
        for row in redundant:
            self._require_consistent(statements[row].name, sides[row], solution, values)
        self.known, self.values = self._known_states(solution)
        used = [row for row, _ in pairs] + redundant
        self.points = self._points_left([statements[row] for row in used])

    def _fixed_values(self) -> dict[str, Tape]:
        first = {name: entries.get(self.time) for name, entries in self.description.series.items()}
        return {
            name: fixed_value(self.description, v) for name, v in first.items() if v is not None and v.fixed
        }

    def _general_equations(self) -> list[Statement]:
        """Those of all times that hold at the first one too."""
        return [
            s
            for s in self.roles.equations
            if s.name in self.description.at_start or not self.reader.read(s.sides, "now")
        ]

    def _unknowns(self) -> list[Slot]:
        slots = [Slot("now", name) for name in self.roles.rates] + self.roles.algebraic
        return [slot for slot in slots if slot.name not in self._fixed]

    def _matched(
        self, equations: Tape, sides: list[Tape], unknowns: list[Slot], own_count: int
    ) -> tuple[list[tuple[int, int]], list[int]]:
        """The pairs of an equation and an unknown to solve, and the equations that are redundant.

        The first `own_count` equations speak of the start alone. One of those that reads no unknown is
        not redundant, but stays a constraint.
        """
        positions = [*map(self.reader.position, unknowns)]
        found = structure_of(equations, positions)
        redundant = [
            n for n in found.spare_equations if n >= own_count or not sides[n].reads.isdisjoint(positions)
        ]
        wanted = {self.reader.position(Slot("now", name)) for name in self.roles.rates}
        for row in redundant:
            wanted |= sides[row].reads
        return _needed(equations, found.pairs + found.shared_pairs, positions, wanted), redundant

    def _require_consistent(
        self, name: str, sides: Tape, solution: Mapping[Slot, Tape], values: list[float]
    ) -> None:
        left, right = self.reader.substituted(sides, partial(self._inserted, solution)).evaluate(values)
        if not abs(left - right) <= _CONSISTENT * max(abs(left), abs(right), 1e-3):
            raise ModelError(
                f"from_dae: the start is given twice, and {name} misses by {left - right:.3g} at "
                "the first time. Unfix one of the values there."
            )

    def _known_states(self, solution: dict[Slot, Tape]) -> tuple[list[str], Tape]:
        """The states that are solved for or fixed, and their values."""
        tapes = solution | {Slot("now", name): tape for name, tape in self._fixed.items()}
        known = [name for name in self.roles.rates if Slot("now", name) in tapes]
        return known, joined(tapes[Slot("now", name)] for name in known)

    def _points_left(self, used: list[Statement]) -> list[Statement]:
        used_ids = {id(statement) for statement in used}
        points = [s for s in self.roles.points if id(s) not in used_ids and not self._is_before_start(s)]
        if len(self.known) < len(self.roles.rates):
            points += self._fixed_algebraic()
        return points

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
            ).unknowns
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
