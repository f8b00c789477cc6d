import os
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, effort, inversion, regulator, solve

import pyomo_ensemble as pe

every_solver = pytest.mark.parametrize("solver", ["ensemble", "ipopt", "pounce"])


def test_reduced_and_full_space_agree():
    solutions = [
        solve(inversion(pe.Uniform(-0.5, 0.5, 4), segments=6, order=4), s)
        for s in ("ensemble", "ipopt", "pounce")
    ]
    assert [s.objective for s in solutions] == pytest.approx([solutions[0].objective] * 3, abs=1e-7)
    assert "reduced space" in solutions[0].solver.solver and "full space" in solutions[1].solver.solver


@every_solver
def test_mutable_parameters_own_variables_and_maximisation(solver):
    m = pyo.ConcreteModel()
    m.gain = pyo.Param(initialize=1, mutable=True)
    m.start = pyo.Param(initialize=1, mutable=True)
    m.push = pyo.Var(initialize=0)
    m.run = pe.Stage(
        pe.System("x", "u", lambda t, x, u, s: {"x": m.gain * u.u + m.push}),
        duration=1,
        initial={"x": m.start},
    )
    m.reward = pyo.Objective(
        expr=-m.run.terminal(lambda x, s: x.x**2) - effort(m.run) - m.push**2, sense=pyo.maximize
    )
    assert solve(m, solver).objective == pytest.approx(-1 / 3, abs=1e-7)
    m.gain = 2
    m.start = 3
    assert solve(m, solver).objective == pytest.approx(-9 / 6, abs=1e-7)
    m.push.fix(0)
    solution = solve(m, solver)
    assert solution.check.passed and solution.variables == {"push": 0}
    assert [solution.objective, pyo.value(m.reward)] == pytest.approx([-9 / 5] * 2, abs=1e-7)


@every_solver
def test_fixed_states_and_controls_and_indexed_constraints(solver):
    m = regulator(control=pe.Steps(), segments=2, order=3)
    m.run.x["x", 3].fix(1.5)
    assert solve(m, solver).waveform([0.2, 0.7])[:, 0] == pytest.approx([1, -1], abs=1e-6)
    m.run.x["x", 3].unfix()
    m.run.coefficient["u", 0].fix(2)
    m.floor = pyo.Constraint(expr=m.run.x["x", 6] >= 1.9)
    assert solve(m, solver).waveform([0.2, 0.7])[:, 0] == pytest.approx([2, -0.2], abs=1e-6)
    m.floor.deactivate()
    assert solve(m, solver).waveform(0.7)[0] == pytest.approx(-4 / 3, abs=1e-6)


@every_solver
def test_nested_indexed_cloned_and_deactivated_stages(solver):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=0)

    @m.Block([1, 2])
    def part(block, start):
        block.run = pe.Stage(DECAY, m.e, duration=1, initial={"x": start}, segments=2)
        block.cost = pyo.Expression(expr=block.run.terminal(lambda x, s: x.x**2) + effort(block.run))

    m.cost = pyo.Objective(expr=m.part[1].cost + m.part[2].cost)
    copy = m.clone()
    assert solve(m, solver).waveform_of("part[2].run")(0.5) == pytest.approx([-1], abs=1e-6)
    copy.part[1].deactivate()
    copy.cost.expr = copy.part[2].cost
    copy.part[2].run.duration = 3
    assert solve(copy, solver).objective == pytest.approx(1, abs=1e-7)
    assert pyo.value(m.cost) == pytest.approx(2.5, abs=1e-7)
    assert solve(m.clone(), solver).objective == pytest.approx(2.5, abs=1e-7)


def test_abstract_model():
    m = pyo.AbstractModel()
    m.start = pyo.Param(initialize=2)
    m.e = pe.Ensemble(k=0)

    @m.Block()
    def part(block):
        block.run = pe.Stage(DECAY, block.model().e, duration=1, initial={"x": block.model().start})

    m.cost = pyo.Objective(rule=lambda m: m.part.run.terminal(lambda x, s: x.x**2) + effort(m.part.run))
    assert solve(m.create_instance()).objective == pytest.approx(2, abs=1e-7)


