"""The same checked answer under any solver, by Pyomo's conventions, and again after a change."""

import json
import math
import os
import pickle
import runpy
import sys
from pathlib import Path

import cloudpickle
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from problems import INTEGRATOR, ROOT, effort, pyomo, regulator, shipped, solve, solved
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from threadpoolctl import threadpool_info

import pyomo_ensemble as pe
from pyomo_ensemble.native import jit
from pyomo_ensemble.nlp.ipopt.library import one_blas_thread


def test_another_solver_on_the_command_line_refines():
    file = ROOT / "models" / "van_der_pol.py"
    printed = pyomo(
        "solve", "--solver=pounce", "--summary", "--save-results=r.json", "--results-format=json", file
    )
    solution = pe.load("van_der_pol.solution.json")
    saved = json.loads(Path("r.json").read_text())
    assert (
        solution.check.passed
        and solution.solver.solver.startswith("pounce")
        and "'ensemble' found the grid" in printed
    )
    assert solution.objective == pytest.approx(2.95369916, rel=1e-4)
    assert [entry["Value"] for entry in saved["Solution"][1]["Objective"].values()] == pytest.approx(
        [solution.objective]
    )


def limited(sense):
    """With ∫ u² ≤ b the reach is √b, whose slope at b = 1/4 is 1; y's upper bound is worth 3."""
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0})
    m.y = pyo.Var(bounds=(0, 2), initialize=1)
    m.budget = pyo.Constraint(expr=effort(m.run) <= 0.25)
    m.goal = pyo.Objective(expr=-sense * (m.run.terminal(lambda x, s: x.x) + 3 * m.y), sense=sense)
    for name in ("dual", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.mark.parametrize("solver", ["ensemble", "ipopt"])
@pytest.mark.parametrize("sense", [1, -1])
def test_multipliers_are_the_objectives_slopes_and_wait_to_be_loaded(solver, sense):
    m = limited(sense)
    plugin = pyo.SolverFactory(solver, options={"quiet": True})
    results = plugin.solve(m, load_solutions=False)
    assert not m.dual and m.y.value == 1
    m.solutions.load_from(results)
    assert [m.dual[m.budget], m.ipopt_zU_out[m.y]] == pytest.approx([-sense, -3 * sense], rel=1e-4)
    m.solutions.store_to(results := plugin.solve(m))
    assert results.solution(0).constraint["budget"]["Dual"] == pytest.approx(-sense, rel=1e-4)


def test_the_new_interface():
    m = limited(1)
    results = NewSolverFactory("ensemble").solve(m, solver_options={"quiet": True})
    assert results.incumbent_objective == pytest.approx(-6.5) and results.extra_info.solution.check.passed
    assert results.solution_loader.get_duals([m.budget])[m.budget] == pytest.approx(-1, rel=1e-4)


@pytest.mark.parametrize("scheme", [pe.Lobatto(), pe.Gauss()])
@pytest.mark.parametrize("solver", ["ensemble", "ipopt", "pounce"])
def test_costates_under_either_scheme(scheme, solver):
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=1, initial={"x": 1}, collocation=scheme)
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: (x.x**2 + u.u**2) / 2))
    solve(m, solver)
    assert m.run.costate_at(0.3)["x"] == pytest.approx(math.sinh(0.7) / math.cosh(1), abs=1e-4)


@pytest.mark.parametrize("duration", [lambda m: 2 * pyo.units.s, lambda m: 2 * m.T, lambda m: m.T + 1])
def test_a_duration_that_is_an_expression(duration):
    m = pyo.ConcreteModel()
    m.T = pyo.Param(initialize=1.0, mutable=True)
    m.run = pe.Stage(INTEGRATOR, duration=duration(m), initial={"x": 0}, final={"x": 1})
    m.cost = pyo.Objective(expr=effort(m.run))
    assert solve(m).check.objective == pytest.approx(0.5)


