"""The mesh and the members that a stage starts with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.quantities import root_of
from pyomo_ensemble.blocks.regridding import regrid, require_room, stages_of
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.resolution.layers import with_initial_layer, with_layers_after
from pyomo_ensemble.spectral.mesh import Mesh, merge, split, uniform_edges


def first_mesh(stage: DiscreteStage) -> tuple[Mesh, np.ndarray]:
    """The mesh, and the edges of the control, which are always among the mesh's."""
    arguments = stage.arguments
    trial = stage.trial
    segments = arguments.segments
    pieces = getattr(arguments.control, "segments", None) if arguments.designed else None
    require_room(stage, max(segments or 1, pieces or 1), arguments.order or 1, stage.population.rule.size)
    if arguments.designed:
        edges = uniform_edges(pieces or segments or trial.segments())
        degree = arguments.control.degree
    else:
        curve = stage.channel_curve()
        edges = curve.edges
        degree = min(curve.degree, 3 if stage.polar else 8)
    if segments:
        mesh_edges = merge(edges, uniform_edges(segments))
    else:
        mesh_edges = split(edges, np.ceil(np.diff(edges) * trial.segments() - 1e-9))
    order = arguments.order or trial.order(round(1 / np.diff(mesh_edges).max()), degree)
    if not segments:
        mesh_edges = with_initial_layer(mesh_edges, trial.decay)
        if degree == 0:
            mesh_edges = with_layers_after(edges, mesh_edges, trial.decay)
        mesh_edges = stage.resolving(mesh_edges, order)
    require_room(stage, len(mesh_edges) - 1, order, stage.population.rule.size)
    return Mesh(mesh_edges, order), edges


def fit_ensemble_to(stage: DiscreteStage) -> None:
    """Raises the orders that the user left out to what the stages so far call for."""
    population = stage.population
    ensemble = stage.arguments.ensemble
    names = population.domain.names
    varying = population.domain.varying
    first = not any(population.needed.values())
    for axis in varying:
        needed = stage.trial.parameter_order(axis, len(varying))
        population.needed[names[axis]] = max(population.needed[names[axis]], needed)
    present = population.sampling.orders
    orders = {
        name: max(population.needed[name], 0 if first else present[name]) for name in names
    } | population.given
    if orders != present:
        model = root_of(stage.block)
        if ensemble not in Pins(model).ensembles:
            regrid(stages_of(model, None), {}, {ensemble: replace(population.sampling, orders=orders)})
