"""Any continuous distribution of SciPy."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.parameters.distributions.base import TAIL, Distribution, without_far_tails
from pyomo_ensemble.spectral.quadrature import Rule, gauss_from_samples


class ScipyDistribution(Protocol):
    """A frozen continuous one of `scipy.stats`."""

    def pdf(self, values: ArrayLike, /) -> np.ndarray: ...

    def ppf(self, levels: ArrayLike, /) -> np.ndarray: ...

    def isf(self, levels: ArrayLike, /) -> np.ndarray: ...

    def support(self) -> tuple[float, float]: ...

    def var(self) -> float: ...


class Random(Distribution):
    """A frozen continuous `scipy.stats` distribution, on the `order + 1` nodes of its Gauss rule."""

    def __init__(self, distribution: ScipyDistribution, order: int | None = None) -> None:
        if not (hasattr(distribution, "ppf") and hasattr(distribution, "pdf")):
            raise ModelError(f"Random: {distribution!r} is not a continuous scipy.stats distribution.")
        self.distribution = distribution
        self.order = inputs.optional_whole("Random: order", order, 0)
        if not np.isfinite(distribution.var()):
            raise ModelError(
                "A scipy.stats distribution has no finite variance, and so no Gauss rule. Check its "
                "arguments, or truncate it."
            )

    @cached_property
    def box(self) -> np.ndarray:
        ends = np.array(self.distribution.support(), dtype=float)
        return np.where(np.isfinite(ends), ends, self.distribution.ppf([TAIL, 1 - TAIL]))[None]

    @cached_property
    def _fine(self) -> Rule:
        # Tanh-sinh in probability copes with singular densities and with tails alike.
        steps = (np.arange(3000) + 0.5) / 1000
        tails = 1 / (1 + np.exp(np.pi * np.sinh(steps)))
        weights = np.cosh(steps) * tails * (1 - tails)
        values = np.concatenate([self.distribution.ppf(tails), self.distribution.isf(tails)])
        kept = np.isfinite(values)
        return Rule(values[kept], np.tile(weights, 2)[kept] / np.tile(weights, 2)[kept].sum())

    def rule(self, orders: Sequence[int]) -> Rule:
        return without_far_tails(gauss_from_samples(*self._fine, min(orders[0] + 1, 600)))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.distribution.ppf(levels)

    def value_at(self, coordinates: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        # Each tail from its own side, where a small mass keeps its digits.
        tails = ndtr(-np.abs(coordinates))
        upper = coordinates > 0
        values = np.empty_like(tails)
        values[upper] = self.distribution.isf(tails[upper])
        values[~upper] = self.distribution.ppf(tails[~upper])
        return values
