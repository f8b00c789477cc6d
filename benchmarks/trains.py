"""A CPMG train of ever more echoes, each with the same pulse. BESIDE=<commit> adds that commit's times."""

import time

import pyomo.environ as pyo

import pyomo_ensemble as pe


def cpmg(echoes: int) -> pyo.ConcreteModel:
    spin = pe.systems.bloch()
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=pe.Uniform(-0.3, 0.3, order=24), eps=pe.Uniform(0.9, 1.1, order=4))
    last = {"Mx": 1, "My": 0, "Mz": 0}
    signal = 0
    for n in range(echoes):
        m.add_component(f"before{n}", last := pe.Stage(spin, m.spins, duration=1, control=None, initial=last))
        own = {"duration": 4, "amplitude": 1, "control": pe.Steps(8), "guess": {"v": 0.78, "u": 0}}
        shape = {"control": m.pulse0} if n else own
        m.add_component(f"pulse{n}", last := pe.Stage(spin, m.spins, initial=last, **shape))
        m.add_component(f"after{n}", last := pe.Stage(spin, m.spins, duration=1, control=None, initial=last))
        signal += last.terminal(lambda x, s: x.Mx) / echoes
    m.signal = pyo.Objective(expr=signal, sense=pyo.maximize)
    return m
