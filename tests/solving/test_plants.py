"""Stiff processes with limits on their states: few members, sparse kernels, and rough checks on the way."""

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, MASS, solve
from scipy.integrate import dblquad

import pyomo_ensemble as pe
from benchmarks.plants import flat
from benchmarks.plants.judge import judge
from benchmarks.plants.problems import tubular
from pyomo_ensemble.common.memory import TooLarge
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.solving import runner
from pyomo_ensemble.spectral.schemes import Radau

SPEED = 2000.0


def judged(name, solution):
    waveform = solution.waveform
    return judge(flat.Problem(name), lambda t: waveform(min(t, waveform.duration)), waveform.edges)


def follower(gain=lambda s: s.a * s.b, unit=1.0, measure=None):
    """x follows gain · u at once, and may not pass 1. So u is 1 over the largest gain."""

    def rates(t, x, u, s):
        return {"x": SPEED * s.a * (unit * gain(s) * u.u - x.x), "sum": x.x}

    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(a=pe.Uniform(1, 2), b=pe.Uniform(1, 2))
    limits = {"u": (0, 1), "x": (None, unit)}
    start = {"x": 0, "sum": 0}
    system = pe.System(("x", "sum"), "u", rates)
    m.run = pe.Stage(system, m.e, duration=1, initial=start, bounds=limits, control=pe.Steps(1))
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: -x.sum, measure or pe.Mean()))
    return m


def follower_optimum(gain, largest):
    return -dblquad(lambda a, b: gain(a, b) * (1 - 1 / (SPEED * a)), 1, 2, 1, 2, epsabs=1e-7)[0] / largest


@pytest.mark.parametrize("name", ["cstr", "penicillin", "core", "crystalliser"])
def test_a_plant_is_true_and_near_the_best_known(name):
    solution = solve(flat.build(name))
    truth = judged(name, solution)
    assert solution.check.passed and solution.check.points >= 2500 and truth.violation < 1e-4
    assert truth.objective == pytest.approx(solution.check.objective, rel=1e-5)
    assert truth.objective == pytest.approx(flat.PROBLEMS[name].BEST, rel=5e-4)
    assert max(row["members"] for row in solution.history) < 30


def test_a_guess_that_ignites_the_reactor_is_left(monkeypatch):
    reactor = tubular.with_cells(10, best=None)
    reactor.GUESS = {"coolant": 1.1}
    monkeypatch.setitem(flat.PROBLEMS, "ignited", reactor)
    solution = solve(flat.build("ignited"))
    truth = judged("ignited", solution)
    assert solution.check.passed and truth.violation < 1e-4
    assert truth.objective == pytest.approx(solution.objective, rel=1e-4)


def test_a_rod_of_300_states_holds_its_end_at_the_limit():
    """Its mean is ∫u, whatever its conduction. The heated end leads that by u / (3 k), less half a cell."""
    cells = 300

    def rates(t, x, u, s):
        flows = [u.u, *(s.k * cells * (x.T[n] - x.T[n + 1]) for n in range(cells - 1)), 0.0]
        return {"T": [cells * (flows[n] - flows[n + 1]) for n in range(cells)]}

    m = pyo.ConcreteModel()
    m.rods = pe.Ensemble(k=pe.Uniform(2, 4))
    system = pe.System({"T": cells}, "u", rates)
    m.run = pe.Stage(
        system, m.rods, duration=1, initial={"T": 0}, control=pe.Steps(1), bounds={"T[0]": (None, 1)}
    )
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: -u.u))
    solution = solve(m)
    lead = (cells - 1) * (2 * cells - 1) / (6 * cells**2) / 2
    assert solution.check.passed and "reduced" in solution.solver.solver
    assert solution.objective == pytest.approx(-1 / (1 + lead), rel=1e-5)


def test_the_worst_member_joins_and_idle_ones_leave():
    m = follower(lambda s: 3 - (s.a - 1.3) ** 2 - (s.b - 1.6) ** 2)
    solution = solve(m)
    optimum = follower_optimum(lambda a, b: 3 - (a - 1.3) ** 2 - (b - 1.6) ** 2, 3)
    assert solution.check.passed and solution.objective == pytest.approx(optimum, rel=1e-4)
    places = np.array([[pyo.value(m.e.parameter[name, n]) for name in "ab"] for n in m.e.members])
    assert len(places) < 25 and np.abs(places - [1.3, 1.6]).max(axis=1).min() < 0.02
    members = [row["members"] for row in solve(flat.build("penicillin")).history]
    assert members[-1] < max(members)


