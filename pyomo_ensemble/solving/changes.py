"""Turns the check's blames into a finer grid, and a rough control into a richer one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.evaluation import channel_curve, rate_values, resolving_edges, rule_values
from pyomo_ensemble.blocks.parts import Smoothing, StageParts
from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.regridding import Change
from pyomo_ensemble.blocks.stages import with_ancestors
from pyomo_ensemble.controls.lagrange import Lagrange
from pyomo_ensemble.parameters.population import Population, Sampling
from pyomo_ensemble.spectral.mesh import Mesh, locate, merge, split
from pyomo_ensemble.tracing.features import SLIVER
from pyomo_ensemble.verdict.continuum import Blame

# Past these, one solve takes minutes.
MOST_SEGMENTS = 2000
HIGHEST_ORDER = 64
MOST_MEMBERS = 20_000
MOST_COEFFICIENTS = 700  # of a control that is refined only for a better objective
_STEEPEST_GRADING = 4.5  # times its neighbour's length, past which a segment is split too
_FAR_OFF = 300  # times its aim: for such a gap, the worst segments are split in four


def time_errors(stage: StageParts) -> np.ndarray:
    """By segment: the top Legendre mode of the rates, which collocation leaves out, and of the integrands."""
    mesh = stage.grid.mesh
    top = mesh.rule.to_modes[-1]
    rates = rate_values(stage) / stage.grid.trial.state_sizes[:, None, None, None]
    errors = np.abs(np.einsum("j,ikjm->ikm", top, rates)).max(axis=(0, 2))
    for quantity in (q for q in stage.quantities if q.is_integral):
        values = rule_values(stage, quantity.traced, True)[0]
        size = np.einsum("kj,kjm->m", mesh.weights, np.abs(values)).max() or 1.0
        errors = errors + np.abs(np.einsum("j,kjm->km", top, values)).max(axis=1) / size
    return np.nan_to_num(errors * mesh.widths, nan=1.0, posinf=1.0)


def _graded(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Splits, and again wherever a segment is many times as long as its neighbour."""
    edges = split(edges, parts)
    for _ in range(3):
        widths = np.diff(edges)
        beside = np.pad(np.where(widths > 2 * SLIVER, widths, np.inf), 1, mode="edge")
        edges = split(edges, 1 + (widths > _STEEPEST_GRADING * np.minimum(beside[:-2], beside[2:])))
    return edges


def _control_is_ours(stage: StageParts, pins: Pins) -> bool:
    """Whether its pieces are left to refinement. The paper's control follows the mesh instead."""
    arguments = stage.definition.arguments
    if not arguments.designed or isinstance(arguments.control, Lagrange) or stage in pins.controls:
        return False
    return arguments.control.segments is None and arguments.segments is None


def _split_mesh(stage: StageParts, parts: np.ndarray, with_control: bool) -> Change:
    name = stage.block.name
    mesh = stage.grid.mesh
    finer = Mesh(resolving_edges(stage, _graded(mesh.edges, parts), mesh.order), mesh.order)
    if not with_control or stage.basis is None:
        return Change({name: finer})
    # A piece of the control that is one segment is split with it; a longer one stays.
    knots = stage.basis.edges
    is_single = np.diff(np.searchsorted(mesh.edges, knots - 1e-13)) == 1
    return Change(
        {name: finer}, knots={name: merge(knots, finer.edges[is_single[locate(knots, finer.edges)[0]]])}
    )


