"""pyomo_ensemble, from building the model to the end of the check."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.spins.problems import Problem

FINE = 50  # steps for each piece of a smooth control, at which the judge's error is below its last digit


def _spins(problem: Problem) -> pe.Ensemble:
    """With a goal the check must confirm the quality, so the members are ours to choose."""
    orders = (None, None) if problem.goal else [count - 1 for count in problem.counts]
    low = 1 - problem.error
    high = 1 + problem.error
    scales = pe.Samples([low, 1, high]) if problem.rotation else pe.Uniform(low, high, orders[1])
    return pe.Ensemble(
        omega=pe.Uniform(-problem.width, problem.width, orders[0]), eps=scales if problem.error else 1
    )


def build(problem: Problem, seed: int = 0, **mesh: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    spin = pe.systems.rotation() if problem.rotation else pe.systems.bloch()
    m.spins = _spins(problem)
    m.pulse = pe.Stage(
        spin,
        m.spins,
        duration=problem.duration,
        amplitude=problem.amplitude,
        initial=spin.identity if problem.rotation else {"Mx": 0, "My": 0, "Mz": 1},
        control=pe.Phase(1, problem.steps) if problem.smooth_phase else pe.Steps(problem.steps),
        guess=pe.Waveform.from_steps(problem.guess(seed), problem.duration),
        **mesh,
    )
    cost = -m.pulse.terminal(spin.fidelity("x", np.pi / 2) if problem.rotation else lambda x, s: -x.Mz)
    if problem.price:
        cost += problem.price * m.pulse.integral(lambda t, x, u, s: u.u**2 + u.v**2)
    m.cost = pyo.Objective(expr=cost)
    return m


def checked(model: pyo.ConcreteModel, **options: float | None) -> pe.Solution:
    solution = pe.solve(model, options={"quiet": True, **options})
    if not solution.check.passed:
        raise RuntimeError(str(solution))
    return solution


def design(problem: Problem, seed: int = 0) -> np.ndarray:
    solution = checked(build(problem, seed), good_enough=problem.goal and -problem.goal)
    count = problem.steps * (FINE if problem.smooth_phase else 1)
    return solution.waveform((np.arange(count) + 0.5) * problem.duration / count)
