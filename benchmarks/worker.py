"""One measurement in a process of its own, printed as JSON."""

from __future__ import annotations

import importlib
import json
import resource
import sys
import time
from dataclasses import replace
from typing import Any

from benchmarks.problems import PROBLEMS


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def design(tool: str, problem: str, seeds: list[int]) -> dict[str, Any]:
    module, runs = importlib.import_module(f"benchmarks.peers.{tool}"), []
    for seed in seeds:
        began = time.perf_counter()
        controls = module.design(PROBLEMS[problem], seed)
        runs.append({"seconds": time.perf_counter() - began, "controls": controls.tolist()})
    return {"runs": runs, "megabytes": _peak_megabytes()}


def growth(system: str, members: int, segments: int, threads: int) -> dict[str, Any]:
    import pyomo.environ as pyo

    import pyomo_ensemble as pe
    from benchmarks.peers.ours import build, checked

    def neurons(counts: tuple[int, int]) -> Any:
        m = pyo.ConcreteModel()
        m.cells = pe.Ensemble(
            omega=pe.Uniform(0.9, 1.1, counts[0] - 1), gain=pe.Uniform(0.9, 1.1, counts[1] - 1)
        )
        m.cycle = pe.Stage(
            pe.systems.neuron(gain="gain"),
            m.cells,
            duration=6.3,
            amplitude=2,
            initial={"theta": 0},
            segments=segments,
            order=4,
        )
        miss = m.cycle.terminal(lambda x, s: (x.theta - 6.3) ** 2)
        m.cost = pyo.Objective(expr=miss + 1e-3 * m.cycle.integral(lambda t, x, u, s: u.I**2))
        return m

    def run(counts: tuple[int, int]) -> tuple[float, int | None]:
        began, problem = time.perf_counter(), replace(PROBLEMS["inversion"], counts=counts, steps=16)
        model = neurons(counts) if system == "neurons" else build(problem, segments=segments, order=4)
        solution = checked(model, threads=threads)
        return time.perf_counter() - began, solution.solver.iterations

    run((13, 5))
    idle = _peak_megabytes()
    seconds, iterations = min(run((members // 20, 20)) for _ in range(3))
    return {"seconds": seconds, "iterations": iterations, "megabytes": _peak_megabytes(), "idle": idle}


if __name__ == "__main__":
    print(json.dumps({"design": design, "growth": growth}[sys.argv[1]](*json.loads(sys.argv[2]))))
