"""The trial simulation of a system of matrices. Its speeds are those of the levels that are populated."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.resolution.trial import ACCURACY, TIMES, TrialProblem, TrialSimulation, at_full_strength
from pyomo_ensemble.simulation.integrator import integrate
from pyomo_ensemble.tracing.matrices import Matrices

_MOMENT = 4  # of the frequencies in a state: high enough to heed a weak, fast part
_POWER_STEPS = 30  # of the power iteration; the fastest rate is needed only roughly


def _speeds(
    matrices: Matrices, coefficients: np.ndarray, states: np.ndarray, moment: int = _MOMENT
) -> np.ndarray:
    """By (time, probe): how fast these matrices move these states, relative to their length."""
    logarithm = np.zeros(states.shape[1:])
    for _ in range(moment):
        states = matrices.rates(coefficients, states / np.maximum(np.linalg.norm(states, axis=0), 1e-300))
        logarithm += np.log(np.maximum(np.linalg.norm(states, axis=0), 1e-300))
    return np.exp(logarithm / moment)


def _over_the_stage(speeds: np.ndarray) -> float:
    return float(speeds.mean(axis=0).max())


def run_matrix_trial(problem: TrialProblem, matrices: Matrices) -> TrialSimulation:
    """As `run_trial`, for a problem whose rates are the matrices' coefficients."""
    channels = problem.layout.channels
    probes = len(problem.points)

    def coefficients(controls: np.ndarray) -> np.ndarray:
        values = problem.layout.evaluate(
            problem.rates, TIMES, controls, problem.constants, problem.points, ()
        )
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)

    def at_rest(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values[:, None], (matrices.states, len(TIMES), probes))

    free = coefficients(np.zeros((len(TIMES), channels)))
    start = at_rest(problem.start)
    anywhere = at_rest(np.random.default_rng(0).normal(size=(matrices.states, 1)))
    effects = [coefficients(np.tile(unit, (len(TIMES), 1))) - free for unit in np.eye(channels)]
    strengths = np.array([_over_the_stage(_speeds(matrices, effect, anywhere, 1)) for effect in effects])
    # A control matters once it rivals the drift of the start, or turns the state by a few radians.
    pace = max(math.pi, _over_the_stage(_speeds(matrices, free, start)))
    control_sizes = np.minimum(problem.peaks, 2 * pace / np.where(strengths > 1e-200, strengths, 2 * pace))
    control_sizes = np.where(control_sizes > 0, control_sizes, 1.0)

    size = float(np.abs(problem.start).max() or problem.stated_sizes.max() or 1.0)
    curve = problem.curve(control_sizes)
    sizes = np.full(matrices.states, size)
    played = problem.rates, curve, problem.constants, problem.points.T, problem.start, TIMES
    path = integrate(*played, sizes=sizes, matrices=matrices, accuracy=ACCURACY).path.transpose(1, 0, 2)
    path = np.where(np.isfinite(path), path, start)
    control_sizes = np.maximum(control_sizes, np.abs(curve(np.linspace(0, 1, 97))).max(axis=0))
    full = coefficients(at_full_strength(problem, curve(TIMES), control_sizes))

    lengths = np.maximum(np.linalg.norm(path, axis=0), 1e-300)
    stretching = (path / lengths * matrices.rates(full, path / lengths)).sum(axis=0)
    changes = (full[..., 2::2] - full[..., 1::2]) / 2
    spreads = _speeds(matrices, changes, path[..., 1::2]).mean(axis=0) if probes > 1 else np.zeros(0)
    return TrialSimulation(
        np.full(matrices.states, max(size, np.abs(path).max())),
        control_sizes,
        path[:, -1],
        angle=_over_the_stage(_speeds(matrices, full, path)),
        drift=_over_the_stage(_speeds(matrices, free, path)),
        decay=_over_the_stage(np.abs(stretching)),
        growth=_over_the_stage(stretching.clip(0)),
        spreads=problem.earlier_spreads + spreads,
        linear=True,
        fastest=float(_speeds(matrices, full[:, ::3], anywhere[:, ::3], _POWER_STEPS).max()),
    )
