"""Hands multipliers back: as costates, and in Pyomo's suffixes with Pyomo's signs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.rows.collocation import costates_from_duals
from pyomo_ensemble.common.types import Component, Model
from pyomo_ensemble.nlp.ipopt.library import Result
from pyomo_ensemble.nlp.problem import Nlp


def import_suffix(model: Model, name: str) -> Any:
    suffix = model.component(name)
    return suffix if isinstance(suffix, pyo.Suffix) and suffix.import_enabled() else None


def read_costates(active: ActiveComponents, duals: Any) -> None:
    """From Pyomo's duals of the collocation rows, where all of them have one."""
    for stage in active.stages:
        stage.costates, rows = None, stage.block.collocation.made
        if stage.arguments.collocation is None and rows and all(row in duals for row in rows.values()):
            table = np.zeros(stage.states.read().shape)
            for index, row in rows.items():
                table[stage.states.position(index)] = -duals[row]
            stage.costates = costates_from_duals(stage, table[:, 1:])


def load_duals(nlp: Nlp, active: ActiveComponents, result: Result) -> None:
    signed = -active.sense * result.multipliers
    duals = ComponentMap(zip(nlp.graph.rows, signed.tolist()))
    if not nlp.chains:
        read_costates(active, duals)
    for chain in nlp.chains:
        for stage, costates in chain.costates(nlp.seeds(1.0, result.multipliers)).items():
            stage.costates = active.sense * costates
    for name, multipliers in zip(("ipopt_zL_out", "ipopt_zU_out"), result.bound_multipliers * [[1], [-1]]):
        if (suffix := import_suffix(active.model, name)) is not None:
            suffix.clear()
            suffix.update(zip(nlp.variables, (active.sense * multipliers).tolist()))
    if (suffix := import_suffix(active.model, "dual")) is None:
        return
    suffix.clear()
    suffix.update(duals)
    first, bulk = 0, np.zeros(len(nlp.working.chosen))
    bulk[nlp.working.chosen] = signed[nlp.generic :]
    for rows in nlp.graph.bulk:
        values, first = bulk[first : first + len(rows.outputs)].tolist(), first + len(rows.outputs)
        if rows.component is not None and len(rows.component) == len(values):
            # Pyomo writes `number <= body` with the body positive, the other way round from left - right.
            flips = (row.has_lb() and not row.equality for row in rows.component.values())
            suffix.update(
                (row, -v if flip else v) for row, v, flip in zip(rows.component.values(), values, flips)
            )
    for stage in nlp.graph.outputs_of:
        _add_collocation_duals(stage, suffix)


def _add_collocation_duals(stage: Any, suffix: Component) -> None:
    rows = (
        stage.costates[:, :, 1:]
        * stage.mesh.rule.weights[1:, None]
        * stage.states.scales[:, None, None, None]
    )
    table = rows.reshape(len(rows), -1, rows.shape[-1])
    for index, row in stage.block.collocation.items():
        state, node, member = stage.states.position(index)
        suffix[row] = float(table[state, node - 1, member])
