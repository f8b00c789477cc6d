"""Moves stages to other grids, and carries their values along."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ensemble.blocks.chances import ChanceRows
from pyomo_ensemble.blocks.deferred.lazy import Lazy
from pyomo_ensemble.blocks.deferred.views import rescale_array
from pyomo_ensemble.blocks.ensemble import publish
from pyomo_ensemble.blocks.parts import Grid, Smoothing, StageParts, Values
from pyomo_ensemble.blocks.stages import tied_groups
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.controls.lagrange import Lagrange
from pyomo_ensemble.parameters.domain import interpolation_over
from pyomo_ensemble.parameters.population import Sampling
from pyomo_ensemble.resolution.layers import with_layers_after
from pyomo_ensemble.resolution.trial import UNSTABLE
from pyomo_ensemble.spectral.mesh import Mesh, merge
from pyomo_ensemble.spectral.quadrature import Rule

_BYTES_PER_STATE = 40  # the array, the solver's copy in lanes, and passing copies
_BYTES_PER_NODE = 200  # its time, its weight and the control's basis there


@dataclass(frozen=True)
class Change:
    """New meshes and knots of the control by stage, and new members by ensemble. Keys are names."""

    meshes: Mapping[str, Mesh] = field(default_factory=dict)
    samplings: Mapping[str, Sampling] = field(default_factory=dict)
    knots: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # why it does not go further
    smoothings: Mapping[str, Mapping[int, Smoothing]] = field(default_factory=dict)  # by stage and chance

    def __bool__(self) -> bool:
        return bool(self.meshes or self.samplings or self.knots or self.smoothings)

    def __or__(self, other: Change) -> Change:
        """Both; where they differ, the other's."""
        return Change(
            {**self.meshes, **other.meshes},
            {**self.samplings, **other.samplings},
            {**self.knots, **other.knots},
            tuple(dict.fromkeys(self.notes + other.notes)),
            {**self.smoothings, **other.smoothings},
        )


def require_room(stage: StageParts, segments: int, order: int, members: int) -> None:
    values = (segments * order + 1) * members * len(stage.definition.signature.states)
    require_memory(
        f"{stage.where}, with {segments:,} segments of order {order} and {members:,} members ({values:,} "
        "state values),",
        values * _BYTES_PER_STATE + segments * (order + 1) * _BYTES_PER_NODE,
        "Use fewer segments or members, or a lower order",
    )


def _new_knots(stage: StageParts, change: Change) -> np.ndarray | None:
    """Of the control that the stage designs. The paper's has a value at each node, so it follows the mesh."""
    name = stage.block.name
    if name in change.meshes and isinstance(stage.definition.arguments.control, Lagrange):
        return change.knots.get(name, change.meshes[name].edges)
    return change.knots.get(name)


def _changed_mesh(stage: StageParts, change: Change) -> Mesh:
    """The control's knots are always among its edges."""
    mesh = change.meshes.get(stage.block.name, stage.grid.mesh)
    knots = _new_knots(stage.owner, change)
    if knots is None:
        return mesh
    knots = 1 - knots[::-1] if stage.is_reversed else knots
    edges = merge(mesh.edges, knots)
    if stage.owner.definition.arguments.control.degree == 0 and stage.definition.arguments.segments is None:
        edges = with_layers_after(knots, edges, stage.grid.trial.decay)
    return Mesh(edges, mesh.order)


def _changed_grid(stage: StageParts, change: Change, members: Mapping[str, Rule]) -> Grid:
    arguments = stage.definition.arguments
    grid = replace(stage.grid, mesh=_changed_mesh(stage, change))
    if stage.block.name in change.smoothings:
        grid = replace(grid, smoothings={**grid.smoothings, **change.smoothings[stage.block.name]})
    if arguments.designed and (knots := _new_knots(stage, change)) is not None:
        grid = replace(grid, basis=arguments.control.basis(knots, grid.mesh.order))
    if arguments.ensemble is not None and arguments.ensemble.name in change.samplings:
        sampling = change.samplings[arguments.ensemble.name]
        grid = replace(grid, sampling=sampling, members=members[arguments.ensemble.name])
    require_room(stage, grid.mesh.segments, grid.mesh.order, grid.members.size)
    return grid


