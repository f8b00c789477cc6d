"""What a dynamic model says on one clock, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_ensemble.common.types import Expression, Variable
from pyomo_ensemble.dae.clocks import Clock
from pyomo_ensemble.dae.places import Address
from pyomo_ensemble.dae.reading import Reader, Slot, Statement, difference, values_of
from pyomo_ensemble.tracing.tape import Tape


@dataclass(frozen=True, eq=False)
class Entry:
    """One side of a row or of a variable's bounds. With a `time`, its tape reads that as the present."""

    name: str
    path: Address
    kind: str
    time: float | None
    tape: Tape
    sides: Sequence[Expression]

    def statement(self, sides: Tape) -> Statement:
        return Statement(self.name, self.path, self.kind == "==", sides)

    def as_point(self, reader: Reader) -> Statement:
        return self.statement(self.tape if self.time is None else reader.at_point(self.tape, self.time))


class Hold(NamedTuple):
    """From `begin` to `end`, a variable has the value that it has at the time `anchor`."""

    begin: float
    end: float
    anchor: float


@dataclass
class Part:
    """A model on one clock. Its names are those of variables, without the time."""

    clock: Clock
    series: dict[str, dict[float, Variable]]  # each variable over time, at the model's own times
    derivatives: dict[str, tuple[str, int]]  # by the name of each in time: its variable's, and its order
    always: list[Statement] = field(default_factory=list)
    at_start: list[Statement] = field(default_factory=list)  # those equalities, as they are at the first time
    points: list[Statement] = field(default_factory=list)
    integrands: dict[str, Tape] = field(default_factory=dict)
    holds: dict[str, list[Hold]] = field(default_factory=dict)
    profiles: dict[str, Tape] = field(default_factory=dict)  # from a Suffix, for variables that are free
    in_space: set[str] = field(default_factory=set)  # the derivatives in space
    of_the_scheme: set[str] = field(default_factory=set)  # the equalities that Pyomo wrote for those
    unlike_their_rules: list[str] = field(default_factory=list)  # equations, at all of the model's own times
    for_an_instant: list[Entry] = field(default_factory=list)  # equations whose data act for no time
    between: list[Entry] = field(default_factory=list)  # the rules' own results at two new times

    def has_derivative(self, name: str) -> bool:
        return any(of == name for of, _ in self.derivatives.values())


def tie_in(reader: Reader, sides: Tape) -> tuple[Slot, Slot] | None:
    """The two values of one variable over time that an equality makes the same, if it does no more."""
    slots = reader.read(sides)
    if len(slots) != 2 or slots[0].name != slots[1].name or not {s.kind for s in slots} <= {"now", "point"}:
        return None
    inputs = dict(zip(map(reader.position, slots), np.array([[0.7, -3.1, 1.0], [0.7, -3.1, 2.0]])))
    same, also, apart = values_of(difference(sides), inputs)[0]
    return (slots[0], slots[1]) if same == also == 0 and apart != 0 else None
