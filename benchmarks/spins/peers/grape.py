"""GRAPE written for these spins alone: exact quaternion steps and gradients in numba, and L-BFGS-B."""

from __future__ import annotations

import numba
import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.spins.problems import Problem


@numba.njit(inline="always", fastmath=True)
def _product(a, b):
    return (
        a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3],
        a[0] * b[1] + a[1] * b[0] + a[2] * b[3] - a[3] * b[2],
        a[0] * b[2] - a[1] * b[3] + a[2] * b[0] + a[3] * b[1],
        a[0] * b[3] + a[1] * b[2] - a[2] * b[1] + a[3] * b[0],
    )


@numba.njit(cache=True, fastmath=True)
def _cost(u, v, omega, eps, weights, step, rotation):
    cost = 0.0
    by_u = np.zeros(len(u))
    by_v = np.zeros(len(u))
    kept = np.empty((len(u), 3))
    for m in range(len(omega)):
        q = (1.0, 0.0, 0.0, 0.0)
        gain = eps[m] * step / 2
        z = omega[m] * step / 2
        for k in range(len(u)):
            x = gain * v[k]
            y = gain * u[k]
            square = x * x + y * y + z * z + 1e-30
            angle = np.sqrt(square)
            cos = np.cos(angle)
            sinc = np.sin(angle) / angle
            kept[k, 0] = cos
            kept[k, 1] = sinc
            kept[k, 2] = (cos - sinc) / square
            q = _product((cos, sinc * x, sinc * y, sinc * z), q)
        w = weights[m]
        if rotation:
            cost -= w * 0.5**0.5 * (q[0] + q[1])
            slope = (-w * 0.5**0.5, -w * 0.5**0.5, 0.0, 0.0)
        else:
            cost += w * (2 * (q[0] ** 2 + q[3] ** 2) - 1)
            slope = (4 * w * q[0], 0.0, 0.0, 4 * w * q[3])
        # The costate times the state's inverse, which one rotation carries back over a step.
        both = _product(slope, (q[0], -q[1], -q[2], -q[3]))
        for k in range(len(u) - 1, -1, -1):
            x = gain * v[k]
            y = gain * u[k]
            cos = kept[k, 0]
            sinc = kept[k, 1]
            bend = kept[k, 2]
            g = _product(both, (cos, sinc * x, sinc * y, sinc * z))
            shared = bend * (g[1] * x + g[2] * y + g[3] * z) - sinc * g[0]
            by_v[k] += gain * (shared * x + sinc * g[1])
            by_u[k] += gain * (shared * y + sinc * g[2])
            both = _product((cos, -sinc * x, -sinc * y, -sinc * z), g)
    return cost, by_u, by_v


def design(problem: Problem, seed: int = 0) -> np.ndarray:
    members = problem.members()
    guess = problem.guess(seed)
    n = problem.steps

    # Amplitude and phase make the limit a simple bound.
    def controls(polar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return polar[:n] * np.sin(polar[n:]), polar[:n] * np.cos(polar[n:])

    def cost(polar: np.ndarray) -> tuple[float, np.ndarray]:
        (u, v) = controls(polar)
        size = polar[:n]
        price = problem.price * problem.step
        value, by_u, by_v = _cost(u, v, *members, problem.step, problem.rotation)
        by_size = by_u * np.sin(polar[n:]) + by_v * np.cos(polar[n:]) + 2 * price * size
        return value + price * size @ size, np.concatenate([by_size, by_u * v - by_v * u])

    start = np.concatenate([np.linalg.norm(guess, axis=1), np.arctan2(*guess.T)])
    bounds = [(-problem.amplitude, problem.amplitude)] * n + [(None, None)] * n
    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-9, "gtol": 1e-8, "maxcor": 20}

    def stop_at_the_goal(intermediate_result) -> None:
        if problem.goal is not None and -intermediate_result.fun >= problem.goal:
            raise StopIteration

    with threadpool_limits(1):
        found = minimize(
            cost,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
            callback=stop_at_the_goal,
        )
    return np.column_stack(controls(found.x))
