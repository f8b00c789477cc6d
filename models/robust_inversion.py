"""A robust π pulse: invert every spin with an offset within ±1 and an RF error within ±10 %.

The amplitude is at most 2, and energy has a small price.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def bloch(t, x, u, s):
    return {
        "Mx": -s.omega * x.My + s.eps * u.u * x.Mz,
        "My": s.omega * x.Mx - s.eps * u.v * x.Mz,
        "Mz": s.eps * (u.v * x.My - u.u * x.Mx),
    }


spin = pe.System(states=("Mx", "My", "Mz"), controls=("u", "v"), dynamics=bloch)

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1), eps=pe.Uniform(0.9, 1.1))
m.pulse = pe.Stage(spin, m.spins, duration=7.5398, amplitude=2, initial={"Mx": 0, "My": 0, "Mz": 1})
m.final_z = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mz))
m.energy = pyo.Expression(expr=m.pulse.integral(lambda t, x, u, s: u.u**2 + u.v**2))
m.cost = pyo.Objective(expr=m.final_z + 1e-4 * m.energy)
