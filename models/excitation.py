"""Excitation, z → x, for offsets within ±1 in unit time: the paper's convergence study.

pyomo ensemble convergence excitation.py --orders 1,2,3,4 --parameter-orders 1,2,4,8
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1))
m.pulse = pe.Stage(pe.systems.bloch(), m.spins, duration=1, amplitude=10, initial={"Mx": 0, "My": 0, "Mz": 1})
m.final_x = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.Mx), sense=pyo.maximize)
