"""Calm a van der Pol oscillator while its velocity stays above -0.4.

Betts gives 2.95369916.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def swing(t, x, u, s):
    return {"x": x.y, "y": (1 - x.x**2) * x.y - x.x + u.u}


oscillator = pe.System(states=("x", "y"), controls=("u",), dynamics=swing)

model = m = pyo.ConcreteModel()
m.calm = pe.Stage(oscillator, duration=5, initial={"x": 1, "y": 0}, bounds={"y": (-0.4, None)})
m.cost = pyo.Objective(expr=m.calm.integral(lambda t, x, u, s: x.x**2 + x.y**2 + u.u**2))
