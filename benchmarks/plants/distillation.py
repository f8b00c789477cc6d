"""The column with nothing uncertain, as a Pyomo.DAE script of the size and form of Pyomo's own example.

It has 50 backward differences, algebraic vapour fractions and flows, and a cost summed over the times.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from benchmarks.plants.problems.column import DISTILLATE, FEED, FEED_STAGE, STAGES, steady_start


def discretised() -> pyo.ConcreteModel:
    start = steady_start()
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(51))
    m.stages = pyo.RangeSet(0, STAGES - 1)
    m.x = pyo.Var(m.stages, m.t, initialize=lambda m, k, t: start[k])
    m.dx = DerivativeVar(m.x)
    m.y = pyo.Var(m.stages, m.t)
    m.reflux = pyo.Var(m.t, bounds=(1, 5), initialize=3)
    m.liquid = pyo.Var(m.t, initialize=0.6)
    m.vapour = pyo.Var(m.t, initialize=0.8)
    m.returned = pyo.Constraint(m.t, rule=lambda m, t: m.liquid[t] == m.reflux[t] * DISTILLATE)
    m.boiled = pyo.Constraint(m.t, rule=lambda m, t: m.vapour[t] == m.liquid[t] + DISTILLATE)
    m.begins = pyo.Constraint(m.stages, rule=lambda m, k: m.x[k, 0] == start[k])

    @m.Constraint(m.stages, m.t)
    def equilibrium(m, k, t):
        return m.y[k, t] == 1.6 * m.x[k, t] / (1 + 0.6 * m.x[k, t])

    def falling(k, t):
        return (m.liquid[t] + FEED * (k >= FEED_STAGE)) * m.x[k, t]

    @m.Constraint(m.stages, m.t)
    def balance(m, k, t):
        if t == 0:
            return pyo.Constraint.Skip
        if k == 0:
            return m.dx[k, t] == m.vapour[t] * (m.y[1, t] - m.x[0, t]) / 0.5
        if k == STAGES - 1:
            return m.dx[k, t] == falling(k - 1, t) - m.vapour[t] * m.y[k, t] - (FEED - DISTILLATE) * m.x[k, t]
        net = falling(k - 1, t) - falling(k, t) + m.vapour[t] * (m.y[k + 1, t] - m.y[k, t])
        return m.dx[k, t] == (net + 0.5 * FEED * (k == FEED_STAGE)) / 0.25

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=50, scheme="BACKWARD")
    misses = (1000 * (m.y[0, t] - 0.895814) ** 2 + (m.reflux[t] - 2) ** 2 for t in m.t if t > 0)
    m.cost = pyo.Objective(expr=sum(misses))
    return m
