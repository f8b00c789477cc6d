"""The search: quasi-Newton steps on explicit sweeps, for many members, steps or states."""

from __future__ import annotations

import contextlib

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import OutOfTime, time_limit
from pyomo_ensemble.nlp.duals import load_duals
from pyomo_ensemble.nlp.methods.base import GRACE_SECONDS
from pyomo_ensemble.nlp.obstacles import obstacle_to_elimination
from pyomo_ensemble.nlp.search.driver import NAME, Search
from pyomo_ensemble.nlp.search.drives import Drives
from pyomo_ensemble.nlp.search.stepping import MOST_STEPS
from pyomo_ensemble.nlp.search.sweeps import gradient_work, stepping_of
from pyomo_ensemble.nlp.task import Offer, Report, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import Ending, Stop


class SearchMethod:
    takes_ordered_sets = False

    def offer(self, active: ActiveComponents) -> Offer:
        """The work is that of one gradient."""
        if obstacle := obstacle_to_elimination(active):
            return Offer(obstacle=obstacle)
        work = 0.0
        for stage in active.stages:
            stepping = stepping_of(stage, 1, np.ones(1))
            if len(stepping.edges) >= MOST_STEPS:
                return Offer(obstacle=f"{stage.where} is too stiff for explicit steps")
            work += gradient_work(stage, stepping)
        return Offer(work)

    def solve(self, active: ActiveComponents, task: Task, watch: Watch) -> Report:
        search = Search(active, Drives(active), task, watch)
        problem = search.problem
        if not search.can_start:
            stop = Stop.at(Ending.UNDEFINED, "its steps give no number at the first guess")
            return Report(stop.of(NAME), has_started=False)
        if not problem.has_freedom and task.hands_over:
            return Report(Stop.at(Ending.STALLED, "had nothing to vary").of(NAME), has_started=False)
        stop, z, objective = search.run()
        with time_limit(max(watch.remaining, 0.0) + GRACE_SECONDS), contextlib.suppress(OutOfTime):
            problem.load(z)
            if not (task.hands_over and stop.ending is Ending.STALLED):
                load_duals(problem, active, search.penalties.multipliers, search.bound_multipliers(z))
        return Report(stop.of(NAME, search.iterations), problem.work, objective, heeds_options=False)
