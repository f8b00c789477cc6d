"""Every shipped model and benchmark problem, beside an earlier commit: BESIDE names it."""

import io
import math
import os
import runpy
import subprocess
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path

import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.classics.suite import CLASSICS
from benchmarks.harness import ROOT, Row, work
from benchmarks.quantum import ours as quantum
from benchmarks.quantum.problems import PROBLEMS as QUANTUM
from benchmarks.spins import problems as spins
from benchmarks.spins.peers import ours as spin_models

MODELS = sorted({path.stem for path in (ROOT / "models").glob("*.py")} - {"__init__"})
SPINS = spins.PROBLEMS
NAMES = [
    *(f"model {name}" for name in MODELS),
    *(f"classic {name}" for name in CLASSICS),
    *(f"quantum {name}" for name in QUANTUM),
    *(f"spins {name}" for name in SPINS),
]
BRIEF = 12.0  # seconds; a shorter solve runs again, since compiling is much of its first run


def _built(name: str) -> tuple[pyo.ConcreteModel, float | None]:
    """With the objective that is good enough, if it has one."""
    kind, _, key = name.partition(" ")
    if kind == "model":
        return runpy.run_path(str(ROOT / "models" / f"{key}.py"))["model"], None
    if kind == "classic":
        return CLASSICS[key].build(), None
    if kind == "quantum":
        problem = QUANTUM[key]()
        return quantum.build(problem), problem["goal"]
    return spin_models.build(SPINS[key]), SPINS[key].goal and -SPINS[key].goal


def solve(name: str) -> Row:
    """CPU seconds on one thread, for building, solving and the check."""
    for _ in range(2):
        began = time.process_time()
        model, goal = _built(name)
        solution = pe.solve(model, options={"quiet": True, "good_enough": goal})
        seconds = time.process_time() - began
        if seconds > BRIEF:
            break
    check = solution.check
    return {
        "seconds": seconds,
        "objective": check.objective,
        "cost": -check.objective if solution.maximise else check.objective,
        "allowed": check.findings[0].allowed,
        "passed": check.passed,
    }


def _unpack(commit: str, folder: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", commit, "pyomo_ensemble"], cwd=ROOT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def suite(folder: str) -> Iterator[Row]:
    earlier = Path(folder, "earlier")
    _unpack(os.environ.get("BESIDE", "HEAD"), earlier)
    ratios = []
    for name in NAMES:
        # A process finds a package in its working folder first.
        before, now = (work(str(place), "releases:solve", name) for place in (earlier, folder))
        ratios.append(now["seconds"] / before["seconds"])
        yield {
            "problem": name,
            "objective": f"{now['objective']:.7g}" + ("" if now["passed"] else ", FAILED"),
            "worse by, in tolerances": f"{(now['cost'] - before['cost']) / before['allowed']:.2f}",
            "s": f"{now['seconds']:.3g}",
            "× before": f"{ratios[-1]:.2f}",
        }
    mean = math.exp(sum(map(math.log, ratios)) / len(ratios))
    yield {"problem": "geometric mean", "objective": "", "worse": "", "s": "", "× before": f"{mean:.2f}"}
