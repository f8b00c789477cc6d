"""The plants beside CasADi, in CPU seconds on one thread. Ours include building the model and the check."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.harness import Row, work
from benchmarks.plants import distillation, peer
from benchmarks.plants.flat import PROBLEMS, Problem, build
from benchmarks.plants.judge import judge

RUNS = 3  # whose median counts
LONG = 20.0  # seconds, after which no further run is made


def _timed(job: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> tuple[list[float], Any]:
    seconds: list[float] = []
    while len(seconds) < RUNS and sum(seconds) < LONG:
        began = clock()
        result = job()
        seconds.append(clock() - began)
    return seconds, result


def _solve(name: str) -> pe.Solution:
    return pe.solve(build(name), options={"quiet": True})


def ours(name: str, path: str) -> Row:
    """The first run compiles. The solution is saved, so that the judge's memory is not counted."""
    began = time.process_time()
    _solve(name)
    first = time.process_time() - began
    seconds, solution = _timed(lambda: _solve(name))
    solution.save(path)
    return {"first": first, "seconds": statistics.median(seconds), "passed": solution.check.passed}


def judged(name: str, path: str) -> Row:
    waveform = pe.load(path).waveform
    return vars(judge(Problem(name), lambda t: waveform(min(t, waveform.duration)), waveform.edges))


def theirs(name: str) -> Row:
    problem = Problem(name)
    seconds, (values, edges, stats) = _timed(lambda: peer.solve(problem))
    if not stats["success"]:
        return {"seconds": seconds[0], "finished": False}
    verdict = judge(problem, lambda t: np.array([np.interp(t, edges, column) for column in values.T]), edges)
    return {"seconds": statistics.median(seconds), "finished": True, **vars(verdict)}


def on_the_wall(name: str) -> Row:
    _solve(name)
    return {"seconds": statistics.median(_timed(lambda: _solve(name), time.perf_counter)[0])}


def nominal(is_ours: bool) -> Row:
    """From building the script's model to its solution. The peer has the bundled IPOPT as it comes."""

    def run() -> float:
        m = distillation.discretised()
        if is_ours:
            return pe.solve(
                pe.from_dae(m, controls=[m.reflux], quiet=True), options={"quiet": True}
            ).objective
        pyo.SolverFactory("ipopt").solve(m)
        return pyo.value(m.cost)

    run()
    seconds, objective = _timed(run, time.perf_counter)
    return {"seconds": statistics.median(seconds), "objective": objective}


def suite(folder: str) -> Iterator[Row]:
    ratios = []
    for name, file in PROBLEMS.items():
        with tempfile.TemporaryDirectory() as own:
            run = work(own, "plants.suite:ours", name, "design.json")
            truth = work(own, "plants.suite:judged", name, "design.json")
        other = work(folder, "plants.suite:theirs", name)
        ratios += [other["seconds"] / run["seconds"]] if other["finished"] else []
        row = {
            "problem": name,
            "states": len(Problem(name).start),
            "parameters": len(file.UNCERTAIN),
            "our s": f"{run['seconds']:.3g}" + ("" if run["passed"] else ", FAILED"),
            "first run": f"{run['first']:.3g}",
            "peak MB": run["megabytes"],
            "objective": f"{truth['objective']:.6g}",
            "short of the best, %": f"{100 * (truth['objective'] - file.BEST) / abs(file.BEST):.2f}",
            "violation": f"{truth['violation']:.0e}",
            "CasADi's s": f"{other['seconds']:.3g}" + ("" if other["finished"] else ", unfinished"),
            "× ours": f"{ratios[-1]:.1f}" if other["finished"] else "",
            "its objective": f"{other['objective']:.6g}" if other["finished"] else "",
            "its violation": f"{other['violation']:.0e}" if other["finished"] else "",
        }
        yield row
    mean = math.exp(statistics.mean(map(math.log, ratios)))
    yield dict.fromkeys(row, "") | {"problem": "geometric mean", "× ours": f"{mean:.1f}"}


def beside_itself_and_pyomo(folder: str) -> Iterator[Row]:
    """In seconds on the wall, since a second thread or an executable is not in this process's own."""
    one, two = (work(folder, "plants.suite:on_the_wall", "column", PYOMO_ENSEMBLE_THREADS=n) for n in "12")
    plain, converted = (work(folder, "plants.suite:nominal", is_ours) for is_ours in (False, True))
    for label, first, second in (
        ("column: two threads, and one", two, one),
        ("the nominal column: Pyomo.DAE, and from_dae", plain, converted),
    ):
        seconds = first["seconds"], second["seconds"]
        yield {
            "runs": label,
            "s": f"{seconds[0]:.3g}, {seconds[1]:.3g}",
            "ratio": f"{seconds[1] / seconds[0]:.2f}",
        }
