import independent
import numpy as np
import pyomo.environ as pyo
import pytest
from problems import MASS, effort, inversion, solve

import pyomo_ensemble as pe

PAPER = {"duration": 7.5398, "price": 1e-4}


def true_mean(solution, width):
    omega, eps, weights = independent.box((-width, width), (0.9, 1.1))
    return weights @ independent.magnetisation(solution.waveform, omega, eps)[:, 2]


def test_too_few_members_fail_and_the_parameter_is_named():
    solution = solve(inversion(pe.Uniform(-2, 2, 4), pe.Uniform(0.9, 1.1, 1), **PAPER))
    finding = solution.check["final_z"]
    assert not solution.check.passed and finding.nlp < -0.99 and finding.simulated > -0.9
    assert finding.simulated == pytest.approx(true_mean(solution, 2), abs=1e-6)
    assert (
        "parameter 'omega'" in str(solution)
        and "Time" not in str(solution)
        and "kept as you set it" in str(solution)
    )


def test_the_papers_own_discretisation_fails_and_time_is_named():
    grid = pe.Uniform(-1, 1, 8), pe.Uniform(0.9, 1.1, 2)
    solution = solve(inversion(*grid, control=pe.Lagrange(), segments=1, order=24, **PAPER))
    assert not solution.check.passed and solution.check["final_z"].nlp < -1
    assert solution.check["final_z"].simulated == pytest.approx(true_mean(solution, 1), abs=1e-5)
    assert not solution.check["amplitude"].passed and "Time is too coarse" in str(solution.check)


def test_a_bound_broken_between_nodes_is_found():
    m = pyo.ConcreteModel()
    ends = {"initial": {"x": 0, "v": 1}, "final": {"x": 0, "v": -1}}
    m.run = pe.Stage(MASS, duration=1, bounds={"x": (None, 0.2)}, segments=1, order=5, **ends)
    m.cost = pyo.Objective(expr=effort(m.run))
    solution = solve(m)
    _, path = independent.integrate(lambda t, x, u: [x[1], u[0]], solution.waveform, [0, 1], 200)
    assert not solution.check.passed and solution.check["bounds on x"].time == pytest.approx(0.5)
    assert solution.check["bounds on x"].error == pytest.approx(path[:, 0].max() - 0.2, abs=1e-8)


def test_the_worst_member_is_the_continuums():
    solution = solve(inversion(pe.Uniform(-2, 2, 4), pe.Uniform(0.9, 1.1, 1), **PAPER))
    omega, eps = (axis.ravel() for axis in np.meshgrid(np.linspace(-2, 2, 401), np.linspace(0.9, 1.1, 5)))
    finding = solution.check["final_z"]
    final_z = independent.magnetisation(solution.waveform, omega, eps)[:, 2]
    assert finding.worst == pytest.approx(final_z.max(), abs=5e-4)
    assert independent.magnetisation(solution.waveform, **finding.place)[0, 2] == pytest.approx(
        finding.worst, abs=1e-6
    )


def test_a_solver_that_stops_early_fails_the_check():
    check = solve(inversion(), max_iter=1).check
    assert not check.passed and "did not converge" in str(check)


def test_a_guess_that_breaks_a_limit_is_told_to_solve_before_the_grid_is_blamed():
    m = pyo.ConcreteModel()
    tank = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": u.u - x.x})
    m.fill = pe.Stage(tank, duration=2, initial={"x": 0}, guess={"u": 1})
    m.cap = m.fill.path(lambda t, x, u, s: x.x <= 0.5)
    check = pe.check(m).check
    assert check["cap"].margin == pytest.approx(np.exp(-2) - 0.5, abs=1e-5)
    assert "solve the model" in check.causes[0]
