"""The variance."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.measures.base import Measure, MeasureTerms
from pyomo_ensemble.measures.mean import Mean


class Variance(Measure):
    """The weighted variance."""

    name = "variance"

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return Mean().of((values - Mean().of(values, weights, covered)) ** 2, weights, covered)

    def expression(self, terms: MeasureTerms) -> Expression:
        return sum(
            weight * (terms.of_member(member) - terms.mean) ** 2 for member, weight in terms.weighted()
        )
