"""How large a stage's states and controls are: from a trial simulation, which is renewed when it is stale."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_ensemble.blocks.definition import Ends
from pyomo_ensemble.blocks.evaluation import control_curve, ends_of
from pyomo_ensemble.blocks.first_values import control_guess, guessed_coefficients
from pyomo_ensemble.blocks.noise.paths import renew_paths
from pyomo_ensemble.blocks.parts import Grid, StageParts
from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.regridding import carry_to
from pyomo_ensemble.blocks.stages import stages_of
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.resolution.matrix_trial import run_matrix_trial
from pyomo_ensemble.resolution.sizes import is_far, scale_for
from pyomo_ensemble.resolution.trial import TrialProblem, TrialSimulation, probes, run_trial
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.rules import Traced

_GUESS_SAMPLES = 17  # times at which a guessed state is looked at


def typical_ends(stage: StageParts | None) -> Ends | None:
    """Where its trial simulation ended."""
    return None if stage is None else ends_of(stage, stage.grid.trial.end)


def _stated_sizes(stage: StageParts, points: np.ndarray, start: np.ndarray) -> np.ndarray:
    """By state: what its start, its end, its guess and the stage before say; 0 where they say nothing."""
    definition = stage.definition
    sizes = np.abs(start).max(axis=1)
    if stage.previous is not None:
        sizes = np.maximum(sizes, definition.from_previous(stage.previous.grid.trial.state_sizes))
    for state, values in definition.guessed_states(np.linspace(0, 1, _GUESS_SAMPLES)).items():
        sizes[state] = max(sizes[state], np.abs(values).max())
    ends = np.abs(definition.values_of(definition.final, points)).max(axis=1)
    sizes[definition.ended] = np.maximum(sizes[definition.ended], ends)
    return np.nan_to_num(sizes, posinf=0.0)


def _trial_problem(stage: StageParts, dynamics: Traced, least_sizes: np.ndarray | float) -> TrialProblem:
    definition = stage.definition
    arguments = definition.arguments
    binding = definition.bind([dynamics], polar=False)
    points = probes(definition.population.domain.box)
    start = definition.start_values(points, typical_ends(stage.previous))
    return TrialProblem(
        rates=binding.tape((dynamics, True)),
        layout=binding.layout,
        constants=binding.constants(),
        points=points,
        start=start,
        stated_sizes=np.maximum(_stated_sizes(stage, points, start), least_sizes),
        largest_sizes=arguments.largest_states(),
        control_limits=arguments.control_limits(),
        control=control_guess(definition) if arguments.designed else control_curve(stage),
        earlier_spreads=0.0 if stage.previous is None else stage.previous.grid.trial.spreads,
    )


def try_out(stage: StageParts, least_sizes: np.ndarray | float = 0.0) -> TrialSimulation:
    """`least_sizes` are by state, and known from elsewhere."""
    definition = stage.definition
    system = definition.arguments.system
    if isinstance(system, MatrixSystem):
        problem = _trial_problem(stage, definition.written_dynamics, least_sizes)
        return run_matrix_trial(problem, system.matrices)
    return run_trial(_trial_problem(stage, definition.dynamics, least_sizes))


def scales_of(stage: StageParts, trial: TrialSimulation) -> tuple[np.ndarray, np.ndarray]:
    """Of the states, and of the channels."""
    channel_sizes = [1.0] if stage.definition.polar else trial.control_sizes
    return np.array([*map(scale_for, trial.state_sizes)]), np.array([*map(scale_for, channel_sizes)])


def note_needed_orders(population: Population, trial: TrialSimulation) -> None:
    """The check resolves each parameter at least as finely as any trial has called for."""
    domain = population.domain
    for axis in domain.varying:
        name = domain.names[axis]
        population.needed[name] = max(
            population.needed[name], trial.parameter_order(axis, len(domain.varying))
        )


def given_numbers(stage: StageParts) -> tuple[float, ...]:
    """Each `Param`, fixed variable and limit that a trial of the stage reads, at its present value."""
    arguments = stage.definition.arguments
    leaves = [leaf for traced in stage.definition.rules for leaf in traced.leaves]
    numbers = [math.inf if is_free(leaf) else present_value(leaf) for leaf in leaves]
    numbers += [*arguments.control_limits().ravel().tolist(), *arguments.largest_states().tolist()]
    sources = [other for other in (stage.previous, stage.owner) if other is not None and other is not stage]
    return (*numbers, *(hash(other.grid.tried_with) for other in sources))


def _resized_grid(stage: StageParts, least_sizes: np.ndarray | float, pins: Pins) -> Grid:
    """A scale stays unless it is far off, since a new one rebuilds the stage."""
    old = stage.grid
    grid = replace(old, trial=try_out(stage, least_sizes), tried_with=given_numbers(stage))
    of_states, of_channels = scales_of(stage, grid.trial)
    if stage not in pins.stages and is_far(of_states, old.state_scales).any():
        grid = replace(grid, state_scales=of_states)
    if stage not in pins.controls and is_far(of_channels, old.channel_scales).any():
        grid = replace(grid, channel_scales=of_channels)
    return grid


def _guess_again(stage: StageParts) -> None:
    """A guess follows the model's numbers, until Pyomo holds entries that the user may have set."""
    if not stage.is_guess:
        return
    if stage.definition.arguments.designed and not stage.coefficients.made:
        stage.update(coefficients=guessed_coefficients(stage))
    if not stage.states.made:
        stage.update(states=None)


def renew_sizes(model: Model, least_sizes: Mapping[str, np.ndarray] | None = None) -> None:
    """Tries out again each stage whose numbers have changed, or that has `least_sizes` by its name."""
    least_sizes = least_sizes or {}
    renew_paths(model)
    everything = stages_of(model, None)
    for stage in stages_of(model):
        name = stage.block.name
        if name not in least_sizes and stage.grid.tried_with == given_numbers(stage):
            continue
        grid = _resized_grid(stage, least_sizes.get(name, 0.0), Pins(model))
        carry_to({other: other.grid for other in everything} | {stage: grid})
        note_needed_orders(stage.definition.population, grid.trial)
        _guess_again(stage)
