"""From what a user gives for a parameter to its distribution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.correlated import Correlated
from pyomo_ensemble.parameters.distributions.random import Random, ScipyDistribution
from pyomo_ensemble.parameters.distributions.samples import Samples
from pyomo_ensemble.parameters.distributions.uniform import fixed_at

if TYPE_CHECKING:
    from typing_extensions import TypeIs


class ScipyDiscrete(Protocol):
    """A frozen discrete distribution of `scipy.stats`."""

    def pmf(self, values: ArrayLike, /) -> np.ndarray: ...

    def ppf(self, level: float, /) -> float: ...

    def isf(self, level: float, /) -> float: ...


def _is_continuous(given: object) -> TypeIs[ScipyDistribution]:
    return hasattr(given, "ppf") and hasattr(given, "pdf")


def _is_discrete(given: object) -> TypeIs[ScipyDiscrete]:
    return hasattr(given, "ppf") and hasattr(given, "pmf")


def as_distribution(
    where: str, given: Distribution | ScipyDistribution | ScipyDiscrete | float
) -> Distribution:
    if isinstance(given, Correlated):
        raise ModelError(
            f"{where} names its own parameters. Pass it without a keyword: Ensemble(Correlated(...))."
        )
    if isinstance(given, Distribution):
        if len(given.box) > 1:
            raise ModelError(
                f"{where} has several columns. Pass a Table without a keyword: Ensemble(Table(...))."
            )
        return given
    if _is_continuous(given):
        return Random(given)
    if _is_discrete(given):
        values = getattr(given, "xk", None)
        if values is None:
            values = np.arange(given.ppf(1e-12), given.isf(1e-12) + 1)
        return Samples(values, given.pmf(values))
    if isinstance(given, tuple | list | Mapping) or np.size(given) > 1:
        raise ModelError(
            f"{where} is a list. Use Uniform(low, high) for a range, or Samples([...]) for values."
        )
    return fixed_at(where, given, 0)
