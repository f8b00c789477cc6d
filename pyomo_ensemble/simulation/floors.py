"""Fits the integrator's error floors to what a simulation itself shows.

A step's error is held to a share of each state's value plus its floor. A floor near the state's size is
quick, but leaves only noise of a state that has faded, such as 0.09 germs of 1e12. So floors are lowered for
as long as that changes a figure, and never below the rounding of the state's own rate.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Run, Simulator
from pyomo_ensemble.tracing.rounding import rounding_of

TIMES = np.linspace(0, 1, 33)
Runs = Mapping[StageRecord, Run]
_WINDOW = 4  # of those times, over which a state must stay small to have faded, and not just cross zero
_FADED = 1e-3  # of its floor: a larger state keeps five digits or more
_STRIDE = 1e-6  # by which a floor falls at once; below that, the last run has shown only noise
_MOST_STRIDES = 6  # to 1e-36 of a state's size


def _largest_by_window(values: np.ndarray) -> np.ndarray:
    """From (state, time, member) to (state, window, member)."""
    return np.lib.stride_tricks.sliding_window_view(values, _WINDOW + 1, axis=1)[:, ::_WINDOW].max(axis=-1)


def _envelopes(stage: StageRecord, run: Run) -> np.ndarray:
    """By (state, window, member). Matrices mix all states, which so count as one."""
    values = np.abs(np.nan_to_num(run.path, posinf=0.0, neginf=0.0))
    values = values if stage.matrices is None else np.broadcast_to(values.max(axis=0), values.shape)
    return _largest_by_window(values)


def _least_floors(stage: StageRecord, points: np.ndarray, run: Run, accuracy: float) -> np.ndarray:
    """By state: below this, the integrator would chase the rounding of its rate."""
    if stage.matrices is not None:
        return np.zeros(len(stage.states))
    inputs = stage.layout.inputs(TIMES, stage.curve(TIMES), stage.constants, points, run.path)
    noise = np.nan_to_num(rounding_of(stage.rates, inputs), posinf=0.0)
    return (_largest_by_window(noise) / accuracy - _envelopes(stage, run)).max(axis=(1, 2), initial=0.0)


def _lowered(simulator: Simulator, stage: StageRecord, points: np.ndarray, run: Run) -> np.ndarray:
    floors = simulator.floors[stage]
    envelopes = _envelopes(stage, run)
    smallest = np.where(envelopes > 0, envelopes, np.inf).min(axis=(1, 2))
    if stage.windows is not None or not (smallest < _FADED * floors).any():
        return floors
    least = _least_floors(stage, points, run, simulator.accuracy)
    wanted = np.max([smallest, least, _STRIDE * floors], axis=0)
    return np.where(wanted < _FADED * floors, wanted, floors)


def fit_floors(
    simulator: Simulator, points: np.ndarray, figures: Callable[[Runs], np.ndarray], share: float
) -> Runs:
    """Until no figure of these members changes by that share of itself. Gives their runs, at `TIMES`."""
    wanted = dict.fromkeys(simulator.stages, TIMES)
    runs = simulator.run(points, wanted)
    for _ in range(_MOST_STRIDES):
        kept = simulator.floors
        lowered = {stage: _lowered(simulator, stage, points, run) for stage, run in runs.items()}
        if all(np.array_equal(lowered[stage], kept[stage]) for stage in kept):
            break
        before = figures(runs)
        simulator.floors = lowered
        finer = simulator.run(points, wanted)
        after = figures(finer)
        has_failed = (np.isfinite(before) & ~np.isfinite(after)).any()
        if has_failed or not (np.abs(after - before) > share * np.abs(after)).any():
            simulator.floors = kept
            break
        runs = finer
    return runs
