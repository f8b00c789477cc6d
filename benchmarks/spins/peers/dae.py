"""Pyomo.DAE with Radau collocation, simulated initial states, and IPOPT's executable with tuned MUMPS."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.spatial.transform import Rotation

from benchmarks.harness import require_ipopt
from benchmarks.spins.problems import Problem

SECONDS = 300


def design(problem: Problem, seed: int = 0) -> np.ndarray:
    require_ipopt()
    (omega, eps, weights) = (array.tolist() for array in problem.members())
    guess = problem.guess(seed)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, problem.duration))
    m.spins = pyo.RangeSet(0, len(omega) - 1)
    m.axes = pyo.RangeSet(0, 2)
    m.M = pyo.Var(m.spins, m.axes, m.t)
    m.rate = DerivativeVar(m.M, wrt=m.t)
    pyo.TransformationFactory("dae.collocation").apply_to(
        m, nfe=problem.steps, ncp=3, scheme="LAGRANGE-RADAU"
    )
    m.steps = pyo.RangeSet(0, problem.steps - 1)
    m.c = pyo.Var(m.steps, [0, 1], initialize=lambda m, k, n: guess[k, n])
    times = list(m.t)
    step_of = {t: n // 3 for n, t in enumerate(times[1:])}

    @m.Constraint(m.spins, m.axes, times[1:])
    def bloch(m, s, i, t):
        field = (eps[s] * m.c[step_of[t], 1], eps[s] * m.c[step_of[t], 0], omega[s])
        j = (i + 1) % 3
        k = (i + 2) % 3
        return m.rate[s, i, t] == field[j] * m.M[s, k, t] - field[k] * m.M[s, j, t]

    state = np.tile([0.0, 0.0, 1.0], (len(omega), 1))
    for (s, i), value in np.ndenumerate(state):
        m.M[s, i, 0].fix(value)
    for before, t in zip(times, times[1:]):
        field = np.column_stack([np.outer(eps, guess[step_of[t], ::-1]), omega])
        state = Rotation.from_rotvec((t - before) * field).apply(state)
        for ((s, i), value), rate in zip(np.ndenumerate(state), np.cross(field, state).flat):
            m.M[s, i, t] = value
            m.rate[s, i, t] = rate
    m.limit = pyo.Constraint(
        m.steps, rule=lambda m, k: m.c[k, 0] ** 2 + m.c[k, 1] ** 2 <= problem.amplitude**2
    )
    energy = problem.step * sum(c**2 for c in m.c.values())
    m.cost = pyo.Objective(
        expr=sum(weights[s] * m.M[s, 2, times[-1]] for s in m.spins) + problem.price * energy
    )
    options = {
        "mumps_pivot_order": 6,
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,
    }
    pyo.SolverFactory("ipopt").solve(m, options=options | {"mu_init": 1e-4, "max_cpu_time": SECONDS})
    return np.reshape([c.value for c in m.c.values()], (-1, 2))
