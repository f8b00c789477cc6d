"""What is uncertain, what the members share, and what is each one's own."""

import math

import pyomo.environ as pyo
import pytest
from dae_models import effort, largest_excess, passed, tank
from problems import solve
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ensemble as pe

MEAN_OF_A_DECAY = math.exp(-1) - math.exp(-2)  # of exp(-k), for k from 1 to 2


@pytest.mark.parametrize(
    "name, declared, read",
    [
        ("k", lambda m: pyo.Param(initialize=1.5), lambda m, t: m.k),
        ("k", lambda m: pyo.Param(default=1.5), lambda m, t: m.k),
        (
            "k[b]",
            lambda m: pyo.Param(["a", "b"], initialize={"a": 1, "b": 1.5}),
            lambda m, t: m.k["a"] * m.k["b"],
        ),
        ("k", lambda m: pyo.Param(m.t, default=1.5), lambda m, t: m.k[t]),
    ],
)
def test_a_plain_param_can_be_uncertain(name, declared, read):
    m = tank(lambda m, t: -read(m, t) * m.x[t], start=1, k=declared)
    m.cost = pyo.Objective(expr=m.x[1])
    assert passed(m, (), {name: pe.Uniform(1, 2)}).objective == pytest.approx(MEAN_OF_A_DECAY, rel=1e-4)
    assert not m.k.mutable


def test_a_plain_param_in_a_list_of_first_values():
    m = tank(lambda m, t: 0, start=None, first=lambda m: pyo.Param(initialize=1.5))

    def starts(m):
        yield m.x[0] == m.first

    m.starts = pyo.ConstraintList(rule=starts)
    assert passed(m, (), {"first": pe.Uniform(1, 2)}).simulate(first=1.25)["x"] == pytest.approx(1.25)


def test_a_plain_param_that_a_rule_needs_as_a_number():
    m = tank(lambda m, t: math.exp(m.k), k=lambda m: pyo.Param(initialize=1.5))
    with pytest.raises(pe.ModelError, match="rule of law needs k as a plain number.*pyo.exp"):
        pe.from_dae(m, (), {"k": pe.Uniform(1, 2)})


@pytest.mark.parametrize(
    "rate, others, note",
    [
        (lambda m, t: 1, {}, "Nothing in the model reads k"),
        (lambda m, t: m.k + pyo.value(m.k), {}, "law has only the number of k"),
        (
            lambda m, t: m.k + m.twice,
            {"twice": lambda m: pyo.Param(initialize=lambda m: 2 * m.k())},
            "twice has only",
        ),
        (lambda m, t: m.k, {"start": 1}, "x[0] is fixed at the value of k"),
    ],
)
def test_an_uncertain_value_that_is_frozen_is_mentioned(rate, others, note, capsys):
    converted = pe.from_dae(tank(rate, k=1, **others), (), {"k": pe.Uniform(1, 2)})
    assert note in capsys.readouterr().out and note in " ".join(solve(converted).notes)


def test_an_uncertain_bound_on_a_design_variable_holds_for_every_member():
    m = tank(lambda m, t: m.v, room=1, v=lambda m: pyo.Var(bounds=(0, m.room)))
    m.most = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    assert passed(m, (), {"room": pe.Uniform(1.25, 2)}).variables["v"] == pytest.approx(1.25, rel=1e-4)


def test_a_rate_that_follows_from_a_setting_and_an_uncertain_value():
    m = tank(lambda m, t: m.k, activity=1, setting=lambda m: pyo.Var(), k=lambda m: pyo.Var())
    m.rate = pyo.Constraint(expr=m.activity * m.setting == m.k)
    m.cost = pyo.Objective(expr=(m.x[1] - 1) ** 2)
    solution = passed(m, (), {"activity": pe.Uniform(0, 2)})
    assert solution.variables == pytest.approx({"setting": 0.75}, rel=1e-4)
    solution.load_into(m, activity=2)
    assert m.k.value == pytest.approx(1.5, rel=1e-4) and largest_excess(m) < 1e-9


def test_a_cost_that_is_held_in_a_variable():
    m = tank(lambda m, t: m.gain * m.v, (0, 1, 2), gain=1, v=lambda m: pyo.Var())
    m.misses = pyo.Var(within=pyo.NonNegativeReals)
    m.tally = pyo.Constraint(expr=m.misses == (m.x[1] - 1) ** 2 + (m.x[2] - 1) ** 2)
    m.cost = pyo.Objective(expr=m.misses)
    solution = passed(m, (), {"gain": pe.Uniform(0.5, 1.5)})
    assert solution.objective == pytest.approx(2 - 9 / (5 * 13 / 12), rel=1e-4)
    solution.load_into(m, gain=0.5)
    assert largest_excess(m) < 1e-9


def test_one_members_values_of_several_times_can_meet():
    m = tank(lambda m, t: m.gain * m.v, (0, 1, 2), gain=1, v=lambda m: pyo.Var())
    m.cost = pyo.Objective(expr=(m.x[1] - 1) ** 2 + (m.x[2] - 2) ** 2)
    gain = {"gain": pe.Uniform(0.5, 1.5)}
    assert passed(m, (), gain, measure=pe.Max()).objective == pytest.approx(5 / 4, rel=1e-4)
    m.rise = pyo.Constraint(expr=m.x[2] - m.x[1] <= 0.75)
    m.cost.expr = -m.x[1] * m.x[2]
    m.v.setlb(0)
    solution = passed(m, (), gain)
    assert solution.objective == pytest.approx(-2 * 0.5**2 * 13 / 12, rel=2e-4)
    solution.load_into(m, gain=1.5)
    assert m.x[1].value == pytest.approx(0.75, rel=1e-4)


