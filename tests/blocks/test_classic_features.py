"""Waypoints, jumps, tables, moving bounds, periodic controls, indexed limits and guesses."""

import math

import independent
import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, MASS, effort, regulator, solve
from scipy.interpolate import CubicSpline

import pyomo_ensemble as pe


def passed(m, solver="ensemble", **options):
    solution = solve(m, solver, **options)
    assert solution.check.passed, str(solution)
    return solution


@pytest.mark.parametrize("solver", ["ensemble", "ipopt"])
def test_a_waypoint(solver):
    m = pyo.ConcreteModel()
    m.run = pe.Stage(MASS, duration=1, initial={"x": 0, "v": 0})
    m.through = pyo.Constraint(expr=m.run.at(0.37, lambda x, s: x.x) == 1)
    m.cost = pyo.Objective(expr=effort(m.run))
    assert passed(m, solver, engine_first=False).objective == pytest.approx(3 / 0.37**3, rel=3e-4)


def test_a_waypoint_in_a_stage_of_free_duration():
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=(1.5, 9), initial={"x": 0}, final={"x": 0})
    m.through = pyo.Constraint(expr=m.run.at(1, lambda x, s: x.x) == 2)
    m.cost = pyo.Objective(expr=effort(m.run) + m.run.duration)
    solution = passed(m, tolerance=1e-3)
    assert solution.simulate(1)["x"] == pytest.approx(2, abs=2e-3)
    assert solution.objective == pytest.approx(4 + 4 / 2 + 3, rel=5e-3)


def test_a_waypoint_follows_a_change_in_the_bounds_of_the_duration():
    wave = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": u.u * pyo.cos(5 * t)})
    m = pyo.ConcreteModel()
    m.run = pe.Stage(wave, duration=(6, 9), initial={"x": 0}, control=pe.Steps(1))
    m.through = pyo.Constraint(expr=m.run.at(1, lambda x, s: x.x) == math.sin(5) / 5)  # so u is 1
    m.cost = pyo.Objective(expr=effort(m.run) + 4 / m.run.duration)
    assert passed(m).objective == pytest.approx(6 + 4 / 6, rel=3e-4)
    m.run.duration.setlb(1.5)
    assert passed(m).objective == pytest.approx(2 + 4 / 2, rel=3e-4)


def test_the_worst_member_at_a_time_and_a_time_outside():
    m = pyo.ConcreteModel()
    m.family = pe.Ensemble(k=pe.Uniform(1, 2))
    m.run = pe.Stage(DECAY, m.family, duration=2, initial={"x": 1}, control=None)
    m.most = pyo.Expression(expr=m.run.at(0.7, lambda x, s: x.x, pe.Max()))
    assert pe.check(m).check["most"].simulated == pytest.approx(math.exp(-0.7), rel=1e-6)
    with pytest.raises(pe.ModelError, match="time"):
        m.run.at(2.5, lambda x, s: x.x)


@pytest.mark.parametrize("solver", ["ensemble", "pounce"])
def test_a_jump_to_other_states(solver):
    m = pyo.ConcreteModel()
    m.family = pe.Ensemble(k=pe.Uniform(0.5, 1.5))
    m.push = pe.Stage(MASS, m.family, duration=1, initial={"x": 0, "v": 0})
    m.coast = pe.Stage(
        DECAY, m.family, duration=1, control=None, initial=m.push.then(lambda x, s: {"x": s.k * x.v})
    )
    m.cost = pyo.Objective(expr=m.coast.terminal(lambda x, s: (x.x - 1) ** 2) + 0.1 * effort(m.push))
    k, weights = independent.gauss(0.5, 1.5, 12)
    gain = k * np.exp(-k)
    solution = pe.load(passed(m, solver).save("jump.json"))
    speed = weights @ gain / (weights @ gain**2 + 0.1)
    assert solution.objective == pytest.approx(1 - speed * weights @ gain, rel=1e-5)
    assert solution.simulate(k=1)["x"] == pytest.approx(speed / math.e, rel=1e-4)


def test_bounds_that_vary_in_time():
    m = pyo.ConcreteModel()
    bounds = {"u": (0, lambda t: 1 + pyo.sin(3 * t)), "x": (None, lambda t: 5 + t)}
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, bounds=bounds)
    m.reach = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x), sense=pyo.maximize)
    solution = passed(m)
    times = np.linspace(0, 1, 4001)
    assert solution.objective == pytest.approx(1 + (1 - math.cos(3)) / 3, rel=3e-4)
    assert (solution.waveform(times)[:, 0] <= (1 + np.sin(3 * times)) * (1 + 1e-4)).all()
    for coefficient in m.run.coefficient.values():
        coefficient.value = 1.5
    assert not pe.check(m).check["bounds on u"].passed


