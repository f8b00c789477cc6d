"""Receding-horizon control of a mass on a spring of uncertain stiffness, towards x = 1.

Run it with `python`. Each solve starts from the last one's control, on the same grid and compiled code.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

spring = pe.System(("x", "v"), ("force",), lambda t, x, u, s: {"x": x.v, "v": u.force - s.k * x.x})

model = m = pyo.ConcreteModel()
m.now = pyo.Param(["x", "v"], initialize=0.0, mutable=True)
m.springs = pe.Ensemble(k=pe.Uniform(0.8, 1.2))
m.ahead = pe.Stage(spring, m.springs, duration=3, initial=dict(m.now.items()), bounds={"force": (-2, 2)})
m.cost = pyo.Objective(
    expr=m.ahead.integral(lambda t, x, u, s: (x.x - 1) ** 2 + 0.1 * x.v**2 + 0.01 * u.force**2)
)

if __name__ == "__main__":
    for step in range(1, 21):
        plan = pe.solve(m, options={"quiet": True})
        m.now.store_values(
            {name: float(value) for name, value in plan.simulate(0.2, k=1.15).items()}
        )  # the plant
        print(f"t = {0.2 * step:.1f}: x = {m.now['x'].value:.4f}, check passed: {plan.check.passed}")
