"""Coherence transfer between two coupled spins under relaxation (ROPE), in T = 5.

No control can pass √(1 + ξ²) - ξ, which is 0.41421 at ξ = 1.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def transfer(t, x, u, s):
    return {
        "a": -u.u * x.b,
        "b": u.u * x.a - s.xi * x.b - x.c,
        "c": x.b - s.xi * x.c - u.v * x.d,
        "d": u.v * x.c,
    }


pair = pe.System(states=("a", "b", "c", "d"), controls=("u", "v"), dynamics=transfer)

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(xi=1)
m.pulse = pe.Stage(
    pair,
    m.spins,
    duration=5,
    initial={"a": 1, "b": 0, "c": 0, "d": 0},
    bounds={"u": (-20, 20), "v": (-20, 20)},
    guess={"u": 1, "v": 1},
)
m.efficiency = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.d), sense=pyo.maximize)
