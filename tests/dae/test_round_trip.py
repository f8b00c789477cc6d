"""One problem in many styles, and its answer back in the user's model."""

import csv
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dae_models import SCHEMES, discretise, largest_excess, passed, tank
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import quad

import pyomo_ensemble as pe

HABITS = ("abstract", "cost in a state", "cost in a variable", "algebraic", "loop", "start by row")


def written(numbers, habits, scheme):
    """x' = a x + b u + c, from x0 at t0, for the least integral of u², with x at least `goal` in the end."""
    a, b, c, x0, t0, length, goal = numbers
    top = pyo.AbstractModel() if "abstract" in habits else pyo.ConcreteModel()
    top.t = ContinuousSet(bounds=(t0, t0 + length))
    top.a = pyo.Param(initialize=a)

    def fill(m):
        t = m.model().t
        m.x = pyo.Var(t)
        m.u = pyo.Var(t)
        m.c = pyo.Var(t)
        m.dx = DerivativeVar(m.x)
        m.drive = pyo.Var(t) if "algebraic" in habits else pyo.Expression(t, rule=lambda m, t: b * m.u[t])
        if "algebraic" in habits:
            m.drives = pyo.Constraint(t, rule=lambda m, t: m.drive[t] / b == m.u[t])
        m.law = pyo.Constraint(t, rule=lambda m, t: m.dx[t] - m.c[t] == m.model().a * m.x[t] + m.drive[t])
        m.spent = pyo.Var(t)
        m.spending = DerivativeVar(m.spent)
        if "cost in a state" in habits:
            m.spends = pyo.Constraint(t, rule=lambda m, t: m.spending[t] == m.u[t] ** 2)

    top.unit = pyo.Block(rule=fill)
    top = top.create_instance() if "abstract" in habits else top
    m = top.unit
    top.effort = Integral(top.t, wrt=top.t, rule=lambda top, t: top.unit.u[t] ** 2)
    if scheme is not None:
        discretise(top, scheme, 6)
    first, last = top.t.first(), top.t.last()
    m.c.fix(c)
    m.spent[first].fix(0)
    if "start by row" in habits:
        m.begin = pyo.Constraint(expr=2 * m.x[first] == 2 * x0)
    else:
        m.x[first].fix(x0)
    if "loop" in habits:
        m.x[last].setlb(goal)
        for t in top.t:
            m.u[t].setub(99)
    else:
        m.arrives = pyo.Constraint(expr=m.x[last] >= goal)
    cost = m.spent[last] if "cost in a state" in habits else top.effort
    if "cost in a variable" in habits:
        top.total = pyo.Var()
        top.tally = pyo.Constraint(expr=top.total == cost)
    top.cost = pyo.Objective(expr=top.total if "cost in a variable" in habits else cost)
    return top


@pytest.mark.parametrize("seed", range(3))
def test_every_style_gives_the_same_optimum(seed):
    random = np.random.default_rng(seed)
    numbers = random.uniform([-1, 0.5, -0.3, -1, -5, 0.5, 3], [0.3, 2, 0.3, 0.5, 5, 2, 4]).round(2).tolist()
    a, b, c, x0, _, length, goal = numbers
    drift = x0 * math.exp(a * length) + c * quad(lambda s: math.exp(a * s), 0, length)[0]
    least = (goal - drift) ** 2 / quad(lambda s: (b * math.exp(a * s)) ** 2, 0, length)[0]
    for scheme in (None, *SCHEMES):
        habits = [habit for habit in HABITS if random.random() < 0.5]
        m = written(numbers, habits, scheme)
        assert passed(m, ["unit.u"]).objective == pytest.approx(least, rel=2e-4), (scheme, habits)


def late():
    """The best control is t / 2."""
    m = tank(lambda m, t: m.gain * m.y[t], (10, 12), gain=1, y=lambda m: pyo.Var(m.t))
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] ** 3 == m.u[t] ** 3)
    m.du = DerivativeVar(m.u)
    m.u.setlb(1)
    m.loss = Integral(m.t, rule=lambda m, t: m.u[t] ** 2 - t * m.u[t])
    m.cost = pyo.Objective(expr=m.loss)
    return m


