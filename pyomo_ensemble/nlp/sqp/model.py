"""The reduced problem as the steps see it: scaled, with one-sided rows, and linearised near its limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.nlp.reduced.problem import ReducedNlp
from pyomo_ensemble.nlp.sizes import scaling_of

_NEAREST_MEMBERS = 3  # at each instant: the worst, and those that a step is likely to make so
_MOST_ROWS = (
    1000,
    4,
)  # in all, and more for each variable, whose slopes are found in case a step reaches them


@dataclass(frozen=True)
class Point:
    z: np.ndarray
    objective: float  # in the model's own units
    values: np.ndarray  # of all rows, scaled
    excess: np.ndarray  # by row: past its nearer limit
    violation: float  # the largest excess, or 0; infinite if anything is not a number


@dataclass(frozen=True)
class Linearised:
    """By scaled variables. A *side* is a row's number times 2, and 1 more for its upper limit."""

    gradient: np.ndarray
    hessian: np.ndarray
    sides: np.ndarray  # rising
    slopes: np.ndarray  # of each side's excess


@dataclass(frozen=True)
class Multipliers:
    """Those that are not zero."""

    sides: np.ndarray
    values: np.ndarray
    of_bounds: np.ndarray  # by variable; positive at an upper bound


class ScaledModel:
    """Rows are the graph's, and then the bulk rows."""

    def __init__(self, nlp: ReducedNlp, stages: list[StageParts], objective_size: float | None) -> None:
        self.nlp = nlp
        scaling = scaling_of(nlp, stages)
        self.scales = np.append(scaling.rows, nlp.bulk.scales)
        lower = np.append(nlp.lower, nlp.bulk.lower)
        upper = np.append(nlp.upper, nlp.bulk.upper)
        self.limits = np.array([lower, upper]) * self.scales
        self.is_linear = nlp.linear_variables()
        self.sizes = self._variable_sizes(1 / scaling.variables)
        reach = np.abs(nlp.gradient() * self.sizes).sum()
        own_size = min(1 / scaling.objective, np.fmax(abs(nlp.objective), reach) or np.inf)
        self.objective_size = objective_size or float(own_size)

    def _variable_sizes(self, plain: np.ndarray) -> np.ndarray:
        """A step of one size is as far as a first-order model can be hoped to hold."""
        nlp = self.nlp
        sizes = np.maximum(plain, np.abs(nlp.start))
        for stage, columns in nlp.graph.coefficient_columns.items():
            grid = stage.owner.grid
            sizes[columns] = 1.0 if stage.definition.polar else grid.trial.control_sizes / grid.channel_scales
        # One that enters linearly, as a worst case's level does, is as large as the rows that it stands in.
        rows, columns = nlp.jacobian_pattern
        steepest = np.zeros(nlp.size)
        np.maximum.at(steepest, columns, np.abs(nlp.jacobian()) * self.scales[rows])
        is_read = self.is_linear & (steepest > 0)
        sizes[is_read] = 1 / steepest[is_read]
        widths = nlp.highest - nlp.lowest
        return np.where(widths > 0, np.minimum(sizes, widths), sizes)

    def at(self, z: np.ndarray) -> Point:
        nlp = self.nlp
        z = np.clip(z, nlp.lowest, nlp.highest)
        nlp.move_to(z)
        values = np.append(nlp.constraints, nlp.y[nlp.bulk.outputs]) * self.scales
        excess = np.maximum(self.limits[0] - values, values - self.limits[1])
        violation = float(excess.max(initial=0.0))
        return Point(
            z, nlp.objective, values, excess, violation if np.isfinite(violation + nlp.objective) else np.inf
        )

    def excess_of(self, point: Point, sides: np.ndarray) -> np.ndarray:
        rows, is_upper = np.divmod(sides, 2)
        return (2 * is_upper - 1) * (point.values[rows] - self.limits[is_upper, rows])

    def rows_near(self, point: Point, members: int = _NEAREST_MEMBERS) -> np.ndarray:
        first = self.nlp.generic
        most = _MOST_ROWS[0] + _MOST_ROWS[1] * self.nlp.size
        return np.append(np.arange(first), first + self.nlp.bulk.nearest(point.excess[first:], members, most))

    def by_row(self, multipliers: Multipliers) -> np.ndarray:
        """In the model's own units, as IPOPT would give them."""
        rows, is_upper = np.divmod(multipliers.sides, 2)
        signed = (2 * is_upper - 1) * multipliers.values * self.scales[rows] * self.objective_size
        return np.bincount(rows, signed, len(self.scales)).astype(float)

    def linearise(self, point: Point, multipliers: Multipliers, more: np.ndarray) -> Linearised:
        """In the rows that are near their limits or have multipliers, and in `more`."""
        nlp = self.nlp
        rows = np.unique(np.concatenate([self.rows_near(point), multipliers.sides // 2, more]))
        nlp.move_to(point.z)
        nlp.keep_as_guide()
        gradient, slopes, hessian = nlp.dense_derivatives(
            self.by_row(multipliers), rows[nlp.generic :] - nlp.generic
        )
        places, is_upper = np.nonzero(np.isfinite(self.limits[:, rows].T))
        factors = (2 * is_upper - 1) * self.scales[rows[places]]
        by_side = slopes[places]
        by_side *= factors[:, None]
        by_side *= self.sizes
        return Linearised(
            gradient * self.sizes / self.objective_size,
            hessian * np.outer(self.sizes, self.sizes / self.objective_size),
            2 * rows[places] + is_upper,
            by_side,
        )