def _rebuild(stage: StageParts, old: Grid) -> None:
    """Drops the entries that Pyomo has made. Coefficients that mean the same stay, with the user's edits."""
    block = stage.block
    grid = stage.grid
    kept = stage.coefficients if grid.basis is not None and grid.has_the_control_of(old) else None
    for component in [*block.component_objects(descend_into=False), *stage.relations]:
        if component.is_constructed() and isinstance(component, Lazy) and component is not kept:
            component.reset()
    block.nodes.set_value(range(grid.mesh.size))
    rescale_array(block, "x", stage.states, grid.state_scales)
    if grid.basis is not None and kept is None:
        block.functions.set_value(range(grid.basis.size))
        rescale_array(block, "coefficient", stage.coefficients, grid.channel_scales)
    if stage.definition.arguments.relaxed:
        block.residual.clear()
    if stage.definition.algebraic is not None:
        block.algebraic_scaled.clear()
    for quantity in stage.quantities:
        quantity.reset()


def move_to(grids: Mapping[StageParts, Grid]) -> list[StageParts]:
    """Puts each of a model's stages on its grid. Gives those that were rebuilt, which need new values.

    A stage that is tied to a changed one, by a link or a shared control, is rebuilt with it.
    """
    old = {stage: stage.grid for stage in grids}
    changed = {stage for stage, grid in grids.items() if not grid.has_the_rows_of(old[stage])}
    tied = {stage for group in tied_groups(list(grids)) if changed & group for stage in group}
    for stage, grid in grids.items():
        stage.grid = grid
        if not grid.sampling.matches(stage.definition.population.sampling):
            stage.definition.population.resample(grid.sampling)
            publish(stage.definition.arguments.ensemble)
        for rows in stage.relations if grid.smoothings != old[stage].smoothings else ():
            if isinstance(rows, ChanceRows):
                rows.follow_the_grid()
    rebuilt = [stage for stage in grids if stage in tied]
    for stage in rebuilt:
        _rebuild(stage, old[stage])
    return rebuilt


def _carried_coefficients(stage: StageParts, old: Grid, coefficients: np.ndarray | None) -> np.ndarray | None:
    basis = stage.grid.basis
    if coefficients is None or basis is None or old.basis is None or basis is old.basis:
        return coefficients
    return basis.fit(old.basis.curve(coefficients.T)).T


def _carried_states(stage: StageParts, old: Grid, states: np.ndarray | None) -> np.ndarray | None:
    """New members are simulated afresh, unless a free start or an unstable plant rules that out."""
    grid = stage.grid
    if states is None:
        return None
    if grid.members is not old.members:
        if not (stage.definition.free_start or grid.trial.growth > UNSTABLE):
            return None
        domain = stage.definition.population.domain
        states = states @ interpolation_over(domain, old.members, grid.members.points).T
    by_segment = states.transpose(1, 0, 2)[old.mesh.node_of]
    return old.mesh.interpolate(by_segment, grid.mesh.nodes).transpose(1, 0, 2)


def carry_to(grids: Mapping[StageParts, Grid], keep_states: bool = True) -> None:
    """As `move_to`, and the stages keep their controls."""
    before = {stage: (stage.grid, stage.values) for stage in grids}
    for stage in move_to(grids):
        old, values = before[stage]
        coefficients = _carried_coefficients(stage, old, values.coefficients)
        states = _carried_states(stage, old, values.states) if keep_states else None
        stage.load(Values(coefficients, states, None, values.is_guess))


def regrid(stages: list[StageParts], change: Change, keep_states: bool = True) -> None:
    """Applies a change to all of a model's stages. One that does not fit in memory changes nothing."""
    ensembles = {s.definition.arguments.ensemble for s in stages} - {None}
    members = {
        e.name: e._population.rule_for(change.samplings[e.name])
        for e in ensembles
        if e.name in change.samplings
    }
    carry_to({stage: _changed_grid(stage, change, members) for stage in stages}, keep_states)
