"""Every statement gets a finding, by two routes, from the check's own simulation."""

import math
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import INTEGRATOR, effort, solve
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ensemble as pe
from pyomo_ensemble.tracing import walker
from pyomo_ensemble.verdict import audit


def failed(check):
    return [finding.label for finding in check.findings if not finding.passed]


def move(**arguments):
    m = pyo.ConcreteModel()
    m.s = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, final={"x": 1}, **arguments)
    m.cost = pyo.Objective(expr=effort(m.s))
    return m


@pytest.mark.parametrize(
    "judge, named", [("control_findings", "Stage 's': slew"), ("constraint_findings", "cap")]
)
def test_a_statement_that_is_left_without_a_finding_fails_the_check(monkeypatch, judge, named):
    m = move(slew=10)
    m.cap = pyo.Constraint(expr=effort(m.s) <= 2)
    assert solve(m).check.passed
    monkeypatch.setattr(audit, judge, lambda *_: [])
    check = pe.check(m).check
    assert not check.passed and named in failed(check)
    assert any(f"no way to judge {named}" in cause for cause in check.causes)


def test_a_fault_in_tracing_is_seen_by_the_second_route(monkeypatch):
    traced = walker.Walker._combined

    def with_a_wrong_sine(self, node, values):
        value = traced(self, node, values)
        return 1.01 * value if node.getname() == "sin" else value

    monkeypatch.setattr(walker.Walker, "_combined", with_a_wrong_sine)
    m = pyo.ConcreteModel()
    plant = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u + pyo.sin(x.x)})
    m.s = pe.Stage(plant, duration=1, initial={"x": 0}, final={"x": 1})
    m.cost = pyo.Objective(expr=effort(m.s))
    check = solve(m).check
    assert not check.passed
    assert [label for label in failed(check) if "as Pyomo evaluates it" in label]


def test_an_edit_of_one_entry_leaves_the_bound_checked_between_the_members():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1, order=2))
    plant = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u * (1 + pyo.sin(2 * math.pi * s.k))})
    m.s = pe.Stage(plant, m.e, duration=1, initial={"x": 0}, bounds={"x": (None, 1), "u": (0, 5)})
    m.s.x["x", 3, 0].setlb(-1)
    m.gain = pyo.Objective(expr=m.s.integral(lambda t, x, u, s: u.u), sense=pyo.maximize)
    solution = solve(m)
    assert solution.check.passed == (solution.simulate(k=0.25)["x"] < 1.001)


@pytest.mark.parametrize("name, value", [("slew", 1), ("zero_ends", True), ("periodic", True)])
def test_a_played_control_is_held_to_its_stages_arguments(name, value):
    m = pyo.ConcreteModel()
    steps = pe.Waveform.from_steps([1, 5, -5, 5], 1, names=("u",))
    m.s = pe.Stage(INTEGRATOR, control=steps, initial={"x": 0}, **{name: value})
    m.end = pyo.Expression(expr=m.s.terminal(lambda x, s: x.x))
    (label,) = failed(solve(m).check)
    assert name in label


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_slew_of_a_lagrange_control_holds_between_its_nodes(order):
    m = pyo.ConcreteModel()
    m.s = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, control=pe.Lagrange(), order=order, slew=3)
    m.cost = pyo.Objective(expr=m.s.integral(lambda t, x, u, s: (u.u - pyo.sin(9 * t)) ** 2))
    solution = solve(m, tolerance=1e-3)
    times = np.linspace(0, 1, 5001)
    slopes = np.diff(solution.waveform(times)[:, 0]) / np.diff(times)
    assert solution.check.passed and np.abs(slopes).max() == pytest.approx(3, rel=1e-3)


def test_a_fractional_value_of_a_binary_control_fails():
    m = move(control=pe.Steps(4), bounds={"u": (0, 2)})
    m.s.final.deactivate()
    m.reach = m.s.endpoint(lambda x0, xT, s: xT.x >= 0.5)
    assert solve(m).check.passed
    m.s.coefficient["u", 1].domain = pyo.Binary
    assert failed(pe.check(m).check) == ["domain of s.coefficient[u,1]"]


@pytest.mark.skipif(not shutil.which("bonmin"), reason="needs Bonmin")
def test_a_binary_control_stays_binary_through_refinement():
    m = pyo.ConcreteModel()
    plant = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u - 3 * x.x})
    m.s = pe.Stage(plant, duration=2, initial={"x": 0}, bounds={"u": (0, 1)}, control=pe.Steps(6))
    m.cost = pyo.Objective(expr=m.s.integral(lambda t, x, u, s: (x.x - 0.15) ** 2))
    for step in m.s.coefficient.values():
        step.domain = pyo.Binary
    solution = solve(m, "bonmin")
    steps = solution.waveform(np.linspace(0.01, 1.99, 60))
    assert solution.check.passed and steps == pytest.approx(steps.round(), abs=1e-6)


