"""Where a component of a dynamic model stands: its name without the time, and its time."""

from __future__ import annotations

import contextlib
import difflib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Block, Component, Index, Key, Model, Operand, Variable
from pyomo_ensemble.dae.clocks import Clock

Named: TypeAlias = str | Component | IndexedComponent_slice  # a component as the user points at it
Address = tuple[tuple[str, tuple[Index, ...]], ...]  # from the model down: each local name, with its index


@dataclass(frozen=True)
class Place:
    path: Address
    time: float | None
    clock: Clock | None = None

    @cached_property
    def name(self) -> Label:
        parts = (f"{name}[{','.join(map(str, index))}]" if index else name for name, index in self.path)
        return Label(".".join(parts))


def as_tuple(index: Index) -> tuple[Key, ...]:
    return () if index is None else index if isinstance(index, tuple) else (index,)


class Places:
    def __init__(self, model: Model, clocks: Sequence[Clock]) -> None:
        self.model = model
        self.clocks = clocks
        self._axes: dict[int, tuple[Component, tuple[int, Clock] | None]] = {}
        self._known: dict[int, tuple[Component, Place]] = {}  # each entry is kept, so that its id is its own

    def axis_of_time(self, component: Component) -> tuple[int, Clock] | None:
        """Its position within the component's indices, and its clock."""
        if id(component) not in self._axes:
            position = 0
            self._axes[id(component)] = component, None
            for subset in component.index_set().subsets() if component.is_indexed() else ():
                for clock in (clock for clock in self.clocks if subset is clock.set):
                    self._axes[id(component)] = component, (position, clock)
                position += subset.dimen if isinstance(subset.dimen, int) else 1
        return self._axes[id(component)][1]

    def at_time(self, component: Component, index: Index, time: Operand) -> Index:
        """This index of a component over time, with another time."""
        axis = self.axis_of_time(component)
        assert axis is not None
        return (*index[: axis[0]], time, *index[axis[0] + 1 :]) if isinstance(index, tuple) else time

    def indices_at(self, component: Component, time: float) -> list[Index]:
        """All that a component over time may have at one time."""
        axis = self.axis_of_time(component)
        assert axis is not None
        return [index for index in component.index_set() if as_tuple(index)[axis[0]] == time]

    def at(self, component: Component, index: Index) -> Place:
        """Of an entry that need not exist."""
        block = self(component.parent_block())
        time = block.time
        clock = block.clock
        own = as_tuple(index) if component.is_indexed() else ()
        if (axis := self.axis_of_time(component)) is not None:
            position, clock = axis
            time = float(own[position])
            own = own[:position] + own[position + 1 :]
        return Place((*block.path, (component.local_name, own)), time, clock)

    def __call__(self, entry: Component) -> Place:
        if entry is self.model:
            return Place((), None)
        if id(entry) not in self._known:
            self.assign(entry, self.at(entry.parent_component(), entry.index()))
        return self._known[id(entry)][1]

    def assign(self, entry: Component, place: Place) -> None:
        self._known[id(entry)] = entry, place

    def variables(self) -> Iterator[Variable]:
        return self.model.component_data_objects((pyo.Var, DerivativeVar))

    def series(self) -> dict[str, dict[float, Variable]]:
        """Each variable over time, by its times."""
        series: dict[str, dict[float, Variable]] = defaultdict(dict)
        for variable in self.variables():
            if (place := self(variable)).time is not None:
                series[place.name][place.time] = variable
        return dict(series)

    def entries(self, where: str, given: Named) -> dict[Label, list[Component]]:
        """What the user means by a name, a component or a slice: its entries, under the names to show."""
        if isinstance(given, IndexedComponent_slice):
            given = pyo.Reference(given)
            shown = None
        else:
            is_named = hasattr(given, "parent_block") and given.parent_block() is not None
            shown = given if isinstance(given, str) else given.name if is_named else None
        if isinstance(given, str):
            given = self._named(where, given)
        listed = _changeable_entries(where, given, shown)
        groups: dict[Label, list[Component]] = defaultdict(list)
        for entry in listed:
            groups[self(entry).name].append(entry)
        if len(groups) == 1 and shown and "*" not in shown and ":" not in shown:
            return {Label(shown): listed}
        return groups

    def _named(self, where: str, name: str) -> Component:
        with contextlib.suppress(OSError, ValueError, KeyError):
            if (found := self.model.find_component(name.replace(":", "*"))) is not None:
                return found
        entries = list(self.variables())
        if matching := [entry for entry in entries if self(entry).name == name]:
            return pyo.Reference(matching)
        known = [c.name for c in self.model.component_objects((pyo.Var, pyo.Param))]
        close = difflib.get_close_matches(name, known, n=3)
        raise ModelError(
            f"{where}: the model has no {name!r}." + (f" Did you mean {' or '.join(close)}?" if close else "")
        )


def _changeable_entries(where: str, given: Component, shown: str | None) -> list[Component]:
    if not hasattr(given, "ctype"):
        raise ModelError(f"{where} is {given!r}. Give a component of the model, or its name.")
    listed = list(given.values()) if hasattr(given, "is_indexed") and given.is_indexed() else [given]
    if not listed or not all(hasattr(entry, "parent_block") for entry in listed):
        raise ModelError(f"{where}: {shown} is a number that cannot change. Give a Var, or a Param's name.")
    return listed


def entry_in(component: Component, index: tuple[Index, ...]) -> Component:
    """Of a component that `growing` made. It is added as needed, under the user's own index."""
    if not index:
        return component
    own = index if len(index) > 1 else index[0]
    if own not in component.index_set():
        component.index_set().add(own)
    return component[own]


def growing(kind: type, index: tuple[Index, ...]) -> Component:
    """A Var or a Block that will have entries like this one."""
    return kind(pyo.Set(dimen=None), dense=False) if index else kind()


def home_for(model: Model, path: Address) -> Block:
    """The block of a new model in which a component with this path belongs, made as needed."""
    block = model
    for name, index in path[:-1]:
        if block.component(name) is None:
            block.add_component(name, growing(pyo.Block, index))
        block = entry_in(block.component(name), index)
    return block
