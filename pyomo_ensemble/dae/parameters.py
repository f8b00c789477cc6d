"""Marks the values that the user calls uncertain, and finds where the model has only kept their numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyomo.environ as pyo
from pyomo.core.expr.compare import compare_expressions

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Component, Expression, Model
from pyomo_ensemble.dae.places import Named, Places
from pyomo_ensemble.dae.reading import listed

_RULED = (pyo.Expression, pyo.Constraint, pyo.Objective)
_MOVE = 1.0137  # a factor that takes a value to one that nothing else has


def as_row(relation: object) -> Component | None:
    """What a constraint's rule returned, as a row that is on no model; None if it states nothing."""
    if relation is pyo.Constraint.Skip or relation is pyo.Constraint.Feasible:
        return None
    row = pyo.Constraint()
    row.construct()
    row.set_value(relation)
    return row


def _rule_results(component: Component, entries: Sequence[Component]) -> list[Expression]:
    """What its rule gives for these entries now."""
    rule = private.rule_of(component)
    assert rule is not None
    block = component.parent_block()
    if isinstance(component, pyo.ConstraintList):
        results = [r for r in rule(block, ()) if r is not pyo.Constraint.Skip and r is not component.End]
    else:
        results = [rule(block, entry.index()) for entry in entries]
    if component.ctype is pyo.Constraint:
        return [getattr(as_row(result), "expr", None) for result in results]
    return results


def _ruled_components(model: Model) -> list[Component]:
    components = model.component_objects(_RULED, active=True)
    return [c for c in components if private.rule_of(c) is not None and not c.is_reference()]


def _is_same(first: Expression, second: Expression) -> bool:
    return first is not None and second is not None and compare_expressions(first, second)


def rebuild_after(model: Model, change: Callable[[], None], what: str) -> list[str]:
    """Makes a change to Params, and runs the rules again. Gives the entries that no rule can make again."""
    unedited: dict[int, bool] = {}
    for component in _ruled_components(model):
        entries = list(component.values())
        with contextlib.suppress(Exception):  # a rule that cannot run again leaves its entries as they are
            results = _rule_results(component, entries)
            unedited |= {id(entry): _is_same(entry.expr, result) for entry, result in zip(entries, results)}
    change()
    for component in _ruled_components(model):
        entries = list(component.values())
        if any(unedited.get(id(entry)) for entry in entries):
            try:
                results = _rule_results(component, entries)
            except Exception as error:
                raise ModelError(
                    f"from_dae: the rule of {component.name} needs {what} as a plain number "
                    f"({str(error).splitlines()[0]}). Use Pyomo's functions there, such as pyo.exp and "
                    "pyo.Expr_if."
                ) from error
            for entry, result in zip(entries, results):
                if unedited.get(id(entry)) and result is not None:
                    entry.set_value(result)
    kept = (entry for entry in model.component_data_objects(_RULED, active=True))
    return [entry.name for entry in kept if not unedited.get(id(entry))]


def _plain_param(model: Model, item: Named) -> Component | None:
    """The Param without mutable=True that a name or a component belongs to."""
    if isinstance(item, str):
        with contextlib.suppress(OSError, ValueError, KeyError):
            item = model.find_component(item.rpartition("[")[0] if item.endswith("]") else item)
    return item if isinstance(item, pyo.Param) and not item.mutable else None


def _thaw(model: Model, items: Iterable[Named]) -> list[str]:
    """Lets the rules see plain Params vary. Gives a note where something cannot."""
    plain = {id(p): p for item in items if (p := _plain_param(model, item)) is not None}.values()
    if not plain:
        return []
    names = listed(parameter.name for parameter in plain)

    def change() -> None:
        for parameter in plain:
            private.make_mutable(parameter)

    kept = rebuild_after(model, change, names)
    note = (
        f"{names}: without mutable=True only rules see a Param vary. If {listed(kept)} used it, that has "
        "kept its number."
    )
    return [note] if kept else []


