"""What to refine, and by how much."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.active import Survey
from pyomo_ensemble.blocks.ensemble import Sampling
from pyomo_ensemble.blocks.regridding import Pins
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.check.continuum import Blame
from pyomo_ensemble.controls.base import Lagrange
from pyomo_ensemble.parameters.grids import Sobol
from pyomo_ensemble.spectral.mesh import Mesh, locate, merge, split

MOST_SEGMENTS, HIGHEST_ORDER, MOST_MEMBERS = 2000, 64, 20_000
# Of a control that is refined only for a better objective. Each path row of an ensemble reads them all.
MOST_COEFFICIENTS, MOST_UNDER_PATH_LIMITS = 700, 64


@dataclass
class Change:
    meshes: dict[Plan, Mesh] = field(default_factory=dict)
    samplings: dict[Any, Sampling] = field(default_factory=dict)
    knots: dict[Plan, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.meshes or self.samplings or self.knots)


def time_errors(plan: Plan) -> np.ndarray:
    """By segment: the top Legendre mode of the rates, which collocation leaves out, and of the integrands."""
    top, widths, sizes = plan.mesh.rule.to_modes[-1], plan.mesh.widths, plan.pilot.state_sizes
    rates = plan.evaluate(plan.rates, True) / sizes[:, None, None, None]
    errors = np.abs(np.einsum("j,ikjm->ikm", top, rates)).max(axis=(0, 2))
    for quantity in (q for q in plan.quantities if q.is_integral):
        values = plan.evaluate(quantity.traced, True)[0]
        size = np.einsum("kj,kjm->m", plan.mesh.weights, np.abs(values)).max() or 1.0
        errors = errors + np.abs(np.einsum("j,kjm->km", top, values)).max(axis=1) / size
    return np.nan_to_num(errors * widths, nan=1.0, posinf=1.0)


def _with_ancestors(plan: Plan | None) -> Iterator[Plan]:
    while plan is not None:
        yield plan
        plan = plan.previous


def _graded(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Splits, and again wherever a segment is many times as long as its neighbour."""
    edges = split(edges, parts)
    for _ in range(3):
        widths = np.pad(np.diff(edges), 1, mode="edge")
        edges = split(edges, 1 + (widths[1:-1] > 4.5 * np.minimum(widths[:-2], widths[2:])))
    return edges


def _control_is_ours(plan: Plan) -> bool:
    request = plan.request
    return request.designed and request.control.segments is None and request.segments is None


