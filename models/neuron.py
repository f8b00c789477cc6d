"""Make one phase neuron spike at t = 5 instead of 2π, with the least energy.

The maximum principle gives 0.7404617803.
"""

import math

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.cycle = pe.Stage(
    pe.systems.neuron(pyo.sin),
    duration=5,
    initial={"theta": 0},
    final={"theta": 2 * math.pi},
    control=pe.Spline(degree=4),
)
m.energy = pyo.Objective(expr=m.cycle.integral(lambda t, x, u, s: u.I**2))
