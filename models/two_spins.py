"""Transfer Iz to 2 Iz Sz between two spins, whose coupling and dephasing rate are uncertain.

The coupling is 2 J Iz Sz, and the RF acts on the first spin.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe

half_paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
Ix, Iy, Iz = (np.kron(operator, np.eye(2)) for operator in half_paulis)
Sz = np.kron(np.eye(2), half_paulis[2])
pair = pe.systems.lindblad((2 * Iz @ Sz, "J"), {"u": Iy, "v": Ix}, collapse=[(Iz, "rate")])

model = m = pyo.ConcreteModel()
m.molecules = pe.Ensemble(J=pe.Uniform(0.8, 1.2), rate=pe.Uniform(0.2, 0.6))
m.pulse = pe.Stage(pair, m.molecules, duration=3, amplitude=5, initial=pair.state(Iz))
m.transfer = pyo.Expression(expr=m.pulse.terminal(pair.expectation(2 * Iz @ Sz)))
m.energy = pyo.Expression(expr=m.pulse.integral(lambda t, x, u, s: u.u**2 + u.v**2))
m.quality = pyo.Objective(expr=m.transfer - 1e-4 * m.energy, sense=pyo.maximize)
