"""How many variables and constraints the discretised problem has, without building its states and rows."""

from __future__ import annotations

import math

from pyomo_ensemble.blocks.active import ActiveComponents, active_rows
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, Lazy
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.common.types import Component
from pyomo_ensemble.spectral.schemes import Lobatto


def _free_entries(variable: ArrayVar) -> int:
    return math.prod(map(len, variable.axes)) - sum(entry.fixed for entry in variable.made.values())


def _algebraic_entries(stage: StageParts) -> int:
    """They stand at the nodes, and at the scheme's points if those are others."""
    if stage.definition.algebraic is None:
        return 0
    mesh = stage.grid.mesh
    points = mesh.order + 1 + (0 if isinstance(stage.scheme, Lobatto) else mesh.order)
    return len(stage.definition.algebraic.equations) * mesh.segments * points * stage.grid.members.size


def _dynamic_rows(stage: StageParts) -> dict[int, int]:
    """By the id of their component."""
    block = stage.block
    states = len(stage.definition.signature.states)
    members = stage.grid.members.size
    counts = {id(block.start): (states - len(stage.definition.free_start)) * members}
    if not stage.definition.arguments.relaxed:
        counts[id(block.collocation)] = states * (stage.grid.mesh.size - 1) * members
    if stage.definition.algebraic is not None:
        counts[id(block.equations)] = _algebraic_entries(stage)
    return counts


def count_constraints(active: ActiveComponents) -> int:
    known = {key: count for stage in active.stages for key, count in _dynamic_rows(stage).items()}

    def count(rows: Component) -> int:
        is_unbuilt = isinstance(rows, Lazy) and rows.pending
        if is_unbuilt and id(rows) in known:
            return known[id(rows)]
        if is_unbuilt and isinstance(rows, RelationRows):
            relation = rows.relation
            each = int(relation.points().sum()) if relation.on_path else len(relation.equalities)
            return each * len(relation.members())
        return len(active_rows([rows]))

    return sum(map(count, [*active.dynamics, *active.constraints]))


def count_variables(active: ActiveComponents) -> int:
    """Those that are free."""
    own = {id(variable): variable for variable in active.variables()}
    for quantity in active.quantities:
        if quantity.measure.has_variables and quantity.is_used():
            own |= {id(variable): variable for variable in (quantity.level, *quantity.excess.values())}
    count = sum(not (v.fixed or isinstance(v.parent_component(), ArrayVar)) for v in own.values())
    controls = {id(s.coefficients): s.coefficients for s in active.stages if s.basis is not None}
    count += sum(map(_free_entries, controls.values()))
    for stage in active.stages:
        count += _free_entries(stage.states) + _algebraic_entries(stage)
        if stage.definition.arguments.relaxed:
            count += (
                len(stage.definition.signature.states) * stage.grid.mesh.points.size * stage.grid.members.size
            )
    return count
