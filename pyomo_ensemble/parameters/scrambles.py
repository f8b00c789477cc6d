"""Members on scrambled Sobol points, turned so that the first coordinates are those that matter most.

Each member comes from standard normal scores. Turning those changes no distribution, and a figure that hangs
on few combinations of many parameters then converges as if it had only those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.noise import Noise
from pyomo_ensemble.spectral.quadrature import Rule

_WIDENING = 1.6  # of the first score, with weights to match: the integrand then fades at both ends
_EDGE = 1e-12  # of a level, which keeps its score finite
_POINTS_PER_SCORE = 4  # below this many, matching the covariance would distort the points


@dataclass(frozen=True, eq=False)
class Scores:
    """From scores to members: one for each distribution, then those of each noise unless `horizon` is 0."""

    parts: Sequence[Distribution]
    noises: Mapping[str, Noise]
    horizon: float

    @property
    def is_smooth(self) -> np.ndarray:
        """By score: whether the member moves continuously with it."""
        static = [len(part.intervals) == 1 and np.ptp(part.box) > 0 for part in self.parts]
        moving = [n.is_gaussian for n in self.noises.values() for _ in range(n.scores * (self.horizon > 0))]
        return np.array(static + moving, dtype=bool)

    def members(self, scores: np.ndarray, is_design: bool = False) -> np.ndarray:
        """The design's paths have only the lower half of the modes."""
        from scipy.special import ndtr

        levels = ndtr(scores[:, : len(self.parts)]).clip(_EDGE, 1 - _EDGE)
        static = [part.quantile(column[:, None]) for part, column in zip(self.parts, levels.T)]
        paths = []
        first = len(self.parts)
        for noise in self.noises.values():
            own = scores[:, first : first + noise.scores]
            paths.append(
                noise.paths(own, self.horizon) if self.horizon else np.zeros((len(scores), noise.width))
            )
            paths[-1][:, noise.modes if is_design else noise.width :] = 0.0
            first += noise.scores
        return np.hstack([*static, *(path[:, :1] for path in paths), *(path[:, 1:] for path in paths)])

    def rule(self, count: int, seed: int, directions: np.ndarray | None, is_design: bool = False) -> Rule:
        """`directions` are orthonormal rows over the smooth scores. The check's rules are unbiased."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        is_smooth = self.is_smooth
        levels = qmc.Sobol(len(is_smooth), rng=seed).random(count)
        if directions is None:
            scores = ndtri(levels.clip(_EDGE, 1 - _EDGE))
            return Rule(self.members(scores, is_design), np.full(count, 1 / count))
        # With one offset in all cells, each coordinate alone has the trapezoid rule's accuracy.
        offsets = 0.5 if is_design else np.random.default_rng(seed).random(len(is_smooth))
        drawn = ndtri(((np.floor(levels * count) + offsets) / count).clip(_EDGE, 1 - _EDGE))
        rough, smooth = np.split(drawn, [np.count_nonzero(~is_smooth)], axis=1)
        weights = np.exp((1 - _WIDENING**2) * smooth[:, 0] ** 2 / 2)
        weights /= weights.sum()
        smooth[:, 0] *= _WIDENING
        if is_design and count >= _POINTS_PER_SCORE * smooth.shape[1]:
            smooth = _standardised(smooth, weights)
        scores = np.empty_like(drawn)
        scores[:, ~is_smooth] = rough
        scores[:, is_smooth] = smooth @ directions
        return Rule(self.members(scores, is_design), weights)


def _standardised(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With exact first and second moments. Each coordinate is moved only by those before it."""
    centred = scores - weights @ scores
    return np.linalg.solve(np.linalg.cholesky(centred.T * weights @ centred), centred.T).T
