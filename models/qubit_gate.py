"""A Hadamard gate that tolerates a detuning of ±0.2 and a drive error of ±5 %.

The drive starts and ends at zero, and the global phase does not count.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
qubit = pe.systems.gate((Z / 2, "detuning"), {"I": (X / 2, "gain"), "Q": (Y / 2, "gain")})

model = m = pyo.ConcreteModel()
m.qubits = pe.Ensemble(detuning=pe.Uniform(-0.2, 0.2), gain=pe.Uniform(0.95, 1.05))
m.drive = pe.Stage(qubit, m.qubits, duration=12, amplitude=1, zero_ends=True, initial=qubit.identity)
m.fidelity = pyo.Objective(expr=m.drive.terminal(qubit.fidelity((X + Z) / np.sqrt(2))), sense=pyo.maximize)
