"""Whole solves: how they end, what they recover from, and what must not change their course."""

import math
import os
import signal
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, MASS, effort, inversion, regulator, shipped, solve

import pyomo_ensemble as pe
from pyomo_ensemble.solving import runner


def tried(solution):
    return [row["tried"] for row in solution.history]


def obstacles():
    """PSOPT's problem, whose guess is locally infeasible. The optimum is 2.138²."""

    def rates(t, x, u, s):
        return {"x": 2.138 * pyo.cos(u.az), "y": 2.138 * pyo.sin(u.az)}

    m = pyo.ConcreteModel()
    m.go = pe.Stage(
        pe.System(["x", "y"], ["az"], rates),
        duration=1,
        initial={"x": 0, "y": 0},
        final={"x": 1.2, "y": 1.6},
        bounds={"az": (-10, 10), "x": (0, 2), "y": (0, 2)},
        guess={"az": 0, "x": lambda t: 1.2 * t, "y": lambda t: 1.6 * t},
    )
    centres = [(0.4, 0.5), (0.8, 1.5)]
    m.discs = m.go.path(centres, lambda t, x, u, s, a, b: (x.x - a) ** 2 + (x.y - b) ** 2 >= 0.1)
    m.cost = pyo.Objective(expr=m.go.integral(lambda *at: sum(v**2 for v in rates(*at).values())))
    return m


def wide_inversion():
    return inversion(pe.Uniform(-3, 3), pe.Uniform(0.9, 1.1), duration=8, control=pe.Steps(100))


@pytest.mark.parametrize("build", [obstacles, wide_inversion])
def test_neither_the_clock_nor_a_harmless_option_changes_the_history(build, monkeypatch):
    usual = solve(build())
    assert usual.check.passed
    harmless = {"print_level": 0, "max_iter": 50_000, "tol": 1e-8, "linear_solver": "mumps"}
    assert solve(build(), **harmless).history == usual.history
    for name in ("time", "perf_counter", "monotonic", "process_time"):
        clock = getattr(time, name)
        monkeypatch.setattr(time, name, lambda clock=clock, began=clock(): began + 50 * (clock() - began))
    assert solve(build()).history == usual.history


def test_another_guess_finds_the_way_round():
    solution = solve(obstacles())
    assert solution.history[0]["ending"] is not pe.Ending.CONVERGED
    assert solution.solver.ending is pe.Ending.CONVERGED
    assert solution.check.objective == pytest.approx(2.138**2, rel=1e-5)


def test_an_unknown_option_is_refused_even_if_ipopt_would_not_run():
    with pytest.raises(pe.SolverError, match="does not accept the option max_itre"):
        solve(wide_inversion(), max_itre=5)


def free_start():
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={}, final={"x": 1})
    m.cost = pyo.Objective(expr=effort(m.run) + m.run.at(0, lambda x, s: x.x**2))
    return m


@pytest.mark.parametrize(
    "build, method",
    [
        (regulator, "reduced space"),
        (lambda: shipped("oscillators"), "reduced space"),
        (lambda: shipped("sequence"), "search, reduced space"),
        (wide_inversion, "search"),
        (lambda: shipped("bryson_denham"), "full space"),
        (free_start, "full space"),
    ],
)
def test_which_method_runs_for_which_model(build, method):
    assert solve(build(), refine=False).history[0]["method"] == method


def flip(**stage):
    qubit = pe.systems.schrodinger(np.diag([1, -1]), {"drive": [[0, 1], [1, 0]]})
    m = pyo.ConcreteModel()
    m.pulse = pe.Stage(qubit, duration=4, initial=qubit.state([1, 0]), amplitude=1, **stage)
    m.infidelity = pyo.Objective(expr=1 - m.pulse.terminal(qubit.fidelity([0, 1])))
    return m


@pytest.mark.parametrize("solver, options", [("ensemble", {}), ("pounce", {"engine_first": False})])
def test_a_guess_of_zeros_is_left(solver, options):
    solution = solve(flip(control=pe.Steps(12), guess={"drive": 0}), solver, **options)
    assert tried(solution) == ["first solve", "a disturbed guess"] and "guess" in solution.notes[0]
    assert solution.check.passed and solution.check.objective < 1e-6


