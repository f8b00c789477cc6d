"""Times to a loss, which exact propagators confirm on a finer grid."""

import importlib
import time
from collections.abc import Iterator
from statistics import median

from benchmarks.harness import Row, work
from benchmarks.quantum.grape import loss_of
from benchmarks.quantum.problems import PROBLEMS, STEPS

JUDGES_NODES = 21
SECONDS = 60  # the limit on one design, by us or by GRAPE
QTRL_SECONDS = 15  # qutip-qtrl runs once, and is stopped


def design(tool: str, name: str, repeats: int, seconds: float) -> Row:
    module = importlib.import_module(f"benchmarks.quantum.{tool}")
    p = PROBLEMS[name]()
    times = []
    for _ in range(repeats + (tool == "ours")):  # our first run compiles
        began = time.perf_counter()
        controls = module.design(p, seconds)
        times.append(time.perf_counter() - began)
    return {"seconds": median(times[-repeats:]), "loss": loss_of(p, STEPS, JUDGES_NODES)(controls)[0]}


def beside_peers(folder: str) -> Iterator[Row]:
    for name in PROBLEMS:
        ours, grape = (
            work(folder, "quantum.suites:design", tool, name, 3, SECONDS) for tool in ("ours", "grape")
        )
        qtrl = work(folder, "quantum.suites:design", "qtrl", name, 1, QTRL_SECONDS)
        yield {
            "problem": name,
            "our s": f"{ours['seconds']:.3g}",
            "our loss": f"{ours['loss']:.3g}",
            "GRAPE's s": f"{grape['seconds']:.3g}",
            "GRAPE's loss": f"{grape['loss']:.3g}",
            "× ours": f"{grape['seconds'] / ours['seconds']:.1f}",
            "qutip-qtrl's loss": f"{qtrl['loss']:.3g} after {qtrl['seconds']:.0f} s",
        }