def _finer_time(stage: StageParts, parts: np.ndarray, with_control: bool, pins: Pins) -> Change:
    """Splits each segment into its `parts`; or raises the order; or notes why it may do neither."""
    mesh = stage.grid.mesh
    arguments = stage.definition.arguments
    if stage in pins.stages:
        return Change(notes=(f"The grid of {stage.where} is kept, since {pins.stages[stage]}.",))
    if arguments.segments is None and parts.sum() <= MOST_SEGMENTS:
        return _split_mesh(stage, parts, with_control and _control_is_ours(stage, pins))
    if arguments.order is None and mesh.order < HIGHEST_ORDER and not isinstance(arguments.control, Lagrange):
        order = min(mesh.order + max(parts.max(), mesh.order // 3), HIGHEST_ORDER)
        return Change({stage.block.name: Mesh(mesh.edges, order)})
    if arguments.segments is None:
        return Change(
            notes=(f"{stage.where} has reached the limit of refinement, {MOST_SEGMENTS} segments.",)
        )
    given = f"segments={arguments.segments}" + (f", order={arguments.order}" if arguments.order else "")
    note = f"The mesh of {stage.where} is kept as you set it ({given}); leave it out to have it refined."
    return Change(notes=(note,))


def _with_panels(sampling: Sampling, name: str, blames: list[Blame]) -> Sampling:
    edges = merge(*(blame.cells[name].ravel() for blame in blames if name in blame.cells))
    if np.array_equal(np.column_stack([edges[:-1], edges[1:]]), sampling.cells.get(name, ())):
        edges = split(edges, 2)
    return replace(sampling, cells={**sampling.cells, name: np.column_stack([edges[:-1], edges[1:]])})


def _better_sampled(population: Population, sampling: Sampling, blames: list[Blame]) -> Sampling:
    """First turned towards what matters, and then with more points, if their number is left to us."""
    directions = next((blame.directions for blame in blames if blame.directions is not None), None)
    if sampling.directions is None and directions is not None:
        return replace(sampling, directions=directions)
    if getattr(population.grid, "members", None):
        return sampling
    return replace(sampling, sobol_points=4 * sampling.sobol_points, directions=directions)


def _denser(population: Population, sampling: Sampling, averaged: set[str], blames: list[Blame]) -> Sampling:
    """With more Sobol points; or with panels or a higher order for each parameter that is left to us."""
    if population.is_sampled(sampling):
        return _better_sampled(population, sampling, blames) if averaged else sampling
    panelled = {name for blame in blames for name in blame.cells} - set(population.given)
    for name in sorted(panelled):
        sampling = _with_panels(sampling, name, blames)
    least = 1 if len(population.domain.varying) > 3 or sampling.is_few else 2
    orders = sampling.orders
    raised = {
        n: orders[n] + max(least, orders[n] // (2 if sampling.is_few else 3))
        for n in averaged - set(population.given) - panelled
    }
    return replace(sampling, orders={**orders, **raised}) if raised else sampling


def _with_worst(population: Population, sampling: Sampling, blames: list[Blame]) -> Sampling:
    """They join without weight, unless the user has set every parameter's members."""
    worst = [blame.members for blame in blames if blame.members is not None and len(blame.members)]
    if not worst or len(population.given) == len(population.domain.names):
        return sampling
    points = np.vstack([*worst, *([] if sampling.extra is None else [sampling.extra])])
    return replace(sampling, extra=np.unique(points, axis=0))


def _kept_orders(population: Population, blamed: set[str]) -> tuple[str, ...]:
    names = [] if population.is_sampled(population.sampling) else sorted(blamed & set(population.given))
    return tuple(
        f"The order of {name!r} is kept as you set it ({population.given[name]}); "
        "leave it out to have it refined."
        for name in names
    )


def _finer_members(stage: StageParts, blames: list[Blame], pins: Pins) -> Change:
    """Adds worst members, panels or order, as the blames ask; or notes why it may not."""
    ensemble = stage.definition.arguments.ensemble
    population = stage.definition.population
    old = stage.grid.sampling
    if ensemble in pins.ensembles:
        return Change(
            notes=(f"The members of {ensemble.name!r} are kept, since {pins.ensembles[ensemble]}.",)
        )
    is_given = bool(getattr(population.grid, "members", None))
    blamed = {name for blame in blames for name in blame.parameters}
    averaged = {name for blame in blames if blame.members is None for name in blame.parameters}
    probed = old if is_given else _with_worst(population, old, blames)
    notes = _kept_orders(population, blamed if probed is old else averaged)
    sampling = _denser(population, probed, averaged, blames)
    if sampling is old:
        return Change(
            notes=(f"The Sobol points of {ensemble.name!r} are kept as you set them.",) if is_given else notes
        )
    if population.size_for(sampling) > MOST_MEMBERS:
        limit = f"{ensemble.name!r} has reached the limit of refinement, {MOST_MEMBERS:,} members."
        return Change(notes=(*notes, limit))
    return Change(samplings={ensemble.name: sampling}, notes=notes)


def _parts_for(active: ActiveComponents, stage: StageParts, blame: Blame) -> dict[StageParts, np.ndarray]:
    """By segment of the stage and of those before it: into how many parts this blame would split it."""
    errors = {each: time_errors(each) for each in with_ancestors(stage) if each in active.stages}
    largest = max(values.max() for values in errors.values())
    wanted = {each: 1 + (values >= largest / 8) for each, values in errors.items()}
    if blame.time_excess > _FAR_OFF:
        wanted = {each: marks * (1 + (errors[each] >= largest / 2)) for each, marks in wanted.items()}
    if blame.segments is None:
        return wanted
    # A limit bulges between nodes as the square of their distance, unless the states are off.
    local = np.select([blame.segments > 3, blame.segments > 0.4], [4, 2], 1)
    return wanted | {stage: np.maximum(local, wanted[stage])} if blame.drifted else {stage: local}


def _time_repairs(active: ActiveComponents, blames: list[Blame], pins: Pins) -> Change:
    stages = {stage.block.name: stage for stage in active.stages}
    parts: dict[StageParts, np.ndarray] = {}
    for blame in (blame for blame in blames if blame.time_excess):
        for stage, marks in _parts_for(active, stages[blame.stage], blame).items():
            parts[stage] = np.maximum(parts.get(stage, 1), marks)
    # A finer control would only push against a path limit between the new nodes.
    with_control = any(b.needs_control for b in blames) or all(b.segments is None for b in blames)
    change = Change()
    for stage, marks in parts.items():
        if marks.max() > 1:
            change |= _finer_time(stage, marks, with_control, pins)
    return change


def repairs(active: ActiveComponents, blames: list[Blame], pins: Pins) -> Change:
    """The finer meshes and members that these blames call for."""
    smoothings: dict[str, dict[int, Smoothing]] = {}
    for blame in (blame for blame in blames if blame.smoothings):
        smoothings.setdefault(blame.stage, {}).update(blame.smoothings)
    change = _time_repairs(active, blames, pins) | Change(smoothings=smoothings)
    populations = {stage.block.name: stage.definition.population for stage in active.stages}
    for population, stage in {stage.definition.population: stage for stage in active.stages}.items():
        if own := [blame for blame in blames if blame.parameters and populations[blame.stage] is population]:
            change |= _finer_members(stage, own, pins)
    return change


def without_idle_members(active: ActiveComponents, idle: Mapping[str, np.ndarray], pins: Pins) -> Change:
    """Of those that have joined as worst cases. `idle` is by ensemble and member."""
    samplings = {}
    for stage in active.stages:
        ensemble = stage.definition.arguments.ensemble
        sampling = stage.grid.sampling
        if sampling.extra is not None and ensemble not in pins.ensembles:
            kept = sampling.extra[~idle[ensemble.name][-len(sampling.extra) :]]
            if len(kept) < len(sampling.extra):
                samplings[ensemble.name] = replace(sampling, extra=kept if len(kept) else None)
    return Change(samplings=samplings)


def _roughness(stage: StageParts) -> np.ndarray:
    """By piece: how much a finer control could gain, from the jumps in its highest derivative."""
    curve = channel_curve(stage)
    widths = np.diff(curve.edges)
    highest = curve.coefficients[:, -1] / widths[:, None] ** curve.degree / stage.grid.channel_scales
    jumps = np.pad(np.linalg.norm(np.diff(highest, axis=0), axis=1), 1)
    return (np.maximum(jumps[:-1], jumps[1:]) * widths**curve.degree) ** 2 * widths


def enrichment(active: ActiveComponents, everywhere: bool, pins: Pins) -> tuple[Change, bool]:
    """A richer control where it is left to us, and whether every piece of it is split."""
    change = Change()
    is_complete = True
    for stage in (stage for stage in active.stages if _control_is_ours(stage, pins)):
        roughness = _roughness(stage)
        marked = roughness >= roughness.max() * 1e-3
        if everywhere or marked.mean() > 0.4:
            marked[:] = True
        if (len(marked) + marked.sum()) * len(stage.grid.channel_scales) > MOST_COEFFICIENTS * 1.15:
            note = f"The control of {stage.where} is not refined past about {MOST_COEFFICIENTS} coefficients."
            change |= Change(notes=(note,))
            continue
        # A few rough pieces hold a layer or a jump, which one halving would hardly close in on.
        parts = np.where(marked & (roughness >= roughness.max() / 10) & (marked.mean() < 0.2), 4, 1 + marked)
        is_complete &= bool(marked.all())
        change |= Change(knots={stage.block.name: _graded(channel_curve(stage).edges, parts)})
    return change, is_complete