def test_a_periodic_control_and_orbit():
    forced = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": u.u - x.x + pyo.sin(t)})
    m = pyo.ConcreteModel()
    m.run = pe.Stage(forced, duration=2 * math.pi, initial={}, periodic=True)
    m.closed = m.run.endpoint(lambda start, end, s: start.x == end.x)
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.x**2 + u.u**2))
    solution = passed(m)
    assert solution.objective == pytest.approx(math.pi / 3, rel=1e-4)
    assert np.ptp(independent.dense(solution.waveform)[[0, -1]]) < 1e-7


def test_indexed_limits():
    m = regulator()
    m.K = pyo.Set(initialize=["loose", "tight", "skipped"])
    least = {"loose": 0.2, "tight": 0.8}
    m.floor = m.run.path(m.K, lambda t, x, u, s, k: x.x >= least[k] if k in least else pyo.Constraint.Skip)
    m.ends = m.run.endpoint([1, 2], lambda start, end, s, k: end.x <= k * start.x)
    assert passed(m).objective == pytest.approx(0.8**2 + 0.2**2, rel=1e-5)


def test_lookups_are_cubic_splines():
    x = np.linspace(0, 3, 7)
    y = np.array([0, 0.5, 2, 2.5, 4])
    at = np.linspace(0, 3, 50)
    assert pe.Lookup(x, np.sin(x))(at) == pytest.approx(CubicSpline(x, np.sin(x))(at))
    assert pe.Lookup((x, y), np.outer(x**3, 1 + y**2))(at, 1.2) == pytest.approx(at**3 * 2.44)


@pytest.mark.parametrize("solver", ["ensemble", "ipopt", "pounce"])
def test_a_lookup_gives_what_its_formula_gives(solver):
    def cost(drag):
        m = pyo.ConcreteModel()
        system = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": u.u - drag(x.x, t)})
        m.run = pe.Stage(system, duration=1, initial={"x": 0.1}, final={"x": 1})
        m.cost = pyo.Objective(expr=effort(m.run))
        return pe.load(passed(m, solver).save("table.json")).objective

    x = np.linspace(-1, 2, 6)
    t = np.linspace(0, 1, 4)
    assert cost(pe.Lookup((x, t), np.outer(x**3, 1 + t))) == pytest.approx(
        cost(lambda x, t: x**3 * (1 + t)), rel=1e-4
    )


def test_leaving_a_table_is_reported():
    gain = pe.Lookup([0, 0.5, 1], [1, 1.2, 1.3], name="gain")
    m = pyo.ConcreteModel()
    system = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": gain(x.x) * u.u})
    m.run = pe.Stage(system, duration=1, initial={"x": 0}, final={"x": 1.5})
    m.cost = pyo.Objective(expr=effort(m.run))
    check = solve(m).check
    assert not check.passed and "leaves a table (gain" in check.causes[-1]


def around_a_disc(side):
    m = pyo.ConcreteModel()
    plane = pe.System(["x", "y"], ["p", "q"], lambda t, x, u, s: {"x": u.p, "y": u.q})
    guess = {"x": lambda t: t - 1, "y": side}
    m.go = pe.Stage(plane, duration=2, initial={"x": -1, "y": 0}, final={"x": 1, "y": 0}, guess=guess)
    m.disc = m.go.path(lambda t, x, u, s: x.x**2 + (x.y - 0.2) ** 2 >= 0.25)
    m.cost = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: u.p**2 + u.q**2))
    return m


@pytest.mark.parametrize("side, height", [(1, 0.7), (-1, -0.3)])
def test_a_guess_of_the_states_picks_the_side(side, height):
    solution = passed(around_a_disc(lambda t: side * math.sin(math.pi * t / 2)))
    assert solution.simulate(1)["y"] == pytest.approx(height, abs=1e-3)


@pytest.mark.parametrize("guess", ["junk", math.nan, lambda t: None])
def test_a_guess_that_makes_no_sense(guess):
    with pytest.raises(pe.ModelError, match="guess"):
        around_a_disc(guess)


def test_a_path_equality_on_the_control():
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0})
    m.rule = m.run.path(lambda t, x, u, s: u.u == pyo.exp(t))
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x))
    assert passed(m).objective == pytest.approx(math.e - 1, rel=1e-5)


def test_an_unstable_plant_is_checked_in_windows():
    m = pyo.ConcreteModel()
    plant = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": 2 * x.x + u.u})
    m.run = pe.Stage(plant, duration=20, initial={"x": 1})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.x**2 + u.u**2))
    solution = passed(m)
    assert solution.check.objective == pytest.approx(2 + 5**0.5, rel=1e-4) and "needs feedback" in str(
        solution
    )
