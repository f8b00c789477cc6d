"""However a model says what changes in time, all of it is read."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dae_models import discretise, effort, largest_excess, passed, tank
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.interpolate import interp1d

import pyomo_ensemble as pe

DOSE = interp1d([0, 8.01, 8.02, 24], [0, 100, 0, 0], kind="previous")
# By name: the rate over a day, and its integral.
RATES = {
    "a dose of four seconds": (lambda t: 1e3 if 8 <= t < 8.001 else 0, 1.0),
    "a window around a time": (lambda t: 10 if abs(t - 8) < 0.05 else 0, 1.0),
    "a remainder": (lambda t: 2 if t % 6 < 0.5 else 0, 4.0),
    "a list by the hour": (lambda t: [*range(25)][int(t)], 276.0),
    "a floor": (lambda t: math.floor(t / 8), 24.0),
    "Pyomo's sine": (lambda t: pyo.sin(t), 1 - math.cos(24)),
    "NumPy's functions": (lambda t: np.float64(2) * np.exp(-t), 2 - 2 * math.exp(-24)),
    "NumPy's line": (lambda t: np.interp(t, [3, 3.01, 3.02], [0, 100, 0]), 1.0),
    "the least of two": (lambda t: min(t, 2), 46.0),
    "a narrow bell": (lambda t: 1e4 * math.exp(-(((t - 8) / 0.02) ** 2)), 200 * math.sqrt(math.pi)),
    "SciPy's steps": (lambda t: float(DOSE(t)), 1.0),
    "a branch on Pyomo's function": (lambda t: 1 if pyo.cos(t / 8) > 0 else 0, 4 * math.pi),
}


@pytest.mark.parametrize("name", RATES)
def test_a_rule_of_the_time(name):
    rate, total = RATES[name]
    solution = passed(tank(lambda m, t: rate(t), (0, 24)))
    assert solution.simulate()["x"] == pytest.approx(total, rel=1e-5)


def dose(m, t):
    return 1e3 if 8 <= t < 8.001 else 0


@pytest.mark.parametrize(
    "inflow",
    [
        lambda m: pyo.Param(m.t, default=dose),
        lambda m: pyo.Param(m.t, default=dose, mutable=True, within=pyo.NonNegativeReals),
        lambda m: pyo.Param(m.t, initialize=dose),
        lambda m: pyo.Expression(m.t, rule=dose),
    ],
)
def test_a_short_event_in_a_param_or_an_expression(inflow):
    m = tank(lambda m, t: m.inflow[t], (0, 24), inflow=inflow)
    assert passed(m).simulate()["x"] == pytest.approx(1, rel=1e-6)


def test_a_short_event_in_a_block_over_time():
    def inlet(b, t):
        b.flow = pyo.Var()
        b.valve = pyo.Constraint(expr=b.flow == dose(b, t))

    m = tank(lambda m, t: m.inlet[t].flow, (0, 24), inlet=lambda m: pyo.Block(m.t, rule=inlet))
    assert passed(m).simulate()["x"] == pytest.approx(1, rel=1e-6)


def test_a_limit_and_a_bound_for_part_of_the_time():
    m = tank(times=(0, 3))
    m.height = pyo.Var(m.t, bounds=lambda m, t: (1, None) if 1 <= t <= 1.001 else (None, None))
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.height[t] == m.x[t])
    m.low = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0 if 2.001 < t < 2.5 else pyo.Constraint.Skip)
    m.cost = pyo.Objective(expr=effort(m))
    heights = passed(m, ["u"], control=pe.Steps(3)).simulate([1, 1.001, 2.001])["x"]
    assert heights[:2].min() == pytest.approx(1, abs=1e-4) and heights[2] == pytest.approx(0, abs=1e-4)


# The integral of t², as each scheme with two elements holds its values.
@pytest.mark.parametrize(
    "scheme, total", [("backward", 5), ("forward", 1), ("central", 3), ("radau", 8 / 3), ("legendre", 8 / 3)]
)
@pytest.mark.parametrize("how", ["fixed", "param", "constraints"])
def test_an_input_that_is_set_time_by_time(scheme, total, how):
    inflow = (lambda m: pyo.Param(m.t, default=0, mutable=True)) if how == "param" else lambda m: pyo.Var(m.t)
    m = tank(lambda m, t: m.inflow[t], (0, 2), inflow=inflow)
    discretise(m, scheme, 2)
    m.given = pyo.ConstraintList()
    for t in m.t:
        if how == "constraints":
            m.given.add(m.inflow[t] == t**2)
        else:
            (m.inflow[t].fix if how == "fixed" else m.inflow[t].set_value)(t**2)
    solution = passed(m)
    solution.load_into(m)
    assert m.x[2].value == pytest.approx(total, rel=1e-6) and largest_excess(m) < 1e-5


@pytest.mark.parametrize("inflow", [lambda m: pyo.Param(m.t, default=1.0), lambda m: pyo.Var(m.t)])
def test_the_steps_in_a_suffix(inflow):
    m = tank(lambda m, t: m.inflow[t], (0, 1.5, 2), inflow=inflow)
    m.steps = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.steps[m.inflow] = {0: 1.0, 1: 4.0}
    assert passed(m).simulate()["x"] == pytest.approx(5, rel=1e-6)


def test_a_suffix_that_the_model_overrules_is_mentioned():
    m = tank()
    m.given = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 2)
    m.steps = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.steps[m.u] = {0: 1.0}
    solution = passed(m)
    assert solution.simulate()["x"] == pytest.approx(2)
    assert "steps in steps are not used for u" in solution.notes[0]


def test_data_that_say_nothing_between_their_times_are_refused_until_they_are_discretised():
    data = {0: 5.0, 1: 1.0, 2: 3.0}
    m = tank(lambda m, t: data[t], tuple(data))
    with pytest.raises(pe.ModelError, match="rule of law fails.*Discretise the model first"):
        pe.from_dae(m)
    discretise(m, "backward", 2)
    assert passed(m).simulate()["x"] == pytest.approx(4)


def test_a_rule_may_find_a_time_to_within_rounding():
    m = tank(times=(0, 0.5, 1))
    m.law.deactivate()
    skip = pyo.Constraint.Skip
    m.later = pyo.Constraint(m.t, rule=lambda m, t: skip if t < 1e-8 else m.dx[t] == m.u[t])
    m.halfway = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 if abs(t - 0.5) < 1e-6 else skip)
    m.cost = pyo.Objective(expr=effort(m))
    assert passed(m, ["u"], control=pe.Steps(2)).objective == pytest.approx(2, rel=1e-4)


def test_values_that_were_set_before_discretising_are_mentioned():
    m = tank(lambda m, t: m.inflow[t], inflow=lambda m: pyo.Param(m.t, default=1, mutable=True))
    for t in m.t:
        m.inflow[t] = 5
    solution = passed(m)
    assert (
        solution.simulate()["x"] == pytest.approx(1) and "rule of law gives other data" in solution.notes[0]
    )


def test_rules_that_cannot_be_run_again_are_refused():
    m = tank(lambda m, t: sum(m.x[other] for other in m.t))
    with pytest.raises(pe.ModelError, match="rule of law reads other times than its own"):
        pe.from_dae(m)
    m = tank()
    weights = [1]
    m.work = Integral(m.t, rule=lambda m, t: weights[0] * m.u[t] ** 2)
    discretise(m, "backward", 2)
    weights[0] = 2
    with pytest.raises(pe.ModelError, match="rule of work no longer gives"):
        pe.from_dae(m, ["u"])


def test_a_bound_counts_on_a_block_that_is_deactivated():
    m = tank(
        lambda m, t: m.store.flow[t],
        store=lambda m: pyo.Block(rule=lambda b: b.add_component("flow", pyo.Var(m.t, bounds=(1, 2)))),
    )
    m.store.deactivate()
    m.cost = pyo.Objective(expr=m.x[1])
    assert passed(m, [m.store.flow]).objective == pytest.approx(1, rel=1e-4)


def rod(scheme):
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 1))
    m.s = ContinuousSet(bounds=(0, 0.1))
    m.heat = pyo.Var(m.z, m.s)
    m.warming = DerivativeVar(m.heat, wrt=m.s)
    m.slope = DerivativeVar(m.heat, wrt=m.z)
    m.bend = DerivativeVar(m.heat, wrt=(m.z, m.z))
    m.flows = pyo.Constraint(m.z, m.s, rule=lambda m, z, s: m.warming[z, s] == m.bend[z, s])
    m.cold = pyo.Constraint(m.s, rule=lambda m, s: m.heat[0, s] == 0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=4, scheme=scheme)
    for z in list(m.z)[1:-1]:
        m.heat[z, 0].fix(math.sin(math.pi * z))
    return m


def test_a_balance_at_the_edge_of_space_says_nothing_there():
    m = rod("CENTRAL")
    m.heat[1, :].fix(0)
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.s, nfe=5)
    with pytest.raises(pe.ModelError, match="Say which is the time"):
        pe.from_dae(m)
    for s in m.s:
        m.heat[1, s].fix(0)
    solution = passed(m, time="s")
    solution.load_into(m)
    assert m.heat[0.5, 0.1].value == pytest.approx(math.exp(-3.2 * (1 - math.cos(math.pi / 4))), rel=1e-5)
    assert all(abs(pyo.value(row.body)) < 1e-6 for row in m.flows.values())


def test_a_boundary_condition_that_the_scheme_ignores_is_refused_with_a_remedy():
    m = rod("CENTRAL")
    m.insulated = pyo.Constraint(m.s, rule=lambda m, s: m.slope[1, s] == 0)
    with pytest.raises(pe.ModelError, match=r"heat\[1\].*insulated.*difference of the two outer"):
        pe.from_dae(m)
    m.insulated.deactivate()
    m.level = pyo.Constraint(m.s, rule=lambda m, s: m.heat[1, s] == m.heat[0.75, s])
    ends = passed(m).simulate()
    assert ends["heat[1]"] == pytest.approx(ends["heat[0.75]"]) and 0.5 < ends["heat[1]"] < 0.8
