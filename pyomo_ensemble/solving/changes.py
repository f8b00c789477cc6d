"""What to refine, and by how much."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.controls.lagrange import Lagrange
from pyomo_ensemble.parameters.grids import Sobol
from pyomo_ensemble.parameters.population import Sampling
from pyomo_ensemble.spectral.mesh import Mesh, locate, merge, split
from pyomo_ensemble.verdict.continuum import Blame

MOST_SEGMENTS = 2000
HIGHEST_ORDER = 64
MOST_MEMBERS = 20_000
MOST_COEFFICIENTS = 700  # of a control that is refined only for a better objective


@dataclass
class Change:
    meshes: dict[DiscreteStage, Mesh] = field(default_factory=dict)
    samplings: dict[Any, Sampling] = field(default_factory=dict)
    knots: dict[DiscreteStage, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.meshes or self.samplings or self.knots)


def time_errors(stage: DiscreteStage) -> np.ndarray:
    """By segment: the top Legendre mode of the rates, which collocation leaves out, and of the integrands."""
    top = stage.mesh.rule.to_modes[-1]
    widths = stage.mesh.widths
    sizes = stage.trial.state_sizes
    rates = stage.rate_values() / sizes[:, None, None, None]
    errors = np.abs(np.einsum("j,ikjm->ikm", top, rates)).max(axis=(0, 2))
    for quantity in (q for q in stage.quantities if q.is_integral):
        values = stage.evaluate(quantity.traced, True)[0]
        size = np.einsum("kj,kjm->m", stage.mesh.weights, np.abs(values)).max() or 1.0
        errors = errors + np.abs(np.einsum("j,kjm->km", top, values)).max(axis=1) / size
    return np.nan_to_num(errors * widths, nan=1.0, posinf=1.0)


def _with_ancestors(stage: DiscreteStage | None) -> Iterator[DiscreteStage]:
    while stage is not None:
        yield stage
        stage = stage.previous


def _graded(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Splits, and again wherever a segment is many times as long as its neighbour."""
    edges = split(edges, parts)
    for _ in range(3):
        widths = np.pad(np.diff(edges), 1, mode="edge")
        edges = split(edges, 1 + (widths[1:-1] > 4.5 * np.minimum(widths[:-2], widths[2:])))
    return edges


def _control_is_ours(stage: DiscreteStage) -> bool:
    arguments = stage.arguments
    return arguments.designed and arguments.control.segments is None and arguments.segments is None


