"""The mean."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.measures.base import Measure, MeasureTerms


class Mean(Measure):
    """The weighted mean."""

    name = "mean"

    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        return float(weights[weights != 0] @ values[weights != 0])

    def expression(self, terms: MeasureTerms) -> Expression:
        return terms.mean
