"""The augmented Lagrangian, for the rows that the chart does not keep."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.nlp.search.problem import SearchProblem
from pyomo_ensemble.resolution.sizes import LEAST_SHARE, allowed_excess

_FIRST_WEIGHT = 10.0  # against the objective's size over the row's squared
_GROWTH = 5.0  # of the weight of a row that closes in too slowly
_PROGRESS = 0.25  # the share to which a round must bring a row's gap, or its weight grows
_AIM = 0.2  # of the excess that the check allows


def _row_sizes(problem: SearchProblem, objective_size: float) -> np.ndarray:
    limits = np.nan_to_num(np.abs([problem.lower, problem.upper]), posinf=0.0).max(axis=0)
    sizes = np.maximum(np.abs(np.nan_to_num(problem.constraints, posinf=0.0, neginf=0.0)), limits)
    # The rows of one constraint share a size, since some are zero by chance.
    owners = [id(row.parent_component()) for row in problem.graph.rows]
    _, group = np.unique(owners, return_inverse=True)
    largest = np.zeros(len(owners))
    np.maximum.at(largest, group, sizes[: problem.generic])
    least = LEAST_SHARE * min(objective_size, 1.0)
    return np.append(np.maximum(largest[group], least), 1 / problem.bulk.scales)


class Penalties:
    """For rows with these bounds and sizes."""

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, sizes: np.ndarray, tolerance: float, objective_size: float
    ) -> None:
        self.lower = lower
        self.upper = upper
        limits = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
        listed = zip(limits.tolist(), sizes.tolist(), (lower == upper).tolist())
        self.allowed = _AIM * np.array([allowed_excess(tolerance, *row) for row in listed])
        self.weights = _FIRST_WEIGHT * objective_size / sizes**2
        self.multipliers = np.zeros(len(sizes))
        self._gaps = np.full(len(sizes), np.inf)

    @staticmethod
    def of(problem: SearchProblem, tolerance: float, objective_size: float) -> Penalties:
        """At the problem's present point."""
        sizes = _row_sizes(problem, objective_size)
        return Penalties(problem.lower, problem.upper, sizes, tolerance, objective_size)

    def __len__(self) -> int:
        return len(self.weights)

    def __call__(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty, and its derivatives by the rows."""
        if not len(rows):
            return 0.0, rows
        shifted = rows + self.multipliers / self.weights
        slopes = self.weights * (shifted - np.clip(shifted, self.lower, self.upper))
        return float(((slopes**2 - self.multipliers**2) / self.weights).sum()) / 2, slopes

    def are_met(self, rows: np.ndarray) -> bool:
        return bool((np.maximum(self.lower - rows, rows - self.upper) <= self.allowed).all())

    def update(self, rows: np.ndarray) -> float:
        """Ends a round. Gives what the objective could still gain from rows that pull without binding."""
        slopes = self(rows)[1]
        gaps = np.abs(slopes - self.multipliers) / self.weights
        slow = (gaps > self.allowed) & (gaps > _PROGRESS * self._gaps)
        self.multipliers = slopes
        self._gaps = gaps
        self.weights = self.weights * np.where(slow, _GROWTH, 1.0)
        return float(np.abs(slopes) @ gaps)
