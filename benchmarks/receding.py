"""Fifty solves of one model with a changing start."""

import resource
import runpy
import time
from collections.abc import Iterator
from statistics import median

import pyomo_ensemble as pe
from benchmarks.harness import ROOT, Row, work

SOLVES = 50


def solves() -> Row:
    m = runpy.run_path(str(ROOT / "models" / "receding_horizon.py"))["model"]
    runs = []
    for _ in range(1 + SOLVES):
        began = time.perf_counter()
        plan = pe.solve(m, options={"quiet": True})
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        runs.append((seconds, len(m.ahead.nodes), peak, plan.check.passed))
        m.now.store_values({name: float(value) for name, value in plan.simulate(0.2, k=1.15).items()})
    return {"runs": runs}


def suite(folder: str) -> Iterator[Row]:
    for code in "compiled in this run", "from the cache":
        seconds, nodes, peaks, passed = zip(*work(folder, "receding:solves")["runs"])
        yield {
            "code": code,
            "first s": f"{seconds[0]:.3g}",
            "median later s": f"{median(seconds[1:]):.3g}",
            "longest later s": f"{max(seconds[1:]):.3g}",
            "nodes": f"{nodes[0]} → {nodes[-1]}",
            "growth of memory": f"{peaks[-1] / peaks[0] - 1:.1%}",
            "passed": sum(passed),
        }
