"""Real IPOPT, Bonmin and Cbc. They are looked for in the folder SOLVERS_FOLDER, and on the PATH."""

import logging
import math
import os
import shutil
import subprocess
from pathlib import Path

import pyomo.environ as pyo
import pytest
from problems import INTEGRATOR, ROOT, effort, inversion, pyomo, regulator, shipped, solve
from pyomo.common import Executable
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.gdp import Disjunction

import pyomo_ensemble as pe

PROGRAMS = ("ipopt", "bonmin", "cbc")
LEAST_EFFORT = 2 / (1 - math.exp(-2))  # of `lag`


@pytest.fixture(autouse=True)
def on_the_path():
    with pytest.MonkeyPatch.context() as patch:
        if folder := os.environ.get("SOLVERS_FOLDER"):
            patch.setenv("PATH", folder, prepend=os.pathsep)
        if missing := [name for name in PROGRAMS if not shutil.which(name)]:
            assert not folder, f"{folder} lacks {missing}"
            pytest.skip(
                f"needs {', '.join(missing)}: install ipopt, coin-or-bonmin, coin-or-cbc from conda-forge"
            )
        for name in PROGRAMS:
            Executable(name).rehash()
        yield
    for name in PROGRAMS:
        Executable(name).rehash()


def lag(**stage):
    m = pyo.ConcreteModel()
    system = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u - x.x})
    m.run = pe.Stage(system, duration=1, initial={"x": 0}, final={"x": 1}, **stage)
    m.cost = pyo.Objective(expr=effort(m.run))
    return m


def contrib_ipopt():
    return NewSolverFactory("ipopt", executable=shutil.which("ipopt"))


@pytest.mark.parametrize("engine_first", [True, False])
@pytest.mark.parametrize("solver", ["ipopt", "asl:ipopt", "appsi_ipopt", "ipopt_v2", contrib_ipopt, "bonmin"])
def test_each_interface_gives_the_optimum_and_its_costate(solver, engine_first):
    m = lag()
    solution = solve(m, solver() if callable(solver) else solver, engine_first=engine_first)
    assert solution.check.passed and "wheel" not in solution.solver.solver
    assert solution.objective == pytest.approx(LEAST_EFFORT, rel=1e-4)
    if solver != "bonmin":  # which hands back no duals
        assert m.run.costate_at(0.5)["x"] == pytest.approx(-2 * LEAST_EFFORT * math.exp(-0.5), rel=1e-3)


@pytest.mark.parametrize("solver", ["asl:ipopt", "appsi_ipopt", "ipopt_v2", "mindtpy"])
def test_on_the_command_line(solver):
    pyomo("solve", f"--solver={solver}", ROOT / "models" / "van_der_pol.py")
    solution = pe.load("van_der_pol.solution.json")
    assert solution.solver.solver == solver and solution.objective == pytest.approx(2.95369916, rel=1e-4)


def test_a_solver_keeps_none_of_our_options():
    solver = pyo.SolverFactory("ipopt_v2", options={"tol": 1e-9})
    solve(lag(), solver)
    assert dict(solver.options) == {"tol": 1e-9}


@pytest.mark.parametrize("scheme", [pe.Lobatto(), pe.Gauss()], ids=repr)
def test_plain_ipopt_solves_a_long_chain_of_segments_from_our_file(scheme, capsys):
    m = inversion(pe.Uniform(-1, 1, order=4), duration=7.5, segments=32, collocation=scheme)
    options = {"engine_first": False, "max_iter": 0, "refine": False}
    pyo.SolverFactory("ipopt").solve(m, options=options, keepfiles=True)
    file = Path(capsys.readouterr().out.partition("problem files: ('")[2].partition("'")[0])
    log = subprocess.run(["ipopt", file, "max_iter=200"], capture_output=True, text=True).stdout
    shutil.rmtree(file.parent)
    assert "Optimal Solution Found" in log


def test_from_the_engines_optimum_it_needs_hardly_an_iteration(capfd):
    solution = solve(shipped("robust_inversion"), "ipopt", tee=True)
    (line,) = [line for line in capfd.readouterr().out.splitlines() if "Number of Iterations" in line]
    assert int(line.split()[-1]) <= 3 and solution.check.objective == pytest.approx(-0.99757, abs=1e-5)


@pytest.mark.parametrize("solver", ["ipopt", "asl:ipopt", "appsi_ipopt", "ipopt_v2"])
@pytest.mark.parametrize(("options", "word"), [({"linear_solver": "ma57"}, "hsl"), ({"tool": 1}, "tool")])
def test_the_executables_reason_reaches_the_user(solver, options, word):
    with pytest.raises(pe.SolverError, match=f"(?i){word}"):
        solve(lag(), solver, engine_first=False, **options)


def test_too_many_equalities_are_named():
    m = inversion(final={"Mx": 0, "My": 0, "Mz": -1}, control=pe.Steps(2))
    with pytest.raises(pe.InfeasibleError, match="more equality constraints"):
        solve(m, "ipopt", engine_first=False)


