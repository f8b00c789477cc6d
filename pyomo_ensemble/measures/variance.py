"""The variance."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.measures.base import Measure, MeasureTerms
from pyomo_ensemble.measures.mean import Mean

_RESOLVED = 0.03  # of the swing: a spread below this is judged as if it were this wide


class Variance(Measure):
    """The weighted variance."""

    name = "variance"

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return Mean().of(self.influence(values, weights), weights, covered)

    def influence(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (values - weights[weights != 0] @ values[weights != 0]) ** 2

    def size(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray, swing: float) -> float:
        # An error e in each member's value moves the variance by about e times the deviation.
        variance = abs(self.of(values, weights, covered))
        return max(variance, _RESOLVED * swing * max(math.sqrt(variance), _RESOLVED * swing))

    def expression(self, terms: MeasureTerms) -> Expression:
        return sum(
            weight * (terms.of_member(member) - terms.mean) ** 2 for member, weight in terms.weighted()
        )
