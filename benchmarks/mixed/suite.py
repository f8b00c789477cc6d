"""Counts how a thousand mixed models end. Traps are counted apart."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import Row
from benchmarks.mixed.drawing import SEEDS_OF_A_STRUCTURE
from benchmarks.mixed.mutations import CAUGHT
from benchmarks.mixed.trial import Trial, trial

PROBLEMS = 1000


def tally(trials: list[Trial]) -> Row:
    feasible = [each for each in trials if each.trap is None]
    traps = [each.ending for each in trials if each.trap is not None]
    endings = [each.ending for each in feasible]
    mutations = [result for each in feasible for result in each.mutations.values()]
    return {ending: endings.count(ending) for ending in ("passed", "failed", "refused", "crashed")} | {
        "false passes": sum(each.is_false_pass for each in feasible),
        "largest error of a pass, in tolerances": f"{max((each.error for each in feasible), default=0):.2f}",
        "traps": len(traps),
        "traps that passed": traps.count("passed"),
        "traps that crashed": traps.count("crashed"),
        "mutations": len(mutations),
        "caught and named": mutations.count(CAUGHT),
    }


def suite(folder: str) -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:  # one process takes a structure's seeds, and compiles it once
        yield tally(list(pool.map(trial, range(PROBLEMS), chunksize=SEEDS_OF_A_STRUCTURE)))
