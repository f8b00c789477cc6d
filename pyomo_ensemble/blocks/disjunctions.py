"""A model with disjunctions and logic, as the plain one that its present choices make of it."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Block, Component, Model

_LOGIC = (Disjunct, Disjunction, pyo.LogicalConstraint)


def _undecided(name: str) -> ModelError:
    return ModelError(
        f"{name} is neither true nor false, so there is no design to check. Solve the model first, as with "
        "SolverFactory('gdpopt.loa'), or give each Boolean a value."
    )


def _is_chosen(disjunct: Block) -> bool:
    if disjunct.indicator_var.value is None:
        raise _undecided(disjunct.indicator_var.name)
    return bool(disjunct.indicator_var.value)


def _holds(statement: Component) -> bool:
    if statement.ctype is Disjunction:
        count = sum(map(_is_chosen, statement.disjuncts))
        return count == 1 if statement.xor else count >= 1
    try:
        return bool(pyo.value(statement.expr))
    except ValueError:
        raise _undecided(statement.name) from None


def _restate(block: Block, component: Component) -> None:
    """As constraints of the same name, which ask that each statement's truth is 1."""
    truths = {index: float(_holds(entry)) for index, entry in component.items() if entry.active}
    name = component.local_name
    block.del_component(component)
    truth = pyo.Param(pyo.Any, initialize=truths, mutable=True)
    block.add_component(f"_truth_of_{name}", truth)
    rows = pyo.Constraint(pyo.Any) if component.is_indexed() else pyo.Constraint()
    block.add_component(name, rows)
    for index in truths:
        rows[index] = truth[index] >= 1


def _settle(block: Block) -> None:
    for component in list(block.component_objects(_LOGIC[1:], active=True, descend_into=False)):
        _restate(block, component)
    for component in list(block.component_objects(Disjunct, descend_into=False)):
        for disjunct in component.values():
            if disjunct.active and not _is_chosen(disjunct):
                disjunct.deactivate()
        block.reclassify_component_type(component, pyo.Block)
    for inner in list(block.component_data_objects(pyo.Block, active=True, descend_into=False)):
        _settle(inner)


def as_chosen(model: Model) -> Model:
    """The model itself if it has no logic. Else a copy, in which the chosen disjuncts are ordinary blocks."""
    if not any(True for _ in model.component_objects(_LOGIC, active=True)):
        return model
    copy = model.clone()
    _settle(copy)
    return copy
