"""One run of the search: its rounds, the accuracy of its steps, and when it stops."""

from __future__ import annotations

from typing import TextIO

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.native.lanes import thread_count
from pyomo_ensemble.nlp.ipopt.conventions import log_readers
from pyomo_ensemble.nlp.ipopt.library import one_blas_thread
from pyomo_ensemble.nlp.search.chart import Chart
from pyomo_ensemble.nlp.search.descent import Descent
from pyomo_ensemble.nlp.search.drives import Drives
from pyomo_ensemble.nlp.search.penalties import Penalties
from pyomo_ensemble.nlp.search.problem import SearchProblem
from pyomo_ensemble.nlp.task import Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.resolution.sizes import without_constant, worthwhile_gain
from pyomo_ensemble.results.outcome import LEVELLED_OFF, Ending, Stop

NAME = "Quasi-Newton search on explicit steps"
_WINDOW = 25  # the fewest iterations over which a gain is measured
_WINDOW_SHARE = 1 / 8  # of the iterations so far, so that the window grows with a long descent
_STALL = 1 / 20  # of the tolerance
_HANDOVER = 3.0  # times the usual gain, at which a search that IPOPT follows stops
_PATIENCE = 4e9  # vector operations, a few seconds: past them, ever larger gains count as none
_SHARE_OF_WAY = 0.005  # to `good_enough`, which is always worth gaining
_VERIFY_EVERY = 20  # iterations
_MISLEADING = 0.1  # of the objective's size: steps that are off by this much say nothing of it
_MOST_ROUNDS = 40  # ends a search whose rounds never settle
_MOST_ITERATIONS = 100_000  # where the user sets no limit
_LOOSE_ROUNDS = 3  # that stop early, as the multipliers are still far off
_MARGINS = {False: 0.1, True: 0.01}  # radians from a limit, for a cold start and a warm one
_MEMORY = 40, 150  # pairs, at least and at most
_MEMORY_SHARE = 0.05  # of a gradient's work, which the pairs may cost
_NO_GRADIENT = Stop.at(Ending.UNDEFINED, "met a gradient that is not a number")


