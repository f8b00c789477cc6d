"""Excitation when the offset, the RF scale and T2 are all uncertain.

The RF scale is normally distributed.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1), eps=pe.Normal(1, 0.04), T2=pe.Uniform(20, 60))
m.pulse = pe.Stage(
    pe.systems.bloch(T1=100, T2="T2"), m.spins, duration=4, amplitude=2, initial={"Mx": 0, "My": 0, "Mz": 1}
)
m.signal = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.Mx), sense=pyo.maximize)
