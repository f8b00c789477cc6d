"""Each problem as a whole process that compiles its own dynamics."""

from collections.abc import Iterator

import pyomo_ensemble as pe
from benchmarks.classics import flight, machines, processes  # noqa: F401  (they fill the catalogue)
from benchmarks.classics.catalogue import CLASSICS
from benchmarks.harness import Row, work


def solve(name: str) -> Row:
    check = pe.solve(CLASSICS[name].build()).check
    return {"objective": check.objective, "passed": check.passed}


def suite(folder: str) -> Iterator[Row]:
    for name, classic in CLASSICS.items():
        result = work(folder, "classics.suite:solve", name, PYOMO_ENSEMBLE_THREADS="2")
        yield {
            "problem": name,
            "source": classic.source,
            "published": classic.value or "",
            "ours": f"{result['objective']:.7g}" + ", FAILED" * (not result["passed"]),
            "s": f"{result['process']:.1f}",
        }