def _refine_time(
    stage: DiscreteStage, parts: np.ndarray, with_control: bool, pins: Pins, change: Change
) -> None:
    """Splits each segment into its `parts`; or raises the order; or notes why it may do neither."""
    mesh = stage.mesh
    arguments = stage.arguments
    if stage in pins.stages:
        change.notes.append(f"The grid of {stage.where} is kept, since {pins.stages[stage]}.")
    elif arguments.segments is None and parts.sum() <= MOST_SEGMENTS:
        change.meshes[stage] = finer = Mesh(
            stage.resolving(_graded(mesh.edges, parts), mesh.order), mesh.order
        )
        if isinstance(arguments.control, Lagrange):
            change.knots[stage] = finer.edges
        elif with_control and _control_is_ours(stage) and stage.basis is not None:
            # A piece of the control that is one segment is split with it; a longer one stays.
            knots = stage.basis.edges
            single = np.diff(np.searchsorted(mesh.edges, knots - 1e-13)) == 1
            change.knots[stage] = merge(knots, finer.edges[single[locate(knots, finer.edges)[0]]])
    elif (
        arguments.order is None and mesh.order < HIGHEST_ORDER and not isinstance(arguments.control, Lagrange)
    ):
        change.meshes[stage] = Mesh(
            mesh.edges, min(mesh.order + max(parts.max(), mesh.order // 3), HIGHEST_ORDER)
        )
    elif arguments.segments is None:
        change.notes.append(f"{stage.where} has reached the limit of refinement, {MOST_SEGMENTS} segments.")
    else:
        given = f"segments={arguments.segments}" + (f", order={arguments.order}" if arguments.order else "")
        change.notes.append(
            f"The mesh of {stage.where} is kept as you set it ({given}); leave it out to have it refined."
        )


def _refine_members(stage: DiscreteStage, blames: list[Blame], pins: Pins, change: Change) -> None:
    """Adds worst members, panels or order, as the blames ask; or notes why it may not."""
    ensemble = stage.arguments.ensemble
    population = stage.population
    sampling = population.sampling
    blamed = {name for blame in blames for name in blame.parameters}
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
        sampling = replace(sampling, extra=np.unique(points, axis=0))
        blamed = averaged
    if is_sobol and averaged:
        sampling = replace(sampling, sobol_points=4 * sampling.sobol_points)
    elif not is_sobol:
        for name in sorted(blamed & set(population.given)):
            change.notes.append(
                f"The order of {name!r} is kept as you set it ({population.given[name]}); "
                "leave it out to have it refined."
            )
        cells = sorted({name for blame in blames for name in blame.cells} - set(population.given))
        for name in cells:
            edges = merge(*(blame.cells[name].ravel() for blame in blames if name in blame.cells))
            if np.array_equal(np.column_stack([edges[:-1], edges[1:]]), sampling.cells.get(name, ())):
                edges = split(edges, 2)
            sampling = replace(
                sampling, cells={**sampling.cells, name: np.column_stack([edges[:-1], edges[1:]])}
            )
        least = 1 if len(population.domain.varying) > 3 else 2
        raised = {
            n: sampling.orders[n] + max(least, sampling.orders[n] // 3)
            for n in averaged - set(population.given) - set(cells)
        }
        sampling = replace(sampling, orders={**sampling.orders, **raised}) if raised else sampling
    if sampling is not population.sampling and population.rule_for(sampling).size > MOST_MEMBERS:
        change.notes.append(
            f"{ensemble.name!r} has reached the limit of refinement, {MOST_MEMBERS:,} members."
        )
    elif sampling is not population.sampling:
        change.samplings[ensemble] = sampling


def repairs(active: ActiveComponents, blames: list[Blame], may_split_control: bool = True) -> Change:
    """The finer meshes and members that these blames call for."""
    change = Change()
    pins = Pins(active.model)
    stages = {stage.block.name: stage for stage in active.stages}
    parts: dict[DiscreteStage, np.ndarray] = {}
    for blame in (blame for blame in blames if blame.time_excess):
        stage = stages[blame.stage]
        errors = {p: time_errors(p) for p in _with_ancestors(stage) if p in active.stages}
        largest = max(values.max() for values in errors.values())
        wanted = {p: 1 + (values >= largest / 8) for p, values in errors.items()}
        if blame.time_excess > 300:
            wanted = {p: marks * (1 + (errors[p] >= largest / 2)) for p, marks in wanted.items()}
        if blame.segments is not None:
            # A limit bulges between nodes as the square of their distance, unless the states are off.
            local = np.select([blame.segments > 3, blame.segments > 0.4], [4, 2], 1)
            wanted = wanted | {stage: np.maximum(local, wanted[stage])} if blame.drifted else {stage: local}
        for owner, marks in wanted.items():
            parts[owner] = np.maximum(parts.get(owner, 1), marks)
    # A finer control would only push against a path limit between the new nodes.
    with_control = any(b.needs_control for b in blames) or not any(b.segments is not None for b in blames)
    with_control &= may_split_control
    for stage, marks in parts.items():
        if marks.max() > 1:
            _refine_time(stage, marks, with_control, pins, change)
    for stage in {id(stage.population): stage for stage in active.stages}.values():
        own = [b for b in blames if b.parameters and stages[b.stage].population is stage.population]
        if own:
            _refine_members(stage, own, pins, change)
    return change


def _roughness(stage: DiscreteStage) -> np.ndarray:
    """By piece: how much a finer control could gain, from the jumps in its highest derivative."""
    curve = stage.channel_curve()
    widths = np.diff(curve.edges)
    highest = curve.coefficients[:, -1] / widths[:, None] ** curve.degree / stage.coefficients.scales
    jumps = np.pad(np.linalg.norm(np.diff(highest, axis=0), axis=1), 1)
    return (np.maximum(jumps[:-1], jumps[1:]) * widths**curve.degree) ** 2 * widths


def enrichment(active: ActiveComponents, everywhere: bool) -> tuple[Change, bool]:
    """A finer control where it is left to us, and whether every piece of it is split."""
    change = Change()
    complete = True
    free = [p for p in active.stages if _control_is_ours(p) and not isinstance(p.arguments.control, Lagrange)]
    pins = Pins(active.model).stages if free else {}

    for stage in (stage for stage in free if stage not in pins):
        roughness = _roughness(stage)
        marked = roughness >= roughness.max() * 1e-3
        if everywhere or marked.mean() > 0.4:
            marked[:] = True
        if (len(marked) + marked.sum()) * len(stage.coefficients.scales) > MOST_COEFFICIENTS * 1.15:
            change.notes.append(
                f"The control of {stage.where} is not refined past about {MOST_COEFFICIENTS} coefficients."
            )
            continue
        # A few rough pieces hold a layer or a jump, which one halving would hardly close in on.
        parts = np.where(marked & (roughness >= roughness.max() / 10) & (marked.mean() < 0.2), 4, 1 + marked)
        complete &= bool(marked.all())
        change.knots[stage] = _graded(stage.channel_curve().edges, parts)
    return change, complete
