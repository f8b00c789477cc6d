"""How good an inversion can be, against its duration and its bandwidth.

pyomo ensemble sweep inversion_limits.py --set duration=2,3,4,5 --set bandwidth=1,2,4
pyomo ensemble sweep inversion_limits.py --shortest duration=2,8 --quality 0.99
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def build(duration=4, bandwidth=2):
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=pe.Uniform(-bandwidth / 2, bandwidth / 2))
    m.pulse = pe.Stage(
        pe.systems.bloch(), m.spins, duration=duration, amplitude=2, initial={"Mx": 0, "My": 0, "Mz": 1}
    )
    m.inversion = pyo.Objective(expr=m.pulse.terminal(lambda x, s: -x.Mz), sense=pyo.maximize)
    return m


model = build()
