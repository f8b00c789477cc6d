"""Chooses and changes the time mesh and the members, and knows when they must stay."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, Lazy, LazyRows
from pyomo_ensemble.blocks.ensemble import Sampling, publish
from pyomo_ensemble.blocks.quantities import root_of, visit_user_expressions
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.parameters.domain import interpolation_over
from pyomo_ensemble.spectral.mesh import Mesh, merge, split, uniform_edges

_BYTES_PER_STATE = 40  # the array, the solver's copy in lanes, and passing copies


def plans_of(model: Any, active: bool | None = True) -> list[Plan]:
    """The model's stages, each after the ones it depends on."""
    found = {id(b._plan): b._plan for b in model.block_data_objects(active=active) if "_plan" in b.__dict__}
    ordered: dict[int, Plan] = {}

    def add(plan: Plan | None) -> None:
        if plan is not None and id(plan) in found and id(plan) not in ordered and hasattr(plan, "mesh"):
            add(plan.previous)
            add(None if plan.owner is plan else plan.owner)
            ordered[id(plan)] = plan

    for plan in found.values():
        add(plan)
    return list(ordered.values())


def require_room(plan: Plan, segments: int, order: int, members: int) -> None:
    values = (segments * order + 1) * members * len(plan.signature.states)
    require_memory(
        f"{plan.where}, with {segments:,} segments of order {order} and {members:,} members ({values:,} "
        "state values),",
        values * _BYTES_PER_STATE
        + segments * (order + 1) * 200
        + 64 * (order * len(plan.signature.states)) ** 2,
        "Use fewer segments or members, or a lower order",
    )


def first_mesh(plan: Plan) -> tuple[Mesh, np.ndarray]:
    """The mesh, and the edges of the control, which are always among the mesh's."""
    request, pilot = plan.request, plan.pilot
    segments, pieces = (
        request.segments,
        getattr(request.control, "segments", None) if request.designed else None,
    )
    require_room(plan, max(segments or 1, pieces or 1), request.order or 1, plan.population.rule.size)
    if request.designed:
        edges, degree = uniform_edges(pieces or segments or pilot.segments()), request.control.degree
    else:
        curve = plan.channel_curve()
        edges, degree = curve.edges, min(curve.degree, 3 if plan.polar else 8)
    if segments:
        mesh_edges = merge(edges, uniform_edges(segments))
    else:
        mesh_edges = split(edges, np.ceil(np.diff(edges) * pilot.segments() - 1e-9))
    count = len(mesh_edges) - 1
    order = request.order or pilot.order(round(1 / np.diff(mesh_edges).max()), degree)
    require_room(plan, count, order, plan.population.rule.size)
    return Mesh(mesh_edges, order), edges


def _reset(plan: Plan) -> None:
    plan.costates = None
    for component in [*plan.stage.component_objects(descend_into=False), *plan.relations]:
        if isinstance(component, Lazy) and component._constructed:
            component.reset()
    if plan.request.collocation is not None:
        plan.stage.residual.clear()
    for quantity in plan.quantities:
        quantity.reset()


def regrid(
    plans: Iterable[Plan],
    meshes: dict[Plan, Mesh],
    samplings: dict[Any, Sampling],
    knots: dict[Plan, np.ndarray] | None = None,
    keep_states: bool = True,
) -> None:
    """Moves the model's stages to new meshes, members and control knots, keeping their controls.

    Stages that are tied to a changed one, by a link or a shared control, are rebuilt with it.
    """
    plans, meshes, knots = list(plans), dict(meshes), knots or {}
    for plan in plans:
        if plan.owner in knots:
            own = meshes.get(plan, plan.mesh)
            meshes[plan] = Mesh(merge(own.edges, knots[plan.owner]), own.order)
    changed = {plan for plan in plans if plan in meshes or plan.request.ensemble in samplings}
    changed = {member for group in _groups(plans) if changed & group for member in group}
    for plan in changed:
        mesh, sampling = meshes.get(plan, plan.mesh), samplings.get(plan.request.ensemble)
        members = (plan.population.rule if sampling is None else plan.population.rule_for(sampling)).size
        require_room(plan, mesh.segments, mesh.order, members)
    kept = {
        plan: (
            plan.coefficients.read() if plan.request.designed else None,
            plan.states.read() if keep_states and plan.states.array is not None else None,
            plan.population.rule,
        )
        for plan in plans
        if plan in changed
    }
    for ensemble, sampling in samplings.items():
        ensemble._population.resample(sampling)
        publish(ensemble)
    for plan, (coefficients, states, rule) in kept.items():
        old, plan.mesh = plan.mesh, meshes.get(plan, plan.mesh)
        plan.stage.nodes.set_value(range(plan.mesh.size))
        _reset(plan)
        if coefficients is not None:
            _refit(plan, coefficients, knots.get(plan))
        if states is not None and (rule is plan.population.rule or plan.free_start):
            _carry_states(plan, states, old, rule)


