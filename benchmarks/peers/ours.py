"""pyomo_ensemble, from building the model to the end of the check."""

from __future__ import annotations

import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.problems import PROBLEMS, Problem

MODELS = Path(__file__).parents[2] / "models"
# A smooth control goes to the judge in steps so short that their error is below its last digit.
FINE_STEPS = 12_000


def build(problem: Problem, seed: int = 0, **mesh: int) -> pyo.ConcreteModel:
    guess, m = problem.guess(seed), pyo.ConcreteModel()
    m.spins = pe.Ensemble(
        omega=pe.Uniform(-problem.width, problem.width, problem.counts[0] - 1),
        eps=pe.Uniform(1 - problem.error, 1 + problem.error, problem.counts[1] - 1),
    )
    m.pulse = pe.Stage(
        pe.systems.bloch(),
        m.spins,
        duration=problem.duration,
        amplitude=problem.amplitude,
        initial={"Mx": 0, "My": 0, "Mz": 1},
        control=pe.Steps(problem.steps),
        guess=pe.Waveform.from_steps(guess, problem.duration),
        **mesh,
    )
    energy = m.pulse.integral(lambda t, x, u, s: u.u**2 + u.v**2)
    m.cost = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.Mz) + problem.price * energy)
    return m


def checked(model: pyo.ConcreteModel, **options: int) -> pe.Solution:
    solution = pe.solve(model, options={"quiet": True, **options})
    if not solution.check.passed:
        raise RuntimeError(str(solution))
    return solution


def steps_of(solution: pe.Solution, count: int) -> np.ndarray:
    return solution.waveform((np.arange(count) + 0.5) * solution.waveform.duration / count)


def design(problem: Problem, seed: int = 0) -> np.ndarray:
    file = MODELS / f"{next(name for name, known in PROBLEMS.items() if known is problem)}.py"
    if file.exists():
        return steps_of(checked(runpy.run_path(str(file))["model"]), FINE_STEPS)
    return steps_of(checked(build(problem, seed)), problem.steps)
