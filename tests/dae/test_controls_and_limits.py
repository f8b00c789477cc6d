"""Bounds, pins, holds and loops: nothing that a model says of a control or a limit is dropped."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dae_models import SCHEMES, discretise, effort, largest_excess, passed, tank
from problems import solve
from pyomo.dae import DerivativeVar, Integral

import pyomo_ensemble as pe
from pyomo_ensemble.dae import sorting
from pyomo_ensemble.dae.reading import Slot


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("how", ["list", "bounds", "components"])
def test_a_limit_in_a_loop_holds_between_the_times(scheme, how):
    m = tank(times=(0, 2))
    m.u.setub(2)
    m.area = Integral(m.t, rule=lambda m, t: m.x[t])
    m.most = pyo.Objective(expr=m.area, sense=pyo.maximize)
    discretise(m, scheme, 4)
    m.u.setub(2)
    m.ceiling = pyo.ConstraintList()
    for number, t in enumerate(m.t):
        if how == "components":
            m.add_component(f"ceiling_{number}", pyo.Constraint(expr=m.x[t] <= 1))
        else:
            m.ceiling.add(m.x[t] <= 1) if how == "list" else m.x[t].setub(1)
    assert passed(m, ["u"], control=pe.Steps(4)).objective == pytest.approx(1.75, rel=1e-4)


def test_a_loop_before_discretising_is_mentioned():
    m = tank()
    m.ceiling = pyo.ConstraintList()
    for t in m.t:
        m.ceiling.add(m.x[t] <= 0.25)
    m.cost = pyo.Objective(expr=effort(m) - m.x[1])
    solution = passed(m, ["u"])
    assert solution.objective == pytest.approx(1 / 16 - 1 / 4, rel=1e-4)
    assert "ceiling holds only at the model's 2 times" in solution.notes[0]


def test_the_bounds_keyword_adds_to_the_models():
    m = tank()
    m.u.setlb(-0.1)
    m.cost = pyo.Objective(expr=effort(m) + m.x[1])
    for bounds, control in [
        ((None, 3), -0.1),
        ((-5, 3), -0.1),
        ((lambda t: t - 9, None), -0.1),
        ((0.2, 1), 0.2),
    ]:
        assert passed(m, ["u"], bounds={"u": bounds}).waveform(0.5) == pytest.approx(control, abs=1e-4)


def test_a_bound_on_a_derivative_that_nothing_reads():
    m = tank(times=(0, 2))
    m.opening = DerivativeVar(m.u, bounds=(-1, 1))
    m.u[0].fix(0)
    m.most = pyo.Objective(expr=m.x[2], sense=pyo.maximize)
    assert passed(m, ["u"]).objective == pytest.approx(2, rel=1e-4)
    m.u[2].fix(0)
    assert passed(m, ["u"]).objective == pytest.approx(1, rel=1e-3)


def test_the_head_of_a_chain_of_derivatives():
    m = tank()
    m.law.deactivate()
    m.push = DerivativeVar(m.dx, wrt=m.t)
    m.newton = pyo.Constraint(m.t, rule=lambda m, t: m.push[t] == m.u[t])
    m.x[1].fix(1)
    m.dx[0].fix(0)
    m.dx[1].fix(0)
    m.cost = pyo.Objective(expr=effort(m))
    assert passed(m, ["u"]).objective == pytest.approx(12, rel=1e-4)


@pytest.mark.parametrize(
    "pin", [lambda m: m.u[0].fix(2), lambda m: setattr(m, "pin", pyo.Constraint(expr=m.u[0] == 2))]
)
def test_a_first_pin_holds_only_where_the_rate_is_limited(pin):
    m = tank()
    pin(m)
    m.cost = pyo.Objective(expr=effort(m) + m.x[1])
    assert passed(m, ["u"], slew=1).waveform([0, 1])[:, 0] == pytest.approx([2, 1], abs=1e-3)
    free = passed(m, ["u"])
    assert free.objective == pytest.approx(-0.25, rel=1e-4) and "before the start" in free.notes[0]
    free.load_into(m)
    assert m.u[0].value == 2 and largest_excess(m) < 1e-9


def test_a_value_before_the_start_sets_a_steady_state():
    m = tank(lambda m, t: m.u[t] - m.x[t], start=None)
    m.before = pyo.Constraint(expr=m.u[0] == 2)
    m.dx[0].fix(0)
    m.cost = pyo.Objective(expr=effort(m))
    assert passed(m, ["u"]).simulate([0, 1])["x"] == pytest.approx([2, 2 / math.e], rel=1e-4)


@pytest.mark.parametrize("times", [range(1, 5), range(4)])
def test_a_control_that_is_costed_at_samples_is_held_between(times):
    m = tank(times=range(5))
    m.cost = pyo.Objective(expr=(m.x[4] - 1) ** 2 + sum(m.u[t] ** 2 for t in times))
    solution = passed(m, ["u"])
    assert solution.objective == pytest.approx(0.2, rel=1e-4)
    assert solution.waveform(np.linspace(0, 4, 17)) == pytest.approx(0.2, rel=1e-3)


def test_moves_between_samples_are_limited_for_uncertain_members():
    m = tank(lambda m, t: m.gain * m.u[t], (0, 3), gain=1)
    discretise(m, "backward", 3)
    m.u[0].fix(0)
    m.moves = pyo.Constraint(
        m.t, rule=lambda m, t: m.u[t] - m.u[m.t.prev(t)] <= 1 if t > 0 else pyo.Constraint.Skip
    )
    m.most = pyo.Objective(expr=m.x[3], sense=pyo.maximize)
    solution = passed(m, ["u"], {"gain": pe.Uniform(1, 3)})
    assert solution.objective == pytest.approx(2 * (1 + 2 + 3), rel=1e-4)


@pytest.mark.parametrize("anchor", [math.ceil, math.floor])
def test_a_rule_that_holds_a_control(anchor):
    m = tank(times=(0, 0.5, 1, 2))
    m.hold = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.u[anchor(t)] if t % 1 else pyo.Constraint.Skip)
    m.x[1].fix(1)
    m.x[2].fix(3)
    m.work = Integral(m.t, rule=lambda m, t: m.u[t] ** 2 + t * m.u[t])
    m.cost = pyo.Objective(expr=m.work)
    solution = passed(m, ["u"])
    assert solution.objective == pytest.approx(5 + 0.5 + 3, rel=1e-4)
    solution.load_into(m)
    assert largest_excess(m) < 1e-6


def test_controls_with_reduced_collocation_points_each_keep_their_own_steps():
    m = tank(lambda m, t: m.u[t] + m.v[t], (0, 2), v=lambda m: pyo.Var(m.t))
    m.miss = Integral(m.t, rule=lambda m, t: (m.u[t] - t) ** 2 + (m.v[t] - t) ** 2)
    m.cost = pyo.Objective(expr=m.miss)
    discretise(m, "radau", 4).reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    m.constant = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] == m.v[2] if t < 2 else pyo.Constraint.Skip)
    solution = passed(m, ["u", "v"])
    assert solution.objective == pytest.approx(4 * 0.5**3 / 12 + 2**3 / 12, rel=1e-4)
    assert solution.waveform([0.1, 1.9]) == pytest.approx(np.array([[0.25, 1], [1.75, 1]]), rel=1e-3)


def test_a_start_that_is_given_as_a_value_or_not_at_all():
    m = tank(lambda m, t: -2 * m.x[t], start=None)
    m.nothing = pyo.Objective(expr=0)
    with pytest.raises(pe.ModelError, match="nothing gives the start of x"):
        pe.from_dae(m)
    m.x[0] = 3
    assert passed(m).simulate()["x"] == pytest.approx(3 * math.exp(-2), rel=1e-6)
    m.x[1].fix(1)
    assert passed(m).simulate(0)["x"] == pytest.approx(math.exp(2), rel=1e-4)


def test_a_rule_may_read_the_end_where_nothing_is_uncertain():
    m = tank(gain=1)
    m.gentle = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= m.gain * (1 - m.x[1]))
    m.most = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    assert passed(m, ["u"]).objective == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(pe.ModelError, match="gentle holds at all times, and reads x at t = 1"):
        pe.from_dae(m, ["u"], {"gain": pe.Uniform(1, 2)})


def test_a_final_time_without_a_value_starts_where_the_end_is_within_reach():
    m = tank(lambda m, t: m.T * m.u[t], T=lambda m: pyo.Var(within=pyo.NonNegativeReals))
    m.u.setlb(0)
    m.u.setub(2)
    m.x[1].fix(1e4)
    m.cost = pyo.Objective(expr=m.T)
    assert 1e3 < pe.from_dae(m, ["u"], quiet=True).T.value < 1e5
    assert passed(m, ["u"]).objective == pytest.approx(5e3, rel=1e-4)


def limited():
    m = tank(lambda m, t: m.u[t] - m.x[t])
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 0.1)
    m.cost = pyo.Objective(expr=effort(m) - m.x[1])
    return m


def test_the_check_finds_a_limit_that_the_conversion_has_lost(monkeypatch):
    add = sorting.Sorter._add_family

    def forgetful(self, family, cells, own):
        add(self, family, cells, own)
        self.part.always = [statement for statement in self.part.always if statement.name != "ceiling"]

    monkeypatch.setattr(sorting.Sorter, "_add_family", forgetful)
    check = solve(pe.from_dae(limited(), ["u"])).check
    assert not check.passed and not check["ceiling, in the model as it was given"].passed


def test_the_check_finds_an_equation_that_the_conversion_has_changed(monkeypatch):
    add = sorting.Sorter._add_family

    def careless(self, family, cells, own):
        add(self, family, cells, own)
        shift = {Slot("now", "x"): 0.0}
        self.part.always = [self.reader.rewritten(statement, shift.get) for statement in self.part.always]

    monkeypatch.setattr(sorting.Sorter, "_add_family", careless)
    check = solve(pe.from_dae(limited(), ["u"])).check
    assert not check.passed and not check["law, in the model as it was given"].passed


def test_a_limit_may_be_switched_off_in_the_converted_model():
    converted = pe.from_dae(limited(), ["u"])
    converted.ceiling.deactivate()
    solution = solve(converted)
    assert solution.check.passed and solution.objective == pytest.approx((math.exp(-2) - 1) / 8, rel=2e-4)
