"""One step: the least of a quadratic model plus a penalty on the worst linearised row, by DAQP."""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from pyomo_ensemble.nlp.sqp.model import Linearised, Multipliers

_LEAST_CURVATURE = 1e-5  # over the number of variables; it keeps a flat direction from being singular
_LEAST_SHARE = 1e-11  # of the largest curvature, below which a factorisation would lose the rest
_DEPENDENT = 1e-8  # the eigenvalue of the normals' Gram matrix, below which they add no direction
_SLACK_CURVATURE = 1e-2  # of the penalty; DAQP needs some
_EXACT = {"primal_tol": 1e-10, "eps_prox": 0.0}
_FORGIVING = {"primal_tol": 1e-8, "eps_prox": 1e-4, "cycle_tol": 100}  # where nearly equal rows make it cycle
_BROKEN = 1e-9  # by more than this, a row that DAQP has not seen is given to it
_MOST_ROUNDS = 40  # of giving it more rows
_FIRST_STIFFNESS = 1e-5  # of the diagonal, which is added tenfold after each failure
_FAITHFUL = 1e-3  # stiffness
_OPEN = 1e30  # DAQP's infinity


@dataclass(frozen=True)
class Step:
    move: np.ndarray
    violation: float  # that the linearised rows are left with
    change: float  # of the objective's model
    multipliers: Multipliers


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _positive(hessian: np.ndarray, basis: np.ndarray, least: float) -> np.ndarray:
    """Its part in the span of these columns, with each curvature turned upward."""
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    half = basis @ (vectors * np.sqrt(np.maximum(np.abs(values), least)))
    return half @ half.T


def _convex(linear: Linearised, multipliers: Multipliers, curved: np.ndarray) -> np.ndarray:
    """A positive definite Hessian. Along the limits that bind it is exact, wherever that is convex."""
    hessian = linear.hessian
    least = max(_LEAST_CURVATURE / max(len(curved), 1), _LEAST_SHARE * np.abs(hessian).max())
    own = hessian[np.ix_(curved, curved)]
    if _is_definite(own + least / 2 * np.eye(len(own))):
        return hessian + least * np.eye(len(hessian))
    is_free = multipliers.of_bounds[curved] == 0
    free = curved[is_free]
    slopes = linear.slopes[np.searchsorted(linear.sides, multipliers.sides)]
    normals = slopes[:, free]
    # A free variable that enters linearly takes up the part of the rows in which it stands.
    takers = np.setdiff1d(np.flatnonzero(multipliers.of_bounds == 0), curved)
    if len(takers) and len(normals):
        normals = normals - slopes[:, takers] @ np.linalg.lstsq(slopes[:, takers], normals, rcond=None)[0]
    normals /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    lengths, basis = np.linalg.eigh(normals.T @ normals)
    is_along = lengths < _DEPENDENT
    own = own[np.ix_(is_free, is_free)]
    result = np.diag(np.maximum(np.abs(hessian.diagonal()), least))
    result[np.ix_(free, free)] = sum(_positive(own, basis[:, part], least) for part in (is_along, ~is_along))
    return result


class Quadratic:
    """DAQP sees only the rows that some step has broken, which are few of those that are linearised."""

    def __init__(
        self, linear: Linearised, multipliers: Multipliers, room: np.ndarray, is_linear: np.ndarray
    ) -> None:
        """`room` is by (lower or upper, variable): how far each may move within its bounds."""
        self.linear = linear
        self.room = room
        self.hessian = _convex(linear, multipliers, np.flatnonzero(~is_linear))
        # As the excess of a member outside a CVaR's tail is, until its row is seen.
        self._is_pressed = is_linear & (np.where(linear.gradient > 0, room[0], room[1]) == 0)
        self._duals = np.zeros(len(linear.sides))
        self._duals[np.searchsorted(linear.sides, multipliers.sides)] = multipliers.values
        self._bound_duals = np.append(multipliers.of_bounds, -1.0)
        self._is_seen = self._duals > 0
        self._stiffness = _FIRST_STIFFNESS

    @property
    def is_faithful(self) -> bool:
        """Whether a small promise still means that little is left to gain."""
        return self._stiffness <= _FAITHFUL

    def stiffen(self) -> None:
        """For a model on which DAQP has failed."""
        self._stiffness *= 10
        self.hessian = self.hessian + self._stiffness * np.diag(
            self.hessian.diagonal() + 1 / len(self.hessian)
        )

    def _solve_seen(self, excess: np.ndarray, box: np.ndarray, penalty: float) -> np.ndarray | None:
        """The move, and then the slack."""
        seen = np.flatnonzero(self._is_seen)
        slopes = self.linear.slopes[seen]
        moving = np.flatnonzero(~self._is_pressed | slopes.any(axis=0))
        size = len(moving)
        with_slack = np.append(moving, -1)
        hessian = np.zeros((size + 1, size + 1))
        hessian[:size, :size] = self.hessian[np.ix_(moving, moving)]
        hessian[size, size] = _SLACK_CURVATURE * penalty / excess.max(initial=1.0)
        gradient = np.append(self.linear.gradient, penalty)
        problem = (
            hessian,
            gradient[with_slack],
            np.ascontiguousarray(np.column_stack([slopes[:, moving], -np.ones(len(seen))])),
            np.concatenate([box[1, moving], [_OPEN], -excess[seen]]),
            np.concatenate([box[0, moving], [0.0], np.full(len(seen), -_OPEN)]),
        )
        warm = np.append(self._bound_duals[with_slack], self._duals[seen])
        for start, settings in ((warm, _EXACT), (None, _EXACT), (None, _FORGIVING)):
            sense = np.zeros(len(warm), dtype=np.int32)
            found, _, flag, more = daqp.solve(*problem, sense, dual_start=start, **settings)
            if flag > 0 and np.isfinite(found).all():
                self._bound_duals = -gradient
                self._bound_duals[with_slack] = more["lam"][: size + 1]
                self._duals[seen] = more["lam"][size + 1 :]
                result = np.zeros(len(gradient))
                result[with_slack] = found
                return result
        return None

    def _see_more(self, beyond: np.ndarray) -> bool:
        """Neighbours in time are nearly one row, so a spread of the broken ones does for all."""
        broken = np.flatnonzero((beyond > _BROKEN) & ~self._is_seen)
        if len(broken):
            runs = np.array_split(broken, min(len(broken), len(self.hessian)))
            self._is_seen[[run[beyond[run].argmax()] for run in runs]] = True
        return bool(len(broken))

    def step(self, excess: np.ndarray, radii: np.ndarray, penalty: float) -> Step | None:
        """Within these radii, from rows with this excess. None if DAQP fails."""
        linear = self.linear
        box = np.clip(self.room, -np.minimum(radii, _OPEN), np.minimum(radii, _OPEN))
        self._see_more(excess)
        for _ in range(_MOST_ROUNDS):
            found = self._solve_seen(excess, box, penalty)
            if found is None:
                return None
            move = np.clip(found[:-1], *box)
            foreseen = excess + linear.slopes @ move
            if not self._see_more(foreseen - found[-1]):
                break
        binds = self._duals > 0
        duals = self._bound_duals[:-1]
        is_bound = np.where(duals > 0, box[1] == self.room[1], box[0] == self.room[0])
        return Step(
            move,
            float(foreseen.max(initial=0.0)),
            float(move @ (linear.gradient + self.hessian @ move / 2)),
            Multipliers(linear.sides[binds], self._duals[binds], np.where(is_bound, duals, 0.0)),
        )