@pytest.mark.parametrize("solver", ["ipopt", "appsi_ipopt", "ipopt_v2"])
def test_the_last_iterate_comes_back_from_a_limit(solver):
    m = inversion()
    before = pyo.value(m.cost)
    solution = solve(m, solver, engine_first=False, max_iter=4)
    assert solution.solver.ending is pe.Ending.OUT_OF_ITERATIONS and solution.objective < before - 0.01


def test_bonmin_is_told_the_time_limit_and_hands_in_its_best():
    def sea(t, x, u, s):
        return {"a": x.a * (1 - x.b - 0.4 * u.w), "b": x.b * (x.a - 1 - 0.2 * u.w)}

    m = pyo.ConcreteModel()
    shape = {"control": pe.Steps(24), "segments": 24, "order": 3, "bounds": {"w": (0, 1)}}
    m.s = pe.Stage(pe.System(("a", "b"), ("w",), sea), duration=12, initial={"a": 0.5, "b": 0.7}, **shape)
    m.cost = pyo.Objective(expr=m.s.integral(lambda t, x, u, s: (x.a - 1) ** 2 + (x.b - 1) ** 2))
    for step in m.s.coefficient.values():
        step.domain = pyo.Binary
    solver = pyo.SolverFactory("ensemble", options={"solver": "bonmin", "quiet": True, "refine": False})
    solver.solve(m, timelimit=600, logfile="log", options={"bonmin.solution_limit": 1})
    assert "bonmin.time_limit=" in Path("log").read_text()
    assert solver.solution.solver.ending is pe.Ending.OUT_OF_ITERATIONS and solver.solution.objective < 3
    assert all(step.value == pytest.approx(round(step.value), abs=1e-6) for step in m.s.coefficient.values())


def with_a_motor():
    """The small motor cannot give the free optimum's peak of 2.31, and the large one costs less than that."""
    m = lag(bounds={"u": (-5, 5)})
    m.large = pyo.Var(domain=pyo.Binary, initialize=0)
    m.cap = m.run.path(lambda t, x, u, s: u.u <= 1.7 + 3 * m.large)
    m.cost.expr += 0.01 * m.large
    return m


@pytest.mark.parametrize("solver", ["bonmin", "mindtpy"])
def test_a_binary_choice(solver, capsys):
    solution = solve(m := with_a_motor(), solver)
    assert solution.check.passed and m.large.value == pytest.approx(1) and not capsys.readouterr().out
    assert solution.objective == pytest.approx(LEAST_EFFORT + 0.01, rel=1e-4)


def test_multistart_and_its_options():
    solution = solve(lag(bounds={"u": (-5, 5)}), "multistart", iterations=2)
    assert solution.check.passed and solution.objective == pytest.approx(LEAST_EFFORT, rel=1e-4)
    with pytest.raises(pe.SolverError, match="did you mean 'iterations'"):
        solve(lag(), "multistart", iteratons=2)


def test_a_linear_program_under_cbc_and_a_refusal_of_the_rest():
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, duration=2, initial={"x": 0}, bounds={"u": (-1, 3)})
    m.reach = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x), sense=pyo.maximize)
    assert solve(m, "cbc").objective == pytest.approx(6)
    with pytest.raises(pe.SolverError, match="cbc could not solve the model: .*(quadratic|nonlinear)"):
        solve(regulator(), "cbc")


def test_what_gdpopt_loads_is_checked(caplog):
    m = lag(bounds={"u": (-5, 5)}, segments=8)
    m.cap = pyo.Var(bounds=(0, 5), initialize=3)
    m.price = pyo.Var(bounds=(0, 1), initialize=0)
    m.limit = m.run.path(lambda t, x, u, s: u.u <= m.cap)
    m.motor = Disjunction(expr=[[m.cap <= 1.6, m.price == 0], [m.cap == 5, m.price == 0.01]])
    m.cost.expr += m.price
    with caplog.at_level(logging.WARNING):
        pyo.SolverFactory("gdpopt.loa").solve(m, mip_solver="cbc", nlp_solver="ipopt")
    check = pe.check(m).check
    assert check.passed and check.objective == pytest.approx(LEAST_EFFORT + 0.01, rel=1e-4)
    assert "FBBT" not in caplog.text


@pytest.mark.parametrize("solver", ["ipopt", "appsi_ipopt", "ipopt_v2", "multistart"])
def test_a_tiny_objective_and_its_duals(solver):
    m = regulator(bounds={"u": (-2, 2)})
    m.cost.expr *= 1e-8
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    options = {"iterations": 0} if solver == "multistart" else {}
    assert solve(m, solver, engine_first=False, **options).objective == pytest.approx(5e-9, rel=1e-4, abs=0)
    assert m.dual[m.run.start["x"]] == pytest.approx(1e-8, rel=1e-3, abs=0) and m.cost.active


def test_no_duals_are_left_from_an_earlier_solve():
    m = lag()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, "ipopt")
    solve(m, "bonmin", engine_first=False)
    assert not m.dual