def test_the_full_check_finds_what_the_rough_ones_missed():
    def gain(a, b, exp):
        return 2 + exp(-((a * b - 1.93) ** 2 + (a - b - 0.41) ** 2) / 0.04**2)

    solution = solve(follower(lambda s: gain(s.a, s.b, pyo.exp)))
    rows = list(solution.history)
    assert [row["passed"] for row in rows[:2]] == [None, False] and rows[1]["tried"] == "full check"
    assert solution.check.passed and solution.waveform(0.5)[0] == pytest.approx(1 / 3, rel=2e-4)


def test_states_between_few_members_are_as_good_as_between_many():
    m = follower(lambda s: pyo.exp(s.a * s.b) / 20)
    u = solve(m).waveform(0.5)[0]
    assert m.run.state_at(1, a=1.1, b=1.9)["x"] == pytest.approx(u * np.exp(1.1 * 1.9) / 20, rel=5e-5)


@pytest.mark.parametrize("how", ["no refinement", "an indexed member"])
def test_members_that_cannot_be_refined_are_not_made_few(how):
    m = follower()
    members = len(m.e.members)
    if how == "an indexed member":
        m.last = pyo.Constraint(expr=m.run.x["sum", len(m.run.nodes) - 1, members - 1] <= 5)
    solution = solve(m, refine=how != "no refinement")
    assert solution.check.passed and len(m.e.members) == members
    assert solution.objective == pytest.approx(follower_optimum(lambda a, b: a * b, 4), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_worst_case_under_a_limit_does_not_depend_on_units(unit):
    solution = solve(follower(unit=unit, measure=pe.Max()))
    assert solution.check.passed and solution.objective == pytest.approx(
        -unit / 4 * (1 - 1 / SPEED), rel=1e-4
    )
    assert {row["method"] for row in solution.history} <= {"reduced space", ""}


@pytest.mark.parametrize("ending", [pe.Ending.INTERRUPTED, pe.Ending.OUT_OF_TIME])
def test_a_solve_that_is_cut_short_delivers_a_design_that_is_checked_in_full(ending, monkeypatch):
    solves = []
    solve_once = runner.solve_once
    monkeypatch.setattr(runner, "solve_once", lambda *given: solves.append(1) or solve_once(*given))
    monkeypatch.setattr(Watch, "stop", property(lambda watch: ending if len(solves) > 2 else None))
    solution = solve(flat.build("cstr"))
    assert solution.solver.ending is ending and solution.check.passed and solution.check.points >= 2500
    assert judged("cstr", solution).objective == pytest.approx(solution.check.objective, rel=1e-6)


def test_active_sets_give_the_multipliers_of_the_full_space():
    """Bryson and Denham's problem, whose cost is 4 / (9 l), and so falls by 4 / (9 l²) for each unit of l."""
    m = pyo.ConcreteModel()
    ends = {"initial": {"x": 0, "v": 1}, "final": {"x": 0, "v": -1}}
    m.run = pe.Stage(MASS, duration=1, segments=12, control=pe.Spline(1), **ends)
    m.wall = m.run.path(lambda t, x, u, s: x.x <= 1 / 9)
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: u.u**2 / 2))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solution = solve(m, space="reduced", print_level=0)
    assert "SQP" in solution.solver.solver and solution.objective == pytest.approx(4, abs=1e-7)
    assert sum(m.dual[row] for row in m.wall.values()) == pytest.approx(-36, rel=1e-5)


def test_a_limit_that_no_member_can_keep_is_infeasible():
    m = follower()
    m.floor = m.run.endpoint(lambda x0, xT, s: xT.x >= 0.5)
    with pytest.raises(pe.InfeasibleError):
        solve(m)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_radau_rows_have_their_order_and_damp_what_they_cannot_follow(order):
    def end(rate, segments):
        m = pyo.ConcreteModel()
        system = pe.System("x", (), lambda t, x, u, s: {"x": rate * x.x})
        m.run = pe.Stage(
            system, duration=1, initial={"x": 1}, segments=segments, order=order, collocation=Radau()
        )
        solve(m)
        return m.run.state_at(1)["x"]

    errors = [abs(end(-1, segments) - np.exp(-1)) for segments in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order - 1, abs=0.1)
    assert abs(end(-1e8, 1)) < 1e-7


