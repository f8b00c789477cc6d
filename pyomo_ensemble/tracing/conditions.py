"""What a traced rule takes for granted, wherever it is used: that each table is read within its range."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Call, Node, Tape, apply, choose

_SWITCHES = ("when", "lt", "le", "eq")


def _either(first: Operand, second: Operand) -> Operand:
    """Of conditions that are 0 or 1."""
    if not isinstance(first, Node):
        return 1.0 if first else second
    if not isinstance(second, Node):
        return 1.0 if second else first
    return first if first.step == second.step else first + second - first * second


def _switches(tape: Tape) -> set[int]:
    """The steps that are exactly zero on one branch, such as Expr_if(t < 1, 1, 0)."""
    found: set[int] = set()
    for number, (operation, *arguments) in enumerate(tape.steps):
        if operation in _SWITCHES or (operation == "add" and found.issuperset(arguments)):
            found.add(number)
    return found


def taken(tape: Tape, values: Sequence[Operand]) -> list[Operand]:
    """By step, from each step's value: 1 where an output depends on it, and 0 on a branch not taken."""
    switches = _switches(tape)
    found: list[Operand] = [0.0] * len(tape.steps)
    for step in tape.outputs:
        found[step] = 1.0
    for number in reversed(range(len(tape.steps))):
        operation, *arguments = tape.steps[number]
        for rank, argument in enumerate(() if operation in ("input", "const") else arguments):
            condition = found[number]
            other = arguments[1 - rank] if operation in ("when", "mul") else None
            is_switched = (operation == "when" and rank == 1) or (operation == "mul" and other in switches)
            if other is not None and is_switched and not (operation == "mul" and argument in switches):
                condition = condition * (1.0 - apply("eq", values[other], 0.0))
            found[argument] = _either(found[argument], condition)
    return found


def every_step(tape: Tape) -> Tape:
    return Tape(tape.steps, tuple(range(len(tape.steps))))


def reads_beyond(tape: Tape, inputs: Container[int]) -> Tape:
    """A tape that gives 1 where the branches that are taken read any other input than these, and else 0."""
    if not any(step[0] == "when" for step in tape.steps):
        return Tape((("const", 1.0),), (0,))

    def is_read(values: list[Operand]) -> list[Operand]:
        conditions = zip(tape.steps, taken(tape, every_step(tape)(values)))
        return [
            reduce(
                _either,
                (own for step, own in conditions if step[0] == "input" and step[1] not in inputs),
                0.0,
            )
        ]

    return Tape.record(is_read, max(tape.reads, default=0) + 1)


def unfolded(tape: Tape) -> Tape:
    """With what its functions compute inside as further outputs, such as the equations of a root."""
    calls = list(
        dict.fromkeys((step[0].function, *step[1:]) for step in tape.calls if step[0].function.inside)
    )
    if not calls:
        return tape

    def outputs(inputs: list[Operand]) -> list[Operand]:
        values = every_step(tape)(inputs)
        found = [values[step] for step in tape.outputs]
        for function, *steps in calls:
            arguments = [values[step] for step in steps]
            found += function.inside([*function(arguments), *arguments])
        return found

    return Tape.record(outputs, max(tape.reads, default=0) + 1)


@dataclass(frozen=True)
class Range:
    """`argument` gives what one axis of a table is read at; or the middle, where it is not read."""

    table: str
    axis: int
    low: float
    high: float
    argument: Tape

    @property
    def label(self) -> str:
        return f"{self.table}: argument {self.axis + 1} from {self.low:g} to {self.high:g}"

    def limits(self) -> list[Tape]:
        """Both, as left and right sides. They count from a width below, so that an edge at 0 has a size."""
        width = self.high - self.low

        def sides(inputs: list[Operand]) -> list[Operand]:
            value = self.argument(inputs)[0] + (width - self.low)
            return [width, value, value, 2 * width]

        both = Tape.record(sides, max(self.argument.reads, default=0) + 1)
        return [both.select([0, 1]), both.select([2, 3])]


@lru_cache(maxsize=256)
def table_ranges(tape: Tape) -> tuple[Range, ...]:
    """Of the tables that have a name."""
    tape = unfolded(tape)
    reads = [
        (number, table, axis, step)
        for number, (operation, *steps) in enumerate(tape.steps)
        if isinstance(operation, Call) and isinstance(table := operation.function, Tabulated) and table.name
        for axis, step in enumerate(steps)
    ]
    if not reads:
        return ()

    def arguments(inputs: list[Operand]) -> list[Operand]:
        values = every_step(tape)(inputs)
        conditions = taken(tape, values)
        return [
            choose(conditions[number], values[step], float(table.knots[axis][[0, -1]].mean()))
            for number, table, axis, step in reads
        ]

    read_at = Tape.record(arguments, max(tape.reads, default=0) + 1)
    return tuple(
        Range(
            table.name, axis, float(table.knots[axis][0]), float(table.knots[axis][-1]), read_at.select([n])
        )
        for n, (_, table, axis, _) in enumerate(reads)
    )
