"""What every method provides, and how one is run."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Protocol

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import OutOfTime, time_limit
from pyomo_ensemble.nlp.preflight import prepare_measures
from pyomo_ensemble.nlp.task import Offer, Report, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import Ending, Stop

GRACE_SECONDS = 1.0  # past the time limit, in which a solver may hand in its iterate


class Method(Protocol):
    """It never retries, calls another method, or changes its task."""

    takes_ordered_sets: bool

    def offer(self, active: ActiveComponents) -> Offer:
        """Whether it suits the problem, and what it would cost."""

    def solve(self, active: ActiveComponents, task: Task, watch: Watch) -> Report:
        """Solves the NLP once from the model's values, and loads its last or best iterate into the model.

        A failure to converge is an outcome; only a solver that cannot run raises SolverError.
        """


def solve_once(method: Method, active: ActiveComponents, task: Task, watch: Watch) -> Report:
    """Within the time limit. The report says how long it took."""
    began = time.perf_counter()
    try:
        with time_limit(watch.remaining + GRACE_SECONDS):
            prepare_measures(active)
            report = method.solve(active, task, watch)
    except OutOfTime:
        late = Stop.at(Ending.OUT_OF_TIME, "reached the time limit while the problem was set up")
        report = Report(late.of("The solver"), has_started=False)
    return replace(report, outcome=replace(report.outcome, seconds=time.perf_counter() - began))
