"""The pulses of sequence.py, each designed alone from a perfect start, and then played in turn.

Nothing is left to optimise in the final model; its check shows the error building up.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

spin = pe.systems.bloch()
Z, Y, MINUS_Y = ({"Mx": 0, "My": y, "Mz": z} for y, z in [(0, 1), (1, 0), (-1, 0)])


def along(target):
    return lambda x, s: sum(value * x[name] for name, value in target.items())


def design(start, target):
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1))
    m.pulse = pe.Stage(spin, m.spins, duration=2, amplitude=2, initial=start)
    m.quality = pyo.Objective(expr=m.pulse.terminal(along(target)), sense=pyo.maximize)
    return pe.solve(m, options={"quiet": True}).waveform


model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1))
m.excite = pe.Stage(spin, m.spins, control=design(Z, Y), initial=Z)
m.flip = pe.Stage(spin, m.spins, control=design(Y, MINUS_Y), initial=m.excite)
m.store = pe.Stage(spin, m.spins, control=design(MINUS_Y, Z), initial=m.flip)
m.along_y = pyo.Expression(expr=m.excite.terminal(along(Y)))
m.against_y = pyo.Expression(expr=m.flip.terminal(along(MINUS_Y)))
m.along_z = pyo.Expression(expr=m.store.terminal(along(Z)))
m.quality = pyo.Objective(expr=m.along_y + m.against_y + m.along_z, sense=pyo.maximize)
