import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from problems import solve
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ensemble as pe

MEANS = {"a": 1.0, "b": 0.5}
COVARIANCE = np.array([[0.04, -0.012], [-0.012, 0.01]])
PLANT = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": s.a * u.u + s.b})
# The least mean of (a u + b - 2)², from the second moments.
LEAST = 1.5**2 + 0.01 - (-1.5 - 0.012) ** 2 / 1.04


def aiming(*sources, measure=pe.Mean(), **parameters):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(*sources, **parameters)
    m.run = pe.Stage(PLANT, m.e, duration=1, initial={"x": 0}, control=pe.Steps(1))
    m.miss = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.x - 2) ** 2, measure))
    return m


def test_the_moments_and_every_view_of_a_member_are_in_the_parameters_own_values():
    m = aiming(pe.Correlated(MEANS, COVARIANCE))
    solution = pe.load(solve(m).save("s.json"))
    u = solution.waveform(0.5)[0]
    assert solution.check.passed and solution.objective == pytest.approx(LEAST)
    assert solution.simulate(a=1.3, b=0.7)["x"] == pytest.approx(1.3 * u + 0.7)
    assert m.run.state_at(1, a=1.2, b=0.45)["x"] == pytest.approx(1.2 * u + 0.45)
    worst = solution.check["miss"]
    assert (worst.place["a"] * u + worst.place["b"] - 2) ** 2 == pytest.approx(worst.worst)
    members = [[pyo.value(m.e.parameter[name, n]) for n in m.e.members] for name in "ab"]
    weights = [m.e.weight[n] for n in m.e.members]
    assert np.cov(members, aweights=weights, bias=True) == pytest.approx(COVARIANCE)


def test_a_frame_goes_by_its_labels():
    frame = pd.DataFrame(COVARIANCE, index=list("ab"), columns=list("ab")).loc[list("ba"), list("ba")]
    assert solve(aiming(pe.Correlated(pd.Series(MEANS), frame))).objective == pytest.approx(LEAST)


def test_a_singular_covariance():
    """b = 0.5 - (a - 1) / 2, so the spread is 0.2 |u - 1/2|."""
    solution = solve(aiming(pe.Correlated(MEANS, [[0.04, -0.02], [-0.02, 0.01]])))
    assert solution.objective == pytest.approx(0.04 / 1.04, rel=1e-5)
    assert solution.simulate(a=1, b=2)["x"] == pytest.approx(solution.waveform(0.5)[0] + 2, rel=1e-7)


def test_from_dae_takes_it():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.a = pyo.Param(initialize=1.0, mutable=True)
    m.b = pyo.Var(initialize=0.5)
    m.b.fix()
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a * m.u[t] + m.b)
    m.miss = pyo.Objective(expr=(m.x[1] - 2) ** 2)
    solution = solve(pe.from_dae(m, ["u"], pe.Correlated(MEANS, COVARIANCE), quiet=True, control=pe.Steps(1)))
    assert solution.check.passed and solution.objective == pytest.approx(LEAST)
    solution.load_into(m, a=1.2, b=0.6)
    assert m.x[1].value == pytest.approx(1.2 * m.u[1].value + 0.6)


@pytest.mark.parametrize(
    ("covariance", "fault"),
    [
        ([[1, 0.5], [0.4, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([[1e-20, 2e-10], [2e-10, 1]], "not positive semidefinite"),
        ([[-1, 0], [0, 1]], "not positive semidefinite"),
        ([[1, 0, 0]], "shape"),
        ([[1, 0], [0, np.nan]], "NaN"),
        (pd.DataFrame(np.eye(2), list("ac"), list("ac")), "no row and column 'b'"),
    ],
)
def test_a_covariance_that_is_none(covariance, fault):
    with pytest.raises(pe.ModelError, match=f"covariance.*{fault}"):
        pe.Correlated(MEANS, covariance)


A = np.array([[0.9, 1.0], [1.2, np.nan]])
B = np.array([[0.4, 0.5], [0.7, 0.6]])


@pytest.mark.parametrize(
    "table",
    [
        {"a": A, "b": B},
        {"a": np.ma.masked_invalid(A), "b": B.tolist()},
        pd.DataFrame({"site": list("wxyz"), "a": A.ravel(), "b": B.ravel()}),
        pd.DataFrame({"a": A.ravel(), "b": B.ravel(), "weight": 2}).convert_dtypes(),
    ],
)
def test_a_table_from_memory_leaves_out_what_is_masked(table):
    solution = solve(aiming(pe.Table(table)))
    residual = np.linalg.lstsq(A.reshape(-1, 1)[:3], 2 - B.ravel()[:3])[1][0]
    assert solution.objective == pytest.approx(residual / 3) and "1 of 4 rows have a NaN" in str(solution)


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        ({"a": A, "b": [1, 2]}, "one shape"),
        ({"a": [np.nan]}, "every row"),
        ({"a": [1j]}, "complex"),
        ({"a": [1, "?"], "b": [1, 2]}, "not all numbers"),
        (A, "does not name its parameters"),
        ([1, 2], "arrays by name"),
    ],
)
def test_a_table_that_is_none(table, fault):
    with pytest.raises(pe.ModelError, match=fault):
        pe.Table(table)


@pytest.mark.parametrize(
    "uncertain",
    [
        [pe.Correlated({"a": 1, "b": 0.5}, [[0.04, 0.01], [0.01, 0.04]]), {"c": pe.Samples([0.0])}],
        pe.Table({"a": 1 + np.array([1, -1, 1, -1]) * 0.2, "b": 0.5 + np.array([1, -1, 0.25, -0.25]) * 0.08}),
    ],
    ids=["a list", "a table"],
)
def test_from_dae_takes_joint_parameters_alone_or_in_a_list(uncertain):
    """Both give a and b the covariance 0.01, so the mean of a b is 0.51."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name in "abc":
        m.add_component(name, pyo.Param(initialize=0, mutable=True))
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t, bounds=(1, 2))
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a * m.b * m.u[t] + m.c)
    m.cost = pyo.Objective(expr=m.x[1])
    assert solve(pe.from_dae(m, ["u"], uncertain, quiet=True)).objective == pytest.approx(0.51, abs=1e-5)
