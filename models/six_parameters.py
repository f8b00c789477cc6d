"""Inversion with six uncertain parameters, on a sparse grid.

The offset drifts, the two RF channels have their own gains and cross-talk, and the spins dephase.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def bloch(t, x, u, s):
    omega, about_y, about_x = s.omega + s.drift * t, s.gain_u * u.u, s.gain_v * u.v + s.leak * u.u
    return {
        "Mx": about_y * x.Mz - omega * x.My - s.rate * x.Mx,
        "My": omega * x.Mx - about_x * x.Mz - s.rate * x.My,
        "Mz": about_x * x.My - about_y * x.Mx,
    }


spin = pe.System(states=("Mx", "My", "Mz"), controls=("u", "v"), dynamics=bloch)

model = m = pyo.ConcreteModel()
m.spins = pe.Ensemble(
    omega=pe.Uniform(-0.5, 0.5),
    drift=pe.Uniform(-0.03, 0.03),
    gain_u=pe.Uniform(0.92, 1.08),
    gain_v=pe.Uniform(0.92, 1.08),
    leak=pe.Normal(0, 0.02),
    rate=pe.Uniform(0, 0.01),
)
m.pulse = pe.Stage(spin, m.spins, duration=5, amplitude=2, initial={"Mx": 0, "My": 0, "Mz": 1})
m.final_z = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.Mz))