def test_all_results_keep_the_models_clock(tmp_path):
    solution = passed(late(), ["u"])
    waveform = solution.waveform
    assert waveform([9, 10.5, 12])[:, 0] == pytest.approx([0, 5.25, 6], rel=1e-4)
    assert waveform.edges[[0, -1]] == pytest.approx([10, 12]) and waveform.stage("stage")(11) == waveform(11)
    assert solution.plot_controls().axes[0].get_xlim() == pytest.approx((10, 12))
    pe.pulses.export(solution, tmp_path / "u.csv", "csv", points=4)
    rows = list(csv.DictReader((tmp_path / "u.csv").read_text().splitlines()))
    assert [float(row["time"]) for row in rows] == pytest.approx([10, 10.5, 11, 11.5])


def test_a_saved_solution_goes_into_a_model_that_was_discretised_since(tmp_path):
    m = late()
    solution = pe.load(passed(m, ["u"], {"gain": pe.Uniform(1, 3)}).save(tmp_path / "late.json"))
    discretise(m, "radau", 3)
    for parameters, gain in [({}, 1), ({"gain": 2.5}, 2.5), ({}, 2.5)]:
        solution.load_into(m, **parameters)
        for t in m.t:
            loaded = [v[t].value for v in (m.x, m.dx, m.y, m.u, m.du)]
            assert loaded == pytest.approx(
                [gain * (t**2 - 100) / 4, gain * t / 2, t / 2, t / 2, 0.5], rel=1e-3
            )
        assert largest_excess(m) < 1e-6 and largest_excess(m, of_the_scheme=True) < 1e-3


def test_the_schemes_own_equations_hold_to_its_accuracy():
    m = tank(lambda m, t: (1 if t <= 0.5 else 3) - m.x[t])
    solution = passed(m)
    excesses = []
    for elements in (10, 40):
        fine = m.clone()
        discretise(fine, "backward", elements)
        solution.load_into(fine)
        assert largest_excess(fine) < 1e-6
        excesses.append(largest_excess(fine, of_the_scheme=True))
    assert excesses[0] / excesses[1] == pytest.approx(4, rel=0.1)


def test_a_control_that_is_given_as_a_slice_goes_by_its_own_name():
    m = tank(
        lambda m, t: m.inlet[t].flow,
        inlet=lambda m: pyo.Block(m.t, rule=lambda b, t: b.add_component("flow", pyo.Var(bounds=(1, 2)))),
    )
    m.cost = pyo.Objective(expr=m.x[1])
    solution = passed(m, [m.inlet[:].flow])
    solution.load_into(m)
    assert solution.waveform.names == ("inlet.flow",) and m.inlet[1].flow.value == pytest.approx(1, rel=1e-4)


def test_a_model_that_has_changed_gets_the_solution_with_a_warning():
    m = tank(lambda m, t: m.gain, (0, 1, 2), gain=1)
    solution = passed(m)
    m.gain = 3
    with pytest.warns(UserWarning, match=r"law\[1\] does not hold"):
        solution.load_into(m)
    assert [m.dx[t].value for t in m.t] == pytest.approx([1, 1, 1])


def test_a_solution_without_a_source_goes_in_as_earlier_releases_named_its_variables():
    m = tank(lambda m, t: m.k["in"], k=lambda m: pyo.Var(["in"], bounds=(2, 3)))
    m.cost = pyo.Objective(expr=m.x[1])
    solution = passed(m)
    solution._source = None
    solution.variables = {"k[(in,)]": solution.variables["k[in]"]}
    solution.load_into(m)
    assert (m.k["in"].value, m.x[1].value) == pytest.approx((2, 2), rel=1e-4)


def test_loading_names_what_is_wrong_and_writes_nothing():
    m = late()
    converted = pe.from_dae(m, ["u"], {"gain": pe.Uniform(1, 3)})
    solution = pe.solve(converted)
    for model, parameters, message in [
        (m, {"gian": 2}, "no parameter 'gian'.*gain"),
        (m, {"gain": [1, 2]}, "gain is.*plain real number"),
        (converted, {}, "not the one that came out"),
        (tank(times=(10, 12), gain=1), {}, "not of this model.*'y'"),
    ]:
        with pytest.raises(pe.ModelError, match=message):
            solution.load_into(model, **parameters)
    assert m.u[10].value is None and m.gain.value == 1


def test_it_prints_what_it_has_read_unless_quiet(capsys):
    pe.from_dae(late(), ["u"], quiet=True)
    assert not capsys.readouterr().out
    pe.from_dae(late(), ["u"], {"gain": pe.Uniform(1, 3)})
    lines = capsys.readouterr().out.splitlines()
    assert {"  States: x", "  Algebraic: y", "  Controls: u", "  Uncertain: gain"} < set(lines) and len(
        lines
    ) < 10
