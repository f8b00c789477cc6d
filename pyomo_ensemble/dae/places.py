"""Where a component of a dynamic model stands: its name without the time, and its time."""

from __future__ import annotations

import contextlib
import difflib
from collections import defaultdict
from typing import NamedTuple, TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Block, Component, Index, Model

Named: TypeAlias = str | Component | IndexedComponent_slice  # a component as the user points at it
Address = tuple[tuple[str, tuple[Index, ...]], ...]  # from the model down: each local name, with its index


class Place(NamedTuple):
    path: Address
    time: float | None

    @property
    def name(self) -> Label:
        parts = (f"{name}[{','.join(map(str, index))}]" if index else name for name, index in self.path)
        return Label(".".join(parts))


class Places:
    def __init__(self, model: Model) -> None:
        self.model = model
        found = list(model.component_objects(ContinuousSet, active=True))
        self.time = _only_set(list({id(time): time for time in found}.values()))
        self._positions: dict[int, int | None] = {}
        self._known: dict[int, tuple[Component, Place]] = {}

    def position_of_time(self, component: Component) -> int | None:
        """Within the component's indices."""
        if id(component) not in self._positions:
            position = 0
            self._positions[id(component)] = None
            for subset in component.index_set().subsets() if component.is_indexed() else ():
                if subset is self.time:
                    self._positions[id(component)] = position
                    break
                position += subset.dimen if isinstance(subset.dimen, int) else 1
        return self._positions[id(component)]

    def __call__(self, entry: Component) -> Place:
        if entry is self.model:
            return Place((), None)
        if id(entry) not in self._known:
            component = entry.parent_component()
            (path, time) = self(entry.parent_block())
            index = entry.index() if component.is_indexed() else ()
            index = index if isinstance(index, tuple) else (index,)
            if (position := self.position_of_time(component)) is not None:
                time = float(index[position])
                index = index[:position] + index[position + 1 :]
            self._known[id(entry)] = entry, Place((*path, (component.local_name, index)), time)
        return self._known[id(entry)][1]

    def entries(self, where: str, given: Named) -> dict[Label, list[Component]]:
        """What the user means by a name, a component or a slice: its entries, under the names to show."""
        if isinstance(given, IndexedComponent_slice):
            given = pyo.Reference(given)
            shown = None
        else:
            shown = given if isinstance(given, str) else getattr(given, "name", None)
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
        entries = list(self.model.component_data_objects(pyo.Var))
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
        raise ModelError(f"{where}: {shown} cannot change. Declare it as Param(..., mutable=True).")
    return listed


def _only_set(sets: list[Component]) -> Component:
    if not sets:
        raise ModelError(
            "from_dae: the model has no ContinuousSet. Give a dynamic model, or write a pe.Stage."
        )
    for time in sets:
        if len(sets) == 1 and "scheme" in time.get_discretization_info():
            raise ModelError(
                f"from_dae: {time.name} is already discretised. Pass the model as it is before "
                "TransformationFactory('dae...').apply_to."
            )
    waiting = [time for time in sets if "scheme" not in time.get_discretization_info()]
    if len(waiting) != 1:
        raise ModelError(
            f"from_dae: the model has the continuous sets {', '.join(time.name for time in sets)}, and "
            "exactly one, the time, "
            "must be left undiscretised. Discretise each of the others with apply_to(model, wrt=...)."
        )
    return waiting[0]


def home_for(model: Model, path: Address) -> Block:
    """The block of a new model in which a component with this path belongs, made as needed."""
    block = model
    for name, index in path[:-1]:
        if block.component(name) is None:
            block.add_component(name, pyo.Block(pyo.Any) if index else pyo.Block())
        block = block.component(name)[index] if index else block.component(name)
    return block
