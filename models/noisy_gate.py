"""A NOT gate on a qubit whose frequency jumps at random between two values, during the gate.

The fidelity is the exact mean over that telegraph noise. Short CORPSE, which is as long, reaches 0.98866.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
qubit = pe.systems.gate((Z / 2, "eta"), {"x": X / 2, "y": Y / 2})

model = m = pyo.ConcreteModel()
m.bath = pe.Ensemble(eta=pe.Telegraph(amplitude=0.125, correlation_time=15))
m.gate = pe.Stage(
    qubit, m.bath, duration=7 * np.pi / 3, amplitude=1, control=pe.Steps(80), initial=qubit.identity
)
m.fidelity = pyo.Objective(expr=m.gate.terminal(qubit.fidelity(X)), sense=pyo.maximize)