@pytest.mark.parametrize("built_with", [1.0, 1e7])
def test_the_verdict_does_not_depend_on_an_earlier_value_of_a_param(built_with):
    m = pyo.ConcreteModel()
    m.start = pyo.Param(initialize=built_with, mutable=True)
    swing = pe.System(("x", "v"), ("u",), lambda t, x, u, s: {"x": x.v, "v": -(1 + u.u) * x.x})
    coarse = {"segments": 10, "order": 2, "control": pe.Steps()}
    m.s = pe.Stage(swing, duration=10, initial={"x": m.start, "v": 0}, bounds={"u": (0, 1)}, **coarse)
    m.end = pyo.Expression(expr=m.s.terminal(lambda x, s: x.x))
    m.cost = pyo.Objective(expr=m.end)
    m.start = 1.0
    assert "end" in failed(solve(m).check)


def test_a_state_that_has_decayed_by_e_to_the_30_is_resolved():
    m = pyo.ConcreteModel()
    oven = pe.System(("germs",), ("u",), lambda t, x, u, s: {"germs": -(30 + u.u) * x.germs})
    m.s = pe.Stage(oven, duration=1, initial={"germs": 1e12}, control=None)
    m.left = pyo.Expression(expr=m.s.terminal(lambda x, s: x.germs))
    solution = solve(m)
    left = 1e12 * math.exp(-30)
    assert solution.check.passed
    assert solution.check["left"].simulated == pytest.approx(left, rel=1e-4)
    assert solution.simulate()["germs"] == pytest.approx(left, rel=1e-5)


def test_a_zero_that_is_met_to_rounding_passes():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t)
    m.rate = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.u[t])
    m.x[0].fix(0)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.u[1].fix(0)
    m.cost = pyo.Objective(expr=m.effort + m.x[1])
    check = solve(pe.from_dae(m, ["u"], slew=1)).check
    # The control is -1/2, and then rises to 0 at the slew limit; the ramp adds 1/24.
    assert check.passed and check.objective == pytest.approx(-1 / 4 + 1 / 24, abs=2e-4)


def test_windows_do_not_hide_members_that_drift_apart():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(-1e-7, 1e-7))
    plant = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": x.x + u.u})
    m.s = pe.Stage(plant, m.e, duration=20, initial=lambda s: {"x": 1 + s.k})
    m.cost = pyo.Objective(expr=m.s.integral(lambda t, x, u, s: x.x**2 + u.u**2))
    solution = solve(m)
    assert not solution.check.passed and solution.solver.ending is pe.Ending.CONVERGED
    assert solution.check.objective == pytest.approx(1 + math.sqrt(2) + 1e-14 / 6 * math.exp(40), rel=1e-3)
    assert any("drift apart" in cause for cause in solution.check.causes)


@pytest.mark.parametrize("most, holds", [(0.09, False), (0.1, True), (1e-6, False)])
@pytest.mark.parametrize("place", ["endpoint", "constraint", "next stage"])
def test_a_limit_on_a_decayed_state_is_judged_at_its_own_size(place, most, holds):
    m = pyo.ConcreteModel()
    oven = pe.System(("germs",), ("u",), lambda t, x, u, s: {"germs": -(30 + u.u) * x.germs})
    m.s = pe.Stage(oven, duration=1, initial={"germs": 1e12}, control=None, segments=60)  # 0.0936 are left
    if place == "endpoint":
        m.safe = m.s.endpoint(lambda x0, xT, s: xT.germs <= most)
    elif place == "constraint":
        m.safe = pyo.Constraint(expr=m.s.terminal(lambda x, s: x.germs) <= most)
    else:
        m.shelf = pe.Stage(oven, duration=0.01, initial=m.s, control=None)
        m.safe = m.shelf.path(lambda t, x, u, s: x.germs <= most)
    assert ("safe" in failed(pe.check(m).check)) != holds


@pytest.mark.parametrize("share, holds", [(0.9, False), (1.1, True)])
def test_a_limit_counts_however_far_its_state_has_decayed(share, holds):
    m = pyo.ConcreteModel()
    oven = pe.System(("germs",), ("u",), lambda t, x, u, s: {"germs": -(50 + u.u) * x.germs})
    m.s = pe.Stage(oven, duration=1, initial={"germs": 1}, control=None)
    m.safe = m.s.endpoint(lambda x0, xT, s: xT.germs <= share * math.exp(-50))
    assert ("safe" in failed(pe.check(m).check)) != holds
