"""An ensemble's parameters, and the members that stand for them."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.limits import MOST_PARAMETER_ORDER, require_at_most
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.parameters.grids import Factors, Sobol, SparseGrid, TensorGrid, corners, nominal_size
from pyomo_ensemble.parameters.panels import DESIGN_NODES, Panels
from pyomo_ensemble.spectral.quadrature import Rule, tensor

Grid = TensorGrid | SparseGrid | Sobol
_FIRST_ORDER = 4  # until a stage's dynamics say more


_LARGEST_DEFAULT_TENSOR = 2000


@dataclass(frozen=True, eq=False)
class Sampling:
    """The resolution over parameters."""

    orders: Mapping[str, int]
    sobol_points: int = 256
    extra: np.ndarray | None = None  # members without weight, for worst cases
    cells: Mapping[str, np.ndarray] = field(
        default_factory=dict
    )  # of panels, in place of a parameter's order
    is_few: bool = False  # so they are Gauss nodes, which integrate best, and are too few to interpolate

    def matches(self, other: Sampling) -> bool:
        own, others = ((s.orders, s.sobol_points, set(s.cells), s.is_few) for s in (self, other))
        pairs = [
            (self.extra, other.extra),
            *((self.cells[name], other.cells.get(name)) for name in self.cells),
        ]
        return own == others and all(np.array_equal(*pair) for pair in pairs)  # type: ignore[arg-type]


def _domain_of(factors: list[tuple[tuple[str, ...], Distribution]]) -> Domain:
    names = inputs.names("Ensemble", [name for group, _ in factors for name in group])
    domain = Domain(
        names,
        np.vstack([np.zeros((0, 2)), *(part.box for _, part in factors)]),
        tuple(tuple(part.intervals) for group, part in factors for _ in group),
        {
            band: (names.index(group[0]), *span)
            for group, part in factors
            for band, span in part.bands.items()
        },
    )
    if len(domain.bands) < sum(len(part.bands) for _, part in factors):
        raise ModelError("Ensemble: two parameters have a band of the same name. Give each its own.")
    return domain


class Population:
    """An ensemble's parameters, and the members that stand for them at present."""

    def __init__(self, factors: list[tuple[tuple[str, ...], Distribution]], grid: Grid | None = None) -> None:
        self.factors = factors
        self.grid: Any = grid
        self.shared: dict[str, Expression] = {}
        self.domain = _domain_of(factors)
        names = self.domain.names
        self.given = {name: part.order for group, part in factors for name in group if part.order is not None}
        self.given |= {name: 0 for axis, name in enumerate(names) if axis not in self.domain.varying}
        self.needed = dict.fromkeys(names, 0)  # what the dynamics call for, whatever the user gave
        self.resample(Sampling(dict.fromkeys(names, _FIRST_ORDER if len(names) < 5 else 1) | self.given))

    @property
    def continuous(self) -> dict[str, Distribution]:
        """The parameters that vary over a continuum, and not over a list of values."""
        return {
            group[0]: part for group, part in self.factors if any(low < high for low, high in part.intervals)
        }

    def _with(self, orders: Mapping[str, int], without: Container[str] = ()) -> Factors:
        return [
            (part, [orders[name] for name in group])
            for group, part in self.factors
            if group[0] not in without
        ]

    def _of_design(self, sampling: Sampling, without: Container[str]) -> Factors:
        """An order that the user has given keeps the nodes that it stands for."""
        return [
            (part.on_gauss_nodes() if sampling.is_few and part.order is None else part, orders)
            for part, orders in self._with(sampling.orders, without)
        ]

    def corners(self) -> np.ndarray:
        return np.unique(corners(self._with(self.sampling.orders)), axis=0)

    def _combined(self, panels: Mapping[str, Panels], rest: Rule) -> Rule:
        """The panels' tensor grid with a rule over the other parameters, which varies fastest."""
        if not panels:
            return rest
        names = [*panels, *(name for name in self.domain.names if name not in panels)]
        rule = tensor([*(part.rule for part in panels.values()), rest])
        return Rule(rule.points[:, [names.index(name) for name in self.domain.names]], rule.weights)

    def _grid_for(self, orders: Mapping[str, int], is_few: bool) -> Grid:
        if self.grid is not None:
            return self.grid
        is_large = is_few or nominal_size(self._with(orders)) > _LARGEST_DEFAULT_TENSOR
        many = len(self.domain.varying) > 3 and is_large
        chosen = any(name not in self.given for name in orders)
        return SparseGrid() if many and chosen and len(self.factors) == len(orders) else TensorGrid()

    def rule_for(self, sampling: Sampling) -> Rule:
        for name in self.continuous:
            is_given = name in self.given
            what = (
                f"The order of {name!r}" if is_given else f"The order that {name!r} needs over this duration"
            )
            remedy = "Give a lower one" if is_given else "Shorten the duration, or narrow the range"
            require_at_most(what, sampling.orders[name], MOST_PARAMETER_ORDER, remedy)
        grid = self._grid_for(sampling.orders, sampling.is_few)
        panels = {
            name: Panels(self.continuous[name], cells, DESIGN_NODES) for name, cells in sampling.cells.items()
        }
        others = self._of_design(sampling, panels)
        rest = (
            grid.rule(others, grid.members or sampling.sobol_points)
            if isinstance(grid, Sobol)
            else grid.rule(others)
        )
        rule = self._combined(panels, rest)
        return rule if sampling.extra is None else rule.with_probes(sampling.extra)

    def resample(self, sampling: Sampling) -> None:
        self.rule = self.rule_for(sampling)
        self.sampling = sampling

    def check_orders(self, density: float, heeds_dynamics: bool = True) -> dict[str, int]:
        margin = 3 if len(self.domain.varying) < 4 else 1
        orders = {
            name: max(order, self.needed[name] * heeds_dynamics)
            for name, order in self.sampling.orders.items()
        }
        varying = [self.domain.names[axis] for axis in self.domain.varying]
        return {
            name: math.ceil(density * order) + margin if name in varying else 0
            for name, order in orders.items()
        }

    def check_rule(self, orders: Mapping[str, int], panels: Mapping[str, Panels], is_dense: bool) -> Rule:
        """Parameter values that the design did not see, edges and corners among them."""
        factors = self._with(orders, panels)
        sampling = self.sampling
        # However few members the design has, a dense check is of the kind that the dynamics call for.
        usual = {n: max(order, self.needed[n] * sampling.is_few) for n, order in sampling.orders.items()}
        grid = self._grid_for(usual | self.given, sampling.is_few and not is_dense)
        if panels.keys() == self.continuous.keys():
            rest = tensor([part.check_rule(own) for part, own in factors])
        elif isinstance(grid, Sobol):
            rest = grid.check_rule(factors, grid.members or sampling.sobol_points)
        elif isinstance(grid, SparseGrid) and not is_dense:
            rest = grid.rule(factors).with_probes(corners(factors))
        else:
            rest = grid.check_rule(factors)
        return self._combined(panels, rest)

    def finer_along(
        self, group: tuple[str, ...], orders: Mapping[str, int], panels: Mapping[str, Panels]
    ) -> Rule:
        """The design's rule with one parameter, or one table, resolved as the check has it."""
        sampling = self.sampling
        grid = self._grid_for(sampling.orders, sampling.is_few)
        own = {
            name: Panels(self.continuous[name], cells, DESIGN_NODES) for name, cells in sampling.cells.items()
        }
        own |= {name: panels[name] for name in group if name in panels and not isinstance(grid, Sobol)}
        finer = {**sampling.orders, **{name: orders[name] for name in group}}
        if isinstance(grid, Sobol):
            return self.rule_for(replace(sampling, extra=None))
        if isinstance(grid, SparseGrid):
            return self._combined(own, grid.rule(self._with(finer, own)))
        groups = [names for names, _ in self.factors if names[0] not in own]
        factors = self._of_design(replace(sampling, orders=finer), own)
        rules = [
            (part.check_rule if names == group else part.rule)(orders)
            for names, (part, orders) in zip(groups, factors)
        ]
        return self._combined(own, tensor(rules))