def level():
    m = tank(lambda m, t: 0, start=None, first=1)
    m.begin = pyo.Constraint(expr=m.x[0] == m.first)
    return m


def over_time():
    m = level()
    m.short = pyo.Var(m.t, within=pyo.NonNegativeReals)
    m.measure = pyo.Constraint(m.t, rule=lambda m, t: m.short[t] >= 2 - m.x[t])
    m.loss = Integral(m.t, rule=lambda m, t: m.short[t] ** 2)
    m.cost = pyo.Objective(expr=m.loss)
    return m


def at_the_end():
    m = level()
    m.short = pyo.Var()
    m.measure = pyo.Constraint(expr=m.x[1] + m.short >= 2)
    m.cost = pyo.Objective(expr=m.short**2)
    return m


def summed_in_a_state():
    m = over_time()
    m.rate = pyo.Var(m.t)
    m.total = pyo.Var(m.t)
    m.growth = DerivativeVar(m.total)
    m.costs = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.short[t] ** 2)
    m.grows = pyo.Constraint(m.t, rule=lambda m, t: m.growth[t] == m.rate[t])
    m.total[0].fix(0)
    m.cost.expr = m.total[1]
    return m


def costed_in_a_variable():
    m = at_the_end()
    m.total = pyo.Var()
    m.tally = pyo.Constraint(expr=m.total == m.short**2)
    m.cost.expr = m.total
    return m


def test_a_target_with_a_slack_on_each_side():
    m = level()
    m.under = pyo.Var(within=pyo.NonNegativeReals)
    m.over = pyo.Var(within=pyo.NonNegativeReals)
    m.target = pyo.Constraint(expr=m.x[1] + m.under - m.over == 2)
    m.cost = pyo.Objective(expr=10 * m.under + m.over)
    solution = passed(m, (), {"first": pe.Uniform(0, 4)})
    assert solution.objective == pytest.approx(5.5, rel=2e-4)
    solution.load_into(m, first=3.5)
    assert (m.under.value, m.over.value) == pytest.approx((0, 1.5))


def test_an_input_that_changes_in_time_cannot_be_uncertain():
    m = tank()
    m.u[0].fix(0)
    m.u[1].fix(1)
    with pytest.raises(pe.ModelError, match="u changes in time.*Multiply it by a Param"):
        pe.from_dae(m, (), {"u": pe.Uniform(0, 1)})


@pytest.mark.parametrize("build", [over_time, at_the_end, summed_in_a_state, costed_in_a_variable])
def test_a_slack_is_each_members_own_unless_it_is_listed(build):
    m = build()
    assert passed(m).objective == pytest.approx(1, rel=1e-4)
    own = passed(m, (), {"first": pe.Uniform(0, 4)})
    assert own.objective == pytest.approx(2 / 3, rel=2e-4)
    assert passed(m, ["short"], {"first": pe.Uniform(0, 4)}).objective == pytest.approx(4, rel=2e-4)
    for first, cost in [(0.5, 2.25), (3, 0)]:
        own.load_into(m, first=first)
        assert pyo.value(m.cost) == pytest.approx(cost) and largest_excess(m) < 1e-9


def test_a_control_that_its_rate_steers_is_still_shared():
    m = tank(lambda m, t: m.gain * m.u[t], gain=1)
    m.change = DerivativeVar(m.u, bounds=(0, 0))
    m.cost = pyo.Objective(expr=(m.x[1] - 1) ** 2)
    assert passed(m, ["u"], {"gain": pe.Uniform(0, 2)}).objective == pytest.approx(0.25, rel=1e-4)


def test_experiments_with_a_clock_each_share_what_has_no_time():
    m = pyo.ConcreteModel()
    m.k = pyo.Var(["loss"], initialize=1)
    m.feed = pyo.Param(initialize=1, mutable=True)

    @m.Block([1, 3])
    def run(b, length):
        b.t = ContinuousSet(bounds=(length, 2 * length))
        b.c = pyo.Var(b.t)
        b.dc = DerivativeVar(b.c)
        b.law = pyo.Constraint(b.t, rule=lambda b, t: b.dc[t] == -m.k["loss"] * b.c[t])
        b.begin = pyo.Constraint(expr=b.c[length] == m.feed)

    m.fit = pyo.Objective(expr=sum((m.run[n].c[2 * n] - m.feed * math.exp(-0.7 * n)) ** 2 for n in m.run))
    converted = pe.from_dae(m, (), {"feed": pe.Uniform(1, 2)})
    solution = solve(converted)
    assert solution.check.passed and converted.k["loss"].value == pytest.approx(0.7, rel=1e-3)
    solution.load_into(m, feed=2)
    assert m.k["loss"].value == solution.variables["k[loss]"]
    assert m.run[3].c[6].value == pytest.approx(2 * math.exp(-2.1), rel=1e-3)


def test_several_starts_on_workers_and_another_solver():
    m = tank(lambda m, t: m.gain * m.u[t] * (1 if t < 0.5 else 2), gain=1)
    m.cost = pyo.Objective(expr=effort(m) - m.x[1])
    for keywords in ({"starts": 2, "workers": 2}, {"starts": 2, "workers": 1}, {"solver": "ipopt"}):
        converted = pe.from_dae(m, ["u"], {"gain": pe.Uniform(0, 2)}, control=pe.Steps(2))
        solution = solve(converted, **keywords)
        assert solution.check.passed and solution.objective == pytest.approx(-5 / 8, rel=1e-4)
