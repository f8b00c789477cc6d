"""A model's grids and values by name, to return to or to carry to a copy of the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.core.base.componentuid import ComponentUID

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.parts import Grid, Values
from pyomo_ensemble.blocks.regridding import move_to
from pyomo_ensemble.blocks.stages import stages_of
from pyomo_ensemble.common.types import Component, Index, Model, Variable

Address = tuple[ComponentUID, Index]  # of a component within the model, and of an entry within that


def own_variables(model: Model) -> Iterator[Variable]:
    """Every variable but states and control coefficients."""
    for component in model.component_objects(pyo.Var, active=True):
        if not isinstance(component, ArrayVar):
            yield from component.values()


def import_suffixes(model: Model) -> list[pyo.Suffix]:
    return [suffix for suffix in model.component_objects(pyo.Suffix, active=True) if suffix.import_enabled()]


class _Addresses:
    """Names each component once, since a name is slow to make and to look up."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._names: dict[int, ComponentUID] = {}
        self._components: dict[int, Component] = {}

    def of(self, entry: Component) -> Address:
        component = entry.parent_component()
        if id(component) not in self._names:
            self._names[id(component)] = ComponentUID(component, context=self._model)
        return self._names[id(component)], None if entry is component else private.index_of(entry)

    def entry_at(self, address: Address) -> Component | None:
        name, index = address
        if id(name) not in self._components:
            self._components[id(name)] = name.find_component_on(self._model)
        component = self._components[id(name)]
        return component if index is None or component is None else component[index]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that a solve changes. What the user has edited pins its grid, and so is never rebuilt."""

    stages: Mapping[str, tuple[Grid, Values]]
    variables: list[tuple[Address, float | None]]
    multipliers: list[tuple[Address, list[tuple[Address, float]]]]  # by suffix

    @staticmethod
    def of(model: Model) -> Snapshot:
        address = _Addresses(model).of
        return Snapshot(
            {stage.block.name: (stage.grid, stage.values) for stage in stages_of(model, None)},
            [(address(variable), variable.value) for variable in own_variables(model) if not variable.fixed],
            [
                (address(suffix), [(address(entry), value) for entry, value in _live_items(suffix)])
                for suffix in import_suffixes(model)
            ],
        )

    def restore(self, model: Model) -> None:
        stages = {stage: self.stages[stage.block.name] for stage in stages_of(model, None)}
        move_to({stage: grid for stage, (grid, _) in stages.items()})
        entry_at = _Addresses(model).entry_at
        # States that are still to be computed read the variables, so those come first.
        for address, value in self.variables:
            if (variable := entry_at(address)) is not None:
                variable.set_value(value, skip_validation=True)
        for stage, (_, values) in stages.items():
            stage.load(values)
        for address, entries in self.multipliers:
            if (suffix := entry_at(address)) is not None:
                suffix.clear()
                suffix.update((entry_at(place), value) for place, value in entries)


def _live_items(suffix: pyo.Suffix) -> list[tuple[Component, float]]:
    """Not those of entries that a new grid has dropped."""
    return [(entry, value) for entry, value in suffix.items() if private.is_held(entry)]
