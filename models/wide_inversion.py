"""Inversion over 100 kHz with only 10 kHz of RF, in 600 µs (the settings of Tošner et al. 2009).

A pulse this short of power runs at full amplitude, so only its phase is designed. The guess is a chirp.
"""

import math

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.units = lab = pe.pulses.Units("10 kHz")
edge, duration = lab.frequency("50 kHz"), lab.time("600 us")


def chirp(t):
    return edge * t * (t / duration - 1)


m.spins = pe.Ensemble(omega=pe.Uniform(-edge, edge))
m.pulse = pe.Stage(
    pe.systems.bloch(),
    m.spins,
    duration=duration,
    amplitude=1,
    initial={"Mx": 0, "My": 0, "Mz": 1},
    control=pe.Phase(degree=1),
    segments=240,
    guess={"u": lambda t: math.sin(chirp(t)), "v": lambda t: math.cos(chirp(t))},
)
m.inversion = pyo.Objective(expr=m.pulse.terminal(lambda x, s: -x.Mz), sense=pyo.maximize)
