"""Trust-region steps on an exact penalty of the worst row, with Fletcher's second-order corrections."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from pyomo_ensemble.nlp.sqp.model import Multipliers, Point, ScaledModel
from pyomo_ensemble.nlp.sqp.quadratic import Quadratic, Step
from pyomo_ensemble.nlp.task import Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.resolution.sizes import LEAST_SHARE, worthwhile_gain
from pyomo_ensemble.results.outcome import LEVELLED_OFF, LOST, Ending, Stop

NAME = "SQP with DAQP, in reduced space"
_MOST_ITERATIONS = 500  # Newton's steps need far fewer, unless they are lost
# Radii are in the variables' sizes.
_FIRST_RADIUS = 0.25
_CAUTIOUS_RADIUS = 0.02
_LEAST_RADIUS = 1e-9
# Shares of the gain that a step has promised.
_ACCEPTABLE = 0.05
_POOR = 0.25  # the radius shrinks
_GOOD = 0.7  # it grows, and no correction is tried
_CORRECTIONS = 2
_FAR_PAST = (
    0.1  # of a row's size: so far past a limit a reactor may have ignited, whatever the objective gains
)
_FIRST_PENALTY = 10.0
_PENALTIES = (0.1, 1e7)
_STEEPER = 10.0  # times the penalty, to see whether the rows would then be met better
# Shares of a gain that is worth having.
_CONVERGED = 1e-3  # that the model has left to give
_LEVEL = ((3, 0.02, 0.5), (20, 0.1, 20.0))  # so many steps have gained less than this, with this left at most
_MOST_SHRINKING = 1e-6  # of the objective's first size; one that falls further is on its way to zero
_STUCK = 1e-4  # of the violation, which a whole step would mend
_CRAWL = 0.99  # of it, which is left after the longer run of steps
_NO_ROWS = np.zeros(0, dtype=int)


class Sqp:
    """`point` and `multipliers` are the result, once `run` has ended."""

    def __init__(
        self, model: ScaledModel, task: Task, watch: Watch, log: Sequence[TextIO], sense: float
    ) -> None:
        self.model = model
        self.task = task
        self.watch = watch
        self.log = log
        self.sense = sense
        self.feasible = min(1e-7, 1e-3 * task.tolerance)
        self.point = model.start(task.is_warm)
        self.multipliers = Multipliers(_NO_ROWS, np.zeros(0), np.zeros(model.nlp.size))
        self.radius = _CAUTIOUS_RADIUS if task.is_cautious else _FIRST_RADIUS
        self.penalty = _FIRST_PENALTY
        self.iterations = 0
        self.best: Point | None = None  # that keeps the limits
        self._points = [self.point]
        # An optimum has the objective's size, but a guess may be far from typical.
        self._least_size = model.objective_size * (1.0 if task.is_warm else _MOST_SHRINKING)

    def _merit(self, point: Point) -> float:
        return point.objective / self.model.objective_size + self.penalty * point.violation

    def _promise(self, step: Step) -> float:
        return self.penalty * (self.point.violation - step.violation) - step.change

    def _worthwhile(self) -> float:
        size = self.model.objective_size
        return worthwhile_gain(self.point.objective, size, self.task.tolerance) / size

    @property
    def _radii(self) -> np.ndarray:
        return np.where(self.model.is_linear, np.inf, self.radius)

    def _length(self, step: Step) -> float:
        return float(np.abs(step.move[~self.model.is_linear]).max(initial=0.0))

    def _quadratic(self, more: np.ndarray) -> Quadratic | None:
        """None if a derivative is not a number."""
        model = self.model
        linear = model.linearise(self.point, self.multipliers, more)
        if not np.isfinite(linear.gradient.sum() + linear.hessian.sum() + linear.slopes.sum()):
            return None
        return Quadratic(linear, self.multipliers, model.room(self.point), model.is_linear)

    def _steered(self, quadratic: Quadratic) -> Step | None:
        """Raises the penalty for as long as that meets the rows much better."""
        violation = self.point.violation
        excess = self.model.excess_of(self.point, quadratic.linear.sides)
        step = quadratic.step(excess, self._radii, self.penalty)
        while step is not None and step.violation > self.feasible / 2 and self.penalty < _PENALTIES[1]:
            steeper = quadratic.step(excess, self._radii, _STEEPER * self.penalty)
            if steeper is None:
                break
            gain = violation - step.violation
            is_better = step.violation - steeper.violation > min(gain, step.violation) / 2
            is_heeded = self._promise(step) > self.penalty * gain / 4 > _CONVERGED * self._worthwhile()
            if is_heeded and not is_better:
                break
            self.penalty *= _STEEPER
            step = steeper
        return step

    def _try(self, step: Step, promise: float) -> tuple[Point, float]:
        """Where it leads, and the share of the promise that it keeps."""
        point = self.model.at(self.point.z + step.move * self.model.sizes)
        if not point.violation < max(2 * self.point.violation, _FAR_PAST):
            return point, -math.inf
        return point, (self._merit(self.point) - self._merit(point)) / promise

    def _corrected(self, quadratic: Quadratic, step: Step) -> tuple[Step, Point, float]:
        """Takes the rows' curvature from the trial itself, which a step along curved limits needs."""
        linear = quadratic.linear
        promise = self._promise(step)
        point, share = self._try(step, promise)
        for _ in range(_CORRECTIONS):
            if share > _GOOD or not step.violation + self.feasible < point.violation < math.inf:
                break
            excess = self.model.excess_of(point, linear.sides) - linear.slopes @ step.move
            second = quadratic.step(excess, self._radii, self.penalty)
            if second is None:
                break
            there, kept = self._try(second, promise)
            if not kept > share:
                break
            step = second
            point = there
            share = kept
        return step, point, share

    def _unforeseen(self, quadratic: Quadratic, trial: Point) -> np.ndarray:
        """The rows that a trial breaks, if the worst of them was not linearised."""
        seen = self.model.excess_of(trial, quadratic.linear.sides).max(initial=0.0)
        if not 2 * seen + self.feasible < trial.violation < math.inf:
            return _NO_ROWS
        rows = self.model.rows_near(trial, 1)
        return rows[trial.excess[rows] > 0]

    def _move_to(self, point: Point, step: Step) -> None:
        self.point = point
        self.multipliers = step.multipliers
        self._points.append(point)
        self._points = self._points[-1 - _LEVEL[-1][0] :]
        if step.violation <= self.feasible:
            needed = 1.5 * step.multipliers.values.sum()
            self.penalty = max((self.penalty + needed) / 2, needed, _PENALTIES[0])

    def _follow_the_objective(self) -> None:
        """Its size follows it, so that what is left of it still counts, and is not lost in rounding."""
        model = self.model
        gain = abs(self._points[-2].objective - self.point.objective)
        size = max(abs(self.point.objective), gain, self._least_size)
        if size < LEAST_SHARE * model.objective_size or LEAST_SHARE * gain > model.objective_size:
            factor = model.objective_size / size
            old = self.multipliers
            model.objective_size = size
            self.multipliers = Multipliers(old.sides, factor * old.values, factor * old.of_bounds)
            self.penalty = max(self.penalty, 1.5 * self.multipliers.values.sum())

    def _left_to_gain(self, step: Step) -> float:
        """Over a gain that is worth having. A step that the radius holds back stands for a whole one."""
        is_held = self._length(step) > 0.99 * self.radius
        return self._promise(step) / (min(self.radius, 1.0) if is_held else 1.0) / self._worthwhile()

    def _at_rest(self, step: Step) -> Stop | None:
        left = self._left_to_gain(step)
        if self.point.violation > self.feasible:
            is_stuck = self.point.violation - step.violation < _STUCK * self.point.violation * min(
                self.radius, 1.0
            )
            is_stuck |= (
                len(self._points) > _LEVEL[-1][0]
                and self.point.violation > _CRAWL * self._points[0].violation
            )
            return Stop.at(Ending.INFEASIBLE) if is_stuck and self.penalty >= _PENALTIES[1] else None
        if left < _CONVERGED:
            return Stop.at(Ending.CONVERGED)
        for steps, gain, most_left in _LEVEL:
            if len(self._points) > steps and left < most_left:
                gained = self._merit(self._points[-1 - steps]) - self._merit(self.point)
                if gained < gain * self._worthwhile():
                    return LEVELLED_OFF
        return None

    def _from_outside(self) -> Stop | None:
        if self.best is not None and self.task.is_good_enough(self.best.objective):
            return Stop.at(Ending.GOOD_ENOUGH)
        if ending := self.watch.stop:
            return Stop.at(ending)
        most = self.task.most_iterations
        if self.iterations >= (_MOST_ITERATIONS if most is None else most):
            return Stop.at(Ending.OUT_OF_ITERATIONS)
        if self.model.has_diverged(self.point):
            return Stop.at(Ending.UNBOUNDED)
        return Stop.at(Ending.STALLED) if self.radius < _LEAST_RADIUS else None

    def _note(self) -> None:
        point = self.point
        if point.violation <= self.feasible and (self.best is None or point.objective < self.best.objective):
            self.best = point
        line = f"iteration {self.iterations}: objective {self.sense * point.objective:.8g}"
        self.watch.progress(line)
        for reader in self.log:
            print(
                f"{line}, violation {point.violation:.1e}, radius {self.radius:.1e}", file=reader, flush=True
            )

    def _finish_with(self, step: Step) -> None:
        """The last step is too short for its gain to be measured, but it squares the error."""
        point = self.model.at(self.point.z + step.move * self.model.sizes)
        noise = _CONVERGED * self._worthwhile()
        is_sound = point.violation <= self.feasible and self._merit(point) < self._merit(self.point) + noise
        self._move_to(point if is_sound else self.point, step)

    def _resize(self, length: float, share: float) -> None:
        if share > _GOOD:
            self.radius = max(self.radius, 2 * length)
        elif not share > _POOR:
            self.radius = min(length, self.radius) / (2 if share > 0 else 4)

    def _iterate(self) -> Stop:
        quadratic = None
        more = _NO_ROWS
        while True:
            self._note()
            if stop := self._from_outside():
                return stop
            self.iterations += 1
            quadratic = quadratic or self._quadratic(more)
            if quadratic is None:
                return Stop.at(Ending.UNDEFINED)
            step = self._steered(quadratic)
            if step is None:
                quadratic.stiffen()
                self.radius /= 2
                continue
            if quadratic.is_faithful and (stop := self._at_rest(step)):
                self._finish_with(step)
                return stop
            length = self._length(step)
            step, point, share = self._corrected(quadratic, step)
            unforeseen = np.setdiff1d(self._unforeseen(quadratic, point), more)
            more = np.append(more, unforeseen)
            if share > _ACCEPTABLE:
                self._move_to(point, step)
                self._follow_the_objective()
                more = _NO_ROWS
            if share > _ACCEPTABLE or len(unforeseen):
                quadratic = None
            if share > _GOOD or not len(unforeseen):
                self._resize(length, share)

    def run(self) -> Stop:
        """Unless it converges, `point` is the best that kept the limits, if there was one."""
        if not self.model.nlp.has_freedom:
            is_feasible = self.point.violation <= self.feasible
            return Stop.at(Ending.CONVERGED if is_feasible else Ending.INFEASIBLE, "had nothing to vary")
        with np.errstate(all="ignore"):
            stop = self._iterate()
        if stop.status == "optimal" and stop.ending is not Ending.GOOD_ENOUGH or self.best is None:
            return stop
        self.point = self.best
        return LOST if stop.ending in (Ending.INFEASIBLE, Ending.STALLED) else stop
