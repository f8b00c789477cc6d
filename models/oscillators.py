"""Bring oscillators with frequencies from 0 to 2π near to rest with one small force.

The problem is linear-quadratic, and least squares gives 0.132351999961986.
"""

import math

import pyomo.environ as pyo

import pyomo_ensemble as pe


def rotate(t, x, u, s):
    return {"x": -s.k * x.y + u.u, "y": s.k * x.x + u.v}


oscillator = pe.System(states=("x", "y"), controls=("u", "v"), dynamics=rotate)

model = m = pyo.ConcreteModel()
m.family = pe.Ensemble(k=pe.Uniform(0, 2 * math.pi))
m.push = pe.Stage(oscillator, m.family, duration=1, initial={"x": 1, "y": 0}, control=pe.Spline(degree=4))
m.motion = pyo.Expression(expr=m.push.terminal(lambda x, s: (x.x**2 + x.y**2) / 2))
m.energy = pyo.Expression(expr=m.push.integral(lambda t, x, u, s: u.u**2 + u.v**2))
m.cost = pyo.Objective(expr=m.motion + 0.05 * m.energy)
