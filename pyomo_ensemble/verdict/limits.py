"""The limits that a stage must keep over the continuum, with the ledger's entries that each answers for.

An entry or a row that the user has loosened eases its limit between the nodes and members next to it, and
nowhere else.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.chances import ChanceRows
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, LazyRows
from pyomo_ensemble.blocks.deferred.private import array_index_of
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.relations import (
    Relation,
    RelationRows,
    amplitude_relation,
    bound_relation,
    final_relation,
)
from pyomo_ensemble.common.types import Index
from pyomo_ensemble.simulation.relief import Patch
from pyomo_ensemble.verdict.ledger import Key, argument_key, key_of


@dataclass
class StatedLimit:
    relation: Relation
    label: str
    answers: list[Key]
    patches: dict[int, list[Patch]] = field(default_factory=dict)  # by part of the relation
    chance: ChanceRows | None = None


def _around_node(stage: StageParts, node: int) -> tuple[float, float]:
    nodes = stage.grid.mesh.nodes
    return nodes[max(node - 1, 0)], nodes[min(node + 1, len(nodes) - 1)]


def support_of(stage: StageParts, function: int) -> tuple[float, float]:
    """The times at which a coefficient acts."""
    basis = stage.basis
    assert basis is not None
    firsts = basis.first_of(np.arange(basis.pieces))
    pieces = np.flatnonzero((firsts <= function) & (function <= firsts + basis.degree))
    return basis.edges[pieces[0]], basis.edges[pieces[-1] + 1]


def _as_tuple(index: Index) -> tuple:
    return index if isinstance(index, tuple) else (index,)


def _loosened(stage: StageParts, variable: ArrayVar, name: str) -> Iterator[tuple[int, Patch]]:
    """Each with its side: 0 for the lower bound, and 1 for the upper."""
    for entry in variable.edited():
        index = array_index_of(entry)
        if index[0] != name:
            continue
        position = variable.position(index)
        is_state = variable is stage.states
        times = _around_node(stage, position[1]) if is_state else support_of(stage, position[1])
        for side, (given, own) in enumerate(zip(variable.scaled_limits(index), entry.bounds)):
            if given is not None:
                amount = math.inf if own is None else (2 * side - 1) * (own - pyo.value(given))
                member = position[2] if is_state else None
                yield side, Patch(*times, member, amount * variable.scales[position[0]])


def _bound_limit(stage: StageParts, name: str) -> StatedLimit:
    definition = stage.definition
    sides = definition.arguments.bounds[name]
    relation = bound_relation(stage, name, *sides)
    limit = StatedLimit(relation, relation.label, [argument_key(stage, "bounds", name)])
    is_state = name in definition.signature.states
    if is_state or (definition.arguments.designed and not definition.polar):
        for side, patch in _loosened(stage, stage.states if is_state else stage.coefficients, name):
            part = side if sides[0] is not None else 0
            limit.patches.setdefault(part, []).extend([patch] if patch.amount > 0 else [])
    return limit


def _withdrawn(rows: LazyRows | None) -> list[tuple]:
    return [] if rows is None else [*map(_as_tuple, rows.withdrawn())]


def _amplitude_limits(stage: StageParts) -> list[StatedLimit]:
    withdrawn = _withdrawn(stage.block.component("amplitude_limit"))
    limits = []
    for names, peak in stage.definition.arguments.norm_limits.items():
        relation = amplitude_relation(stage, names, peak)
        functions = [index[-1] for index in withdrawn if index[:-1] in ((), names[:1])]
        patches = [Patch(*support_of(stage, function), None, math.inf) for function in functions]
        limits.append(StatedLimit(relation, relation.label, [argument_key(stage, "amplitude")], {0: patches}))
    return limits


def _final_limits(stage: StageParts) -> list[StatedLimit]:
    """A state that no parameter reaches has one row, which stands for every member."""
    rows = stage.block.component("final")
    made = [] if rows is None else [_as_tuple(index)[0] for index in rows.relations]
    limits = []
    for rank, state in enumerate(stage.definition.ended):
        name = stage.definition.signature.states[state]
        members = [
            index[-1] if made.count(name) > 1 else None for index in _withdrawn(rows) if index[0] == name
        ]
        relation = final_relation(stage, rank)
        patches = [Patch(0.0, 1.0, member, math.inf) for member in members]
        limits.append(StatedLimit(relation, relation.label, [argument_key(stage, "final")], {0: patches}))
    return limits


def _row_patches(rows: RelationRows) -> dict[int, list[Patch]]:
    relation = rows.relation
    stage = relation.stage
    patches: dict[int, list[Patch]] = {}
    withdrawn = _withdrawn(rows)
    is_shared = bool(withdrawn) and len(relation.members()) == 1
    for index in withdrawn:
        times = _around_node(stage, stage.grid.mesh.node_of[index[:2]]) if relation.on_path else (0.0, 1.0)
        member, *own = index[2:] if relation.on_path else index
        part = list(relation.indices).index(tuple(own))
        patches.setdefault(part, []).append(Patch(*times, None if is_shared else member, math.inf))
    return patches


def _limit_of_rows(stage: StageParts, rows: RelationRows, prefix: str) -> StatedLimit:
    answers = [key_of(rows)] if rows.intact() else []  # else they are judged one by one as well
    name = rows.local_name.removeprefix("bound_on_")
    if rows.parent_block() is stage.block and name in stage.definition.arguments.path_bounds:
        answers.append(argument_key(stage, "path_bounds", name))
    is_bound = rows.parent_block() is stage.block and rows.relation.label
    label = prefix + rows.relation.label if is_bound else rows.name
    return StatedLimit(rows.relation, label, answers, _row_patches(rows))


def is_withdrawn(stage: StageParts, component: str) -> bool:
    """Whether the user has deactivated the rows that an argument made."""
    rows = stage.block.component(component)
    return rows is not None and not rows.active


def withdrawn_arguments(stage: StageParts) -> list[Key]:
    rows_of = {
        "final": "final",
        "amplitude": "amplitude_limit",
        "slew": "slew_limit",
        "energy": "energy_limit",
        "zero_ends": "zero_ends",
        "periodic": "periodicity",
        "continuous": "continuity",
    }
    keys = [argument_key(stage, argument) for argument, rows in rows_of.items() if is_withdrawn(stage, rows)]
    bounded = stage.definition.arguments.path_bounds
    return keys + [
        argument_key(stage, "path_bounds", n) for n in bounded if is_withdrawn(stage, f"bound_on_{n}")
    ]


def _standing_for(stage: StageParts, component: str, limits: list[StatedLimit]) -> list[StatedLimit]:
    """The limits, unless their rows are withdrawn. They answer for rows that are as they were made."""
    rows = stage.block.component(component)
    for limit in limits if rows is not None and rows.intact() else ():
        limit.answers.append(key_of(rows))
    return [] if is_withdrawn(stage, component) else limits


def stated_limits(active: ActiveComponents, stage: StageParts) -> list[StatedLimit]:
    definition = stage.definition
    bounds = definition.arguments.bounds
    names = [n for n in definition.signature.states + definition.signature.controls if n in bounds]
    limits = [_bound_limit(stage, name) for name in names if any(side is not None for side in bounds[name])]
    limits += _standing_for(stage, "amplitude_limit", _amplitude_limits(stage))
    limits += _standing_for(stage, "final", _final_limits(stage))
    prefix = f"{stage.block.name}: " if len(active.stages) > 1 else ""
    for limit in limits:
        limit.label = prefix + limit.label
    own = (r for r in active.constraints if isinstance(r, RelationRows) and r.relation.stage is stage)
    chances = (r for r in active.constraints if isinstance(r, ChanceRows) and r.relation.stage is stage)
    limits += [StatedLimit(r.relation, r.name, [key_of(r)], chance=r) for r in chances if r.intact()]
    return limits + [*map(partial(_limit_of_rows, stage, prefix=prefix), own)]
