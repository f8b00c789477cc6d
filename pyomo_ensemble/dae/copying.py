"""A copy of a model whose rules speak of the copy.

Pyomo's `clone` shares the rules. One that names the model through a closure or a global, as IDAES's do and
many users' too, would then build the copy's new entries out of the original's components.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Sequence
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import overload

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ensemble.blocks.deferred.private import replace_rules
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.dae.places import Named

_DEEPEST = 4  # helpers and containers, between a rule and a component that it names


def _global_names(code: CodeType) -> set[str]:
    return set(code.co_names).union(
        *(_global_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    )


def _is_component(item: object) -> bool:
    return hasattr(type(item), "parent_component")


class _Rebinder:
    """Gives the counterpart of anything that a rule can reach; itself, if it holds no component."""

    def __init__(self, copies: dict[int, object]) -> None:
        self.copies = copies

    @overload
    def __call__(self, item: tuple[object, ...] | None, depth: int) -> tuple[object, ...] | None: ...

    @overload
    def __call__(self, item: dict[str, object], depth: int) -> dict[str, object]: ...

    @overload
    def __call__(self, item: object, depth: int = 0) -> object: ...

    def __call__(self, item: object, depth: int = 0) -> object:
        if _is_component(item):
            return self.copies.get(id(item), item)
        if depth > _DEEPEST or isinstance(item, type | ModuleType):
            return item
        if isinstance(item, FunctionType):
            return self._function(item, depth + 1)
        if isinstance(item, MethodType):
            owner = self(item.__self__, depth + 1)
            return item if owner is item.__self__ else MethodType(item.__func__, owner)
        if type(item) is list or type(item) is tuple:
            return self._sequence(item, depth + 1)
        if type(item) is dict:
            return self._dictionary(item, depth + 1)
        return self._of_instance(item, depth + 1)

    def _sequence(self, items: list[object] | tuple[object, ...], depth: int) -> Sequence[object]:
        entries = [self(item, depth) for item in items]
        return items if all(new is old for new, old in zip(entries, items)) else type(items)(entries)

    def _dictionary(self, items: dict[object, object], depth: int) -> dict[object, object]:
        changed = {key: new for key, old in items.items() if (new := self(old, depth)) is not old}
        return items | changed if changed else items

    def _of_instance(self, item: object, depth: int) -> object:
        """A copy, if a component is among its attributes."""
        attributes = getattr(item, "__dict__", None)
        if type(attributes) is dict and any(map(_is_component, attributes.values())):
            item = copy.copy(item)
            item.__dict__ = dict(self(attributes, depth))
        return item

    def _function(self, function: FunctionType, depth: int) -> FunctionType:
        names = _global_names(function.__code__) & set(function.__globals__)
        held: dict[str | int, object] = {name: function.__globals__[name] for name in names}
        for number, cell in enumerate(function.__closure__ or ()):
            with contextlib.suppress(ValueError):  # a cell that was never filled
                held[number] = cell.cell_contents
        changed = {key: new for key, old in held.items() if (new := self(old, depth)) is not old}
        defaults = self(function.__defaults__, depth)
        if not changed and defaults is function.__defaults__:
            return function
        cells = tuple(
            CellType(changed[n]) if n in changed else cell
            for n, cell in enumerate(function.__closure__ or ())
        )
        scope = function.__globals__ | {name: changed[name] for name in names if name in changed}
        rebound = FunctionType(function.__code__, scope, function.__name__, defaults, cells)
        rebound.__kwdefaults__ = function.__kwdefaults__
        return rebound


def _copy_with_rules(model: Model) -> tuple[Model, dict[int, object]]:
    """The copy, and each of its parts by the `id` of the original."""
    copies: dict[int, object] = {}
    copied = model.clone(copies)
    rebinder = _Rebinder(copies)
    for part in list(copies.values()):
        replace_rules(part, rebinder)
    return copied, copies


def copied(model: Model, given: Iterable[Named]) -> tuple[Model, list[Named]]:
    """A copy of the model, and the same components in it."""
    if not hasattr(model, "clone") or not model.is_constructed():
        raise ModelError(
            f"from_dae: the model is {model!r}. Give a ConcreteModel, or an instance of an abstract one."
        )
    clone, memo = _copy_with_rules(model)

    def in_copy(item: Named) -> Named:
        if isinstance(item, IndexedComponent_slice):
            return pyo.Reference([in_copy(entry) for entry in item])
        if isinstance(item, str) or not hasattr(item, "ctype"):
            return item
        if id(item) in memo:
            return memo[id(item)]
        if not item.parent_component().is_reference():
            raise ModelError(f"from_dae: {item.name} is not on this model. Give one of its own components.")
        return pyo.Reference([in_copy(entry) for entry in item.values()])

    return clone, [in_copy(item) for item in given]
