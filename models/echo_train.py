"""One refocusing pulse for a train of eight echoes, played with the phases of XY-4.

It keeps a transverse spin of any phase, for offsets within ±3 kHz and an RF error within ±10 %. The pulse is
designed for the whole train, in which the errors of neighbouring pulses cancel.
"""

import math

import pyomo.environ as pyo

import pyomo_ensemble as pe

spin = pe.systems.bloch()
cycle = [0, math.pi / 2, 0, math.pi / 2]

model = m = pyo.ConcreteModel()
m.units = lab = pe.pulses.Units("10 kHz")
width, wait = lab.frequency("3 kHz"), lab.time("50 us")
m.spins = pe.Ensemble(omega=pe.Uniform(-width, width), eps=pe.Uniform(0.9, 1.1))
last = {"Mx": 0.6, "My": 0.8, "Mz": 0}
m.echo = pyo.Block(range(8))
for n, echo in m.echo.items():
    echo.before = pe.Stage(spin, m.spins, duration=wait, control=None, initial=last)
    if n == 0:
        shape = {"duration": lab.time("60 us"), "amplitude": 1, "control": pe.Steps(8), "guess": {"v": 0.8}}
    else:
        shape = {"control": m.echo[0].pulse.replayed(phase=cycle[n % 4])}
    echo.pulse = pe.Stage(spin, m.spins, initial=echo.before, **shape)
    echo.after = last = pe.Stage(spin, m.spins, duration=wait, control=None, initial=echo.pulse)
m.signal = pyo.Objective(expr=last.terminal(lambda x, s: 0.6 * x.Mx + 0.8 * x.My), sense=pyo.maximize)
