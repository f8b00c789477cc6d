"""A dynamic model's expressions as tapes, whose inputs are its variables by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import Integral

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Component, Expression, Operand
from pyomo_ensemble.dae.clocks import Clock
from pyomo_ensemble.dae.instants import Sampled, Timed
from pyomo_ensemble.dae.places import Address, Places
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker

BOUNDS = "bounds on "  # begins the name of a statement that is a variable's bound
FIXED = "fixed "  # and of one that is its fixed value


class Slot(NamedTuple):
    """One input. `kind` is "time", "now", "point", "design", "uncertain" or "integral"."""

    kind: str
    name: str = ""
    time: float | None = None  # of a point, or of the value that a design variable stands for


TIME = Slot("time")


@dataclass(frozen=True, eq=False)
class Statement:
    """left <= right or left == right, with the two sides as the tape's outputs."""

    name: str
    path: Address
    is_equality: bool
    sides: Tape


def sides_by_kind(
    lower: Expression, body: Expression, upper: Expression, is_equality: bool
) -> dict[str, list[Expression]]:
    if is_equality:
        return {"==": [body, upper]}
    pairs = {">=": [lower, body], "<=": [body, upper]}
    return {kind: pair for kind, pair in pairs.items() if pair[0] is not None and pair[1] is not None}


def sides_of_row(row: Component) -> dict[str, list[Expression]]:
    lower, body, upper = row.to_bounded_expression()
    return sides_by_kind(lower, body, upper, row.equality)


class Reader:
    """`uncertain` gives the parameter for a component by its id, or for a whole time series by its name."""

    def __init__(self, places: Places, uncertain: Mapping[int | str, Label]) -> None:
        self.places = places
        self.uncertain = uncertain
        self.slots: list[Slot] = [TIME]
        self._positions = {TIME: 0}
        self.given: dict[str, float] = {}  # variables that are fixed at one value at all times
        self.inputs: set[str] = set()  # and those that are fixed at several
        self.entries: dict[Slot, Component] = {}  # one for each slot
        self.clocks: dict[str, Clock] = {}  # of variables over time and of integrals, by name

    def position(self, slot: Slot) -> int:
        if slot not in self._positions:
            self._positions[slot] = len(self.slots)
            self.slots.append(slot)
        return self._positions[slot]

    def read(self, tape: Tape, kind: str | None = None) -> list[Slot]:
        return [self.slots[n] for n in sorted(tape.reads) if kind in (None, self.slots[n].kind)]

    def clocks_of(self, tape: Tape) -> set[Clock]:
        return {self.clocks[s.name] for s in self.read(tape) if s.kind in ("now", "point", "integral")}

    def of_slot(self, slot: Slot) -> Tape:
        return Tape((("input", self.position(slot)),), (0,))

    def substituted(self, tape: Tape, value_of: Callable[[Slot], Tape | Slot | float | None]) -> Tape:
        """With inputs replaced: by a tape's one output, another input or a number. None keeps one."""
        recorder = Recorder()

        def replaced(slot: Slot) -> Operand:
            value = value_of(slot)
            if isinstance(value, Tape):
                return value({n: recorder.input(n) for n in value.reads})[0]
            return value if isinstance(value, float) else recorder.input(self.position(value or slot))

        with np.errstate(all="ignore"):
            return recorder.finish(tape({n: replaced(self.slots[n]) for n in sorted(tape.reads)}))

    def rewritten(
        self, statement: Statement, value_of: Callable[[Slot], Tape | Slot | float | None]
    ) -> Statement:
        return replace(statement, sides=self.substituted(statement.sides, value_of))

    def at_point(self, tape: Tape, time: float) -> Tape:
        """What is said of the present, as said of one time."""
        return self.substituted(
            tape, lambda s: time if s == TIME else Slot("point", s.name, time) if s.kind == "now" else None
        )

    def meaning(self, node: Expression, now: float | None) -> Slot | float:
        """Of a variable, a parameter or a unit."""
        if not hasattr(node, "parent_component") or node.parent_block() is None:
            return float(pyo.value(node))
        place = self.places(node)
        if place.name in self.uncertain or (
            id(node) in self.uncertain and not (node.is_variable_type() and place.time is not None)
        ):
            return Slot("uncertain", self.uncertain.get(place.name) or self.uncertain[id(node)])
        if not node.is_variable_type() or (place.time is None and node.fixed):
            return present_value(node)
        if place.time is None:
            return Slot("design", place.name)
        return self._over_time(node, place.name, place.time, now)

    def _over_time(self, variable: Expression, name: str, time: float, now: float | None) -> Slot | float:
        if variable.fixed and (name in self.given or (name in self.inputs and time != now)):
            return present_value(variable)
        if name in self.given:
            return self.given[name]
        return Slot("now", name) if time == now else Slot("point", name, time)

    def clock_of_integral(self, node: Expression) -> Clock | None:
        """None unless it is an Integral over time."""
        integral = node.parent_component()
        along = integral.get_continuousset() if isinstance(integral, Integral) else None
        return next((clock for clock in self.places.clocks if clock.set is along), None)

    def present_body(self, node: Expression, time: float | Timed | None = None) -> Expression | None:
        """Of a named expression whose rule must run again: at this `time`, or on a space that has grown."""
        component = node.parent_component()
        if component is None or node.parent_block() is None or (rule := private.rule_of(component)) is None:
            return None
        is_over_time = self.places.axis_of_time(component) is not None
        if isinstance(time, Timed | Sampled) and is_over_time and time == self.places(node).time:
            return rule(node.parent_block(), self.places.at_time(component, node.index(), time))
        return rule(node.parent_block(), node.index()) if isinstance(component, Integral) else None

    def tape(
        self, expressions: Sequence[Expression], now: float | None, time: float | Timed | None = None
    ) -> Tape:
        """Entries at the time `now` are those of the present. `time` is what the rule was given for it."""
        recorder = Recorder()

        def symbol(slot: Slot, node: Expression) -> Operand:
            self.entries.setdefault(slot, node)
            return recorder.input(self.position(slot))

        def leaf(node: Expression) -> Operand:
            if isinstance(node, Timed):
                node.probe.is_used = True
                return node.function(recorder.input(0))
            slot = self.meaning(node, now)
            return symbol(slot, node) if isinstance(slot, Slot) else slot

        def named(node: Expression) -> Operand:
            if (clock := self.clock_of_integral(node)) is not None:
                name = self.places(node).name
                self.clocks[name] = clock
                return symbol(Slot("integral", name), node)
            body = self.present_body(node, time)
            return None if body is None else Walker(leaf, named)(body)

        walk = Walker(leaf, named)
        with np.errstate(all="ignore"):
            return recorder.finish([walk(expression) for expression in expressions])


