"""Hager's linear-quadratic problem.

The optimum is tanh(1)/2, and the costate is sinh(1 - t)/cosh 1.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

plant = pe.System(states=("x",), controls=("u",), dynamics=lambda t, x, u, s: {"x": x.x / 2 + u.u})

model = m = pyo.ConcreteModel()
m.run = pe.Stage(plant, duration=1, initial={"x": 1}, control=pe.Spline(degree=4))
m.cost = pyo.Objective(
    expr=m.run.integral(lambda t, x, u, s: 0.625 * x.x**2 + 0.5 * x.x * u.u + 0.5 * u.u**2)
)
