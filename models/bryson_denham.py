"""Reverse a mass in unit time with the least effort, without passing x = 0.1.

The optimum is 40/9.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

mass = pe.System(states=("x", "v"), controls=("u",), dynamics=lambda t, x, u, s: {"x": x.v, "v": u.u})

model = m = pyo.ConcreteModel()
m.turn = pe.Stage(
    mass, duration=1, initial={"x": 0, "v": 1}, final={"x": 0, "v": -1}, bounds={"x": (None, 0.1)}
)
m.effort = pyo.Objective(expr=m.turn.integral(lambda t, x, u, s: u.u**2 / 2))
