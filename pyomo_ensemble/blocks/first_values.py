"""A stage before any solve: its guessed control and its first states."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.definition import Definition
from pyomo_ensemble.blocks.evaluation import simulated_states
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.controls.guesses import ControlGuess, as_phase


def control_guess(definition: Definition) -> ControlGuess:
    arguments = definition.arguments
    return ControlGuess(
        definition.where,
        definition.signature.controls,
        arguments.control_limits(),
        {names: pyo.value(limit) for names, limit in arguments.norm_limits.items()},
        arguments.guess if isinstance(arguments.guess, Mapping) else {},
        arguments.guessed_waveform(definition.where, definition.block.name),
        definition.times,
        definition.depth,
    )


def guessed_coefficients(stage: StageParts, seed: int = 0) -> np.ndarray:
    """By (channel, function). Seed 0 keeps what the user guessed."""
    definition = stage.definition
    trial = stage.grid.trial
    basis = stage.basis
    assert basis is not None
    shape = control_guess(definition).function(
        trial.control_sizes, seed, trial.drift / (2 * np.pi), trial.forgets
    )
    if definition.polar:
        shape = as_phase(shape)
    # Values at the anchors keep a guess within its limits; interpolation recovers an earlier spline.
    is_users = seed == 0 and definition.arguments.guess
    coefficients = (basis.fit(shape) if is_users else shape(basis.anchors)).T
    if definition.arguments.zero_ends:
        coefficients[:, [0, -1]] = 0
    return coefficients


def first_states(stage: StageParts) -> np.ndarray:
    """Simulated; but before the first solve, as the user has guessed them."""
    definition = stage.definition
    values = simulated_states(stage)
    if stage.is_guess:
        for state, guess in definition.guessed_states(stage.grid.mesh.nodes).items():
            values[state] = guess[:, None]
    values[definition.started, 0] = definition.values_of(definition.initial, stage.grid.members.points)
    return values
