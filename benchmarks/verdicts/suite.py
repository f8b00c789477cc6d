"""Counts how a thousand random problems end. It takes about an hour on two cores."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import Row
from benchmarks.verdicts.trial import SECONDS, Trial, trial

PROBLEMS = 1000


def tally(trials: list[Trial]) -> Row:
    endings = [each.ending for each in trials]
    return {ending: endings.count(ending) for ending in ("passed", "failed", "refused", "crashed")} | {
        "largest error of a pass, in tolerances": f"{max(each.falseness for each in trials):.2f}",
        "longest overrun, s": f"{max(each.seconds for each in trials) - SECONDS:.1f}",
    }


def suite(folder: str) -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:
        yield tally(list(pool.map(trial, range(PROBLEMS))))
