"""A dynamic model's expressions as tapes, whose inputs are its variables by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import Integral

from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Component, Expression, Operand
from pyomo_ensemble.dae.places import Places
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker


class Slot(NamedTuple):
    """One input. `kind` is "time", "now", "point", "design", "uncertain" or "integral"."""

    kind: str
    name: str = ""
    time: float | None = None  # of a point


TIME = Slot("time")


class Reader:
    """`uncertain` gives the parameter for a component by its id, or for a whole time series by its name."""

    def __init__(self, places: Places, uncertain: Mapping[int | str, Label]) -> None:
        self.places = places
        self.uncertain = uncertain
        self.slots: list[Slot] = [TIME]
        self._positions = {TIME: 0}
        self.given: dict[str, float] = {}  # variables that are fixed at all times
        self.entries: dict[Slot, Component] = {}  # one for each slot

    def position(self, slot: Slot) -> int:
        if slot not in self._positions:
            self._positions[slot] = len(self.slots)
            self.slots.append(slot)
        return self._positions[slot]

    def read(self, tape: Tape, kind: str | None = None) -> list[Slot]:
        return [self.slots[n] for n in sorted(tape.reads) if kind in (None, self.slots[n].kind)]

    def substituted(self, tape: Tape, value_of: Callable[[Slot, Callable[[Slot], Operand]], Operand]) -> Tape:
        """With each input replaced. `value_of` also gets a function from any slot to its symbol."""
        recorder = Recorder()

        def symbol(slot: Slot) -> Operand:
            return recorder.input(self.position(slot))

        return recorder.finish(tape({n: value_of(self.slots[n], symbol) for n in sorted(tape.reads)}))

    def _slot(self, node: Expression, now: float | None) -> Slot | float:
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
        if place.name in self.given:
            return self.given[place.name]
        return Slot("now", place.name) if place.time == now else Slot("point", place.name, place.time)

    def tape(self, expressions: Sequence[Expression], now: float | None) -> Tape:
        recorder = Recorder()

        def symbol(slot: Slot, node: Expression) -> Operand:
            self.entries.setdefault(slot, node)
            return recorder.input(self.position(slot))

        def leaf(node: Expression) -> Operand:
            slot = self._slot(node, now)
            return symbol(slot, node) if isinstance(slot, Slot) else slot

        def named(node: Expression) -> Operand:
            is_integral = isinstance(node.parent_component(), Integral)
            return symbol(Slot("integral", self.places(node).name), node) if is_integral else None

        walk = Walker(leaf, named)
        with np.errstate(all="ignore"):
            return recorder.finish([walk(expression) for expression in expressions])


def joined(tapes: Iterable[Tape]) -> Tape:
    recorder = Recorder()
    outputs = []
    for tape in tapes:
        outputs += tape({n: recorder.input(n) for n in tape.reads})
    return recorder.finish(outputs)


def difference(sides: Tape) -> Tape:
    recorder = Recorder()
    left, right = sides({n: recorder.input(n) for n in sides.reads})
    return recorder.finish([left - right])