def _can_vary(entry: Component) -> bool:
    return entry.fixed if entry.is_variable_type() else entry.ctype is pyo.Param


def _derived_values(model: Model) -> Iterator[tuple[str, Callable[[], list[Expression]]]]:
    """By component: what its rule or its initializer would give now, for its first and last entry."""
    for component in _ruled_components(model):
        entries = list(component.values())
        yield component.name, lambda c=component, e=entries[:1] + entries[-1:]: _rule_results(c, e)  # type: ignore[misc]
    for parameter in model.component_objects(pyo.Param, active=True):
        if (rule := private.initializer_of(parameter)) is not None:
            yield (
                parameter.name,
                lambda p=parameter, r=rule: [pyo.value(r(p.parent_block(), n)) for n in p.sparse_keys()],  # type: ignore[misc]
            )


def _snapshot(model: Model) -> dict[str, list[Expression]]:
    found = {}
    for name, results in _derived_values(model):
        with contextlib.suppress(Exception):
            found[name] = [result for result in results() if result is not None]
    return found


def _frozen_in(
    places: Places, entries: Sequence[Component], before: dict[str, list[Expression]]
) -> list[str]:
    """What has only the number of these entries: the rules and Params that change with it."""
    values = [entry.value for entry in entries]
    if None in values:
        return []
    for entry, value in zip(entries, values):
        with contextlib.suppress(ValueError):  # it would leave its domain
            entry.set_value(value * _MOVE or _MOVE - 1)
    after = _snapshot(places.model)
    for entry, value in zip(entries, values):
        entry.set_value(value)
    changed = [n for n in before.keys() & after.keys() if not all(map(_is_same, before[n], after[n]))]
    return sorted(changed)


def _starts_with_the_value_of(places: Places, entries: Sequence[Component]) -> list[str]:
    """Nothing shows whether that is by chance."""
    values = {entry.value for entry in entries}
    own = {id(entry) for entry in entries}
    fixed = ((v, places(v)) for v in places.variables() if v.fixed and v.value in values and id(v) not in own)
    return [v.name for v, place in fixed if place.clock is not None and place.time == place.clock.first]


def _entries_of(places: Places, item: Named) -> tuple[Label, list[Component]]:
    groups = places.entries("from_dae: an uncertain value", item)
    if len(groups) > 1:
        raise ModelError(f"from_dae: give each of {', '.join(groups)} its own distribution, by that name.")
    ((shown, entries),) = groups.items()
    for entry in (entry for entry in entries if not _can_vary(entry)):
        raise ModelError(f"from_dae: {entry.name} cannot be uncertain. It must be a Param or a fixed Var.")
    if len({entry.value for entry in entries}) > 1:
        raise ModelError(
            f"from_dae: {shown} changes in time, and an uncertain value is one number for each member. "
            "Multiply it by a Param of 1, or add one of 0, and call that uncertain."
        )
    return shown, entries


def mark_uncertain(
    places: Places, items: Sequence[Named]
) -> tuple[list[Label], dict[int | str, Label], list[str]]:
    """The name of each; that name by an entry's id, or by a time series' name; and notes for the user."""
    notes = _thaw(places.model, items)
    before = _snapshot(places.model) if items else {}
    names = []
    marks: dict[int | str, Label] = {}
    groups = [_entries_of(places, item) for item in items]
    chosen = {entry.name for _, entries in groups for entry in entries}
    for shown, entries in groups:
        marks[id(entries[0]) if len(entries) == 1 else places(entries[0]).name] = shown
        names.append(shown)
        if frozen := _frozen_in(places, entries, before):
            notes.append(
                f"{listed(frozen)} has only the number of {shown}, and does not vary with it. If it should, "
                f"write it as an Expression or a Constraint that reads {shown}, without value()."
            )
        if starts := [name for name in _starts_with_the_value_of(places, entries) if name not in chosen]:
            notes.append(
                f"{listed(starts)} is fixed at the value of {shown}, and does not vary with it. If it "
                "should, give the start by a Constraint."
            )
    return names, marks, notes
