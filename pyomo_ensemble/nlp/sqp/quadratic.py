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
_ACCURACY = 1e-10  # to which DAQP keeps the rows
_BROKEN = 1e-9  # by more than this, a row that DAQP has not seen is given to it
_MOST_ROUNDS = 40  # of giving it more rows
_OPEN = 1e30  # DAQP's infinity


@dataclass(frozen=True)
class Step:
    move: np.ndarray
    violation: float  # that the linearised rows are left with
    change: float  # of the objective's model
    multipliers: Multipliers


def _positive(hessian: np.ndarray, basis: np.ndarray, least: float) -> np.ndarray:
    """Its part in the span of these columns, with each curvature turned upward."""
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    half = basis @ (vectors * np.sqrt(np.maximum(np.abs(values), least)))
    return half @ half.T


def convex(linear: Linearised, multipliers: Multipliers) -> np.ndarray:
    """A positive definite Hessian. Along the limits that bind it is exact, wherever that is convex."""
    hessian = linear.hessian
    least = max(_LEAST_CURVATURE / len(hessian), _LEAST_SHARE * np.abs(hessian).max())
    shifted = hessian + least * np.eye(len(hessian))
    try:
        np.linalg.cholesky(shifted - least / 2 * np.eye(len(hessian)))
        return shifted
    except np.linalg.LinAlgError:
        free = np.flatnonzero(multipliers.of_bounds == 0)
    result = np.diag(np.maximum(np.abs(hessian.diagonal()), least))
    normals = linear.slopes[np.ix_(np.searchsorted(linear.sides, multipliers.sides), free)]
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    lengths, basis = np.linalg.eigh(normals.T @ normals)
    is_along = lengths < _DEPENDENT
    own = hessian[np.ix_(free, free)]
    result[np.ix_(free, free)] = sum(_positive(own, basis[:, part], least) for part in (is_along, ~is_along))
    return result


class Quadratic:
    """DAQP sees only the rows that some step has broken, which are few of those that are linearised."""

    def __init__(self, linear: Linearised, multipliers: Multipliers, room: np.ndarray) -> None:
        """`room` is by (lower or upper, variable): how far each may move within its bounds."""
        self.linear = linear
        self.room = room
        self.hessian = convex(linear, multipliers)
        self._duals = np.zeros(len(linear.sides))
        self._duals[np.searchsorted(linear.sides, multipliers.sides)] = multipliers.values
        self._bound_duals = np.append(multipliers.of_bounds, -1.0)
        self._is_seen = self._duals > 0

    def stiffen(self) -> None:
        """For a model on which DAQP has failed."""
        size = len(self.hessian)
        self.hessian = self.hessian + np.eye(size) * 1e-4 * max(self.hessian.diagonal().max(), 1 / size)

    def _solve_seen(self, excess: np.ndarray, box: np.ndarray, penalty: float) -> np.ndarray | None:
        """The move, and then the slack."""
        size = len(self.hessian)
        seen = np.flatnonzero(self._is_seen)
        hessian = np.zeros((size + 1, size + 1))
        hessian[:size, :size] = self.hessian
        hessian[size, size] = _SLACK_CURVATURE * penalty / excess.max(initial=1.0)
        problem = (
            hessian,
            np.append(self.linear.gradient, penalty),
            np.column_stack([self.linear.slopes[seen], -np.ones(len(seen))]),
            np.concatenate([box[1], [_OPEN], -excess[seen]]),
            np.concatenate([box[0], [0.0], np.full(len(seen), -_OPEN)]),
        )
        for start in (np.append(self._bound_duals, self._duals[seen]), None):
            sense = np.zeros(size + 1 + len(seen), dtype=np.int32)
            found, _, flag, more = daqp.solve(
                *problem, sense, dual_start=start, primal_tol=_ACCURACY, eps_prox=0
            )
            if flag > 0 and np.isfinite(found).all():
                self._bound_duals = more["lam"][: size + 1].copy()
                self._duals[seen] = more["lam"][size + 1 :]
                return np.array(found)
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
