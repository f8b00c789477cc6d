"""The reduced space, where a solver sees only the variables that all members share.

Limits along the path are a dense row for each node and member, of which few bind. IPOPT would factorise them
all, so those problems go to active-set steps.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import time_limit
from pyomo_ensemble.native.lanes import thread_count
from pyomo_ensemble.nlp.duals import load_duals
from pyomo_ensemble.nlp.ipopt.conventions import log_readers
from pyomo_ensemble.nlp.ipopt.driver import load_run, name_of, require_numbers, solve_with_ipopt
from pyomo_ensemble.nlp.ipopt.library import one_blas_thread
from pyomo_ensemble.nlp.obstacles import obstacle_to_elimination
from pyomo_ensemble.nlp.reduced.choice import cheapest_chain, coefficients_of
from pyomo_ensemble.nlp.reduced.problem import ReducedNlp
from pyomo_ensemble.nlp.sqp import driver as sqp
from pyomo_ensemble.nlp.sqp.model import ScaledModel
from pyomo_ensemble.nlp.task import Offer, Report, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import Ending, Stop

_DENSE_SOLVER = 0.25  # of a vector operation, for each multiplication in a solver's own factorisation
_ACTIVE_SETS = (2.0, 700.0)  # for the cube and the square of the variables, in an iteration with DAQP
_LEAST_WORK = 2e6  # of an iteration, which Python takes


def _iteration_work(active: ActiveComponents) -> float:
    width = sum(map(coefficients_of, active.stages))
    rows = sum(s.grid.members.size for s in active.stages if any(q.measure.side for q in s.quantities))
    solving = _DENSE_SOLVER * (width + rows) ** 3 / 3 + 30 * width * (width + rows)
    if any(map(active.limits_states_of, active.stages)):
        solving = _ACTIVE_SETS[0] * (width + rows) ** 3 + _ACTIVE_SETS[1] * (width + rows) ** 2
    return cheapest_chain(active.stages)[1] + solving


def _by_active_sets(nlp: ReducedNlp, active: ActiveComponents, task: Task, watch: Watch) -> Report:
    require_numbers(nlp, active)
    with one_blas_thread(), log_readers(task.settings) as readers:
        model = ScaledModel(nlp, active.stages, task.objective_size)
        steps = sqp.Sqp(model, task, watch, readers, active.sense)
        stop = steps.run()
    of_bounds = steps.multipliers.of_bounds * model.objective_size / model.sizes
    with time_limit(math.inf):  # the result is kept, however late
        nlp.load(steps.point.z)
        load_duals(nlp, active, model.by_row(steps.multipliers), np.maximum([-of_bounds, of_bounds], 0.0))
    work = steps.iterations * max(_iteration_work(active), _LEAST_WORK)
    return Report(
        stop.of(sqp.NAME, steps.iterations), work, met_the_limits=steps.best is not None, heeds_options=False
    )


class ReducedSpace:
    takes_ordered_sets = False

    def offer(self, active: ActiveComponents) -> Offer:
        if obstacle := obstacle_to_elimination(active):
            return Offer(obstacle=obstacle)
        work = _iteration_work(active)
        return Offer(work, None if work < math.inf else "its states are too many to eliminate")

    def solve(self, active: ActiveComponents, task: Task, watch: Watch) -> Report:
        nlp = ReducedNlp(active, thread_count(task.threads))
        nlp.move_to(nlp.start)
        has_path_rows = bool(len(nlp.bulk.outputs))
        if not np.isfinite(nlp.y).all():
            stop = Stop.at(Ending.UNDEFINED, "the collocation equations have no solution for the first guess")
            return Report(stop.of(sqp.NAME if has_path_rows else name_of(nlp)), has_started=False)
        if has_path_rows:
            return _by_active_sets(nlp, active, task, watch)
        return load_run(nlp, active, solve_with_ipopt(nlp, active, task, watch), _iteration_work(active))
