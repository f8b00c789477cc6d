"""The worst cases."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.types import Expression, IndexedRows
from pyomo_ensemble.measures.base import Measure, MeasureTerms


class Extreme(Measure):
    """A level that no member passes."""

    is_extreme = True
    has_variables = True

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return float(self.side * (self.side * values[covered]).max())

    def influence(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.zeros_like(values)

    def size(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray, swing: float) -> float:
        return max(abs(self.of(values, weights, covered)), swing)

    def expression(self, terms: MeasureTerms) -> Expression:
        return terms.level

    def rows(self, terms: MeasureTerms) -> IndexedRows:
        for member in np.flatnonzero(terms.covered()).tolist():
            yield member, self.side * (terms.of_member(member) - terms.level) <= 0


class Max(Extreme):
    """The largest value over the continuum, to minimise or to bound from above."""

    side = 1
    name = "max"


class Min(Extreme):
    """The smallest value over the continuum, to maximise or to bound from below."""

    side = -1
    name = "min"