@every_solver
def test_free_start_and_periodic_ends(solver):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(1, 2))
    m.run = pe.Stage(DECAY, m.e, duration=1, initial={})
    m.periodic = m.run.endpoint(lambda x0, xT, s: x0.x == xT.x)
    m.cost = pyo.Objective(expr=effort(m.run) - m.run.integral(lambda t, x, u, s: x.x))
    solution = solve(m, solver)
    assert solution.check.passed and solution.objective == pytest.approx(-(np.log(2) ** 2) / 4, abs=1e-7)


@every_solver
def test_duals_have_pyomos_signs(solver):
    m = regulator(final={"x": 2}, segments=2, order=3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.cap = m.run.path(lambda t, x, u, s: x.x <= 5)
    solve(m, solver)
    # The optimum is b² + (b - 1)² for the end value b.
    assert m.dual[m.run.final["x"]] == pytest.approx(6, abs=1e-5)
    assert m.dual[m.run.collocation["x", 1]] == pytest.approx(-2 * 5 / 6, abs=1e-5)


def test_a_deactivated_row_moves_the_solve_to_full_space():
    m = regulator(segments=2, order=2)
    m.run.collocation["x", 4].deactivate()
    solution = solve(m)
    assert "full space since rows of run.collocation" in solution.solver.solver
    assert solution.objective == pytest.approx(0, abs=1e-7) and not solution.check.passed


def test_unstable_dynamics_are_solved_in_full_space():
    m = pyo.ConcreteModel()
    m.run = pe.Stage(pe.System("x", "u", lambda t, x, u, s: {"x": x.x + u.u}), duration=14, initial={"x": 1})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.x**2 + u.u**2))
    solution = solve(m, refine=False)
    assert "unstable" in solution.solver.solver and solution.objective == pytest.approx(1 + 2**0.5, abs=0.02)


@pytest.mark.parametrize("name", ["ensemble", "ipopt"])
def test_plugin_options_results_and_log(name, capsys):
    solver = pyo.SolverFactory(name)
    m = inversion(segments=6)
    assert solver.available()
    assert (
        solver.solve(m, options={"max_iter": 2}).solver.termination_condition
        == pyo.TerminationCondition.maxIterations
    )
    assert (
        solver.solve(m, timelimit=1e-3).solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    )
    assert "inf_pr" not in capsys.readouterr().out
    pyo.assert_optimal_termination(solver.solve(m, tee=True))
    printed = capsys.readouterr().out
    assert "inf_pr" in printed and "Check passed" in printed and "casadi" in printed
    assert solver.solution.objective == pytest.approx(pyo.value(m.cost))
    with pytest.raises(pe.SolverError, match="no_such_option"):
        solver.solve(m, options={"no_such_option": 1})


def test_results_can_be_loaded_later():
    m = regulator()
    before = pyo.value(m.cost)
    results = pyo.SolverFactory("ensemble").solve(m, load_solutions=False)
    assert pyo.value(m.cost) == before != pytest.approx(0.5)
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == pytest.approx(0.5)


def test_a_solver_called_directly_can_be_checked():
    m = regulator()
    m.unused = pyo.Expression(expr=m.run.terminal(lambda x, s: x.x, pe.Max()))
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert pe.check(m).check.objective == pytest.approx(0.5) and pyo.value(m.unused) == pytest.approx(0.5)


def test_ipopt_still_solves_an_ordinary_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=-1.2)
    m.cost = pyo.Objective(expr=(1 - m.x[0]) ** 2 + 100 * (m.x[1] - m.x[0] ** 2) ** 2)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    assert [m.x[0].value, m.x[1].value] == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.skipif(os.name == "nt", reason="needs a symbolic link")
def test_an_executable_in_idaes_folder_is_preferred(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "ipopt").symlink_to(shutil.which("pounce"))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    solution = solve(regulator(), "ipopt")
    assert "IPOPT executable" in solution.solver.solver and solution.objective == pytest.approx(0.5)


@every_solver
def test_an_infeasible_problem_names_what_is_broken(solver):
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, final={"x": 5}, bounds={"u": (-1, 1)})
    m.cost = pyo.Objective(expr=effort(m.run))
    with pytest.raises(pe.InfeasibleError, match=r"(?s)Stage 'run'.*infeasible.*final x is BROKEN") as caught:
        solve(m, solver)
    assert not caught.value.solution.check.passed
