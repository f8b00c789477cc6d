"""Excitation over a B0/B1 map, designed on a few of its rows and checked against all of them.

The map is synthetic. Put your own beside this file, with the columns omega, eps and weight.
"""

from pathlib import Path

import pyomo.environ as pyo

import pyomo_ensemble as pe

here = Path(__file__).parent
folder = here if (here / "synthetic_field_map.csv").exists() else here.parent / "data"

model = m = pyo.ConcreteModel()
m.voxels = pe.Ensemble(pe.Table(folder / "synthetic_field_map.csv"))
m.pulse = pe.Stage(pe.systems.bloch(), m.voxels, duration=4, amplitude=2, initial={"Mx": 0, "My": 0, "Mz": 1})
m.signal = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.Mx), sense=pyo.maximize)
