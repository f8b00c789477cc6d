"""First controls: the user's, or seeded smooth ones, since the zero control is often stationary."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.arguments import Request, is_waveform
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError

if TYPE_CHECKING:
    from pyomo_ensemble.blocks.transcription import Plan

Shape = Callable[[np.ndarray], np.ndarray]  # from times in [0, 1] to values by (time, channel)


def control_limits(request: Request) -> np.ndarray:
    """(low, high) by control, from its bounds and the amplitude."""
    peak = np.inf if request.amplitude is None else pyo.value(request.amplitude)
    pairs = [request.bounds.get(name, (None, None)) for name in request.system.controls]
    sides = [
        [-np.inf if a is None else pyo.value(a), np.inf if b is None else pyo.value(b)] for a, b in pairs
    ]
    return np.clip(np.reshape(sides, (-1, 2)), -peak, peak)


def guessed_waveform(where: str, name: str, request: Request) -> Any:
    """The part of an earlier solution or waveform that guesses this stage, if one is given."""
    guess = request.guess
    if isinstance(guess, Mapping):
        return None
    waveform = (
        guess if is_waveform(guess) else guess.waveform_of(name) if name in guess.stages else guess.waveform
    )
    waveform = waveform.stage(name) if name in waveform.stages else waveform
    if not set(request.system.controls) & set(waveform.names):
        raise ModelError(
            f"{where}: the guess has the controls {', '.join(waveform.names)}, and none of this system's."
        )
    return waveform


def _waves(random: np.random.Generator, channels: int, cycles: float) -> Shape:
    modes = np.arange(int(2 * cycles) + 1)
    sizes = random.normal(size=(len(modes), channels)) / np.sqrt(1 + modes / 2)[:, None]

    def raw(times: np.ndarray) -> np.ndarray:
        return np.cos(np.pi * times[:, None] * modes) @ sizes

    peak = np.abs(raw(np.linspace(0, 1, 8 * len(modes)))).max(axis=0, initial=1e-9)
    return lambda times: raw(times) / peak


def first_controls(plan: Plan, sizes: np.ndarray, seed: int = 0, turns: float = 0.0) -> Shape:
    """Seed 0 keeps what the user guessed; other seeds vary in strength and in how fast they change.

    `turns` is how often the fastest member turns without a control.
    """
    request, controls = plan.request, plan.signature.controls
    random = np.random.default_rng([seed, plan.depth])
    cycles = 1.5 if seed == 0 else random.uniform(1, 3 + turns)
    waves, strength = _waves(random, len(controls), cycles), 0.5 if seed == 0 else random.uniform(0.3, 1.0)
    low, high = control_limits(request).T
    reach = np.minimum(sizes, (high - low) / 2)
    centre = np.clip(0.0, low + reach, np.maximum(high - reach, low + reach))
    waveform = None if seed else guessed_waveform(plan.where, plan.stage.name, request)
    given = request.guess if seed == 0 and waveform is None else {}

    def shape(times: np.ndarray) -> np.ndarray:
        values = centre + strength * reach * waves(times)
        for column, name in enumerate(controls):
            if waveform is not None and name in waveform.names:
                values[:, column] = waveform.curve(controls)(times)[:, column]
            elif name in given:
                values[:, column] = _guessed(
                    f"{plan.where}: the guess of {name}", given[name], plan.times(times)
                )
        if request.amplitude is not None:
            values /= np.maximum(
                np.linalg.norm(values, axis=1, keepdims=True) / pyo.value(request.amplitude), 1
            )
        return np.clip(values, low, high)

    return shape


def _guessed(where: str, guess: Any, times: np.ndarray) -> Any:
    def now(value: Any) -> float:
        return inputs.number(where, pyo.value(value) if inputs.is_pyomo(value) else value)

    if inputs.is_function(guess):
        return [now(guess(time)) for time in times.tolist()]
    return now(guess)


def as_phase(controls: Shape) -> Shape:
    def phase(times: np.ndarray) -> np.ndarray:
        values = controls(times)
        return np.unwrap(np.arctan2(values[:, 1], values[:, 0]))[:, None]

    return phase
