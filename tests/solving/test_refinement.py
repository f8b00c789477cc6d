import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from problems import DECAY, effort, inversion, shipped, solve

import pyomo_ensemble as pe
from pyomo_ensemble.nlp.watch import Watch


def forced(**stage):
    """Fast forcing, in time and over one parameter, that the default resolution does not foresee."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1), w=pe.Uniform(0, 1))
    system = pe.System(
        "x", "u", lambda t, x, u, s: {"x": u.u + s.k + 60 * pyo.cos(150 * t) + pyo.sin(25 * s.w)}
    )
    m.run = pe.Stage(system, m.e, duration=1, initial={"x": 0}, **stage)
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.x**2) + effort(m.run))
    return m


def forced_by_a_clock():
    """The same, but the forcing reads a state, so that no look at the rule in time can foresee it."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1), w=pe.Uniform(0, 1))

    def rates(t, x, u, s):
        return {"x": u.u + s.k + 60 * pyo.cos(150 * x.clock) + pyo.sin(25 * s.w), "clock": 1}

    m.run = pe.Stage(pe.System(("x", "clock"), "u", rates), m.e, duration=1, initial={"x": 0, "clock": 0})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.x**2) + effort(m.run))
    return m


def test_a_forcing_in_time_is_resolved_by_the_first_mesh():
    unrefined = solve(forced(), refine=False)
    assert unrefined.settings["run"]["segments"] > 150 / 8 and "Time" not in str(unrefined)


def test_only_what_is_too_coarse_is_refined():
    unrefined = solve(forced_by_a_clock(), refine=False)
    solution = solve(forced_by_a_clock())
    assert not unrefined.check.passed and "'w'" in str(unrefined) and "Time" in str(unrefined)
    before = unrefined.settings["run"]
    after = solution.settings["run"]
    assert solution.check.passed and after["segments"] > before["segments"]
    assert after["parameter_orders"]["k"] == before["parameter_orders"]["k"] < after["parameter_orders"]["w"]


def test_given_segments_are_kept_and_the_order_rises():
    solution = solve(forced(segments=8))
    assert solution.check.passed and solution.settings["run"]["segments"] == 8


def test_a_given_mesh_is_kept_and_the_message_says_so():
    solution = solve(forced(segments=8, order=3))
    assert not solution.check.passed and "kept as you set it (segments=8, order=3)" in str(solution)


def test_the_grid_of_a_model_that_indexes_nodes_is_kept():
    m = forced()
    m.own = pyo.Constraint(expr=m.run.x["x", 5, 0] <= 10)
    nodes = len(m.run.nodes)
    solution = solve(m)
    assert len(m.run.nodes) == nodes and "kept, since the model refers to run.x[x,5,0]" in str(solution)


def test_the_limit_of_rounds_is_stated():
    assert "limit of 1 rounds" in str(solve(forced(), max_refinements=1))


def test_the_best_start_gets_no_rounds_beyond_the_limit():
    solution = solve(forced(), max_refinements=1, starts=2, workers=1)
    assert not solution.check.passed and solution.check.objective in solution.starts


@pytest.mark.parametrize("engine_first", [True, False])
def test_the_engine_finds_the_grid_for_another_solver_unless_told_not_to(engine_first):
    solution = solve(shipped("bryson_denham"), "pounce", tolerance=1e-5, engine_first=engine_first)
    assert solution.solver.solver == "pounce" and ("found the grid" in str(solution)) == engine_first
    assert solution.check.passed and solution.check.objective == pytest.approx(40 / 9, rel=1e-5)


def test_a_later_stage_adds_members_unless_they_are_in_use():
    counts = []
    for in_use in (False, True):
        m = pyo.ConcreteModel()
        m.e = pe.Ensemble(k=pe.Uniform(0, 1))
        m.a = pe.Stage(DECAY, m.e, duration=1, initial={"x": 1})
        if in_use:
            m.slack = pyo.Var(m.e.members)
        before = len(m.e.members)
        m.b = pe.Stage(DECAY, m.e, duration=100, initial=m.a)
        counts.append(len(m.e.members) - before)
        assert len(m.a.x) == len(m.a.nodes) * len(m.e.members)
    assert counts[0] > 0 == counts[1]


