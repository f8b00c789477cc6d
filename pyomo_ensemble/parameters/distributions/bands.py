"""Several named ranges."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.parameters.distributions.base import PiecewiseUniform
from pyomo_ensemble.parameters.distributions.uniform import Uniform, fixed_at
from pyomo_ensemble.spectral.quadrature import Rule


class Bands(PiecewiseUniform):
    """Named ranges of one parameter, of equal weight. Measures and constraints pick one by `band=`.

    bands: by name, each a `Uniform` or a number. They must not overlap.
    """

    def __init__(self, **bands: Uniform | float) -> None:
        self.parts = {
            name: part if isinstance(part, Uniform) else fixed_at(f"Bands: {name}", part, None)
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
