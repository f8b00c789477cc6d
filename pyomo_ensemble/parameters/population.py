"""An ensemble's parameters, and the members that stand for them."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.limits import MOST_PARAMETER_ORDER, require_at_most
from pyomo_ensemble.common.types import Expression, Operand
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.correlated import Correlated
from pyomo_ensemble.parameters.distributions.noise import Noise, series
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.parameters.grids import (
    Factors,
    Sobol,
    SparseGrid,
    TensorGrid,
    corners,
    nominal_size,
    require_room,
)
from pyomo_ensemble.parameters.panels import DESIGN_NODES, Panels
from pyomo_ensemble.parameters.scrambles import Scores
from pyomo_ensemble.spectral.quadrature import Rule, tensor

Grid = TensorGrid | SparseGrid | Sobol
NamedFactors = list[tuple[tuple[str, ...], Distribution]]
_FIRST_ORDER = 4  # until a stage's dynamics say more


_LARGEST_DEFAULT_TENSOR = 2000
MOST_PANELLED = 3  # continuous parameters, up to which the check covers each with panels
_FEW_PARAMETERS = 6  # up to which a sparse grid of any level beats sampling
_LARGEST_DEFAULT_SPARSE = 4000  # members among more, by the grid's own estimate
_LARGEST_SPARSE_CHECK = 40_000  # the same, for the check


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
    is_sampled: bool = False  # on Sobol points, whatever the orders
    is_positive: bool = False  # no weight may be negative, as some of a sparse grid are
    directions: np.ndarray | None = None  # that matter most, for Sobol points
    horizon: float = 0.0  # the time that paths of noise cover; 0 while no figure needs any

    def matches(self, other: Sampling) -> bool:
        own, others = (
            (s.orders, s.sobol_points, set(s.cells), s.is_few, s.is_sampled, s.is_positive, s.horizon)
            for s in (self, other)
        )
        pairs = [
            (self.extra, other.extra),
            (self.directions, other.directions),
            *((self.cells[name], other.cells.get(name)) for name in self.cells),
        ]
        return own == others and all(np.array_equal(*pair) for pair in pairs)  # type: ignore[arg-type]


def _mixing_of(names: tuple[str, ...], groups: Sequence[Correlated]) -> np.ndarray | None:
    mixing = np.eye(len(names))
    for group in groups:
        axes = [*map(names.index, group.names)]
        mixing[np.ix_(axes, axes)] = group.mixing
    return mixing if groups else None


def _domain_of(factors: NamedFactors, noises: Mapping[str, Noise], groups: Sequence[Correlated]) -> Domain:
    static = [name for group, _ in factors for name in group]
    modes = [Label(f"{name}~{mode}") for name, noise in noises.items() for mode in range(1, noise.width)]
    names = inputs.names("Ensemble", [*static, *noises, *modes])
    noisy = tuple(range(len(static), len(names)))
    domain = Domain(
        names,
        np.vstack([*(part.box for _, part in factors), np.zeros((len(noisy), 2))]),
        (*(tuple(part.intervals) for group, part in factors for _ in group), *[()] * len(noisy)),
        {
            band: (names.index(group[0]), *span)
            for group, part in factors
            for band, span in part.bands.items()
        },
        noisy,
        _mixing_of(names, groups),
    )
    if len(domain.bands) < sum(len(part.bands) for _, part in factors):
        raise ModelError("Ensemble: two parameters have a band of the same name. Give each its own.")
    return domain


class Population:
    """An ensemble's parameters, and the members that stand for them at present.

    `factors` are independent, and hold the parts of the correlated `groups`. `parameters` are what rules
    read.
    """

    def __init__(
        self,
        factors: NamedFactors,
        grid: Grid | None = None,
        noises: Mapping[str, Noise] | None = None,
        groups: Sequence[Correlated] = (),
    ) -> None:
        self.factors = factors
        self.grid: Any = grid
        self.noises = dict(noises or {})
        self.groups = groups
        self.shared: dict[str, Expression] = {}
        self.domain = _domain_of(factors, self.noises, groups)
        names = self.domain.names
        static = len(names) - len(self.domain.noisy)
        self.parameters = names[: static + len(self.noises)]
        self.given = {name: part.order for group, part in factors for name in group if part.order is not None}
        self.given |= {name: 0 for axis, name in enumerate(names) if axis not in self.domain.varying}
        self.needed = dict.fromkeys(names, 0)  # what the dynamics call for, whatever the user gave
        self.resample(Sampling(dict.fromkeys(names, _FIRST_ORDER if static < 5 else 1) | self.given))

    @property
    def notes(self) -> list[str]:
        return [note for _, part in self.factors for note in part.notes]

    @property
    def seed(self) -> int:
        return self.grid.seed if isinstance(self.grid, Sobol) else 0

    def scores(self, sampling: Sampling | None = None) -> Scores:
        return Scores([part for _, part in self.factors], self.noises, (sampling or self.sampling).horizon)

    def parameters_at(self, time: Operand, coordinates: Sequence[Operand]) -> list[Operand]:
        """What rules read of a member at this time; for numbers, arrays or symbols."""
        values = self.domain.mixed(coordinates)[: len(self.parameters)]
        first = len(values)
        for axis, noise in enumerate(
            self.noises.values() if self.sampling.horizon else (), first - len(self.noises)
        ):
            modes = [values[axis], *coordinates[first : first + noise.width - 1]]
            values[axis] = series(modes, time * (math.pi / self.sampling.horizon))
            first += noise.width - 1
        return values

    def _without_noise(self, points: np.ndarray) -> np.ndarray:
        return np.pad(points, ((0, 0), (0, len(self.domain.noisy)))) if self.noises else points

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
        return self._without_noise(np.unique(corners(self._with(self.sampling.orders)), axis=0))

    def _combined(self, panels: Mapping[str, Panels], rest: Rule) -> Rule:
        """The panels' tensor grid with a rule over the other parameters, which varies fastest."""
        rest = Rule(self._without_noise(rest.points), rest.weights)
        if not panels:
            return rest
        names = [*panels, *(name for name in self.domain.names if name not in panels)]
        rule = tensor([*(part.rule for part in panels.values()), rest])
        return Rule(rule.points[:, [names.index(name) for name in self.domain.names]], rule.weights)

    def _grid_for(self, sampling: Sampling) -> Grid:
        if isinstance(self.grid, Sobol):
            return self.grid
        if sampling.is_sampled or sampling.horizon:
            return Sobol()
        if self.grid is not None:
            return self.grid
        factors = self._with(sampling.orders)
        varying = len(self.domain.varying)
        is_large = sampling.is_few or nominal_size(factors) > _LARGEST_DEFAULT_TENSOR
        is_chosen = any(name not in self.given for name in sampling.orders)
        is_separable = all(len(group) == 1 for group, _ in self.factors)
        sparse = Sobol() if sampling.is_positive else SparseGrid()
        if varying > _FEW_PARAMETERS and is_large and is_chosen and len(self.continuous) > _FEW_PARAMETERS:
            fits = is_separable and SparseGrid.size(factors) <= _LARGEST_DEFAULT_SPARSE
            return sparse if fits else Sobol()
        return sparse if varying > 3 and is_large and is_chosen and is_separable else TensorGrid()

    def is_sampled(self, sampling: Sampling) -> bool:
        return isinstance(self._grid_for(sampling), Sobol)

    def rule_for(self, sampling: Sampling) -> Rule:
        for name in self.continuous:
            is_given = name in self.given
            what = (
                f"The order of {name!r}" if is_given else f"The order that {name!r} needs over this duration"
            )
            remedy = "Give a lower one" if is_given else "Shorten the duration, or narrow the range"
            require_at_most(what, sampling.orders[name], MOST_PARAMETER_ORDER, remedy)
        grid = self._grid_for(sampling)
        if isinstance(grid, Sobol):
            count = grid.members or sampling.sobol_points
            require_room(self._with(sampling.orders), count)
            rule = self.scores(sampling).rule(count, grid.seed, sampling.directions, is_design=True)
        else:
            cells = sampling.cells.items()
            panels = {name: Panels(self.continuous[name], own, DESIGN_NODES) for name, own in cells}
            rule = self._combined(panels, grid.rule(self._of_design(sampling, panels)))
        return rule if sampling.extra is None else rule.with_probes(sampling.extra)

    def size_for(self, sampling: Sampling) -> int:
        """Of `rule_for`; or an estimate, where that would be far too large to make."""
        grid = self._grid_for(sampling)
        estimate = grid.size(self._with(sampling.orders)) if isinstance(grid, SparseGrid) else 0
        return estimate if estimate > 4 * _LARGEST_SPARSE_CHECK else self.rule_for(sampling).size

    def resample(self, sampling: Sampling) -> None:
        self.rule = self.rule_for(sampling)
        self.sampling = sampling

    def check_orders(self, density: float, heeds_dynamics: bool = True) -> dict[str, int]:
        """Among many parameters they come down until their grid fits, but stay above the design's."""
        margin = 3 if len(self.domain.varying) < 4 else 1
        own = self.sampling.orders
        varying = [self.domain.names[axis] for axis in self.domain.varying]
        orders = {
            name: math.ceil(density * max(order, self.needed[name] * heeds_dynamics)) + margin
            for name, order in own.items()
        }
        least = {name: order + 1 for name, order in own.items()}
        while orders != least and not self._fits_a_check(orders):
            orders = {name: max(order - 1, least[name]) for name, order in orders.items()}
        return {name: order * (name in varying) for name, order in orders.items()}

    def _fits_a_check(self, orders: Mapping[str, int]) -> bool:
        is_few = len(self.continuous) <= _FEW_PARAMETERS
        return is_few or SparseGrid.size(self._with(orders)) <= _LARGEST_SPARSE_CHECK

    def needs_sampled_check(self, density: float) -> bool:
        """Whether no grid that fits is finer than the design's members."""
        if self.sampling.horizon:
            return True
        if len(self.continuous) <= MOST_PANELLED:
            return False
        return self.is_sampled(self.sampling) or not self._fits_a_check(self.check_orders(density))

    def check_rule(self, orders: Mapping[str, int], panels: Mapping[str, Panels], is_dense: bool) -> Rule:
        """Parameter values that the design did not see, edges and corners among them."""
        return self._combined(panels, self.beside_panels(orders, panels, is_dense))

    def beside_panels(self, orders: Mapping[str, int], panels: Mapping[str, Panels], is_dense: bool) -> Rule:
        """The check's rule over the parameters that have none."""
        factors = self._with(orders, panels)
        sampling = self.sampling
        # However few members the design has, a dense check is of the kind that the dynamics call for.
        usual = {n: max(order, self.needed[n] * sampling.is_few) for n, order in sampling.orders.items()}
        grid = self._grid_for(
            replace(sampling, orders=usual | self.given, is_few=sampling.is_few and not is_dense)
        )
        if isinstance(grid, Sobol):
            grid = TensorGrid()
        if panels.keys() == self.continuous.keys():
            return tensor([part.check_rule(own) for part, own in factors])
        if isinstance(grid, SparseGrid) and not is_dense:
            return grid.rule(factors).with_probes(corners(factors))
        return grid.check_rule(factors)

    def finer_along(
        self, group: tuple[str, ...], orders: Mapping[str, int], panels: Mapping[str, Panels]
    ) -> Rule:
        """The design's rule with one parameter, or one table, resolved as the check has it."""
        sampling = self.sampling
        grid = self._grid_for(sampling)
        own = {
            name: Panels(self.continuous[name], cells, DESIGN_NODES) for name, cells in sampling.cells.items()
        }
        own |= {name: panels[name] for name in group if name in panels}
        finer = {**sampling.orders, **{name: orders[name] for name in group}}
        if isinstance(grid, SparseGrid):
            return self._combined(own, grid.rule(self._with(finer, own)))
        groups = [names for names, _ in self.factors if names[0] not in own]
        factors = self._of_design(replace(sampling, orders=finer), own)
        rules = [
            (part.check_rule if names == group else part.rule)(orders)
            for names, (part, orders) in zip(groups, factors)
        ]
        return self._combined(own, tensor(rules))
