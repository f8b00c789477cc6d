"""First controls: the user's, or seeded smooth ones, since the zero control is often stationary."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.controls.waveform import Waveform

ControlFunction = Callable[[np.ndarray], np.ndarray]  # from times in [0, 1] to values by (time, channel)


_FIRST_CYCLES = 1.5  # slow, so that a coarse first mesh can follow it
_FIRST_STRENGTH = 0.5  # enough to leave the zero control, and too little to wind a spin many times round


def _waves(random: np.random.Generator, channels: int, cycles: float) -> ControlFunction:
    modes = np.arange(int(2 * cycles) + 1)
    sizes = random.normal(size=(len(modes), channels)) / np.sqrt(1 + modes / 2)[:, None]

    def raw(times: np.ndarray) -> np.ndarray:
        return np.cos(np.pi * times[:, None] * modes) @ sizes

    peak = np.abs(raw(np.linspace(0, 1, 8 * len(modes)))).max(axis=0, initial=1e-9)
    return lambda times: raw(times) / peak


def _steady(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.tile(values, (len(times), 1))


@dataclass
class ControlGuess:
    """What is known of a stage's control before any solve."""

    where: str
    names: tuple[str, ...]
    limits: np.ndarray  # (low, high) by control
    norm_limits: Mapping[tuple[str, ...], float]
    given: Mapping[str, object]  # the user's guesses by name
    waveform: Waveform | None  # or an earlier design
    times: Callable[[np.ndarray], np.ndarray]  # from fractions of the stage to the model's time
    depth: int  # stages before this one, so that each gets other waves

    def function(
        self, sizes: np.ndarray, seed: int = 0, turns: float = 0.0, is_steady: bool = False
    ) -> ControlFunction:
        """Seed 0 keeps what the user guessed; other seeds vary in strength and in how fast they change.

        `turns` is how often the fastest member turns without a control. Waves suit a spin, but leave their
        marks in a plant's local optimum; so for that the first guess `is_steady`.
        """
        random = np.random.default_rng([seed, self.depth])
        cycles = _FIRST_CYCLES if seed == 0 else random.uniform(1, 3 + turns)
        waves = _waves(random, len(self.names), cycles)
        if is_steady and seed == 0:
            waves = partial(_steady, waves(np.linspace(0, 1, 33)).mean(axis=0))
        strength = _FIRST_STRENGTH if seed == 0 else random.uniform(0.3, 1.0)
        low, high = self.limits.T
        reach = np.minimum(sizes, (high - low) / 2)
        centre = np.clip(0.0, low + reach, np.maximum(high - reach, low + reach))

        def controls(times: np.ndarray) -> np.ndarray:
            values = centre + strength * reach * waves(times)
            for column, name in enumerate(self.names if seed == 0 else ()):
                if self.waveform is not None and name in self.waveform.names:
                    values[:, column] = self.waveform.curve(self.names)(times)[:, column]
                elif name in self.given:
                    where = f"{self.where}: the guess of {name}"
                    values[:, column] = guessed(where, self.given[name], times, self.times(times))
            for names, limit in self.norm_limits.items():
                drive = [self.names.index(name) for name in names]
                values[:, drive] /= np.maximum(
                    np.linalg.norm(values[:, drive], axis=1, keepdims=True) / limit, 1
                )
            return np.clip(values, low, high)

        return controls


def guessed(where: str, guess: object, fractions: np.ndarray, times: np.ndarray) -> np.ndarray:
    """By time, from a number, a function of time, or values on equal steps."""

    def now(value: object) -> float:
        return inputs.number(where, pyo.value(value) if inputs.is_pyomo(value) else value)

    if inputs.is_function(guess):
        return np.array([now(guess(time)) for time in times.tolist()])
    if not isinstance(guess, list | tuple | np.ndarray) or np.ndim(guess) == 0:
        return np.full(len(times), now(guess))
    if np.ndim(guess) != 1 or not len(guess):
        raise ModelError(f"{where} has the shape {np.shape(guess)}. Give one value for each equal step.")
    steps = np.array([now(value) for value in guess])
    return steps[np.minimum((fractions * len(steps)).astype(int), len(steps) - 1)]


def as_phase(controls: ControlFunction) -> ControlFunction:
    def phase(times: np.ndarray) -> np.ndarray:
        values = controls(times)
        return np.unwrap(np.arctan2(values[:, 1], values[:, 0]))[:, None]

    return phase
