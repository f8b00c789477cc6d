"""The file that is written from arrays, as an AMPL solver reads it."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, effort, inversion, regulator, solve
from scipy.integrate import quad, solve_ivp
from scipy.optimize import minimize_scalar

import pyomo_ensemble as pe
from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.counts import count_constraints, count_variables


def alone(m, **options):
    return solve(m, "pounce", engine_first=False, **options)


def test_no_row_is_built_in_pyomo():
    m = inversion()
    assert alone(m).objective == pytest.approx(solve(inversion()).objective, abs=1e-4)
    assert m.pulse.collocation.pending and m.pulse.x.pending


FUNCTIONS = [
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "asin",
    "acos",
    "atan",
    "asinh",
    "atanh",
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_means_the_same_in_the_file(name):
    """x' = f(u) to f(0.4), with one constant control."""
    m = pyo.ConcreteModel()
    system = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": getattr(pyo, name)(u.u)})
    ends = {"initial": {"x": 0}, "final": {"x": getattr(math, name)(0.4)}}
    m.run = pe.Stage(system, duration=1, control=pe.Steps(1), bounds={"u": (0.1, 0.9)}, **ends)
    m.cost = pyo.Objective(expr=effort(m.run))
    assert alone(m, refine=False).objective == pytest.approx(0.16, rel=1e-6)


def test_a_guarded_root_is_not_taken_where_it_is_undefined():
    def rates(t, x, u, s):
        root = pyo.sqrt(x.x - 5)
        return {"x": u.u + pyo.Expr_if(x.x > 6, root * pyo.sin(root), 0)}

    m = pyo.ConcreteModel()
    m.run = pe.Stage(pe.System(("x",), ("u",), rates), duration=1, initial={"x": 1})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x**2) + effort(m.run))
    assert alone(m).objective == pytest.approx(0.5)


def test_a_linear_program_with_offsets_and_large_units():
    m = pyo.ConcreteModel()
    tank = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u - 3e6 * t})
    m.run = pe.Stage(tank, duration=2, initial={"x": 1e6}, bounds={"u": (0, 5e6)}, control=pe.Steps(2))
    m.price = pyo.Var(bounds=(0, None), initialize=1e6)
    m.paid = pyo.Constraint(expr=m.price >= 1e6 + m.run.integral(lambda t, x, u, s: u.u) / 2)
    m.gain = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x) - m.price + 7e6, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert alone(m).objective == pytest.approx(6e6, rel=1e-6)
    assert abs(m.dual[m.paid]) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("labels", [False, True], ids=["from arrays", "by Pyomo"])
@pytest.mark.parametrize("shape", [(2, 3), (4, 4), (9, 7)])
def test_a_table_of_two_arguments(labels, shape):
    first = np.linspace(0, 2, shape[0]) ** 1.3
    second = np.linspace(-1, 1, shape[1])
    table = pe.Lookup((first, second), np.sin(first)[:, None] + np.exp(second) * (1 + first[:, None] / 4))
    m = pyo.ConcreteModel()
    system = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": table(x.x, u.u)})
    m.run = pe.Stage(system, duration=0.5, initial={"x": 0.1}, control=pe.Steps(1), bounds={"u": (-1, 1)})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x) + effort(m.run))
    solver = pyo.SolverFactory("ensemble", options={"solver": "pounce", "engine_first": False, "quiet": True})
    solver.solve(m, symbolic_solver_labels=labels)

    def cost(u):
        return (
            solve_ivp(lambda t, x: table(x, u), (0, 0.5), [0.1], rtol=1e-10, atol=1e-12).y[0, -1] + u**2 / 2
        )

    assert m.run.collocation.pending != labels
    assert solver.solution.objective == pytest.approx(minimize_scalar(cost, bounds=(-1, 1)).fun, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_a_table_is_spelt_right_beyond_its_edges_too():
    random = np.random.default_rng(0)
    table = pe.Lookup((np.sort(random.random(8)), np.sort(random.random(6))), random.random((8, 6)))
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0)
    spelt = table(m.x[0], m.x[1])
    for point in random.uniform(-0.5, 1.5, (40, 2)).tolist():
        m.x.set_values(dict(enumerate(point)))
        assert pyo.value(spelt) == pytest.approx(table(*point), rel=1e-8, abs=1e-8)


def test_a_table_of_a_parameter_and_a_control():
    table = pe.Lookup(([0, 1, 2], [-2, -1, 0, 1, 2]), np.outer([1, 2, 3], [-2, -1, 0, 1, 2]))
    m = pyo.ConcreteModel()
    m.members = pe.Ensemble(k=pe.Uniform(0, 1))
    system = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": table(s.k, u.u)})
    m.run = pe.Stage(system, m.members, duration=1, initial={"x": 1})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x**2) + effort(m.run))
    square = quad(lambda k: (1 + k) ** 2, 0, 1)[0]
    assert alone(m).objective == pytest.approx(1 - 1.5**2 / (square + 1), rel=1e-5)


def limited_ensemble():
    m = pyo.ConcreteModel()
    m.members = pe.Ensemble(k=pe.Uniform(1, 2))
    m.run = pe.Stage(DECAY, m.members, duration=(1, 2), initial={"x": 0}, slew={"u": 9})
    m.cap = m.run.path(lambda t, x, u, s: x.x <= 0.7)
    m.end = m.run.endpoint(lambda x0, xT, s: xT.x >= 0.1)
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.x - 1) ** 2, pe.CVaR(0.5)) + effort(m.run))
    return m


def two_stages():
    m = regulator()
    m.then = pe.Stage(INTEGRATOR, duration=1, initial=m.run, final={"x": 0}, collocation=pe.Gauss())
    return m


@pytest.mark.parametrize("build", [regulator, inversion, limited_ensemble, two_stages])
def test_the_counts_are_those_of_pyomos_own_file(build, tmp_path):
    m = build()
    results = pyo.SolverFactory("ensemble", options={"quiet": True, "refine": False}).solve(m)
    assert m.component("run" if m.component("run") is not None else "pulse").collocation.pending
    m.write("model.nl")
    counts = [int(word) for word in (tmp_path / "model.nl").read_text().splitlines()[1].split()[:2]]
    assert [results.problem.number_of_variables, results.problem.number_of_constraints] == counts
    active = ActiveComponents(m)
    assert [count_variables(active), count_constraints(active)] == counts
