"""The robust π pulse again, designed for its worst spin instead of the mean.

Members are added where the continuum does worse than the grid.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1), eps=pe.Uniform(0.9, 1.1))
m.pulse = pe.Stage(
    pe.systems.bloch(), m.spins, duration=7.5398, amplitude=2, initial={"Mx": 0, "My": 0, "Mz": 1}
)
m.worst_z = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mz, pe.Max()))
m.cost = pyo.Objective(expr=m.worst_z)
