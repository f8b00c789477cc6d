"""Inversion over ±20 kHz and ±10 % of RF error, in 120 µs with at most 20 kHz.

This problem has many local optima; try --solver-options=starts=16.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.units = lab = pe.pulses.Units("10 kHz")
width, error = lab.frequency("20 kHz"), lab.fraction("10 %")
m.spins = pe.Ensemble(omega=pe.Uniform(-width, width), eps=pe.Uniform(1 - error, 1 + error))
m.pulse = pe.Stage(
    pe.systems.bloch(),
    m.spins,
    duration=lab.time("120 us"),
    amplitude=lab.frequency("20 kHz"),
    initial={"Mx": 0, "My": 0, "Mz": 1},
)
m.final_z = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mz))
m.cost = pyo.Objective(expr=m.final_z)
