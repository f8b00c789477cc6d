"""A stage before any solve: its guessed control, a trial simulation of that, and its first states."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.controls.guesses import ControlGuess
from pyomo_ensemble.resolution.matrix_trial import run_matrix_trial
from pyomo_ensemble.resolution.trial import TrialProblem, TrialSimulation, probes, run_trial
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.tracing.rules import Traced

_GUESS_SAMPLES = 17


def control_guess(stage: DiscreteStage) -> ControlGuess:
    arguments = stage.arguments
    return ControlGuess(
        stage.where,
        stage.signature.controls,
        arguments.control_limits(),
        {names: pyo.value(limit) for names, limit in arguments.norm_limits.items()},
        arguments.guess if isinstance(arguments.guess, Mapping) else {},
        arguments.guessed_waveform(stage.where, stage.block.name),
        stage.times,
        stage.depth,
    )


def _trial_problem(stage: DiscreteStage, dynamics: Traced) -> TrialProblem:
    binding = stage.bind([dynamics], polar=False)
    previous = stage.previous
    points = probes(stage.population.domain.box)
    start = stage.start_values(points, None if previous is None else previous.trial.end)
    sizes = np.abs(start).max(axis=1)
    if previous is not None:
        sizes = np.maximum(sizes, stage.from_previous(previous.trial.state_sizes))
    for state, values in stage.guessed_states(np.linspace(0, 1, _GUESS_SAMPLES)).items():
        sizes[state] = max(sizes[state], np.abs(values).max())
    ends = np.abs(stage.values_of(stage.final, points)).max(axis=1)
    sizes[stage.ended] = np.maximum(sizes[stage.ended], ends)
    return TrialProblem(
        rates=binding.tape((dynamics, True)),
        layout=binding.layout,
        constants=binding.constants(),
        points=points,
        start=start,
        stated_sizes=np.nan_to_num(sizes, posinf=0.0),
        largest_sizes=stage.arguments.largest_states(),
        control_limits=stage.arguments.control_limits(),
        control=control_guess(stage) if stage.arguments.designed else stage.curve(),
        earlier_spreads=0.0 if previous is None else previous.trial.spreads,
    )


def try_out(stage: DiscreteStage) -> TrialSimulation:
    system = stage.arguments.system
    if isinstance(system, MatrixSystem):
        return run_matrix_trial(_trial_problem(stage, stage.matrix_coefficients), system.matrices)
    return run_trial(_trial_problem(stage, stage.dynamics))


def first_states(stage: DiscreteStage) -> np.ndarray:
    """Simulated; but before the first solve, as the user has guessed them."""
    values = stage.simulate()
    for state, guess in ({} if stage.solves else stage.guessed_states(stage.mesh.nodes)).items():
        values[state] = guess[:, None]
    values[stage.started, 0] = stage.values_of(stage.initial, stage.population.rule.points)
    return values