def _groups(plans: list[Plan]) -> list[set[Plan]]:
    groups: list[set[Plan]] = []
    for plan in plans:
        tied = [group for group in groups if plan.previous in group or plan.owner in group]
        groups = [group for group in groups if group not in tied] + [{plan}.union(*tied)]
    return groups


def _refit(plan: Plan, coefficients: np.ndarray, knots: np.ndarray | None) -> None:
    basis: Any = plan.own_basis
    if knots is not None:
        plan.own_basis = finer = plan.request.control.basis(knots, plan.mesh.order)
        coefficients = finer.fit(basis.curve(coefficients.T)).T
        plan.stage.functions.set_value(range(finer.size))
    plan.coefficients.store(coefficients)


def _carry_states(plan: Plan, states: np.ndarray, old: Mesh, rule: Any) -> None:
    if rule is not plan.population.rule:
        states = states @ interpolation_over(plan.population.domain, rule, plan.population.rule.points).T
    plan.states.store(
        old.interpolate(states.transpose(1, 0, 2)[old.node_of], plan.mesh.nodes).transpose(1, 0, 2)
    )


class Pins:
    """The stages and ensembles whose nodes or members the user's model refers to, with the reasons."""

    def __init__(self, model: Any) -> None:
        self.plans = plans_of(model, None)
        self.stages: dict[Plan, str] = {}
        self.ensembles: dict[Any, str] = {}
        visit_user_expressions(model, self._note, (pyo.Objective, pyo.Constraint, pyo.Expression), None)
        sets = {
            id(plan.stage.component(name)): plan for plan in self.plans for name in ("nodes", "functions")
        }
        for component in model.component_objects(descend_into=True):
            owner = component.parent_block()
            if (
                component.is_indexed()
                and not isinstance(component, Lazy)
                and "_population" not in owner.__dict__
            ):
                for subset in component.index_set().subsets(expand_all_set_operators=True):
                    block = subset.parent_block()
                    if id(subset) in sets:
                        self.stages[sets[id(subset)]] = f"{component.name} is indexed by its nodes"
                    elif block is not None and "_population" in block.__dict__ and subset is block.members:
                        self.ensembles[block] = f"{component.name} is indexed by its members"
        for plan in self.plans:
            for component in [*plan.stage.component_objects(descend_into=True), *plan.relations]:
                edited = component.edited() if isinstance(component, ArrayVar) else []
                if edited or (
                    isinstance(component, LazyRows) and component._active and not component.intact()
                ):
                    self._pin(plan, f"{(edited or [component])[0].name} is fixed or changed", True)
        # Rebuilding a stage rebuilds those tied to it, so a pin holds for them all.
        for group in _groups(self.plans):
            for reason in [self.stages[plan] for plan in group if plan in self.stages][:1]:
                for plan in group:
                    self._pin(plan, reason, True)

    def _pin(self, plan: Plan, reason: str, members_too: bool) -> None:
        self.stages.setdefault(plan, reason)
        if members_too and plan.request.ensemble is not None:
            self.ensembles.setdefault(plan.request.ensemble, reason)

    def _note(self, node: Any) -> None:
        component = node.parent_component() if hasattr(node, "parent_component") else None
        if isinstance(component, Lazy):
            block = node.parent_block()
            plan = block._plan if "_plan" in block.__dict__ else block._quantity.plan
            self._pin(plan, f"the model refers to {node.name}", True)


def fit_ensemble_to(plan: Plan) -> None:
    """Raises the orders that the user left out to what the stages so far call for."""
    population, ensemble = plan.population, plan.request.ensemble
    names, varying = population.domain.names, population.domain.varying
    first = not any(population.needed.values())
    for axis in varying:
        needed = plan.pilot.parameter_order(axis, len(varying))
        population.needed[names[axis]] = max(population.needed[names[axis]], needed)
    present = population.sampling.orders
    orders = {
        name: max(population.needed[name], 0 if first else present[name]) for name in names
    } | population.given
    if orders != present:
        model = root_of(plan.stage)
        if ensemble not in Pins(model).ensembles:
            regrid(plans_of(model, None), {}, {ensemble: replace(population.sampling, orders=orders)})
