"""The reduced problem as the steps see it: scaled, with one-sided rows, and linearised near its limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.nlp.reduced.problem import ReducedNlp
from pyomo_ensemble.nlp.sqp.scales import sizes_of

_NEAREST_MEMBERS = 3  # at each instant: the worst, and those that a step is likely to make so
_STEEPEST = 1e4  # times the usual curvature; beyond, the quadratic problem loses the other variables
_MARGIN = 1e-10  # of a size, within each bound, so that rounding cannot take a control out of a root's domain
# Near a singular bound Newton's steps are so short that they look converged, so it is approached slowly.
_TO_A_SINGULAR_BOUND = 0.9
_FIRST_MARGIN = 1e-2
_FAR_OUT = 100.0  # times its size, past which a variable's size follows it
_DIVERGED = 1e15  # times its first size
_COPIES = 6  # of the dense Hessian and slopes, which one iteration holds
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
        require_memory(
            f"Steps in {nlp.size:,} variables, with {nlp.generic:,} constraints,",
            8.0 * _COPIES * nlp.size * (nlp.size + nlp.generic),
            "Use fewer members under a CVaR, or a full-space solver",
        )
        self.nlp = nlp
        with np.errstate(all="ignore"):
            sizes = sizes_of(nlp, stages)
        self.sizes = sizes.variables
        self.scales = np.append(1 / sizes.rows, nlp.bulk.scales)
        # The last check may have been of a design that is far from this start.
        self.objective_size = min(objective_size or np.inf, sizes.objective)
        self._first_sizes = sizes.variables
        self._bounds = self._inside(_MARGIN)
        self._share_of_room = _TO_A_SINGULAR_BOUND if nlp.may_be_singular() else 1.0
        self.limits = np.hstack([[nlp.lower, nlp.upper], [nlp.bulk.lower, nlp.bulk.upper]]) * self.scales
        self.is_linear = nlp.linear_variables()

    def _inside(self, share: float) -> np.ndarray:
        """The bounds by (lower or upper, variable), drawn in by this share of each size."""
        nlp = self.nlp
        margins = share * np.minimum(self.sizes, nlp.highest - nlp.lowest)
        return np.array([nlp.lowest + margins, nlp.highest - margins])

    def start(self, is_warm: bool) -> Point:
        is_pushed = self._share_of_room < 1 and not is_warm
        return self.at(np.clip(self.nlp.start, *self._inside(_FIRST_MARGIN * is_pushed)))

    def room(self, point: Point) -> np.ndarray:
        """By (lower or upper, variable): how far one step may move it."""
        return self._share_of_room * (self._bounds - point.z) / self.sizes

    def has_diverged(self, point: Point) -> bool:
        return bool(np.abs(point.z / self._first_sizes).max() > _DIVERGED)

    def at(self, z: np.ndarray) -> Point:
        nlp = self.nlp
        z = np.clip(z, *self._bounds)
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

    def _shrink_the_steepest(self, curvatures: np.ndarray) -> None:
        """A variable that curves far more than the others was given too large a size."""
        excess = curvatures / (_STEEPEST * max(np.median(curvatures), 1.0))
        self.sizes = self.sizes / np.sqrt(np.where((excess > 1) & (excess < np.inf), excess, 1.0))

    def linearise(self, point: Point, multipliers: Multipliers, more: np.ndarray) -> Linearised:
        """In the rows that are near their limits or have multipliers, and in `more`."""
        nlp = self.nlp
        rows = np.unique(np.concatenate([self.rows_near(point), multipliers.sides // 2, more]))
        nlp.move_to(point.z)
        nlp.keep_as_guide()
        gradient, slopes, hessian = nlp.dense_derivatives(
            self.by_row(multipliers), rows[nlp.generic :] - nlp.generic
        )
        is_unbounded = np.isinf(nlp.highest - nlp.lowest)
        self.sizes = np.maximum(self.sizes, is_unbounded * np.abs(point.z - nlp.start) / _FAR_OUT)
        self._shrink_the_steepest(np.abs(hessian.diagonal()) * self.sizes**2 / self.objective_size)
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
