"""Ways to sum up the members' values in one number."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError


class Measure:
    """`side` is +1 for a measure that an NLP can only push down, and -1 for one it can only push up."""

    side = 0
    name = ""

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Mean(Measure):
    """The weighted mean."""

    name = "mean"

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return float(weights[weights != 0] @ values[weights != 0])


class Variance(Measure):
    """The weighted variance."""

    name = "variance"

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return Mean().of((values - Mean().of(values, weights, covered)) ** 2, weights, covered)


class Max(Measure):
    """The largest value over the continuum, to minimise or to bound from above."""

    side, name = 1, "max"

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return float(values[covered].max())


class Min(Measure):
    """The smallest value over the continuum, to maximise or to bound from below."""

    side, name = -1, "min"

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return float(values[covered].min())


class CVaR(Measure):
    """The mean of the values above their `alpha` quantile: CVaR(0.9) is the mean of the largest tenth."""

    side, name = 1, "CVaR"

    def __init__(self, alpha: float) -> None:
        self.alpha = inputs.number("CVaR: alpha", alpha)
        if not 0 <= self.alpha < 1:
            raise ModelError(
                f"CVaR: alpha is {self.alpha:g}. Give 0 <= alpha < 1; for the worst case use Max()."
            )

    def threshold(self, values: np.ndarray, weights: np.ndarray) -> float:
        order = np.argsort(values)
        return float(
            values[order][min(int(np.searchsorted(np.cumsum(weights[order]), self.alpha)), len(order) - 1)]
        )

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        values, weights = values[weights != 0], weights[weights != 0]
        level = self.threshold(values, weights)
        return level + float(weights @ np.maximum(values - level, 0)) / (1 - self.alpha)

    def __repr__(self) -> str:
        return f"CVaR({self.alpha:g})"


def measure_to_data(measure: Measure) -> dict[str, object]:
    return {"name": measure.name, **vars(measure)}


def measure_from_data(data: dict[str, Any]) -> Measure:
    kinds = {kind.name: kind for kind in (Mean, Variance, Max, Min, CVaR)}
    return kinds[str(data["name"])](**{key: value for key, value in data.items() if key != "name"})
