"""Small Pyomo.DAE models with closed forms, for the tests of from_dae."""

import pyomo.environ as pyo
from problems import solve
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ensemble as pe

SCHEMES = {
    "backward": ("dae.finite_difference", {}),
    "forward": ("dae.finite_difference", {"scheme": "FORWARD"}),
    "central": ("dae.finite_difference", {"scheme": "CENTRAL"}),
    "radau": ("dae.collocation", {"ncp": 3}),
    "legendre": ("dae.collocation", {"ncp": 2, "scheme": "LAGRANGE-LEGENDRE"}),
}


def tank(rate=lambda m, t: m.u[t], times=(0, 1), start=0, **params):
    """x' = rate, from `start`. Each keyword is a mutable Param."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times)
    for name, value in params.items():
        m.add_component(name, value(m) if callable(value) else pyo.Param(initialize=value, mutable=True))
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    if start is not None:
        m.x[m.t.first()].fix(start)
    return m


def effort(m):
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    return m.effort


def discretise(m, scheme, elements):
    name, keywords = SCHEMES[scheme]
    transformation = pyo.TransformationFactory(name)
    transformation.apply_to(m, nfe=elements, wrt=m.t, **keywords)
    return transformation


def passed(m, *arguments, **keywords):
    solution = solve(pe.from_dae(m, *arguments, quiet=True, **keywords))
    assert solution.check.passed, str(solution)
    return solution


def largest_excess(m, of_the_scheme=False):
    """Over the user's own constraints, or over those that discretising added."""
    rows = m.component_data_objects(pyo.Constraint, active=True)
    own = [row for row in rows if ("_disc_eq" in row.name) == of_the_scheme]
    return max(max(-row.lslack(), -row.uslack()) for row in own)