def test_a_guess_that_is_optimal_is_confirmed():
    solution = solve(regulator(guess={"u": -0.5}))
    assert "a disturbed guess" in tried(solution) and solution.solver.ending is pe.Ending.CONVERGED
    assert solution.check.objective == pytest.approx(0.5)


@pytest.mark.parametrize("first", [0, None])
def test_a_variable_that_starts_at_a_saddle_leaves_it(first):
    m = pyo.ConcreteModel()
    m.phase = pyo.Var(bounds=(-4, 4), initialize=first)
    system = pe.System("x", "u", lambda t, x, u, s: {"x": pyo.cos(m.phase) * u.u})
    m.run = pe.Stage(system, duration=1, initial={"x": 0}, bounds={"u": (0.5, 1)})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x))
    assert solve(m).check.objective == pytest.approx(-1, abs=1e-6)


def test_variables_without_a_guess_do_not_make_a_problem_infeasible():
    m = regulator()
    m.p = pyo.Var([0, 1])
    m.product = pyo.Constraint(expr=m.p[0] * m.p[1] == 1)
    m.cost.expr = m.cost.expr + m.p[0] ** 2 + m.p[1] ** 2
    assert solve(m).check.objective == pytest.approx(2.5)


@pytest.mark.parametrize("power", [1, 2])
def test_an_unbounded_problem_is_never_optimal(power):
    m = regulator()
    m.cost.expr = -m.run.terminal(lambda x, s: x.x**power)
    assert solve(m).solver.ending is pe.Ending.UNBOUNDED
    assert not solve(m).solver.converged  # from where that has left it


def test_the_slope_of_a_length_at_zero_does_not_stop_the_search():
    m = inversion(pe.Uniform(-3, 3), pe.Uniform(0.8, 1.2), price=0, duration=10, zero_ends=True)
    m.cost.expr = m.final_z + 1e-4 * m.pulse.integral(lambda t, x, u, s: pyo.sqrt(u.u**2 + u.v**2))
    solution = solve(m, refine=False)
    assert solution.history[0]["method"] == "search" and solution.check["final_z"].simulated < -0.95


def test_a_gradient_that_is_not_a_number_is_not_optimal():
    m = inversion(pe.Uniform(-3, 3), pe.Uniform(0.8, 1.2), duration=10, zero_ends=True)
    m.cost.expr = m.final_z + 1e-4 * m.pulse.integral(lambda t, x, u, s: (u.u**2 + u.v**2) ** 0.25)
    solution = solve(m)
    assert solution.solver.ending is pe.Ending.UNDEFINED
    assert not solution.solver.converged and not solution.check.passed


def test_a_steep_limit_on_a_mean_is_not_infeasible():
    def rates(t, x, u, s):
        return {"x": -(1 + 0.2 * s.p) * x.x + (1 + 0.12 * s.p + 0.09 * s.q) * u.u}

    m = pyo.ConcreteModel()
    m.plants = pe.Ensemble(p=pe.Normal(0, 1), q=pe.Normal(0, 1))
    m.run = pe.Stage(pe.System("x", "u", rates), m.plants, duration=2, initial={"x": 0}, guess={"u": 1.5})
    m.energy = pyo.Objective(expr=effort(m.run))
    m.most = pyo.Constraint(expr=m.run.terminal(lambda x, s: 0.5 + 0.5 * pyo.tanh((x.x - 1) / 0.02)) >= 0.95)
    solution = solve(m)
    assert solution.check.passed and 2.9121 < solution.objective < 2.95  # just above the sharp chance's


def least_time_less(spare):
    """From rest to rest over 1 with |u| <= 1 takes 2, with a switch that a smooth control can only near."""
    m = pyo.ConcreteModel()
    rest = {"x": 0, "v": 0}
    m.run = pe.Stage(MASS, duration=2 + spare, initial=rest, final={"x": 1, "v": 0}, bounds={"u": (-1, 1)})
    m.cost = pyo.Objective(expr=effort(m.run))
    return m


def test_a_control_that_is_too_poor_is_not_infeasibility():
    solution = solve(least_time_less(0.002))
    assert solution.history[0]["ending"] is pe.Ending.INFEASIBLE and solution.check.passed


