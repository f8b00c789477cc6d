"""The conditional value at risk."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, IndexedRows
from pyomo_ensemble.measures.base import Measure, MeasureTerms


class CVaR(Measure):
    """The mean of the values above their `alpha` quantile: CVaR(0.9) is the mean of the largest tenth."""

    side = 1
    name = "CVaR"
    has_variables = True

    def __init__(self, alpha: float) -> None:
        self.alpha = inputs.number("CVaR: alpha", alpha)
        if not 0 <= self.alpha < 1:
            raise ModelError(
                f"CVaR: alpha is {self.alpha:g}. Give 0 <= alpha < 1; for the worst case use Max()."
            )

    def _threshold(self, values: np.ndarray, weights: np.ndarray) -> float:
        order = np.argsort(values)
        rank = int(np.searchsorted(np.cumsum(weights[order]), self.alpha))
        return float(values[order][min(rank, len(order) - 1)])

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        values = values[weights != 0]
        weights = weights[weights != 0]
        level = self._threshold(values, weights)
        return level + float(weights @ np.maximum(values - level, 0)) / (1 - self.alpha)

    def influence(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        level = self._threshold(values[weights != 0], weights[weights != 0])
        return np.maximum(values - level, 0) / (1 - self.alpha)

    def expression(self, terms: MeasureTerms) -> Expression:
        weighted = terms.weighted()
        if min(weight for _, weight in weighted) < 0:
            raise ModelError(
                f"{terms.where}: CVaR needs positive weights, which a sparse grid lacks. "
                "Pass Sobol() to the Ensemble."
            )
        return terms.level + sum(
            weight / (1 - self.alpha) * terms.excess[member] for member, weight in weighted
        )

    def rows(self, terms: MeasureTerms) -> IndexedRows:
        for member, _ in terms.weighted():
            yield member, terms.of_member(member) - terms.level - terms.excess[member] <= 0

    def settled(
        self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray
    ) -> tuple[float, dict[int, float]]:
        level = self._threshold(values, weights)
        return level, {
            member: max(float(values[member]) - level, 0.0) for member in np.flatnonzero(weights).tolist()
        }

    def __repr__(self) -> str:
        return f"CVaR({self.alpha:g})"
