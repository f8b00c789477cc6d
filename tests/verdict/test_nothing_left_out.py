"""The verdict is about the whole model, as it is now."""

import operator

import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, NORTH, effort, regulator, solve
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import pyomo_ensemble as pe


def piecewise(m):
    m.extra = pyo.Piecewise(m.y[2], m.y[1], pw_pts=[0, 1, 2, 3], f_rule=[0, 2, 2.5, 0], pw_constr_type="EQ")


def ordered_set(m):
    m.extra = pyo.SOSConstraint(var=m.y, sos=1)


def disjunction(m):
    m.extra = Disjunction(expr=[[m.y[1] >= 2], [m.y[1] <= 0.5]])


def complementarity(m):
    m.extra = Complementarity(expr=complements(m.y[1] >= 0, m.y[2] >= 0))


def logical(m):
    m.b = pyo.BooleanVar()
    m.extra = pyo.LogicalConstraint(expr=m.b & ~m.b)


def undiscretised(m):
    m.extra = ContinuousSet(bounds=(0, 1))
    m.z = pyo.Var(m.extra)
    m.extra_rate = DerivativeVar(m.z)


def with_variables(m):
    m.y = pyo.Var([1, 2], bounds=(0, 3), initialize={1: 0.5, 2: 1})
    m.cost.expr += (m.y[1] - 1) ** 2 + (m.y[2] - 1.1) ** 2
    return m


@pytest.mark.parametrize(
    "add, remedy",
    [
        (piecewise, "pw_repn"),
        (ordered_set, "ordered sets"),
        (disjunction, "gdp.bigm"),
        (complementarity, "mpec"),
        (logical, "logical_to_linear"),
        (undiscretised, "from_dae"),
    ],
)
def test_other_components_are_refused_by_name(add, remedy):
    plain = pyo.ConcreteModel()
    plain.cost = pyo.Objective(expr=0)
    for m, solver in ((regulator(), "ensemble"), (plain, "ipopt")):
        add(with_variables(m))
        with pytest.raises(pe.ModelError, match=f"extra.*{remedy}"):
            pyo.SolverFactory(solver).solve(m)


def test_a_complementarity_solves_once_it_is_transformed():
    m = with_variables(regulator())
    complementarity(m)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    solution = solve(m)
    assert solution.check.passed and solution.objective == pytest.approx(1.5, abs=1e-5)


def test_a_disjunction_solves_once_it_is_transformed():
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, bounds={"u": (-2, 2)}, control=pe.Steps(2))
    m.end = pyo.Var(bounds=(-2, 2))
    m.tie = pyo.Constraint(expr=m.end == m.run.terminal(lambda x, s: x.x))
    m.either = Disjunction(expr=[[m.end >= 1.5], [m.end <= -3]])
    m.cost = pyo.Objective(expr=m.end)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    solution = solve(m, "highs")
    assert solution.check.passed and solution.simulate()["x"] == pytest.approx(1.5)


@pytest.mark.parametrize("place", ["dynamics", "limit", "objective", "start"])
@pytest.mark.parametrize(
    "kind", [pyo.Expression, lambda initialize: pyo.Param(initialize=initialize, mutable=True)]
)
def test_a_later_change_counts(place, kind):
    def build(value):
        m = pyo.ConcreteModel()
        m.named = kind(initialize=value)
        a = dict.fromkeys(["dynamics", "limit", "objective", "start"], 1) | {place: m.named}
        system = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": a["dynamics"] * u.u - x.x})
        m.run = pe.Stage(system, duration=2, initial={"x": 0.1 * a["start"]})
        m.limit = m.run.path(lambda t, x, u, s: x.x <= 0.3 * a["limit"])
        m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.x - a["objective"]) ** 2) + effort(m.run))
        return m

    m = build(1.0)
    first = solve(m).objective
    m.named.set_value(2.0)
    changed = solve(m)
    fresh = solve(build(2.0))
    assert changed.check.passed and abs(changed.objective - first) > 1e-3
    assert changed.check.objective == pytest.approx(fresh.check.objective, rel=2e-4)


@pytest.mark.parametrize(
    "remove",
    [lambda m: m.part.run.deactivate(), lambda m: m.part.deactivate(), lambda m: m.part.del_component("run")],
)
def test_a_stage_that_is_gone(remove):
    m = regulator()
    m.part = pyo.Block()
    m.part.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0})
    m.cost.expr += m.part.run.terminal(lambda x, s: (x.x - 1) ** 2)
    remove(m)
    with pytest.raises(pe.ModelError, match="cost uses Stage .*run"):
        solve(m)


def test_the_users_variables_keep_their_bounds_and_domains():
    m = with_variables(regulator())
    assert solve(m).check.passed
    m.y[1].setlb(2)
    m.y[2].domain = pyo.Integers
    check = pe.check(m).check
    assert not check.passed and check["bounds on y[1]"].error == pytest.approx(1, abs=1e-6)
    assert check["domain of y[2]"].error == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "pow"])
def test_an_operator_in_place_leaves_its_term_alone(name):
    m = pyo.ConcreteModel()
    m.family = pe.Ensemble(k=pe.Uniform(1, 2))
    m.run = pe.Stage(DECAY, m.family, duration=1, initial={"x": 1}, control=None)
    term = m.run.terminal(lambda x, s: x.x)
    before = pyo.value(term)
    assert pyo.value(getattr(operator, f"i{name}")(term, 3)) == pytest.approx(
        getattr(operator, name)(before, 3)
    )
    assert pyo.value(term) == before == pytest.approx(0.2325441579, abs=1e-5)


@pytest.mark.parametrize("total", [sum, pyo.quicksum, None])
def test_a_sequences_cost_however_it_is_summed(total):
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=pe.Uniform(-1, 1))
    last = NORTH
    running = 0
    terms = []
    for number, rule in enumerate([lambda x, s: x.My, lambda x, s: -x.My, lambda x, s: x.Mz]):
        last = pe.Stage(pe.systems.bloch(), m.spins, duration=2, amplitude=2, initial=last)
        m.add_component(f"stage{number}", last)
        terms.append(last.terminal(rule))
        running += terms[-1]
    m.first = pyo.Expression(expr=terms[0])
    m.sound = pyo.Constraint(expr=terms[0] >= 0.9942)
    m.quality = pyo.Objective(expr=total(terms) if total else running, sense=pyo.maximize)
    solution = solve(m.clone())
    assert solution.check.passed and 2.98 < solution.check.objective < 3
    assert solution.check["first"].simulated == pytest.approx(0.9942, abs=2e-5)