def test_infeasible_is_said_after_other_guesses_and_a_richer_control():
    with pytest.raises(pe.InfeasibleError, match="BROKEN") as caught:
        solve(least_time_less(-0.1))
    solution = caught.value.solution
    assert solution.solver.ending is pe.Ending.INFEASIBLE
    assert {"a seeded control", "finer grid"} <= set(tried(solution))


def logarithm(guess):
    """The least of u² - 0.1 log(u - 0.9), for a constant u."""
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, bounds={"u": (-2, 2)}, guess={"u": guess})
    m.cost = pyo.Objective(expr=effort(m.run) - 0.1 * pyo.log(m.run.terminal(lambda x, s: x.x) - 0.9))
    return m


def test_a_hop_to_where_a_rule_is_undefined_loses_nothing():
    m = logarithm(1)
    solution = solve(m, hops=4)
    best = (0.9 + math.sqrt(0.81 + 0.2)) / 2
    assert pe.Ending.UNDEFINED in [row["ending"] for row in solution.history] and solution.check.passed
    assert [solution.objective, pyo.value(m.cost)] == pytest.approx(
        [best**2 - 0.1 * math.log(best - 0.9)] * 2
    )


def test_if_no_guess_is_defined_the_first_is_named_and_kept():
    m = logarithm(0.1)
    with pytest.raises(pe.ModelError, match="cost is not a number at the first guess"):
        solve(m)
    assert pyo.value(m.run.u["u", 3]) == pytest.approx(0.1)


def after_the_first_check(monkeypatch, action):
    """Runs the action as the second attempt is prepared."""

    def regrid(*arguments, regrid=runner.regrid):
        regrid(*arguments)
        action()

    monkeypatch.setattr(runner, "regrid", regrid)


@pytest.mark.skipif(os.name == "nt", reason="sends a signal")
def test_the_design_that_has_passed_survives_ctrl_c_once_or_twice(monkeypatch):
    first = solve(inversion(), refine=False).check.objective
    after_the_first_check(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    solution = solve(inversion())
    assert solution.solver.ending is pe.Ending.INTERRUPTED and solution.solver.status == "userInterrupt"
    assert solution.check.passed and solution.check.objective == first
    after_the_first_check(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    m = inversion()
    with pytest.raises(KeyboardInterrupt):
        solve(m)
    assert pe.check(m).check.objective == pytest.approx(first, abs=1e-12)


def test_the_design_that_has_passed_survives_the_time_limit(monkeypatch):
    now = time.time
    after_the_first_check(monkeypatch, lambda: monkeypatch.setattr(time, "time", lambda: now() + 1000))
    solution = solve(inversion(), timelimit=500)
    assert solution.solver.ending is pe.Ending.OUT_OF_TIME and solution.check.passed
    assert [row["delivered"] for row in solution.history] == [True, False]


def test_a_gap_between_free_starts_is_put_down_to_the_parameter():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(-1, 1))
    m.run = pe.Stage(INTEGRATOR, m.e, duration=1, initial={})
    m.floor = m.run.endpoint(lambda x0, xT, s: x0.x >= abs(s.k))
    m.cost = pyo.Objective(expr=effort(m.run) + m.run.terminal(lambda x, s: x.x))
    solution = solve(m, max_refinements=3)
    assert len(solution.check.causes) == 1 and "'k'" in solution.check.causes[0]
    assert solution.history[-1]["segments"] == solution.history[0]["segments"]


def test_the_history_is_a_table_that_the_file_keeps():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1))
    m.run = pe.Stage(DECAY, m.e, duration=1, initial={"x": 1})
    m.cost = pyo.Objective(expr=effort(m.run) + m.run.terminal(lambda x, s: x.x**2))
    solution = solve(m)
    (delivered,) = (row for row in solution.history if row["delivered"])
    assert delivered["simulated"] == solution.check.objective
    assert delivered["segments"] == solution.settings["run"]["segments"]
    assert "richer control" in str(solution.history) and "converged" in str(solution.history)
    loaded = pe.load(solution.save("plan.json"))
    assert loaded.history == solution.history and loaded.solver.ending is pe.Ending.CONVERGED
