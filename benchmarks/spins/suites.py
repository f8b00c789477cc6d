"""Warm times of each tool, and the quality of its pulses by one independent simulation."""

import importlib
import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from benchmarks.harness import Row, work
from benchmarks.spins.problems import PROBLEMS

TOOLS = {
    "ours": "pyomo_ensemble",
    "grape": "GRAPE in numba",
    "shooting": "CasADi shooting",
    "dae": "Pyomo.DAE",
}
QUICK = ("ours", "grape")  # and so worth warming up, and repeating


def design(tool: str, name: str, changes: Row, seeds: list[int]) -> Row:
    module = importlib.import_module(f"benchmarks.spins.peers.{tool}")
    problem = replace(PROBLEMS[name], **changes)
    runs = []
    for seed in seeds[:1] * (tool in QUICK) + seeds:
        began = time.perf_counter()
        controls = module.design(problem, seed)
        runs.append({"seconds": time.perf_counter() - began} | problem.judge(controls))
    return {"runs": runs[-len(seeds) :], "seconds": median(run["seconds"] for run in runs[-len(seeds) :])}


def inversion(folder: str) -> Iterator[Row]:
    seeds = [0, 1, 2]
    results = {
        tool: work(folder, "spins.suites:design", tool, "inversion", {}, seeds * (5 if tool in QUICK else 1))
        for tool in TOOLS
    }
    for tool, result in results.items():
        best = min(result["runs"], key=lambda run: run["cost"])
        yield {
            "tool": TOOLS[tool],
            "s": f"{result['seconds']:.3g}",
            "× ours": f"{result['seconds'] / results['ours']['seconds']:.3g}",
            "peak MB": result["megabytes"],
            "best cost": f"{best['cost']:.6f}",
            "its mean −Mz": f"{best['mean']:.5f}",
        }


def real_sizes(folder: str) -> Iterator[Row]:
    """Each tool runs with the peer's own steps, and with the fewer that we would choose."""
    contests = {
        "universal_rotation": [
            ("ours", 400, 1),
            ("ours", 400, 2),
            ("ours", 1200, 1),
            ("grape", 1200, 1),
            ("grape", 400, 1),
        ],
        "wide_inversion": [("ours", 240, 1), ("ours", 600, 1), ("grape", 600, 1), ("grape", 240, 1)],
    }
    for name, entries in contests.items():
        first = None
        for tool, steps, threads in entries:
            smooth = tool == "ours" and name == "wide_inversion" and first is None
            changes = {"steps": steps, "smooth_phase": smooth}
            result = work(
                folder,
                "spins.suites:design",
                tool,
                name,
                changes,
                list(range(5)),
                PYOMO_ENSEMBLE_THREADS=str(threads),
            )
            first = first or result["seconds"]
            yield {
                "problem": name,
                "tool": TOOLS[tool] + ", 2 threads" * (threads > 1),
                "control": f"{steps} {'pieces of phase' if smooth else 'steps'}",
                "s": f"{result['seconds']:.3g}",
                "× the first": f"{result['seconds'] / first:.2f}",
                "peak MB": result["megabytes"],
                "least quality": f"{min(run['mean'] for run in result['runs']):.5f}",
            }