def test_starts_are_repeatable_anywhere_and_the_best_is_loaded():
    def run(**options):
        m = inversion(pe.Uniform(-2, 2), duration=5, price=1e-3, segments=10)
        return m, solve(m, **{"starts": 4, **options})

    m, solution = run(workers=1)
    assert solution.check.objective == min(solution.starts) < max(solution.starts) - 1e-3
    assert pyo.value(m.cost) == pytest.approx(solution.objective, abs=1e-12) and "4 of 4 starts" in str(
        solution
    )
    with ThreadPoolExecutor(2) as pool:
        assert run(workers=2)[1].starts == run(executor=pool)[1].starts == solution.starts
    assert run(workers=1, seed=1)[1].starts[1:] != solution.starts[1:]


def test_a_time_limit_keeps_the_best_start():
    solution = solve(inversion(), starts=10_000, workers=1, timelimit=3)
    assert solution.check.objective == min(value for value in solution.starts if value is not None)
    assert "time limit" in str(solution)


@pytest.mark.skipif(os.name == "nt", reason="sends a signal")
def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    def interrupt(watch, message):
        if message.startswith("iteration 8:"):
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Watch, "progress", interrupt)
    m = inversion()
    first = pyo.value(m.cost)
    solution = solve(m)
    assert solution.solver.status == "userInterrupt" and "Ctrl-C" in str(solution)
    assert solution.check.objective < first - 0.5 and solution.check["amplitude"].passed


def test_convergence_table_rises_to_the_optimum():
    rows = pe.convergence(shipped("excitation"), [2, 4], [1, 8])
    assert rows[0]["nlp"] > 1 > rows[0]["simulated"] and not rows[0]["passed"]
    assert rows[-1]["simulated"] >= 0.9999 and rows[-1]["passed"]


def test_diagnosis_speaks_in_the_users_names():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(1, 2, 1))
    system = pe.System("level", "u", lambda t, x, u, s: {"level": u.u - s.k * pyo.sqrt(x.level)})
    m.tank = pe.Stage(system, m.e, duration=1, initial={"level": 4}, segments=2, order=3, guess={"u": 0})
    m.floor = m.tank.path(lambda t, x, u, s: x.level >= 3)
    m.huge = pyo.Var(initialize=1e9)
    report = pe.diagnose(m)
    assert "Degrees of freedom: 4" in report and "large value 1e+09: huge" in report
    assert "state level" in report and "sqrt" in report
    assert "by 2: floor[1,3,1] (Stage 'tank', t = 1, member 1 with k = 2)" in report


def test_a_limit_just_out_of_reach_ends_with_the_nearest_design():
    m = inversion(pe.Uniform(-1, 1), duration=2)
    m.final_y = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.My))
    m.sound = pyo.Constraint(expr=m.final_y >= 0.995)  # 0.9944 is the most
    try:
        solution = solve(m, space="reduced")  # the full space finds the same, in ten times as long
    except pe.InfeasibleError as error:
        solution = error.solution
    assert not solution.check.passed and "BROKEN" in solution.check.causes[0]
    assert solution.check["final_y"].simulated == pytest.approx(0.9944, abs=5e-4)


def test_a_grid_too_large_for_memory_keeps_the_last_design(monkeypatch):
    from pyomo_ensemble.common.memory import TooLarge
    from pyomo_ensemble.solving import runner

    def regrid_and_fail(*arguments, regrid=runner.regrid):
        regrid(*arguments)
        raise TooLarge("It would need 99 GB.")

    first = solve(inversion(), refine=False)
    m = inversion()
    monkeypatch.setattr(runner, "regrid", regrid_and_fail)
    solution = solve(m)
    assert solution.check.passed and "99 GB" in solution.notes[-1]
    assert [solution.objective, pe.check(m).objective] == pytest.approx([first.objective] * 2, abs=1e-9)
