"""How parameters vary, each way with its quadrature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.spectral.lgl import lobatto
from pyomo_ensemble.spectral.quadrature import Rule, gauss_from_samples, gauss_legendre, thin

TAIL = 0.0013498980316301  # the mass beyond three standard deviations of a normal distribution


class Distribution(ABC):
    """The variation of one parameter, or of several that vary together."""

    order: int | None = None

    @property
    @abstractmethod
    def box(self) -> np.ndarray:
        """(low, high) for each parameter: the range over which limits and worst cases are held."""

    @abstractmethod
    def rule(self, orders: Sequence[int]) -> Rule:
        """The members of the design."""

    def gauss(self, count: int) -> Rule:
        return self.rule([count - 1])

    def check_rule(self, orders: Sequence[int]) -> Rule:
        """Other points, with the edges among them."""
        return self.gauss(orders[0] + 1).with_probes(self.box.T)

    @abstractmethod
    def quantile(self, levels: np.ndarray) -> np.ndarray: ...

    @property
    def bands(self) -> dict[str, tuple[float, float]]:
        return {}

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """Where the parameter is continuous, so that a worst case can lie between points."""
        return [(float(self.box[0, 0]), float(self.box[0, 1]))]

    def __deepcopy__(self, memo: dict[int, Any]) -> Distribution:
        return self


class Uniform(Distribution):
    """Uniform from `low` to `high`, on `order + 1` LGL nodes."""

    def __init__(self, low: float, high: float, order: int | None = None) -> None:
        self.low, self.high = inputs.number("Uniform: low", low), inputs.number("Uniform: high", high)
        self.order = inputs.optional_whole("Uniform: order", order, 0)
        if self.low > self.high:
            raise ModelError(f"Uniform({self.low:g}, {self.high:g}) is reversed. Put the low end first.")

    @property
    def box(self) -> np.ndarray:
        return np.array([[self.low, self.high]])

    def _mapped(self, nodes: np.ndarray, weights: np.ndarray) -> Rule:
        if self.low == self.high:
            return Rule(np.array([[self.low]]), np.ones(1))
        return Rule(self.quantile((nodes.reshape(-1, 1) + 1) / 2), weights)

    def rule(self, orders: Sequence[int]) -> Rule:
        if orders[0] == 0 or self.low == self.high:
            return self.gauss(1)
        return self._mapped(lobatto(orders[0]).nodes, lobatto(orders[0]).weights / 2)

    def gauss(self, count: int) -> Rule:
        return self._mapped(*gauss_legendre(count))

    def check_rule(self, orders: Sequence[int]) -> Rule:
        return self.gauss(1) if self.low == self.high else super().check_rule(orders)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.clip(self.low * (1 - levels) + self.high * levels, self.low, self.high)

    def __repr__(self) -> str:
        return f"Uniform({self.low:g}, {self.high:g})"


def _without_far_tails(rule: Rule) -> Rule:
    # Members with no weight to speak of would only force a finer time mesh.
    kept = rule.weights > 1e-12
    return Rule(rule.points[kept], rule.weights[kept] / rule.weights[kept].sum())


class Normal(Distribution):
    """Normal, on `order + 1` Gauss-Hermite nodes. Limits and worst cases cover three deviations."""

    def __init__(self, mean: float, std: float, order: int | None = None) -> None:
        self.mean = inputs.number("Normal: mean", mean)
        self.std = inputs.positive("Normal: std", inputs.number("Normal: std", std))
        self.order = inputs.optional_whole("Normal: order", order, 0)

    @property
    def box(self) -> np.ndarray:
        return self.mean + self.std * np.array([[-3.0, 3.0]])

    def rule(self, orders: Sequence[int]) -> Rule:
        jacobi = hermite_e.hermecompanion([0] * (orders[0] + 1) + [1])
        nodes, vectors = np.linalg.eigh(jacobi)
        return _without_far_tails(Rule(self.mean + self.std * nodes[:, None], vectors[0] ** 2))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return self.mean + self.std * ndtri(levels)


class Random(Distribution):
    """A frozen continuous `scipy.stats` distribution, on the `order + 1` nodes of its Gauss rule."""

    def __init__(self, distribution: Any, order: int | None = None) -> None:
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
        return _without_far_tails(gauss_from_samples(*self._fine, min(orders[0] + 1, 600)))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.distribution.ppf(levels)


class Samples(Distribution):
    """Values with weights (equal if left out). The design may use a few; the check uses them all."""

    def __init__(self, values: Any, weights: Any = None, order: int | None = None) -> None:
        where = type(self).__name__
        try:
            points = np.array(values, dtype=float)
            mass = np.ones(points.shape[:1]) if weights is None else np.array(weights, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"{where}: the values and weights must be numbers.") from None
        if points.size == 0 or points.ndim not in (1, 2) or mass.shape != points.shape[:1]:
            raise ModelError(f"{where}: give a list of values that is not empty, and one weight for each.")
        if not (np.isfinite(points).all() and np.isfinite(mass).all() and mass.min() >= 0 and mass.max() > 0):
            raise ModelError(
                f"{where}: values must be finite, and weights finite, not negative and not all 0."
            )
        # Rows with no weight are not part of the distribution, as outside a map's mask.
        distinct, group = np.unique(points.reshape(len(mass), -1)[mass > 0], axis=0, return_inverse=True)
        merged = np.bincount(group.ravel(), mass[mass > 0] / mass.max())
        self.rows = Rule(distinct, merged / merged.sum())
        self.order = inputs.optional_whole(f"{where}: order", order, 0)

    @property
    def box(self) -> np.ndarray:
        return np.stack([self.rows.points.min(axis=0), self.rows.points.max(axis=0)], axis=1)

    @property
    def intervals(self) -> list[tuple[float, float]]:
        return []

    def rule(self, orders: Sequence[int]) -> Rule:
        if len(orders) > 1:
            return thin(self.rows, [2 * order for order in orders])
        if self.rows.size <= max(2 * orders[0] + 2, 0 if self.order is not None else 8):
            return self.rows
        return gauss_from_samples(self.rows.points[:, 0], self.rows.weights, orders[0] + 1)

    def gauss(self, count: int) -> Rule:
        if count >= self.rows.size:
            return self.rows
        return gauss_from_samples(self.rows.points[:, 0], self.rows.weights, count)

    def check_rule(self, orders: Sequence[int]) -> Rule:
        return self.rows

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(np.cumsum(self.rows.weights), levels.ravel())
        return self.rows.points[np.minimum(rows, self.rows.size - 1)]


class Bands(Distribution):
    """Named ranges of one parameter, of equal weight. Measures and constraints pick one by `band=`."""

    def __init__(self, **bands: Uniform | float) -> None:
        self.parts = {
            name: part if isinstance(part, Uniform) else _fixed(f"Bands: {name}", part, None)
            for name, part in bands.items()
        }
        if not self.parts:
            raise ModelError(
                "Bands has no band. Name each: Bands(invert=Uniform(-1, 1), keep=Uniform(3, 5))."
            )
        ordered = sorted(self.parts.items(), key=lambda item: item[1].low)
        for (name, part), (following, other) in zip(ordered, ordered[1:]):
            if part.high >= other.low:
                raise ModelError(
                    f"Bands {name!r} and {following!r} touch or overlap. Leave a gap between them."
                )
        if all(part.order is not None for part in self.parts.values() if part.high > part.low):
            self.order = max(part.order or 0 for part in self.parts.values())

    @property
    def box(self) -> np.ndarray:
        return np.array([[min(low for low, _ in self.intervals), max(high for _, high in self.intervals)]])

    @property
    def bands(self) -> dict[str, tuple[float, float]]:
        return {name: (part.low, part.high) for name, part in self.parts.items()}

    @property
    def intervals(self) -> list[tuple[float, float]]:
        return list(self.bands.values())

    def _share(self, part: Uniform, order: int) -> int:
        widest = max(high - low for low, high in self.intervals) or 1.0
        return int(np.ceil(order * np.sqrt((part.high - part.low) / widest)))

    def _joined(self, rules: Sequence[Rule]) -> Rule:
        weights = np.concatenate([rule.weights for rule in rules]) / len(rules)
        return Rule(np.vstack([rule.points for rule in rules]), weights)

    def rule(self, orders: Sequence[int]) -> Rule:
        parts = self.parts.values()
        return self._joined(
            [p.rule([self._share(p, orders[0]) if p.order is None else p.order]) for p in parts]
        )

    def gauss(self, count: int) -> Rule:
        return self._joined([part.gauss(self._share(part, count - 1) + 1) for part in self.parts.values()])

    def check_rule(self, orders: Sequence[int]) -> Rule:
        parts = self.parts.values()
        return self._joined(
            [p.check_rule([max(self._share(p, orders[0]), 2 * (p.order or 0))]) for p in parts]
        )

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        part, within = np.divmod(levels * len(self.parts), 1.0)
        low, high = np.moveaxis(np.array(self.intervals)[part.astype(int)], -1, 0)
        return low + within * (high - low)


def as_distribution(where: str, given: Any) -> Distribution:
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
    return _fixed(where, given, 0)


def _fixed(where: str, given: Any, order: int | None) -> Uniform:
    value = inputs.number(where, given)
    return Uniform(value, value, order)