def test_a_scaled_copy_solves_and_is_checked_on_the_original():
    m = regulator()
    scaling = pyo.TransformationFactory("core.scale_model")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.cost] = 10
    scaled = scaling.create_using(m)
    pyo.SolverFactory("ipopt").solve(scaled)
    scaling.propagate_solution(scaled, m)
    assert pe.check(m).check.objective == pytest.approx(0.5)


def test_a_solved_model_pickles():
    solve(m := shipped("hager"))
    assert solve(pickle.loads(cloudpickle.dumps(m))).objective == pytest.approx(solved("hager").objective)


def test_ipopt_on_a_model_without_stages():
    m = pyo.ConcreteModel()
    block = pmo.block()
    solver = pyo.SolverFactory("ipopt")
    m.x = pyo.Var(initialize=3)
    block.x = pmo.variable()
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    block.cost = pmo.objective((block.x - 2) ** 2)
    solver.solve(m, logfile="log", options={"output_file": "out", "halt_on_ampl_error": "yes"})
    solver.solve(block)
    assert [m.x.value, block.x.value] == pytest.approx([1, 2])
    assert all("Number of Iterations" in Path(name).read_text() for name in ("log", "out"))


def test_solving_again_keeps_the_grid_and_compiles_nothing(monkeypatch):
    m = runpy.run_path(str(ROOT / "models" / "receding_horizon.py"))["model"]
    plan = solve(m)
    nodes = len(m.ahead.nodes)
    solve(m)
    monkeypatch.setattr(jit, "_translate", None)
    for _ in range(25):
        m.now.store_values({name: float(value) for name, value in plan.simulate(0.2, k=1).items()})
        plan = solve(m)
        assert plan.check.passed and len(m.ahead.nodes) == nodes
    assert m.now["x"].value == pytest.approx(1, abs=0.05)


def test_a_generic_processor_gives_the_same_answer():
    file = ROOT / "models" / "robust_inversion.py"
    pyomo("solve", "--solver=ensemble", file, env=os.environ | {"PYOMO_ENSEMBLE_CPU": "generic"})
    assert pe.load("robust_inversion.solution.json").check.objective == pytest.approx(-0.99757, abs=1e-5)


@pytest.mark.parametrize("solver", ["ensemble", "ipopt"])
def test_the_status_after_a_limit_is_a_warning(solver):
    results = pyo.SolverFactory(solver).solve(shipped("van_der_pol"), options={"max_iter": 1, "quiet": True})
    assert results.solver.termination_condition == "maxIterations" and results.solver.status == "warning"


def test_a_stray_options_file_leaves_the_engine_alone():
    Path("ipopt.opt").write_text("linear_solver ma57\nmax_iter 0\n")
    assert solve(regulator()).objective == pytest.approx(0.5)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_a_linear_program_under_highs(solver):
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=2, initial={"x": 0}, bounds={"u": (-1, 3)})
    m.reach = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x), sense=pyo.maximize)
    solution = solve(m, solver, engine_first=False)
    assert solution.objective == pytest.approx(6) and solution.solver.solver == solver


@pytest.mark.parametrize(
    "solver", ["appsi_highs", "scipy.fsolve", "trustregion", "asl:nothing", "mpec_minlp", 3]
)
def test_a_solver_that_cannot_take_the_model_is_refused_in_our_words(solver):
    with pytest.raises(pe.SolverError, match="could not solve|cannot be given|not available"):
        solve(shipped("van_der_pol"), solver, engine_first=False)


@pytest.mark.skipif(sys.platform == "darwin", reason="casadi uses the system's BLAS there")
def test_the_bundled_blas_gets_one_thread():
    with one_blas_thread():
        threads = {pool["prefix"]: pool["num_threads"] for pool in threadpool_info()}
    assert threads["libcasadi-tp-openblas"] == 1


def test_the_options_on_a_solver_object_count():
    solver = pyo.SolverFactory("ipopt", options={"max_iter": 1})
    assert solve(shipped("van_der_pol"), solver).solver.ending is pe.Ending.OUT_OF_ITERATIONS
