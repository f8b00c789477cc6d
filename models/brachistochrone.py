"""The fastest slide from (0, 10) at rest to (10, 5).

The path is a cycloid, which takes 1.801603122453 s.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe


def slide(t, x, u, s):
    return {"x": x.v * pyo.sin(u.theta), "y": -x.v * pyo.cos(u.theta), "v": 9.80665 * pyo.cos(u.theta)}


bead = pe.System(states=("x", "y", "v"), controls=("theta",), dynamics=slide)

model = m = pyo.ConcreteModel()
m.fall = pe.Stage(
    bead,
    duration=(0.5, 10),
    initial={"x": 0, "y": 10, "v": 0},
    final={"x": 10, "y": 5},
    bounds={"theta": (-1, 3)},  # a heading, which must not wind
)
m.time = pyo.Objective(expr=m.fall.duration)
