"""A universal 90° rotation about x, over 120 kHz and three RF scales, in 600 µs with 20 kHz.

These are the settings of a BURBOP pulse. The quality is the mean of Re tr(U_target† U)/2.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

spin = pe.systems.rotation()

model = m = pyo.ConcreteModel()
m.units = lab = pe.pulses.Units("20 kHz")
edge = lab.frequency("60 kHz")
m.spins = pe.Ensemble(omega=pe.Uniform(-edge, edge), eps=pe.Samples([0.95, 1, 1.05]))
m.pulse = pe.Stage(
    spin, m.spins, duration=lab.time("600 us"), amplitude=1, initial=spin.identity, segments=300
)
m.quality = pyo.Objective(expr=m.pulse.terminal(spin.fidelity("x", lab.angle("90 deg"))), sense=pyo.maximize)
