"""A selective pulse: invert the spins in one band, and leave those in another alone.

The second goal is a constraint on the worst spin of its band.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(omega=pe.Bands(invert=pe.Uniform(-0.5, 0.5), spare=pe.Uniform(2, 3)))
m.pulse = pe.Stage(
    pe.systems.bloch(), m.spins, duration=8, amplitude=1.5, initial={"Mx": 0, "My": 0, "Mz": 1}
)
m.inverted = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mz, band="invert"))
m.spared = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mz, pe.Min(), band="spare"))
m.leave_alone = pyo.Constraint(expr=m.spared >= 0.999)
m.cost = pyo.Objective(expr=m.inverted)
