"""Sizes that a residue of rounding, a zero, a constant or an old Param must not set."""

import math

import pyomo.environ as pyo
import pytest
from problems import INTEGRATOR, effort, inversion, regulator, solve

import pyomo_ensemble as pe

RESIDUE = 0.1 + 0.2 - 0.3
GRAMIAN = (1 - math.exp(-2)) / 2  # of x' = u - x over 1: reaching x takes x² / GRAMIAN of ∫ u²


def leaky(drift=0.0, start=0.0, **stage):
    """Beside a second state of ordinary size, whose own optimum costs 1/2."""
    m = pyo.ConcreteModel()
    system = pe.System(("x", "y"), ("u", "v"), lambda t, x, u, s: {"x": u.u - x.x + drift, "y": u.v})
    m.run = pe.Stage(system, duration=1, initial={"x": start, "y": 1}, **stage)
    m.x = pyo.Expression(expr=m.run.terminal(lambda x, s: x.x))
    m.rest = pyo.Expression(
        expr=m.run.integral(lambda t, x, u, s: u.v**2) + m.run.terminal(lambda x, s: x.y**2)
    )
    return m


@pytest.mark.parametrize(
    "model",
    [{"drift": RESIDUE}, {"drift": 1e-9}, {"start": math.sin(math.pi)}, {"drift": RESIDUE, "amplitude": 50}],
)
@pytest.mark.parametrize("goal", ["near", "at least", "far"])
def test_a_residue_of_rounding_sets_no_scale(model, goal):
    m = leaky(**model)
    costs = {
        "near": ((m.x - 1) ** 2, 1 / (1 + GRAMIAN)),
        "at least": (0, 1 / GRAMIAN),
        "far": (-m.x, -GRAMIAN / 4),
    }
    m.cost = pyo.Objective(expr=costs[goal][0] + effort(m.run) + m.rest)
    if goal == "at least":
        m.reach = pyo.Constraint(expr=m.x >= 1)
    solution = solve(m)
    assert solution.check.passed and solution.check.objective == pytest.approx(0.5 + costs[goal][1], rel=1e-5)


def test_tiny_units_are_not_taken_for_a_residue():
    m = leaky(start=1e-15)
    m.cost = pyo.Objective(expr=1e30 * (m.x**2 + effort(m.run)) + m.rest)
    solution = solve(m)
    assert "larger scales" not in str(solution.history)
    assert solution.check.objective == pytest.approx(0.5 + math.exp(-2) / (1 + GRAMIAN), rel=1e-5)


def test_a_limit_that_is_a_residue_means_zero():
    m = regulator()
    m.floor = m.run.path(lambda t, x, u, s: x.x - 0.75 >= math.sin(math.pi))
    assert solve(m).check.objective == pytest.approx(0.75**2 + 0.25**2, rel=1e-5)


@pytest.mark.parametrize("reference", [lambda t: 10 + t, lambda t: 3, lambda t: 0])
def test_an_objective_of_exactly_zero_passes_at_once(reference):
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=2, initial={"x": 0})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: (u.u - reference(t)) ** 2))
    solution = solve(m)
    assert solution.check.passed and abs(solution.objective) < 1e-12 and len(solution.history) <= 3


@pytest.mark.parametrize("wide", [False, True])
def test_a_constant_in_the_objective_changes_nothing(wide):
    qualities = []
    for constant in (0, 1e7):
        m = inversion(pe.Uniform(-2, 2) if wide else None, duration=6, control=pe.Steps(100 if wide else 8))
        m.cost.expr = m.cost.expr + constant
        qualities.append(solve(m).check.objective - constant)
    assert qualities[1] == pytest.approx(qualities[0], abs=1e-3)


def test_a_constant_within_a_rule_changes_nothing():
    m = regulator()
    m.cost.expr = m.run.terminal(lambda x, s: 1e12 + (x.x - 0.5) ** 2)
    assert solve(m).simulate()["x"] == pytest.approx(0.5, abs=1e-4)


def test_a_start_on_a_bound_that_is_a_residue_is_within_it():
    solution = solve(regulator(initial={"x": 0}, bounds={"x": (math.cos(math.pi / 2), None)}))
    assert solution.check.passed and solution.check.objective == pytest.approx(0, abs=1e-7)


def test_a_second_solve_after_a_change_comes_as_near_as_a_fresh_one():
    m = pyo.ConcreteModel()
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 1})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: m.weight * u.u**2 + x.x**2))
    assert solve(m).check.objective == pytest.approx(math.tanh(1), rel=1e-5)
    m.weight = 1e-5
    assert solve(m).check.objective == pytest.approx(1e-5**0.5, rel=1e-3)


def test_scales_follow_a_param():
    m = pyo.ConcreteModel()
    m.start = pyo.Param(initialize=1, mutable=True)
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": m.start})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x**2) + effort(m.run))
    for start in (1, 1e-9, 1e9, 1):
        m.start = start
        solution = solve(m)
        assert solution.check.passed and solution.check.objective == pytest.approx(start**2 / 2, rel=1e-5)
        assert pyo.value(m.run.x["x", 0]) == pytest.approx(start)


def test_a_control_is_not_sized_by_the_states_that_it_has_driven():
    """Along a finely divided rod, each pass of the trial would make it a hundred times larger."""
    cells = 60

    def rates(t, x, u, s):
        flows = [u.u, *(3 * cells * (x.T[n] - x.T[n + 1]) for n in range(cells - 1)), 0.0]
        return {"T": [cells * (flows[n] - flows[n + 1]) for n in range(cells)]}

    m = pyo.ConcreteModel()
    m.run = pe.Stage(pe.System({"T": cells}, "u", rates), duration=1, initial={"T": 0}, control=pe.Steps(1))
    assert abs(pyo.value(m.run.coefficient["u", 0])) < 1e3