def chain_of_reactions(rates):
    """Each step's rate is known to 40 %. At u = 1 the last holds up most where it is slowest."""

    def dynamics(t, x, u, s):
        flows = [u.u, *(s[f"k{n}"] * x.c[n] for n in range(len(rates)))]
        return {"c": [flows[n] - flows[n + 1] for n in range(len(rates))]}

    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(**{f"k{n}": pe.Uniform(0.6 * rate, 1.4 * rate) for n, rate in enumerate(rates)})
    limits = {"u": (0, 1), f"c[{len(rates) - 1}]": (None, 1 / rates[-1])}
    system = pe.System({"c": len(rates)}, "u", dynamics)
    m.run = pe.Stage(system, m.e, duration=1, initial={"c": 0}, bounds=limits, control=pe.Steps(1))
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: -u.u))
    return m


@pytest.mark.parametrize("rates", [(1e12, 1e9), (1e2, 1e4, 1e3, 1e6, 1e2, 1e3)])
def test_rates_that_are_both_fast_and_uncertain_need_few_members(rates):
    solution = solve(chain_of_reactions(rates))
    assert solution.check.passed and solution.objective == pytest.approx(-0.6, rel=1e-4)


@pytest.mark.parametrize("speed", [1e4, 1e12])
def test_what_a_limit_allows_does_not_grow_with_the_stiffness(speed):
    def rates(t, x, u, s):
        reaction = s.k * pyo.exp(x.T) * x.b
        return {"a": u.u - speed * x.a, "b": speed * x.a - reaction, "T": 1.1 * reaction - 2 * x.T}

    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0.7, 1.3))
    system = pe.System(("a", "b", "T"), "u", rates)
    m.run = pe.Stage(system, m.e, duration=2, initial={"a": 0, "b": 0, "T": 0}, bounds={"u": (0, 5)})
    m.hot = m.run.path(lambda t, x, u, s: x.T <= 1)
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: -s.k * pyo.exp(x.T) * x.b))
    check = solve(m, max_refinements=1).check
    assert check["hot"].allowed == pytest.approx(1e-4)


def test_a_full_check_that_does_not_fit_says_so(monkeypatch):
    audit = runner.audit

    def without_room(*given):
        if given[-1].is_full:
            raise TooLarge("no room for the check")
        return audit(*given)

    monkeypatch.setattr(runner, "audit", without_room)
    with pytest.raises(TooLarge, match="no room"):
        solve(follower())


@pytest.mark.parametrize("how", ["played", "fixed"])
def test_with_nothing_to_vary_a_limit_on_the_path_is_only_judged(how):
    def model(level):
        m = pyo.ConcreteModel()
        m.e = pe.Ensemble(k=pe.Uniform(1, 2))
        control = (
            {"control": pe.Waveform.from_steps([[level]], 1, ("u",))} if how == "played" else {"duration": 1}
        )
        m.run = pe.Stage(DECAY, m.e, initial={"x": 0}, bounds={"x": (None, 1)}, **control)
        if how == "fixed":
            m.run.coefficient.fix(level)
        return m

    assert solve(model(1.5)).check.passed
    with pytest.raises(pe.InfeasibleError):
        solve(model(1.7))


def under_a_ceiling(ceiling, **bounds):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(1, 2))
    m.run = pe.Stage(DECAY, m.e, duration=1, initial={"x": 0}, bounds={"x": (None, ceiling), **bounds})
    return m


@pytest.mark.parametrize("by", ["a variable", "the control"])
def test_an_unbounded_problem_with_a_limit_on_the_path_is_never_optimal(by):
    m = under_a_ceiling(1)
    m.free = pyo.Var()
    m.cost = pyo.Objective(expr=m.free if by == "a variable" else m.run.terminal(lambda x, s: x.x))
    solution = solve(m)
    assert not solution.check.passed and solution.solver.ending is pe.Ending.UNBOUNDED


@pytest.mark.parametrize(
    "cost, optimum",
    [
        (lambda t, u: u * pyo.log(u) + 8 * t * u, (np.exp(-9) - np.exp(-1)) / 8),
        (lambda t, u: (1 + 9 * t) * u - pyo.sqrt(u), -np.log(10) / 36),
        (lambda t, u: u**1.5 - (1 - 2 * t) * u, -1 / 54),
    ],
)
def test_a_cost_that_is_singular_at_a_bound_reaches_its_optimum(cost, optimum):
    m = under_a_ceiling(0.2, u=(0, 1))
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: cost(t, u.u)))
    solution = solve(m)
    assert solution.check.passed and "SQP" in solution.solver.solver
    assert solution.objective == pytest.approx(optimum, rel=1e-4)
