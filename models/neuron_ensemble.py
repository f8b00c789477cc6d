"""One stimulus makes neurons whose natural frequencies differ by ±10 % spike together at t = 2π.

Without it their phases would end up to 0.63 rad from the spike.
"""

import math

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.cells = pe.Ensemble(omega=pe.Uniform(0.9, 1.1))
m.cycle = pe.Stage(
    pe.systems.neuron(pyo.sin), m.cells, duration=2 * math.pi, amplitude=2, initial={"theta": 0}
)
m.miss = pyo.Expression(expr=m.cycle.terminal(lambda x, s: (x.theta - 2 * math.pi) ** 2))
m.energy = pyo.Expression(expr=m.cycle.integral(lambda t, x, u, s: u.I**2))
m.cost = pyo.Objective(expr=m.miss + 1e-4 * m.energy)