def joined(tapes: Iterable[Tape]) -> Tape:
    recorder = Recorder()
    outputs = []
    for tape in tapes:
        outputs += tape({n: recorder.input(n) for n in tape.reads})
    return recorder.finish(outputs)


def combined(tape: Tape, function: Callable[..., Operand]) -> Tape:
    """One output, from all of the tape's."""
    recorder = Recorder()
    return recorder.finish([function(*tape({n: recorder.input(n) for n in tape.reads}))])


def difference(sides: Tape) -> Tape:
    return combined(sides, lambda left, right: left - right)


def solved_for(reader: Reader, sides: Tape, slot: Slot) -> tuple[float, Tape] | None:
    """If left - right is a constant times this input, plus the rest: the constant, and the input's root."""
    gap = difference(sides)
    slope = jacobian(gap, (reader.position(slot),))
    if slope.reads or not (factor := float(slope.evaluate([])[0])):
        return None
    rest = reader.substituted(gap, lambda other: 0.0 if other == slot else None)
    return factor, combined(rest, lambda value: value * (-1 / factor))


def values_of(tape: Tape, inputs: Mapping[int, Operand]) -> np.ndarray:
    """As `Tape.evaluate`, from only the inputs that it reads."""
    with np.errstate(all="ignore"):
        return np.array(np.broadcast_arrays(*tape(inputs), *inputs.values())[: len(tape)], dtype=float)


def listed(names: Iterable[str], most: int = 6) -> str:
    """For a message. The entries of one component count as one."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(name.rpartition("[")[0] if name.endswith("]") else name, []).append(name)
    shown = [", ".join(own) if len(own) <= 2 else f"{stem} ({len(own)})" for stem, own in groups.items()]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
