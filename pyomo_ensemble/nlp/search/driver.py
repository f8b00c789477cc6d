"""One run of the search: its rounds, the accuracy of its steps, and when it stops."""

from __future__ import annotations

import time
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
from pyomo_ensemble.nlp.session import Session, worthwhile_gain
from pyomo_ensemble.results.outcome import GOOD_ENOUGH, STALLED, UNMET, Outcome

SEARCH = "Quasi-Newton search on explicit steps"
_WINDOW = 25
_WINDOW_SHARE = 1 / 8  # of the iterations so far, over which a gain is measured
_STALL = 1 / 20  # of the tolerance
_PATIENCE = 4e9  # vector operations, a few seconds: past them, ever larger gains count as none
_SHARE_OF_WAY = 0.005  # to `good_enough`, which is always worth gaining
_VERIFY_EVERY = 20  # iterations
_MOST_ROUNDS = 40
_MOST_ITERATIONS = 100_000
_LOOSE_ROUNDS = 3  # that stop early, as the multipliers are still far off
_MARGINS = {False: 0.1, True: 0.01}  # radians from a limit, for a cold start and a warm one
_MEMORY = (40, 150)
_MEMORY_SHARE = 0.05  # pairs; the share of a gradient's work that they may cost


class Search:
    """`looseness` multiplies the gain at which it stops, for a search that IPOPT follows."""

    def __init__(
        self, active: ActiveComponents, drives: Drives, session: Session, looseness: float = 1.0
    ) -> None:
        self.began = time.perf_counter()
        self._readers = list[TextIO]()
        self.active = active
        self.session = session
        self.looseness = looseness
        self.problem = problem = SearchProblem(active, drives.kept, thread_count(session.threads))
        self.chart = Chart(problem, drives)
        self.iterations = 0
        self.most_iterations = int(float(session.options.get("max_iter", _MOST_ITERATIONS)))
        self.z = self.chart.variables(self.chart.coordinates(problem.start, 0.0))
        with np.errstate(all="ignore"):
            problem.move_to(self.z)
            while not self._is_sound(self.z) and problem.step_finer():
                problem.move_to(self.z)
        self.first_objective = problem.objective
        self._bias = 0.0  # the error of the steps, as last seen
        self.penalties = Penalties(problem, session.tolerance, self.size)

    def _is_sound(self, z: np.ndarray) -> bool:
        rough = self.problem.objective
        fine = self.problem.with_halved_steps(z)[0]
        return abs(rough - fine) <= 0.1 * max(abs(fine), self.session.objective_size or 1.0)

    @property
    def can_start(self) -> bool:
        return bool(np.isfinite(np.append(self.first_objective, self.problem.constraints)).all())

    @property
    def size(self) -> float:
        first = self.first_objective
        return self.session.objective_size or max(abs(first), abs(first - self.problem.objective)) or 1.0

    def _least_gain(self) -> float:
        hurry = self.looseness * (1 + (self.problem.work / _PATIENCE) ** 2)
        objective = self.problem.objective + self._bias
        goal = self.session.good_enough
        gain = worthwhile_gain(objective, self.size, _STALL * self.session.tolerance, hurry)
        if goal is None or len(self.penalties):
            return gain
        return min(
            gain,
            hurry * max(_SHARE_OF_WAY * abs(objective - self.active.sense * goal), _STALL * gain / hurry),
        )

    def _merit(self, coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        problem = self.problem
        problem.move_to(self.chart.variables(coordinates))
        penalty, multipliers = self.penalties(problem.constraints)
        return problem.objective + penalty, self.chart.pull_back(problem.gradient(multipliers))

    def _verify(self, descent: Descent, allowed: float) -> bool:
        """Whether halved steps agree. If they do not, it steps more finely from here on."""
        objective, rows = self.problem.with_halved_steps(self.chart.variables(descent.point))
        error = abs(objective + self.penalties(rows)[0] - descent.value)
        # An error that hardly depends on the control moves the optimum by far less than its own size.
        harmless = worthwhile_gain(objective, self.size, self.session.tolerance / 2)
        if error <= max(allowed, harmless) or not self.problem.step_finer():
            self._verified = descent.point
            self._bias = objective + self.penalties(rows)[0] - descent.value
            return True
        self._bias = 0.0
        if not error < 0.1 * self.size:  # the search has been misled
            descent.forget()
            descent.point = self._verified
        descent.move_to(descent.point)
        return False

    def _seems_good_enough(self) -> bool:
        is_good = self.session.is_good_enough(self.problem.objective + self._bias, self.active.sense)
        return is_good and self.penalties.are_met(self.problem.constraints)

    def _is_good_enough(self, z: np.ndarray) -> bool:
        objective, rows = self.problem.with_halved_steps(z)
        self._bias = objective - self.problem.objective
        return self.session.is_good_enough(objective, self.active.sense) and self.penalties.are_met(rows)

    def _log(self, line: str) -> None:
        for stream in self._readers:
            print(line, file=stream, flush=True)

    def _ending(self) -> tuple[str, str] | None:
        if self.session.must_stop:
            interrupted = self.session.interrupted
            return (
                ("userInterrupt", "was interrupted")
                if interrupted
                else ("maxTimeLimit", "reached the time limit")
            )
        if self.iterations >= self.most_iterations:
            return "maxIterations", "reached the limit on iterations"
        return None

    def _descend(self, descent: Descent, looseness: float) -> tuple[str, str] | None:
        """Until it stalls, or with an ending."""
        history = [descent.value]
        while (ending := self._ending()) is None:
            moved = descent.step()
            self.iterations += 1
            history.append(descent.value)
            if self._seems_good_enough() and self._is_good_enough(self.chart.variables(descent.point)):
                return "optimal", GOOD_ENOUGH
            window = max(_WINDOW, int(_WINDOW_SHARE * len(history)))
            gain = history[-min(window + 1, len(history))] - descent.value
            least = looseness * self._least_gain()
            stalled = not moved or (len(history) > window and gain < least)
            if stalled or len(history) % _VERIFY_EVERY == 0:
                self.session.progress(
                    f"iteration {self.iterations}: objective {self.active.sense * self.problem.objective:.8g}"
                )
                self._log(
                    f"{self.iterations:6d} {self.active.sense * self.problem.objective:18.10e} "
                    f"{descent.value:18.10e}"
                )
                if not self._verify(descent, max(gain / 2, 2 * least)):
                    history = [descent.value]
                elif stalled:
                    break
        return ending

    def _rounds(self, descent: Descent) -> tuple[str, str]:
        penalties = self.penalties
        problem = self.problem
        for number in range(_MOST_ROUNDS):
            looseness = 10.0 ** max(_LOOSE_ROUNDS - number, 0) if len(penalties) else 1.0
            ending = self._descend(descent, looseness)
            self.z = self.chart.variables(descent.point)
            if ending is not None or not len(penalties):
                return ending or ("optimal", STALLED)
            problem.move_to(self.z)
            unused = penalties.update(problem.constraints)
            met = penalties.are_met(problem.constraints)
            if met and not penalties.are_met(problem.with_halved_steps(self.z)[1]):
                met = not problem.step_finer()
            if met and looseness == 1 and unused < 4 * self._least_gain():
                return "optimal", STALLED
            descent.move_to(descent.point)
        return "solverFailure", UNMET

    def _is_settled(self) -> bool:
        """Whether the last search ended here, and only the mesh has changed since."""
        last = self.session.searched
        problem = self.problem
        if last is None or last[0].shape != self.z.shape or not np.allclose(last[0], self.z, 1e-9, 1e-9):
            return False
        objective, rows = problem.with_halved_steps(self.z)
        return abs(objective - last[1]) <= self._least_gain() and self.penalties.are_met(rows)

    def run(self, warm: bool) -> Outcome:
        """Leaves the result in `z`."""
        problem = self.problem
        with np.errstate(all="ignore"), one_blas_thread(), log_readers(self.session) as self._readers:
            self._log(f"{SEARCH}\n  iter          objective     with penalties")
            if self._seems_good_enough() and self._is_good_enough(self.z):
                ending = "optimal", GOOD_ENOUGH
            elif self.session.good_enough is None and self._is_settled():
                ending = "optimal", STALLED
            else:
                self._verified = start = self.chart.coordinates(problem.start, _MARGINS[warm])
                self._merit(start)
                memory = int(np.clip(_MEMORY_SHARE * problem.work / problem.size, *_MEMORY))
                ending = self._rounds(Descent(self._merit, start, memory))
            self.session.searched = self.z, problem.with_halved_steps(self.z)[0]
        return Outcome(SEARCH, *ending, self.iterations, time.perf_counter() - self.began)

    def bound_multipliers(self) -> np.ndarray:
        """By (lower or upper, column), at the result."""
        problem = self.problem
        problem.move_to(self.z)
        slopes = problem.gradient(self.penalties.multipliers)
        near = 1e-6 * self.chart.sizes
        return np.array(
            [
                slopes.clip(0) * (self.z - problem.lowest < near),
                (-slopes).clip(0) * (problem.highest - self.z < near),
            ]
        )
