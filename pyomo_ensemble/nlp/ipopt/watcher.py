"""Follows IPOPT's iterations: keeps the best one, and says when to stop."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.nlp.ipopt.library import Iteration
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.sizes import Scaling
from pyomo_ensemble.nlp.task import Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import LEVELLED_OFF, Ending, Stop

FEASIBLE = 1e-7  # the excess of a scaled row at which an iterate is worth keeping
# A solve has levelled off when this many iterations gain less than this share of the tolerance.
_STALL = 100, 1 / 20
_STALL_WHEN_LARGE = 50, 1 / 4  # sooner, as each iteration is dear
_LARGE_MODEL = 500_000  # state values, at which a crawl takes minutes
# Just short of a limit that it cannot meet, IPOPT leaves and returns for thousands of iterations. It is lost
# when it has set out to restore feasibility this often, and come no nearer than this share of the gap.
_RESTORATIONS = 6
_NEARER = 0.9
_SETTLED_BARRIER = 1e-7  # below it IPOPT is polishing and not searching, if the duals have settled too
_SETTLED_DUALS = 1e-4  # the dual violation below which they have
_IPOPTS_OWN_TOL = 1e-8  # its default; a user's tol below it asks for every digit


class _Restorations:
    """Counts IPOPT's fruitless attempts at feasibility, and remembers its nearest iterate."""

    def __init__(self) -> None:
        self.fruitless = 0
        self.nearest: np.ndarray | None = None
        self._was_restoring = False
        self._least_excess = np.inf
        self._to_beat = np.inf

    def note(self, iteration: Iteration, z: np.ndarray, excess: float) -> None:
        self.fruitless += iteration.is_restoring and not self._was_restoring
        self._was_restoring = iteration.is_restoring
        if excess < self._least_excess:
            self._least_excess = excess
            self.nearest = z
        if excess < self._to_beat:
            self.fruitless = 0
            self._to_beat = _NEARER * excess


class Watcher:
    """`best` is the best feasible iterate, and `stop` says why this has ended the run, if it has."""

    def __init__(
        self, nlp: Nlp, active: ActiveComponents, task: Task, watch: Watch, scaling: Scaling
    ) -> None:
        self._nlp = nlp
        self._components = active
        self._task = task
        self._watch = watch
        self._scaling = scaling
        self._window, self._share = _STALL_WHEN_LARGE if active.state_values > _LARGE_MODEL else _STALL
        self._best_objectives = [np.inf]  # by iteration
        self.restorations = _Restorations()
        self.iterations = 0
        self.best: np.ndarray | None = None
        self.stop: Stop | None = None

    def __call__(self, iteration: Iteration) -> bool:
        """Whether to go on."""
        nlp = self._nlp
        excesses = np.maximum(nlp.lower - nlp.constraints, nlp.constraints - nlp.upper) * self._scaling.rows
        excess = excesses.max(initial=0.0)
        lowest = self._best_objectives[-1]
        if nlp.objective < lowest and excess <= FEASIBLE:
            lowest = nlp.objective
            self.best = nlp.z
        self._best_objectives.append(lowest)
        self.restorations.note(iteration, nlp.z, excess)
        self.iterations = iteration.number
        objective = self._components.sense * nlp.objective
        self._watch.progress(f"iteration {iteration.number}: objective {objective:.8g}")
        self.stop = self._reason_to_stop(iteration)
        return self.stop is None

    def _reason_to_stop(self, iteration: Iteration) -> Stop | None:
        if self._task.is_good_enough(self._best_objectives[-1]):
            return Stop.at(Ending.GOOD_ENOUGH)
        if self._components.stages:  # any other model gets IPOPT as it comes
            if self.best is None and self.restorations.fruitless >= _RESTORATIONS:
                return Stop.at(Ending.STALLED)
            if self._has_levelled_off(iteration):
                return LEVELLED_OFF
        ending = self._watch.stop
        return None if ending is None else Stop.at(ending)

    def _has_levelled_off(self, iteration: Iteration) -> bool:
        """Along a flat valley of equally good controls, IPOPT can crawl for thousands of iterations."""
        objectives = self._best_objectives
        if len(objectives) <= self._window or self._wants_more_digits():
            return False
        gain = (objectives[-1 - self._window] - objectives[-1]) * self._scaling.objective
        is_polishing = iteration.barrier < _SETTLED_BARRIER and iteration.dual_violation < _SETTLED_DUALS
        return is_polishing and gain < self._task.tolerance * self._share

    def _wants_more_digits(self) -> bool:
        """Whether the user has asked IPOPT for more than its default accuracy."""
        return float(str(self._task.settings.options.get("tol", 1.0))) < _IPOPTS_OWN_TOL
