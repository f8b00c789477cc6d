"""The least distancing that keeps infections below 2 %, whatever the incubation rate.

The problem is from the InfiniteOpt.jl examples.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def spread(t, x, u, s):
    infections = (1 - u.u) * 0.727 * x.S * x.I
    return {"S": -infections, "E": infections - s.xi * x.E, "I": s.xi * x.E - 0.303 * x.I}


seir = pe.System(states=("S", "E", "I"), controls=("u",), dynamics=spread)

model = m = pyo.ConcreteModel()
m.diseases = pe.Ensemble(xi=pe.Uniform(0.1, 0.6))
m.season = pe.Stage(
    seir, m.diseases, duration=200, initial={"S": 1 - 1e-5, "E": 1e-5, "I": 0}, bounds={"u": (0, 0.8)}
)
m.capacity = m.season.path(lambda t, x, u, s: x.I <= 0.02)
m.distancing = pyo.Objective(expr=m.season.integral(lambda t, x, u, s: u.u))
