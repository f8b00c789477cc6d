"""Limited-memory BFGS with a long memory.

SciPy's takes time as the square of its memory, and a pulse needs a hundred pairs or more to converge fast.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

Merit = Callable[[np.ndarray], tuple[float, np.ndarray]]
_DECREASE = 1e-4  # the usual constant of Wolfe's first condition
_CURVATURE = 0.9  # the usual constant of Wolfe's second condition
_MOST_TRIALS = 25  # of one line search, which by then has shortened its step to nothing
_LAST_DIGIT = 1e-15  # of the value: a smaller decrease cannot be seen
_FIRST_STEP = 0.1  # of a control's range: short, as no curvature is known yet
_LONGEST_STEP = 1.0  # the whole range of a control


class Descent:
    """The compact form of Byrd, Nocedal and Schnabel, with its triangular factor kept inverted."""

    def __init__(self, function: Merit, start: np.ndarray, memory: int) -> None:
        self.function = function
        self.memory = memory
        self._steps, self._changes = np.zeros((2, memory, len(start)))
        self._inverse = np.zeros((memory, memory))
        self._products = np.zeros(memory)
        self._count = 0
        self._scale = 1.0
        self.is_blocked = False  # the last step failed, and even its shortest trial gave no number
        self.move_to(start)

    @property
    def is_defined(self) -> bool:
        return bool(math.isfinite(self.value) and np.isfinite(self.gradient).all())

    def move_to(self, point: np.ndarray) -> None:
        """Also after the function has changed a little. What has been learnt of its curvature stays."""
        self.point = point
        self.value, self.gradient = self.function(point)

    def forget(self) -> None:
        self._count = 0
        self._inverse.fill(0.0)

    def _direction(self) -> np.ndarray:
        if not self._count:
            return -_FIRST_STEP * self.gradient / (np.linalg.norm(self.gradient) or 1.0)
        used = min(self._count, self.memory)
        steps = self._steps[:used]
        changes = self._changes[:used]
        inverse = self._inverse[:used, :used]
        first = inverse @ (steps @ self.gradient)
        rest = self._scale * (self.gradient - first @ changes)
        return -(rest + (self._products[:used] * first - changes @ rest) @ inverse @ steps)

    def _learn(self, step: np.ndarray, change: np.ndarray) -> None:
        product = step @ change
        square = change @ change
        if not product > 1e-12 * math.sqrt(square * (step @ step)):
            return
        slot = self._count % self.memory
        used = min(self._count + 1, self.memory)
        inverse = self._inverse[:used, :used]
        inverse[slot] = 0.0
        inverse[:, slot] = 0.0
        self._steps[slot] = step
        self._changes[slot] = change
        self._products[slot] = product
        inverse[:, slot] = inverse @ (self._steps[:used] @ change) / -product
        inverse[slot, slot] = 1 / product
        self._count = self._count + 1
        self._scale = product / square

    def step(self) -> bool:
        """Whether it found a lower point."""
        if self._search_along(self._direction()):
            return True
        learnt = self._count
        self.forget()
        return bool(learnt) and self._search_along(self._direction())

    def _search_along(self, direction: np.ndarray) -> bool:
        """Moves to a sufficiently lower point in this direction, and gives whether it found one."""
        slope = direction @ self.gradient
        if not slope < 0:
            return False
        best = self._line_search(direction, slope)
        if best is None:
            return False
        point, value, gradient = best
        self._learn(point - self.point, gradient - self.gradient)
        self.point = point
        self.value = value
        self.gradient = gradient
        self.is_blocked = False
        return True

    def _line_search(
        self, direction: np.ndarray, slope: float
    ) -> tuple[np.ndarray, float, np.ndarray] | None:
        """The lowest of its trials that is low enough, with the value and gradient there."""
        longest = _LONGEST_STEP / np.linalg.norm(direction)
        length = min(1.0, longest)
        shortened = False
        best: tuple[np.ndarray, float, np.ndarray] | None = None
        for _ in range(_MOST_TRIALS):
            if -length * slope < _LAST_DIGIT * abs(self.value):
                break
            point = self.point + length * direction
            value, gradient = self.function(point)
            self.is_blocked = not (math.isfinite(value) and np.isfinite(gradient).all())
            highest = self.value + _DECREASE * length * slope if best is None else best[1]
            if value < highest and math.isfinite(end_slope := gradient @ direction):
                best = point, value, gradient
                if shortened or length >= longest or end_slope >= _CURVATURE * slope:
                    break
                length = min(3 * length, longest)
            elif best is not None:
                break
            else:
                length = length * _shortening(length, slope, value - self.value)
                shortened = True
        return best


def _shortening(length: float, slope: float, rise: float) -> float:
    """The share of a failed step at which a parabola through it is lowest, kept within 0.1 to 0.5."""
    lowest = -slope * length / (2 * (rise - slope * length) or math.inf)
    return min(max(lowest, 0.1), 0.5) if math.isfinite(lowest) else 0.1
