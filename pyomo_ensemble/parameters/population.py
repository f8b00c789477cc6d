"""An ensemble's parameters, and the members that stand for them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.parameters.grids import Factors, Sobol, SparseGrid, TensorGrid, nominal_size
from pyomo_ensemble.spectral.quadrature import Rule, tensor

_FIRST_ORDER = 4  # until a stage's dynamics say more


_LARGEST_DEFAULT_TENSOR = 2000


@dataclass(frozen=True, eq=False)
class Sampling:
    """The resolution over parameters."""

    orders: Mapping[str, int]
    sobol_points: int = 256
    extra: np.ndarray | None = None  # members without weight, for worst cases

    def matches(self, other: Sampling) -> bool:
        same_grid = (self.orders, self.sobol_points) == (other.orders, other.sobol_points)
        return same_grid and np.array_equal(self.extra, other.extra)  # type: ignore[arg-type]


class Population:
    """An ensemble's parameters, and the members that stand for them at present."""

    def __init__(self, factors: list[tuple[tuple[str, ...], Distribution]], grid: Any = None) -> None:
        self.factors, self.grid = factors, grid
        self.shared: dict[str, Any] = {}
        names = inputs.names("Ensemble", [name for group, _ in factors for name in group])
        self.domain = Domain(
            names,
            np.vstack([np.zeros((0, 2)), *(part.box for _, part in factors)]),
            tuple(tuple(part.intervals) for group, part in factors for _ in group),
            {
                band: (names.index(group[0]), *span)
                for group, part in factors
                for band, span in part.bands.items()
            },
        )
        if len(self.domain.bands) < sum(len(part.bands) for _, part in factors):
            raise ModelError("Ensemble: two parameters have a band of the same name. Give each its own.")
        self.given = {name: part.order for group, part in factors for name in group if part.order is not None}
        self.given |= {name: 0 for axis, name in enumerate(names) if axis not in self.domain.varying}
        self.needed = dict.fromkeys(names, 0)  # what the dynamics call for, whatever the user gave
        self.resample(Sampling(dict.fromkeys(names, _FIRST_ORDER if len(names) < 5 else 1) | self.given))

    def _with(self, orders: Mapping[str, int]) -> Factors:
        return [(part, [orders[name] for name in group]) for group, part in self.factors]

    def _grid_for(self, orders: Mapping[str, int]) -> Any:
        if self.grid is not None:
            return self.grid
        many = len(self.domain.varying) > 3 and nominal_size(self._with(orders)) > _LARGEST_DEFAULT_TENSOR
        chosen = any(name not in self.given for name in orders)
        return SparseGrid() if many and chosen and len(self.factors) == len(orders) else TensorGrid()

    def rule_for(self, sampling: Sampling) -> Rule:
        grid, factors = self._grid_for(sampling.orders), self._with(sampling.orders)
        if isinstance(grid, Sobol):
            rule = grid.rule(factors, grid.members or sampling.sobol_points)
        else:
            rule = grid.rule(factors)
        return rule if sampling.extra is None else rule.with_probes(sampling.extra)

    def resample(self, sampling: Sampling) -> None:
        self.rule, self.sampling = self.rule_for(sampling), sampling

    def check_orders(self, density: float) -> dict[str, int]:
        margin = 3 if len(self.domain.varying) < 4 else 1
        orders = {name: max(order, self.needed[name]) for name, order in self.sampling.orders.items()}
        varying = [self.domain.names[axis] for axis in self.domain.varying]
        return {
            name: math.ceil(density * order) + margin if name in varying else 0
            for name, order in orders.items()
        }

    def check_rule(self, density: float) -> Rule:
        """Parameter values that the design did not see, edges and corners among them."""
        factors = self._with(self.check_orders(density))
        if isinstance(self.grid, Sobol):
            return self.grid.check_rule(factors, self.grid.members or self.sampling.sobol_points)
        sparse = isinstance(self._grid_for(self.sampling.orders), SparseGrid)
        return (SparseGrid() if sparse else TensorGrid()).check_rule(factors)

    def finer_along(self, group: tuple[str, ...], density: float) -> Rule:
        """The design's rule with one parameter, or one table, resolved."""
        orders = self.check_orders(density)
        if isinstance(self._grid_for(self.sampling.orders), TensorGrid):
            design = self._with(self.sampling.orders)
            return tensor(
                [
                    part.check_rule([orders[name] for name in names]) if names == group else part.rule(own)
                    for (names, part), (_, own) in zip(self.factors, design)
                ]
            )
        finer = {**self.sampling.orders, **{name: orders[name] for name in group}}
        return self.rule_for(replace(self.sampling, orders=finer, extra=None))