class Search:
    def __init__(self, active: ActiveComponents, drives: Drives, task: Task, watch: Watch) -> None:
        self._sense = active.sense
        self._task = task
        self._watch = watch
        self._readers: list[TextIO] = []
        problem = SearchProblem(active, drives.kept, thread_count(task.threads))
        self.problem = problem
        self._chart = Chart(problem, drives)
        self.iterations = 0
        self._start = self._chart.variables(self._chart.coordinates(problem.start, 0.0))
        with np.errstate(all="ignore"):
            problem.move_to(self._start)
            while not self._is_sound(self._start) and problem.step_finer():
                problem.move_to(self._start)
            self._first_size = float(without_constant(problem.objective, problem.objective_reach()))
        self._first_objective = problem.objective
        self._bias = 0.0  # the error of the steps, as last seen
        self.penalties = Penalties.of(problem, task.tolerance / task.strictness, self._size)

    def _is_sound(self, z: np.ndarray) -> bool:
        rough = self.problem.objective
        fine = self.problem.with_halved_steps(z)[0]
        return abs(rough - fine) <= _MISLEADING * max(abs(fine), self._task.objective_size or 1.0)

    @property
    def can_start(self) -> bool:
        return bool(np.isfinite(np.append(self._first_objective, self.problem.constraints)).all())

    @property
    def _size(self) -> float:
        gained = abs(self._first_objective - self.problem.objective)
        return self._task.objective_size or max(self._first_size, gained) or 1.0

    def _least_gain(self) -> float:
        task = self._task
        looseness = _HANDOVER if task.hands_over and task.goal is None else 1.0
        hurry = looseness * (1 + (self.problem.work / _PATIENCE) ** 2)
        objective = self.problem.objective + self._bias
        gain = worthwhile_gain(objective, self._size, _STALL * task.tolerance, hurry)
        if task.goal is None or len(self.penalties):
            return gain
        return min(gain, max(hurry * _SHARE_OF_WAY * abs(objective - task.goal), _STALL * gain))

    def _merit(self, coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        problem = self.problem
        problem.move_to(self._chart.variables(coordinates))
        penalty, multipliers = self.penalties(problem.constraints)
        return problem.objective + penalty, self._chart.pull_back(problem.gradient(multipliers))

    def _verify(self, descent: Descent, allowed: float) -> bool:
        """Whether halved steps agree. If they do not, it steps more finely from here on."""
        objective, rows = self.problem.with_halved_steps(self._chart.variables(descent.point))
        bias = objective + self.penalties(rows)[0] - descent.value
        # An error that hardly depends on the control moves the optimum by far less than its own size.
        harmless = worthwhile_gain(objective, self._size, self._task.tolerance / 2)
        if abs(bias) <= max(allowed, harmless) or not self.problem.step_finer():
            self._verified = descent.point
            self._bias = bias
            return True
        self._bias = 0.0
        if abs(bias) < _MISLEADING * self._size:
            descent.move_to(descent.point)
        else:
            descent.forget()
            descent.move_to(self._verified)
        return False

    def _seems_good_enough(self) -> bool:
        is_good = self._task.is_good_enough(self.problem.objective + self._bias)
        return is_good and self.penalties.are_met(self.problem.constraints)

    def _is_good_enough(self, z: np.ndarray) -> bool:
        objective, rows = self.problem.with_halved_steps(z)
        self._bias = objective - self.problem.objective
        return self._task.is_good_enough(objective) and self.penalties.are_met(rows)

    def _log(self, line: str) -> None:
        for stream in self._readers:
            print(line, file=stream, flush=True)

    def _tell(self, descent: Descent) -> None:
        objective = self._sense * self.problem.objective
        self._watch.progress(f"iteration {self.iterations}: objective {objective:.8g}")
        self._log(f"{self.iterations:6d} {objective:18.10e} {descent.value:18.10e}")

    def _reason_to_stop(self, descent: Descent) -> Stop | None:
        if (ending := self._watch.stop) is not None:
            return Stop.at(ending)
        most = self._task.most_iterations
        if self.iterations >= (_MOST_ITERATIONS if most is None else most):
            return Stop.at(Ending.OUT_OF_ITERATIONS)
        return None if descent.is_defined else _NO_GRADIENT

    def _descend(self, descent: Descent, looseness: float) -> Stop | None:
        """Until it stalls, or must stop."""
        values = [descent.value]
        while (stop := self._reason_to_stop(descent)) is None:
            moved = descent.step()
            self.iterations += 1
            values.append(descent.value)
            if self._seems_good_enough() and self._is_good_enough(self._chart.variables(descent.point)):
                return Stop.at(Ending.GOOD_ENOUGH)
            window = max(_WINDOW, int(_WINDOW_SHARE * len(values)))
            gain = values[-min(window + 1, len(values))] - descent.value
            least = looseness * self._least_gain()
            has_stalled = not moved or (len(values) > window and gain < least)
            if has_stalled or len(values) % _VERIFY_EVERY == 0:
                self._tell(descent)
                if not self._verify(descent, max(gain / 2, 2 * least)):
                    values = [descent.value]
                elif has_stalled:
                    return Stop.at(Ending.UNDEFINED) if descent.is_blocked else None
        return stop

    def _rounds(self, descent: Descent) -> Stop:
        """Of the augmented Lagrangian."""
        penalties = self.penalties
        problem = self.problem
        if not len(penalties):
            return self._descend(descent, 1.0) or LEVELLED_OFF
        for number in range(_MOST_ROUNDS):
            if stop := self._descend(descent, 10.0 ** max(_LOOSE_ROUNDS - number, 0)):
                return stop
            z = self._chart.variables(descent.point)
            problem.move_to(z)
            unused = penalties.update(problem.constraints)
            are_met = penalties.are_met(problem.constraints)
            if are_met and not penalties.are_met(problem.with_halved_steps(z)[1]):
                are_met = not problem.step_finer()
            if are_met and number >= _LOOSE_ROUNDS and unused < 4 * self._least_gain():
                return LEVELLED_OFF
            descent.move_to(descent.point)
        return Stop.at(Ending.STALLED)

    def _ends_at_once(self) -> Stop | None:
        """Whether the start will do: it is good enough, or a search on a like grid has ended there."""
        if self._seems_good_enough() and self._is_good_enough(self._start):
            return Stop.at(Ending.GOOD_ENOUGH)
        if self._task.goal is not None or self._task.searched is None:
            return None
        objective, rows = self.problem.with_halved_steps(self._start)
        is_same = abs(objective - self._task.searched) <= self._least_gain()
        return LEVELLED_OFF if is_same and self.penalties.are_met(rows) else None

    def _from_the_start(self) -> tuple[Stop, np.ndarray]:
        problem = self.problem
        self._verified = self._chart.coordinates(problem.start, _MARGINS[self._task.is_warm])
        self._merit(self._verified)
        memory = int(np.clip(_MEMORY_SHARE * problem.work / max(problem.size, 1), *_MEMORY))
        descent = Descent(self._merit, self._verified, memory)
        return self._rounds(descent), self._chart.variables(descent.point)

    def run(self) -> tuple[Stop, np.ndarray, float | None]:
        """How it ended, where, and the objective there if it is optimal."""
        with np.errstate(all="ignore"), one_blas_thread(), log_readers(self._task.settings) as self._readers:
            self._log(f"{NAME}\n  iter          objective     with penalties")
            early = self._ends_at_once()
            stop, z = self._from_the_start() if early is None else (early, self._start)
            return stop, z, self.problem.with_halved_steps(z)[0] if stop.status == "optimal" else None

    def bound_multipliers(self, z: np.ndarray) -> np.ndarray:
        """By (lower or upper, column)."""
        problem = self.problem
        problem.move_to(z)
        slopes = problem.gradient(self.penalties.multipliers)
        near = 1e-6 * self._chart.sizes
        return np.array(
            [slopes.clip(0) * (z - problem.lowest < near), (-slopes).clip(0) * (problem.highest - z < near)]
        )
