"""A universal 90° rotation about x, over 120 kHz and three RF scales, in 600 µs with 20 kHz.

These are the settings of a BURBOP pulse. The quality is the mean of Re tr(U_target† U)/2.
A band this wide is best served by sudden turns of the phase, so the control is in steps.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def build(segments=400, **control):
    spin, m = pe.systems.rotation(), pyo.ConcreteModel()
    m.units = lab = pe.pulses.Units("20 kHz")
    edge, duration = lab.frequency("60 kHz"), lab.time("600 us")
    m.spins = pe.Ensemble(omega=pe.Uniform(-edge, edge), eps=pe.Samples([0.95, 1, 1.05]))
    control = control or {"control": pe.Steps()}
    m.pulse = pe.Stage(
        spin, m.spins, duration=duration, amplitude=1, initial=spin.identity, segments=segments, **control
    )
    fidelity = spin.fidelity("x", lab.angle("90 deg"))
    m.quality = pyo.Objective(expr=m.pulse.terminal(fidelity), sense=pyo.maximize)
    return m


model = build()
