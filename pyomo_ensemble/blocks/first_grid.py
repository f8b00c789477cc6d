"""The grid that a stage starts with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ensemble.blocks.ensemble import publish
from pyomo_ensemble.blocks.evaluation import channel_curve, resolving_edges
from pyomo_ensemble.blocks.parts import Grid, StageParts
from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.quantities import root_of
from pyomo_ensemble.blocks.regridding import Change, regrid, require_room
from pyomo_ensemble.blocks.sizing import given_numbers, note_needed_orders, scales_of, try_out
from pyomo_ensemble.blocks.stages import stages_of
from pyomo_ensemble.common.limits import MOST_ORDER, MOST_RADIANS, MOST_SEGMENTS, require_at_most
from pyomo_ensemble.parameters.population import MOST_PANELLED
from pyomo_ensemble.resolution.layers import with_initial_layer, with_layers_after
from pyomo_ensemble.resolution.trial import TrialSimulation
from pyomo_ensemble.spectral.mesh import Mesh, merge, split, uniform_edges
from pyomo_ensemble.spectral.schemes import Gauss, Lobatto, Radau, Scheme
from pyomo_ensemble.systems.matrix_system import MatrixSystem

_HIGHEST_DEGREE = 8  # of a control that is played; a higher one is met by more segments
_HIGHEST_DEGREE_OF_A_PHASE = 3  # a phase's expansion is mostly zeros
# By the number of parameters that vary: an order that puts members close on either side of any limit.
_ORDERS_FOR_A_CHANCE = {1: 63, 2: 23, 3: 9}
_SHORT_CHAIN = 3  # stages, after which those that design nothing get only the nodes that they need
_POINTS_FOR_A_CHANCE = 1024


def first_grid(stage: StageParts) -> Grid:
    """From a trial simulation of the guess. The ensemble gets the members that this calls for."""
    arguments = stage.definition.arguments
    population = stage.definition.population
    require_at_most(f"{stage.where}: order", arguments.order, MOST_ORDER, "Use more segments instead")
    require_at_most(f"{stage.where}: segments", arguments.segments, MOST_SEGMENTS, "Give fewer")
    trial = try_out(stage)
    turning = f"{stage.where}: the angle in radians that its fastest member turns through"
    require_at_most(turning, trial.angle, MOST_RADIANS, "Shorten the duration, or check its units")
    _fit_ensemble(stage, trial)
    pieces = getattr(arguments.control, "segments", None) if arguments.designed else None
    require_room(stage, max(arguments.segments or 1, pieces or 1), arguments.order or 1, population.rule.size)
    knots, degree = _control_pieces(stage, trial)
    mesh = _first_mesh(stage, trial, knots, degree)
    require_room(stage, mesh.segments, mesh.order, population.rule.size)
    basis = arguments.control.basis(knots, mesh.order) if arguments.designed else None
    return Grid(
        mesh,
        _scheme(stage, trial),
        basis,
        population.sampling,
        population.rule,
        *scales_of(stage, trial),
        trial,
        given_numbers(stage),
    )


def _scheme(stage: StageParts, trial: TrialSimulation) -> Scheme:
    arguments = stage.definition.arguments
    if isinstance(arguments.collocation, Scheme):
        return arguments.collocation
    if isinstance(arguments.system, MatrixSystem):
        return Gauss()
    return Radau() if trial.is_stiff and not arguments.relaxed else Lobatto()


def _control_pieces(stage: StageParts, trial: TrialSimulation) -> tuple[np.ndarray, int]:
    """Their edges, which are always among the mesh's, and their degree."""
    arguments = stage.definition.arguments
    if arguments.designed:
        count = arguments.control.segments or arguments.segments or trial.segments()
        return arguments.control.first_edges(count), arguments.control.degree
    curve = channel_curve(stage)
    highest = _HIGHEST_DEGREE_OF_A_PHASE if stage.definition.polar else _HIGHEST_DEGREE
    return curve.edges, min(curve.degree, highest)


def _first_mesh(stage: StageParts, trial: TrialSimulation, knots: np.ndarray, degree: int) -> Mesh:
    arguments = stage.definition.arguments
    sharers = 1 if arguments.designed else max(stage.definition.depth - _SHORT_CHAIN, 1)
    if arguments.segments:
        edges = merge(knots, uniform_edges(arguments.segments))
    else:
        edges = split(knots, np.ceil(np.diff(knots) * trial.segments(sharers) - 1e-9))
    order = arguments.order or trial.order(round(1 / np.diff(edges).max()), degree, sharers)
    if arguments.segments:
        return Mesh(edges, order)
    edges = with_initial_layer(edges, trial.decay)
    if degree == 0:
        edges = with_layers_after(knots, edges, trial.decay)
    return Mesh(resolving_edges(stage, edges, order), order)


def _fit_ensemble(stage: StageParts, trial: TrialSimulation) -> None:
    """Raises the orders that the user left out to what the stages so far call for."""
    population = stage.definition.population
    ensemble = stage.definition.arguments.ensemble
    is_first = not any(population.needed.values())
    note_needed_orders(population, trial)
    present = population.sampling.orders
    orders = {name: max(order, 0 if is_first else present[name]) for name, order in population.needed.items()}
    orders |= population.given
    model = root_of(stage.block)
    if orders == present or ensemble in Pins(model).ensembles:
        return
    sampling = replace(population.sampling, orders=orders)
    regrid(stages_of(model, None), Change(samplings={ensemble.name: sampling}))
    if not sampling.matches(population.sampling):  # no earlier stage has brought the ensemble along
        population.resample(sampling)
        publish(ensemble)


def fit_members_to_a_chance(stage: StageParts) -> None:
    """They must be many, and of positive weight."""
    population = stage.definition.population
    ensemble = stage.definition.arguments.ensemble
    model = root_of(stage.block)
    if ensemble is None or ensemble in Pins(model).ensembles:
        return
    present = population.sampling
    least = _ORDERS_FOR_A_CHANCE.get(len(population.domain.varying))
    if least is None or population.is_sampled(present):
        sampling = replace(
            present, is_sampled=True, sobol_points=max(present.sobol_points, _POINTS_FOR_A_CHANCE)
        )
    else:
        orders = {name: max(order, least) for name, order in present.orders.items()}
        sampling = replace(present, orders=orders | population.given)
    regrid(stages_of(model, None), Change(samplings={ensemble.name: sampling}))


def avoid_negative_weights(stage: StageParts) -> None:
    """From now on, a sparse grid that the user did not ask for gives way to Sobol points."""
    sampling = stage.definition.population.sampling
    ensemble = stage.definition.arguments.ensemble
    model = root_of(stage.block)
    may_be_sparse = len(stage.definition.population.domain.varying) > MOST_PANELLED
    if may_be_sparse and not sampling.is_positive and ensemble not in Pins(model).ensembles:
        regrid(stages_of(model, None), Change(samplings={ensemble.name: replace(sampling, is_positive=True)}))
