"""Lists every statement of a model, so that one that the check forgets fails it.

The list comes from one walk of the model's own components, arguments and rules, and not from what a solver or
a judge knows of. Each entry must be answered by a finding, or be waived with a reason.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import fields

import pyomo.environ as pyo

from pyomo_ensemble.blocks.algebraic import Algebraic
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Component, Model, Variable
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.tracing.rules import Traced

Key = Hashable
Entries = Iterator[tuple[Key, str]]  # each with its name
# These say how to compute, and nothing of the answer.
_NO_STATEMENTS = {"segments", "order", "guess", "collocation"}
_BY_NAME = {"bounds", "path_bounds"}


def key_of(thing: object) -> Key:
    """For a component, one of its entries, a rule's source, or a promise's (stage, promise)."""
    return id(thing)


def argument_key(stage: StageParts, argument: str, name: object = None) -> Key:
    return id(stage), argument, name


def _is_limited(variable: Variable) -> bool:
    return variable.fixed or variable.has_lb() or variable.has_ub() or not variable.is_continuous()


def _variable_entries(component: Component) -> Entries:
    """What is given to all states or coefficients alike is an argument of their stage."""
    entries = (
        component.edited() if isinstance(component, ArrayVar) else filter(_is_limited, component.values())
    )
    return ((key_of(variable), variable.name) for variable in entries)


def _states_something(value: object) -> bool:
    return not (value is None or value is False or (isinstance(value, Mapping) and not value))


def _argument_entries(stage: StageParts) -> Entries:
    arguments = stage.definition.arguments
    for argument in (entry.name for entry in fields(arguments) if entry.name not in _NO_STATEMENTS):
        value = getattr(arguments, argument)
        if argument in _BY_NAME:
            names = (name for name, sides in value.items() if any(side is not None for side in sides))
            yield from ((argument_key(stage, argument, n), f"{stage.where}: the bound on {n}") for n in names)
        elif _states_something(value):
            yield argument_key(stage, argument), f"{stage.where}: {argument}"
    for promise in arguments.system.promises:
        yield argument_key(stage, "system", promise), f"{stage.where}: {promise.label}"


def _rule_entries(holder: object) -> Entries:
    """Each rule that a user wrote, in whichever attribute it is kept."""
    for value in vars(holder).values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Algebraic):
                yield key_of(part), f"{part.where}: the algebraic variables' branch"
                yield from _rule_entries(part)
            elif isinstance(part, Traced) and (source := part.as_written.source) is not None:
                yield key_of(source), source.where


def _entries(model: Model) -> Entries:
    for block in model.block_data_objects(active=True):
        for component in block.component_objects(pyo.Var, descend_into=False):
            yield from _variable_entries(component)
        for kind in (pyo.Objective, pyo.SOSConstraint):
            for entry in block.component_data_objects(kind, active=True, descend_into=False):
                yield key_of(entry), entry.name
        for rows in block.component_objects(pyo.Constraint, active=True, descend_into=False):
            yield key_of(rows), rows.name
            yield from _rule_entries(rows.relation) if hasattr(rows, "relation") else ()
        if "_parts" in vars(block):
            yield from _argument_entries(block._parts)
            yield from _rule_entries(block._parts.definition)
        if "_quantity" in vars(block):
            yield key_of(block._quantity), block.name
            yield from _rule_entries(block._quantity)


class Ledger:
    def __init__(self, model: Model) -> None:
        self._open = dict(_entries(model))

    def answer(self, finding: Finding, *keys: Key) -> Finding:
        """Closes these entries, and gives the finding back."""
        self.waive(keys, finding.label)
        return finding

    def waive(self, keys: Iterable[Key], reason: str) -> None:
        """For statements that hold by the way of checking, or that the user has withdrawn."""
        for key in keys:
            self._open.pop(key, None)

    def unanswered(self, tolerance: float) -> list[Finding]:
        return [Finding(name, "constraint", math.inf, tolerance) for name in self._open.values()]


def unanswered_cause(label: str) -> str:
    return (
        f"The check has no way to judge {label}, so it cannot pass. State that in another way, or remove it."
    )
