"""From what a user gives for a parameter to its distribution."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Given
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.random import Random
from pyomo_ensemble.parameters.distributions.samples import Samples
from pyomo_ensemble.parameters.distributions.uniform import fixed_at


def as_distribution(where: str, given: Given) -> Distribution:
    if isinstance(given, Distribution):
        if len(given.box) > 1:
            raise ModelError(
                f"{where} has several columns. Pass a Table without a keyword: Ensemble(Table(...))."
            )
        return given
    if hasattr(given, "ppf") and hasattr(given, "pdf"):
        return Random(given)
    if hasattr(given, "ppf") and hasattr(given, "pmf"):
        values = getattr(given, "xk", None)
        if values is None:
            values = np.arange(given.ppf(1e-12), given.isf(1e-12) + 1)
        return Samples(values, given.pmf(values))
    if isinstance(given, tuple | list | Mapping) or np.size(given) > 1:
        raise ModelError(
            f"{where} is a list. Use Uniform(low, high) for a range, or Samples([...]) for values."
        )
    return fixed_at(where, given, 0)
