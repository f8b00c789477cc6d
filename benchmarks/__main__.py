"""python -m benchmarks [inversion] [startup] [growth] [wide_inversion] [universal_rotation]"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.problems import PROBLEMS

ROOT = Path(__file__).parents[1]
TOOLS = {
    "ours": "pyomo_ensemble",
    "grape": "GRAPE in numba",
    "shooting": "CasADi shooting",
    "dae": "Pyomo.DAE",
    "qtrl": "qutip-qtrl",
}
Row = dict[str, Any]


def timed(command: list[str], cache: str) -> tuple[float, str]:
    environment = os.environ | {
        "PYOMO_ENSEMBLE_CACHE": cache,
        "NUMBA_CACHE_DIR": cache,
        "PYTHONPATH": str(ROOT),
    }
    began = time.perf_counter()
    run = subprocess.run(
        [sys.executable, *command], capture_output=True, text=True, env=environment, cwd=cache
    )
    if run.returncode:
        sys.exit(run.stdout + run.stderr)
    return time.perf_counter() - began, run.stdout


def work(cache: str, task: str, *arguments: Any) -> Row:
    seconds, printed = timed(["-m", "benchmarks.worker", task, json.dumps(arguments)], cache)
    return json.loads(printed.splitlines()[-1]) | {"process": seconds}


def _inversion_runs(tool: str) -> tuple[Row, Row, Row]:
    """A first process, a later one, and warm runs from five guesses. qutip-qtrl runs once, to its limit."""
    with tempfile.TemporaryDirectory() as cache:
        first = work(cache, "design", tool, "inversion", [0])
        if tool == "qtrl":
            return first, first, first
        later = work(cache, "design", tool, "inversion", [0])
        repeats = 5 if tool in ("ours", "grape") else 1
        warm = work(cache, "design", tool, "inversion", [0, *list(range(5)) * repeats])
    return first, later, warm | {"runs": warm["runs"][1:]}


def inversion() -> Iterator[Row]:
    results = {tool: _inversion_runs(tool) for tool in TOOLS}
    seconds = {tool: median(run["seconds"] for run in warm["runs"]) for tool, (*_, warm) in results.items()}
    scores = {
        tool: [PROBLEMS["inversion"].judge(np.array(run["controls"])) for run in warm["runs"][:5]]
        for tool, (*_, warm) in results.items()
    }
    lowest = min(score["cost"] for found in scores.values() for score in found)
    for tool, (first, later, warm) in results.items():
        best = min(scores[tool], key=lambda score: score["cost"])
        reached = sum(score["cost"] <= lowest + 2e-5 for score in scores[tool])
        yield {
            "tool": TOOLS[tool],
            "warm s": f"{seconds[tool]:.3g}",
            "× ours": f"{seconds[tool] / seconds['ours']:.3g}",
            "first process s": f"{first['process']:.3g}",
            "later process s": f"{later['process']:.3g}",
            "peak MB": round(warm["megabytes"]),
            "best cost": f"{best['cost']:.6f}",
            "its mean −Mz": f"{best['mean']:.5f}",
            "guesses within 2e-5": f"{reached} of {len(scores[tool])}",
        }


def startup() -> Iterator[Row]:
    main = ["-m", "pyomo.scripting.pyomo_main", "solve"]
    model = str(ROOT / "models" / "robust_inversion.py")
    with tempfile.TemporaryDirectory() as cache:
        first = timed([*main, "--solver=ensemble", model], cache)[0]
        pairs = [
            [
                timed(c, cache)[0]
                for c in (["-c", "import pyomo.environ"], [*main, "--solver=ensemble", model])
            ]
            for _ in range(7)
        ]
        bare, later = map(median, zip(*pairs))
        full = timed([*main, "--solver=ipopt", model], cache)[0]
    rows = {
        "import pyomo.environ": bare,
        "main job, first run": first,
        "main job, later runs": later,
        "main job with --solver=ipopt": full,
    }
    for name, seconds in rows.items():
        yield {"process": name, "s": f"{seconds:.3g}", "× the import": f"{seconds / bare:.2g}"}


def growth() -> Iterator[Row]:
    changes = {
        "spins, 400 → 4,000 members": (("spins", 400, 16, 1), ("spins", 4000, 16, 1)),
        "spins, 16 → 160 segments": (("spins", 400, 16, 1), ("spins", 400, 160, 1)),
        "neurons, 400 → 4,000 members": (("neurons", 400, 16, 1), ("neurons", 4000, 16, 1)),
        "spins, 4,000 members, 2 → 1 threads": (("spins", 4000, 16, 2), ("spins", 4000, 16, 1)),
    }
    with tempfile.TemporaryDirectory() as cache:
        work(cache, "growth", "spins", 400, 16, 1), work(cache, "growth", "neurons", 400, 16, 1)
        for name, cases in changes.items():
            # In turn, so that a slow spell of the machine falls on both.
            pairs = [[work(cache, "growth", *case) for case in cases] for _ in range(3)]
            a, b = (sorted(runs, key=lambda run: run["seconds"])[1] for runs in zip(*pairs))
            yield {
                "change": name,
                "s": f"{a['seconds']:.3g} → {b['seconds']:.3g}",
                "× time": f"{b['seconds'] / a['seconds']:.3g}",
                "iterations": f"{a['iterations']} → {b['iterations']}",
                "peak MB": f"{a['megabytes']:.0f} → {b['megabytes']:.0f}",
                "× memory": f"{b['megabytes'] / a['megabytes']:.2g}",
            }


def real_size(problem: str, **more: str) -> Iterator[Row]:
    for tool, name in ({"ours": TOOLS["ours"]} | more | {"grape": TOOLS["grape"]}).items():
        with tempfile.TemporaryDirectory() as cache:
            result = work(cache, "design", tool, problem, [0, 0] if problem == "wide_inversion" else [0])
        run = result["runs"][-1]
        score = PROBLEMS[problem].judge(np.array(run["controls"]))
        figures = {key: f"{score[key]:.5f}" for key in ("mean", "worst", "peak")}
        yield {
            "tool": name,
            "s": f"{run['seconds']:.3g}",
            "peak MB": round(result["megabytes"]),
            **figures,
        }


SUITES = {
    "inversion": inversion,
    "startup": startup,
    "growth": growth,
    "wide_inversion": lambda: real_size("wide_inversion"),
    "universal_rotation": lambda: real_size("universal_rotation", polished="pyomo_ensemble, both solves"),
}

if set(sys.argv[1:]) - set(SUITES):
    sys.exit(__doc__)
for suite in sys.argv[1:] or SUITES:
    print(f"\n{suite}\n")
    for number, row in enumerate(SUITES[suite]()):
        for cells in ([row, ["---"] * len(row)] if number == 0 else []) + [row.values()]:
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
