"""Rao and Mease's hypersensitive problem: all the action is in two thin layers of a long horizon.

Refinement has to find them. The optimum is 3.3620569.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

plant = pe.System(states=("x",), controls=("u",), dynamics=lambda t, x, u, s: {"x": -(x.x**3) + u.u})

model = m = pyo.ConcreteModel()
m.run = pe.Stage(plant, duration=10_000, initial={"x": 1}, final={"x": 1.5})
m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: (x.x**2 + u.u**2) / 2))
