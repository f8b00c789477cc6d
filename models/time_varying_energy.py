"""One spin whose offset is sin t goes from z to x, in a time of at most 1 with amplitude 5.

Energy has a price, so the pulse takes all the time there is.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

spin = pe.systems.bloch(offset=lambda t, s: pyo.sin(t))

model = m = pyo.ConcreteModel()
m.pulse = pe.Stage(spin, duration=(0, 1), amplitude=5, initial={"Mx": 0, "My": 0, "Mz": 1})
m.final_x = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mx))
m.energy = pyo.Expression(expr=m.pulse.integral(lambda t, x, u, s: u.u**2 + u.v**2))
m.cost = pyo.Objective(expr=-m.final_x + 0.1 * m.energy)
