"""Every shipped model and benchmark problem, beside an earlier commit: BESIDE names it."""

import math
import os
import runpy
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.classics.suite import CLASSICS
from benchmarks.harness import ROOT, Row, unpack, work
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
REPEATED = 2.5  # seconds, up to which it runs again and again, since the shortest run has the least noise
MOST_RUNS = 5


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
    """CPU seconds on one thread, for building, solving and the check: the least of a few runs."""
    times: list[float] = []
    while len(times) < MOST_RUNS and sum(times) < (BRIEF if len(times) < 2 else REPEATED):
        began = time.process_time()
        model, goal = _built(name)
        solution = pe.solve(model, options={"quiet": True, "good_enough": goal})
        times.append(time.process_time() - began)
    check = solution.check
    return {
        "seconds": min(times),
        "objective": check.objective,
        "cost": -check.objective if solution.maximise else check.objective,
        "allowed": check.findings[0].allowed,
        "passed": check.passed,
    }


def suite(folder: str) -> Iterator[Row]:
    earlier = Path(folder, "earlier")
    unpack(os.environ.get("BESIDE", "HEAD"), earlier)
    ratios = []
    for name in NAMES:
        # A process finds a package in its working folder first. Both run at once, and so meet the same load.
        with ThreadPoolExecutor(2) as pool:
            running = [pool.submit(work, str(place), "releases:solve", name) for place in (earlier, folder)]
        before, now = (job.result() for job in running)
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
