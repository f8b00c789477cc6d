"""A fitted plant that must reach its target with a probability of 95 %, at the least effort.

The fit gave a decay rate a and a gain b, whose errors go together: a plant that loses more also gains more.
With `parmest`, pass its estimate and its `cov_est()` as they are. Ignoring the correlation costs a third
more.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

estimate = {"a": 1.0, "b": 1.0}
covariance = [[0.04, 0.024], [0.024, 0.0225]]
plant = pe.System(states=("x",), controls=("u",), dynamics=lambda t, x, u, s: {"x": s.b * u.u - s.a * x.x})

model = m = pyo.ConcreteModel()
m.plants = pe.Ensemble(pe.Correlated(estimate, covariance))
m.run = pe.Stage(plant, m.plants, duration=2, initial={"x": 0})
m.reaches = m.run.endpoint(lambda x0, xT, s: xT.x >= 1, probability=0.95)
m.effort = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: u.u**2))
