"""The variance."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.common.types import Expression, IndexedRows, Operand
from pyomo_ensemble.measures.base import Measure, MeasureTerms
from pyomo_ensemble.measures.mean import Mean

_RESOLVED = 0.03  # of the swing: a spread below this is judged as if it were this wide


class Variance(Measure):
    """The weighted variance."""

    # The square of an integral would tie every node to every other, so each deviation is a variable.
    name = "variance"
    has_variables = True
    needs_variables = False
    least_excess = None

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return Mean().of(self.influence(values, weights), weights, covered)

    def influence(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (values - weights[weights != 0] @ values[weights != 0]) ** 2

    def size(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray, swing: float) -> float:
        # An error e in each member's value moves the variance by about e times the deviation.
        variance = abs(self.of(values, weights, covered))
        return max(variance, _RESOLVED * swing * max(math.sqrt(variance), _RESOLVED * swing))

    def expression(self, terms: MeasureTerms) -> Expression:
        return sum(weight * terms.excess[member] ** 2 for member, weight in terms.weighted())

    def without_variables(self, mean: Operand, members: list[tuple[float, Operand]]) -> Operand:
        return sum(weight * (value - mean) * (value - mean) for weight, value in members)

    def rows(self, terms: MeasureTerms) -> IndexedRows:
        yield "mean", terms.mean - terms.level == 0
        for member, _ in terms.weighted():
            yield member, terms.of_member(member) - terms.level - terms.excess[member] == 0

    def settled(
        self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray
    ) -> tuple[float, dict[int, float]]:
        mean = Mean().of(values, weights, covered)
        return mean, {member: float(values[member]) - mean for member in np.flatnonzero(weights).tolist()}
