"""Algebraic variables and vectors."""

import independent
import numpy as np
import pyomo.environ as pyo
import pytest
from problems import effort, solve
from scipy.linalg import expm
from scipy.special import lambertw

import pyomo_ensemble as pe


def diode():
    """A capacitor that leaks through a diode, whose current z solves z exp(z) = k x."""
    system = pe.System(
        ["x"],
        ["u"],
        lambda t, x, u, s: {"x": u.u - x.z},
        algebraic=["z"],
        equations=lambda t, x, u, s: [x.z * pyo.exp(x.z) == s.k * x.x],
    )
    m = pyo.ConcreteModel()
    m.parts = pe.Ensemble(k=pe.Uniform(0.8, 1.2))
    m.run = pe.Stage(system, m.parts, duration=2, initial={"x": 0.1}, bounds={"u": (0, 2), "z": (None, 0.55)})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: (x.z - 0.6) ** 2) + 0.01 * effort(m.run))
    return m


@pytest.mark.parametrize(
    "solver, options",
    [
        ("ensemble", {}),
        ("ipopt", {"engine_first": False, "tolerance": 1e-3}),
        ("pounce", {"tolerance": 1e-3}),
    ],
)
def test_each_member_has_its_own_under_every_solver(solver, options):
    m = diode()
    solution = pe.load(solve(m, solver, **options).save("diode.json"))
    nodes, weights = independent.gauss(0.8, 1.2, 8)
    k = np.append(nodes, 1.2)

    def rates(t, y, u):
        z = lambertw(k * y[:-1]).real
        return [*(u[0] - z), weights @ (z[:-1] - 0.6) ** 2 + 0.01 * u[0] ** 2]

    times, path = independent.integrate(rates, solution.waveform, [*0.1 + 0 * k, 0])
    currents = lambertw(1.2 * path[:, -2]).real
    assert solution.check.passed and solution.check.objective == pytest.approx(path[-1, -1], rel=1e-5)
    assert currents.max() == pytest.approx(0.55, rel=1e-3)
    assert solution.simulate(times, k=1.2)["z"] == pytest.approx(currents, abs=1e-7)
    assert m.run.state_at(2, k=1.2)["z"] == pytest.approx(currents[-1], abs=1e-3)


def test_coupled_equations_that_read_the_control():
    def equations(t, x, u, s):
        return [x.p + x.q == u.u, x.p**3 + x.p - x.q == x.x]

    system = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": x.q}, ["p", "q"], equations)
    m = pyo.ConcreteModel()
    m.run = pe.Stage(system, duration=1, initial={"x": 0}, final={"x": 1})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.q**2))
    solution = solve(m)
    found = solution.simulate(0.5)
    assert solution.check.passed and solution.objective == pytest.approx(1, abs=1e-5)
    assert [found["q"], found["p"] ** 3 + found["p"]] == pytest.approx([1, 1.5], abs=1e-3)


@pytest.mark.parametrize(
    "equations, message",
    [
        (lambda t, x, u, s: [x.x == u.u], "do not determine z.*index"),
        (lambda t, x, u, s: [x.z <= 1], "one equality for each"),
        (lambda t, x, u, s: [x.z**2 == -1 - x.x], "no solution.*for z"),
    ],
)
def test_equations_that_do_not_determine_them(equations, message):
    system = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": x.z}, ["z"], equations)
    m = pyo.ConcreteModel()
    with pytest.raises(pe.ModelError, match=message):
        m.run = pe.Stage(system, duration=1, initial={"x": 0})


def test_vectors_solve_a_regulator():
    drift = np.array([[0, 1, 0], [0, 0, 1], [-1, -2, -1.0]])

    def rates(t, x, u, s):
        return {
            "c": [
                sum(a * x.c[j] for j, a in enumerate(row)) + (u.f[i] if i < 2 else 0)
                for i, row in enumerate(drift)
            ]
        }

    m = pyo.ConcreteModel()
    system = pe.System({"c": 3}, {"f": 2}, rates)
    m.run = pe.Stage(system, duration=2, initial={"c": [1, 0, -1]}, bounds={"f": (-9, 9)})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: sum(v**2 for v in (*x.c, *u.f))))
    flow = expm(2 * np.block([[drift, -np.diag([1, 1, 0])], [-np.eye(3), -drift.T]]))
    riccati = -np.linalg.solve(flow[3:, 3:], flow[3:, :3])
    start = np.array([1, 0, -1])
    solution = solve(m)
    assert solution.check.passed and solution.objective == pytest.approx(start @ riccati @ start, rel=1e-4)
    assert solution.simulate(0)["c"] == pytest.approx(start)
