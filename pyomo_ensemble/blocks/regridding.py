"""Moves stages to other meshes and members."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.deferred.lazy import Lazy
from pyomo_ensemble.blocks.ensemble import publish
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.parameters.domain import interpolation_over
from pyomo_ensemble.parameters.population import Sampling
from pyomo_ensemble.resolution.layers import with_layers_after
from pyomo_ensemble.resolution.trial import UNSTABLE
from pyomo_ensemble.spectral.mesh import Mesh, merge
from pyomo_ensemble.spectral.quadrature import Rule

_BYTES_PER_STATE = 40  # the array, the solver's copy in lanes, and passing copies


def is_scaled_copy(model: Model) -> bool:
    """Whether core.scale_model has rewritten its rows, which the stages' rules then no longer describe."""
    return hasattr(model, "component_scaling_factor_map")


def stages_of(model: Model, active: bool | None = True) -> list[DiscreteStage]:
    """The model's stages, each after the ones it depends on. A scaled copy is a plain model, with none."""
    if is_scaled_copy(model):
        return []
    found = {
        id(b._discrete): b._discrete
        for b in model.block_data_objects(active=active)
        if "_discrete" in b.__dict__
    }
    ordered: dict[int, DiscreteStage] = {}

    def add(stage: DiscreteStage | None) -> None:
        if stage is not None and id(stage) in found and id(stage) not in ordered and hasattr(stage, "mesh"):
            add(stage.previous)
            add(None if stage.owner is stage else stage.owner)
            ordered[id(stage)] = stage

    for stage in found.values():
        add(stage)
    return list(ordered.values())


def require_room(stage: DiscreteStage, segments: int, order: int, members: int) -> None:
    values = (segments * order + 1) * members * len(stage.signature.states)
    require_memory(
        f"{stage.where}, with {segments:,} segments of order {order} and {members:,} members ({values:,} "
        "state values),",
        values * _BYTES_PER_STATE + segments * (order + 1) * 200,
        "Use fewer segments or members, or a lower order",
    )


def _reset(stage: DiscreteStage) -> None:
    stage.costates = None
    for component in [*stage.block.component_objects(descend_into=False), *stage.relations]:
        if component.is_constructed() and isinstance(component, Lazy):
            component.reset()
    if stage.arguments.relaxed:
        stage.block.residual.clear()
    if stage.algebraic is not None:
        stage.block.algebraic_scaled.clear()
    for quantity in stage.quantities:
        quantity.reset()


def regrid(
    stages: Iterable[DiscreteStage],
    meshes: dict[DiscreteStage, Mesh],
    samplings: dict[Any, Sampling],
    knots: dict[DiscreteStage, np.ndarray] | None = None,
    keep_states: bool = True,
) -> None:
    """Moves the model's stages to new meshes, members and control knots, keeping their controls.

    Stages that are tied to a changed one, by a link or a shared control, are rebuilt with it.
    """
    stages = list(stages)
    meshes = dict(meshes)
    knots = knots or {}
    for stage in stages:
        if stage.owner in knots:
            own = meshes.get(stage, stage.mesh)
            edges = merge(own.edges, knots[stage.owner])
            if stage.owner.arguments.control.degree == 0 and stage.arguments.segments is None:
                edges = with_layers_after(knots[stage.owner], edges, stage.trial.decay)
            meshes[stage] = Mesh(edges, own.order)
    changed = {stage for stage in stages if stage in meshes or stage.arguments.ensemble in samplings}
    changed = {member for group in tied_groups(stages) if changed & group for member in group}
    for stage in changed:
        mesh = meshes.get(stage, stage.mesh)
        sampling = samplings.get(stage.arguments.ensemble)
        members = (stage.population.rule if sampling is None else stage.population.rule_for(sampling)).size
        require_room(stage, mesh.segments, mesh.order, members)
    kept = {
        stage: (
            stage.coefficients.read() if stage.arguments.designed else None,
            stage.states.read() if keep_states and stage.states.array is not None else None,
            stage.population.rule,
        )
        for stage in stages
        if stage in changed
    }
    for ensemble, sampling in samplings.items():
        ensemble._population.resample(sampling)
        publish(ensemble)
    for stage, (coefficients, states, rule) in kept.items():
        old = stage.mesh
        stage.mesh = meshes.get(stage, stage.mesh)
        stage.block.nodes.set_value(range(stage.mesh.size))
        _reset(stage)
        if coefficients is not None:
            _refit(stage, coefficients, knots.get(stage))
        if states is not None and (
            rule is stage.population.rule or stage.free_start or stage.trial.growth > UNSTABLE
        ):
            _carry_states(stage, states, old, rule)


def tied_groups(stages: list[DiscreteStage]) -> list[set[DiscreteStage]]:
    groups: list[set[DiscreteStage]] = []
    for stage in stages:
        tied = [group for group in groups if stage.previous in group or stage.owner in group]
        groups = [group for group in groups if group not in tied] + [{stage}.union(*tied)]
    return groups


def _refit(stage: DiscreteStage, coefficients: np.ndarray, knots: np.ndarray | None) -> None:
    basis: Any = stage.own_basis
    if knots is not None:
        stage.own_basis = finer = stage.arguments.control.basis(knots, stage.mesh.order)
        coefficients = finer.fit(basis.curve(coefficients.T)).T
        stage.block.functions.set_value(range(finer.size))
    stage.coefficients.store(coefficients)


def _carry_states(stage: DiscreteStage, states: np.ndarray, old: Mesh, rule: Rule) -> None:
    if rule is not stage.population.rule:
        states = states @ interpolation_over(stage.population.domain, rule, stage.population.rule.points).T
    stage.states.store(
        old.interpolate(states.transpose(1, 0, 2)[old.node_of], stage.mesh.nodes).transpose(1, 0, 2)
    )
