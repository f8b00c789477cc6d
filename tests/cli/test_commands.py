import json
import re
import shlex
from pathlib import Path

import independent
import numpy as np
import pytest
from problems import ROOT, pyomo

import pyomo_ensemble as pe


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def test_the_readmes_model_is_the_shipped_one_and_solves():
    source = blocks("README.md", "python")[0]
    assert source in (ROOT / "models" / "robust_inversion.py").read_text()
    Path("job.py").write_text(source)
    printed = pyomo("solve", "--solver=ensemble", "job.py")
    finding = pe.load("job.solution.json").check["final_z"]
    assert (
        "Check passed" in printed and f"{finding.simulated:.8g}" in printed and finding.simulated <= -0.9995
    )


def test_the_tutorial_runs_word_for_word_and_beats_the_library_pulse():
    for block in blocks("docs/tutorial.md", "sh"):
        for line in block.replace("\\\n", " ").splitlines():
            pyomo(*shlex.split(line)[1:])
    for block in blocks("docs/tutorial.md", "python"):
        exec(block, {})
    percent, degrees = np.loadtxt("bip.shape", comments="#", delimiter=",").T
    offsets, _, weights = independent.box((-12.5e3, 12.5e3))
    inverted = -independent.after_steps(
        155 * percent * np.exp(1j * np.radians(degrees)), 125e-6 / len(percent), offsets
    )[:, 2]
    assert weights @ inverted >= 0.999 and inverted.min() >= 0.995


@pytest.mark.parametrize("page, count", [("models", 2), ("dae", 1), ("results", 1)])
def test_the_guides_code_runs(page, count):
    names = {}
    for block in blocks(f"docs/{page}.md", "python"):
        exec(block, names)
    solutions = [value for value in names.values() if isinstance(value, pe.Solution)]
    assert len(solutions) == count and all(solution.check.passed for solution in solutions)


@pytest.mark.parametrize(
    "solver, name", [("ensemble", "reduced space"), ("ipopt", "full space"), ("pounce", "pounce")]
)
def test_every_solver_is_checked_and_saved(solver, name):
    pyomo("ensemble", "example", "oscillators")
    printed = pyomo("solve", f"--solver={solver}", "oscillators.py")
    solution = pe.load("oscillators.solution.json")
    assert "Check passed" in printed and name in solution.solver.solver
    assert solution.check.objective == pytest.approx(0.132351999961986, abs=1e-8)


@pytest.mark.parametrize("solver", ["ensemble", "pounce"])
def test_a_failed_check_exits_non_zero_and_still_saves(solver):
    Path("coarse.py").write_text(
        (ROOT / "models" / "oscillators.py").read_text().replace("math.pi)", "math.pi, 1)")
    )
    assert "parameter 'k'" in pyomo("solve", f"--solver={solver}", "coarse.py", status=1)
    assert not pe.load("coarse.solution.json").check.passed


def test_options_and_the_log_under_pyomo_solve():
    model = ROOT / "models" / "inversion_limits.py"
    printed = pyomo(
        "solve", "--solver=ensemble", "--stream-solver", "--solver-options=max_iter=2", model, status=1
    )
    assert "inf_pr" in printed and "limit on iterations" in printed
    printed = pyomo(
        "solve",
        "--solver=ensemble",
        "--solver-options=starts=3 tolerance=1e-3",
        "--results-format=json",
        model,
    )
    assert "3 of 3 starts" in printed and "tolerance 0.001" in printed
    results = json.loads(Path("results.json").read_text())
    assert (
        results["Solver"][0]["Termination condition"] == "optimal"
        and "pulse.coefficient[u,0]" in results["Solution"][1]["Variable"]
    )


def test_examples_come_with_their_data_and_replace_nothing():
    assert "robust_inversion" in pyomo("ensemble", "example")
    pyomo("ensemble", "example", "field_map")
    assert "Degrees of freedom" in pyomo("ensemble", "diagnose", "field_map.py")
    Path("field_map.py").write_text("mine")
    assert (
        "exists" in pyomo("ensemble", "example", "field_map", status=1)
        and Path("field_map.py").read_text() == "mine"
    )


def test_a_console_without_unicode_loses_nothing(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "A robust ? pulse" in pyomo("ensemble", "example")
    pulse = "--target excitation --bandwidth 1kHz --rf-max 10kHz --duration 50us --write-model hard.py"
    pyomo("ensemble", "design", *pulse.split())
    assert "(50 ?s)" in pyomo("solve", "--solver=ensemble", "hard.py")


def test_solvers_and_convergence():
    assert re.search(r"ensemble +available.*\n.*\npounce +available", pyomo("ensemble", "solvers"))
    pyomo("ensemble", "convergence", ROOT / "models" / "hager.py", "--orders", "5,6", "--out", "table.csv")
    assert np.genfromtxt("table.csv", delimiter=",", names=True)["simulated"] == pytest.approx(
        [np.tanh(1) / 2] * 2
    )


@pytest.mark.parametrize(
    "arguments, message",
    [
        (
            "design --target inversion --bandwidth 25 --rf-max 1kHz --duration 1ms --out a.json",
            "--bandwidth is 25, which has no unit",
        ),
        (
            "design --target invert --bandwidth 2kHz --centre -1kHz --rf-max 1kHz --duration 1ms --out "
            "a.json",
            "did you mean 'inversion'",
        ),
        ("export missing.json --format bruker --out a", "missing.json: No such file"),
    ],
)
def test_errors_are_one_line(arguments, message):
    printed = pyomo("ensemble", *arguments.split(), status=1)
    assert message in printed and "Traceback" not in printed
