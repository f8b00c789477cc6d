"""Hands multipliers back: as costates, and in Pyomo's suffixes with Pyomo's signs."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.collocation import costates_from_duals, duals_from_costates
from pyomo_ensemble.common.types import Component, Model
from pyomo_ensemble.nlp.graph import BulkRows
from pyomo_ensemble.nlp.problem import Problem

MULTIPLIER_SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


def import_suffix(model: Model, name: str) -> pyo.Suffix | None:
    suffix = model.component(name)
    return suffix if isinstance(suffix, pyo.Suffix) and suffix.import_enabled() else None


def clear_multipliers(active: ActiveComponents) -> None:
    """Before a solver that may hand back none."""
    for name in (*MULTIPLIER_SUFFIXES, "rc"):
        suffix = import_suffix(active.model, name)
        if suffix is not None and not suffix.export_enabled():
            suffix.clear()


def read_costates(active: ActiveComponents, duals: Mapping[Component, float]) -> None:
    """From Pyomo's duals of the collocation rows, where all of them have one."""
    for stage in active.stages:
        stage.update(costates=_costates_of(stage, duals))


def _costates_of(stage: StageParts, duals: Mapping[Component, float]) -> np.ndarray | None:
    rows = stage.block.collocation.made
    if stage.definition.arguments.relaxed or not rows or not all(row in duals for row in rows.values()):
        return None
    table = np.zeros(stage.states.read().shape)
    for index, row in rows.items():
        table[stage.states.position(index)] = -duals[row]
    return costates_from_duals(stage, table[:, 1:])


def load_duals(
    problem: Problem, active: ActiveComponents, multipliers: np.ndarray, bound_multipliers: np.ndarray
) -> None:
    """`bound_multipliers` are by (lower or upper, column)."""
    signed = -active.sense * multipliers
    variables, rows = problem.built_entries()
    duals = ComponentMap((row, float(signed[number])) for row, number in rows)
    if not problem.graph.outputs_of:
        read_costates(active, duals)
    with np.errstate(all="ignore"):
        for stage, costates in problem.costates(multipliers).items():
            stage.update(costates=active.sense * costates)
    for name, values in zip(MULTIPLIER_SUFFIXES[1:], active.sense * bound_multipliers * [[1], [-1]]):
        if (suffix := import_suffix(active.model, name)) is not None:
            suffix.clear()
            suffix.update((variable, float(values[column])) for variable, column in variables)
    if (suffix := import_suffix(active.model, "dual")) is not None:
        suffix.clear()
        suffix.update(duals)
        _add_path_duals(problem.graph.bulk, problem.bulk_multipliers(signed), suffix)
        for stage in problem.graph.outputs_of:
            _add_collocation_duals(stage, suffix)


def _add_path_duals(bulk: list[BulkRows], duals: np.ndarray, suffix: Component) -> None:
    first = 0
    for rows in bulk:
        values = duals[first : first + len(rows.outputs)].tolist()
        first = first + len(rows.outputs)
        if rows.component is not None and len(rows.component) == len(values):
            # Pyomo writes `number <= body` with the body positive, the other way round from left - right.
            flips = (row.has_lb() and not row.equality for row in rows.component.values())
            suffix.update(
                (row, -v if flip else v) for row, v, flip in zip(rows.component.values(), values, flips)
            )


def _add_collocation_duals(stage: StageParts, suffix: Component) -> None:
    if (costates := stage.values.costates) is not None:
        table = -duals_from_costates(stage, costates)
        for index, row in stage.block.collocation.items():
            state, node, member = stage.states.position(index)
            suffix[row] = float(table[state, node - 1, member])