def _refine_time(plan: Plan, parts: np.ndarray, with_control: bool, pins: Pins, change: Change) -> None:
    mesh, request = plan.mesh, plan.request
    if plan in pins.stages:
        change.notes.append(f"The grid of {plan.where} is kept, since {pins.stages[plan]}.")
    elif request.segments is None and parts.sum() <= MOST_SEGMENTS:
        change.meshes[plan] = finer = Mesh(_graded(mesh.edges, parts), mesh.order)
        if isinstance(request.control, Lagrange):
            change.knots[plan] = finer.edges
        elif with_control and _control_is_ours(plan) and plan.basis is not None:
            # A piece of the control that is one segment is split with it; a longer one stays.
            knots = plan.basis.edges
            single = np.diff(np.searchsorted(mesh.edges, knots - 1e-13)) == 1
            change.knots[plan] = merge(knots, finer.edges[single[locate(knots, finer.edges)[0]]])
    elif request.order is None and mesh.order < HIGHEST_ORDER and not isinstance(request.control, Lagrange):
        change.meshes[plan] = Mesh(
            mesh.edges, min(mesh.order + max(parts.max(), mesh.order // 3), HIGHEST_ORDER)
        )
    elif request.segments is None:
        change.notes.append(f"{plan.where} has reached the limit of refinement, {MOST_SEGMENTS} segments.")
    else:
        given = f"segments={request.segments}" + (f", order={request.order}" if request.order else "")
        change.notes.append(
            f"The mesh of {plan.where} is kept as you set it ({given}); leave it out to have it refined."
        )


def _refine_members(plan: Plan, blames: list[Blame], pins: Pins, change: Change) -> None:
    ensemble, population = plan.request.ensemble, plan.population
    sampling, blamed = population.sampling, {name for blame in blames for name in blame.parameters}
    if ensemble in pins.ensembles:
        change.notes.append(f"The members of {ensemble.name!r} are kept, since {pins.ensembles[ensemble]}.")
        return
    is_sobol = isinstance(population.grid, Sobol)
    if is_sobol and population.grid.members:
        change.notes.append(f"The Sobol points of {ensemble.name!r} are kept as you set them.")
        return
    worst = [blame.members for blame in blames if blame.members is not None and len(blame.members)]
    averaged = {name for blame in blames if blame.members is None for name in blame.parameters}
    if worst and len(population.given) < len(population.domain.names):
        points = np.vstack([*worst, *([] if sampling.extra is None else [sampling.extra])])
        sampling, blamed = replace(sampling, extra=np.unique(points, axis=0)), averaged
    if is_sobol and averaged:
        sampling = replace(sampling, sobol_points=4 * sampling.sobol_points)
    elif not is_sobol:
        for name in sorted(blamed & set(population.given)):
            change.notes.append(
                f"The order of {name!r} is kept as you set it ({population.given[name]}); "
                "leave it out to have it refined."
            )
        least = 1 if len(population.domain.varying) > 3 else 2
        raised = {
            n: sampling.orders[n] + max(least, sampling.orders[n] // 3)
            for n in averaged - set(population.given)
        }
        sampling = replace(sampling, orders={**sampling.orders, **raised}) if raised else sampling
    if sampling is not population.sampling and population.rule_for(sampling).size > MOST_MEMBERS:
        change.notes.append(
            f"{ensemble.name!r} has reached the limit of refinement, {MOST_MEMBERS:,} members."
        )
    elif sampling is not population.sampling:
        change.samplings[ensemble] = sampling


def repairs(survey: Survey, blames: list[Blame]) -> Change:
    change, pins = Change(), Pins(survey.model)
    plans = {plan.stage.name: plan for plan in survey.plans}
    parts: dict[Plan, np.ndarray] = {}
    for blame in (blame for blame in blames if blame.time_excess):
        plan = plans[blame.stage]
        errors = {p: time_errors(p) for p in _with_ancestors(plan) if p in survey.plans}
        largest = max(values.max() for values in errors.values())
        wanted = {p: 1 + (values >= largest / 8) for p, values in errors.items()}
        if blame.time_excess > 300:
            wanted = {p: marks * (1 + (errors[p] >= largest / 2)) for p, marks in wanted.items()}
        if blame.segments is not None:
            # A limit bulges between nodes as the square of their distance, unless the states are off.
            local = np.select([blame.segments > 3, blame.segments > 0.4], [4, 2], 1)
            wanted = wanted | {plan: np.maximum(local, wanted[plan])} if blame.drifted else {plan: local}
        for owner, marks in wanted.items():
            parts[owner] = np.maximum(parts.get(owner, 1), marks)
    # A finer control would only push against a path limit between the new nodes.
    with_control = not any(blame.segments is not None for blame in blames)
    for plan, marks in parts.items():
        if marks.max() > 1:
            _refine_time(plan, marks, with_control, pins, change)
    for plan in {id(plan.population): plan for plan in survey.plans}.values():
        own = [b for b in blames if b.parameters and plans[b.stage].population is plan.population]
        if own:
            _refine_members(plan, own, pins, change)
    return change


def _roughness(plan: Plan) -> np.ndarray:
    """By piece: how much a finer control could gain, from the jumps in its highest derivative."""
    curve = plan.channel_curve()
    widths = np.diff(curve.edges)
    highest = curve.coefficients[:, -1] / widths[:, None] ** curve.degree / plan.coefficients.scales
    jumps = np.pad(np.linalg.norm(np.diff(highest, axis=0), axis=1), 1)
    return (np.maximum(jumps[:-1], jumps[1:]) * widths**curve.degree) ** 2 * widths


def enrichment(survey: Survey, everywhere: bool) -> tuple[Change, bool]:
    """A finer control where it is left to us, and whether every piece of it is split."""
    change, complete = Change(), True
    free = [p for p in survey.plans if _control_is_ours(p) and not isinstance(p.request.control, Lagrange)]
    pins = Pins(survey.model).stages if free else {}
    most = (
        MOST_UNDER_PATH_LIMITS
        if any(_has_path_limits(survey, plan) for plan in survey.plans)
        else MOST_COEFFICIENTS
    )
    for plan in (plan for plan in free if plan not in pins):
        roughness = _roughness(plan)
        marked = roughness >= roughness.max() * 1e-3
        if everywhere or marked.mean() > 0.4:
            marked[:] = True
        if (len(marked) + marked.sum()) * len(plan.coefficients.scales) > most * 1.15:
            change.notes.append(f"The control of {plan.where} is not refined past about {most} coefficients.")
            continue
        complete &= bool(marked.all())
        change.knots[plan] = _graded(plan.channel_curve().edges, 1 + marked)
    return change, complete


def _has_path_limits(survey: Survey, plan: Plan) -> bool:
    bounded = any(name in plan.request.bounds for name in plan.signature.states)
    limited = any(rows.relation.on_path and rows.relation.per_member for rows in survey.relations(plan))
    return plan.population.rule.size > 1 and (bounded or limited)
