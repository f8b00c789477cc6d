"""Three pulses designed together, z → y → -y → z, for offsets within ±1.

Each stage starts where the last one left each spin, so later pulses repair earlier errors.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

spin = pe.systems.bloch()

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1))
m.excite = pe.Stage(spin, m.spins, duration=2, amplitude=2, initial={"Mx": 0, "My": 0, "Mz": 1})
m.flip = pe.Stage(spin, m.spins, duration=2, amplitude=2, initial=m.excite)
m.store = pe.Stage(spin, m.spins, duration=2, amplitude=2, initial=m.flip)
m.along_y = pyo.Expression(expr=m.excite.terminal(lambda x, s: x.My))
m.against_y = pyo.Expression(expr=m.flip.terminal(lambda x, s: -x.My))
m.along_z = pyo.Expression(expr=m.store.terminal(lambda x, s: x.Mz))
m.quality = pyo.Objective(expr=m.along_y + m.against_y + m.along_z, sense=pyo.maximize)
