"""Ways to combine several parameters' rules into one set of members."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.samples import Samples
from pyomo_ensemble.parameters.scrambles import Scores
from pyomo_ensemble.spectral.quadrature import Rule, smolyak, tensor

Factors = Sequence[tuple[Distribution, Sequence[int]]]  # each with its parameters' orders

_BYTES_PER_VALUE = 250
_LARGEST_TENSOR_CHECK = 60_000


def nominal_size(factors: Factors) -> int:
    """The size of the tensor grid, or a bound on it, without making it."""
    return math.prod(
        min(math.prod(2 * n + 2 for n in orders), part.rows.size)
        if isinstance(part, Samples)
        else (orders[0] + 1) * max(len(part.bands), 1)
        for part, orders in factors
    )


def require_room(factors: Factors, members: int) -> None:
    order = max([0, *(max(orders) for _, orders in factors)])
    require_memory(
        f"An ensemble of {members:,} members",
        members * (len(factors) + 2) * _BYTES_PER_VALUE + 8.0 * order**2 / 50,
        "Lower the parameters' orders, or pass SparseGrid() or Sobol() to the Ensemble",
    )


def corners(factors: Factors) -> np.ndarray:
    """The corners of the box, or a seeded choice of them, and lines through its centre."""
    if not factors:
        return np.zeros((1, 0))
    extremes = [part.check_rule([1] * len(orders)).points for part, orders in factors]
    ends = [
        np.unique(points[[*points.argmin(axis=0), *points.argmax(axis=0)]], axis=0) for points in extremes
    ]
    ends = [
        np.vstack(part.intervals).reshape(-1, 1) if part.intervals else end
        for (part, _), end in zip(factors, ends)
    ]
    if math.prod(map(len, ends)) <= 4096:
        return np.array([np.concatenate(corner) for corner in itertools.product(*ends)])
    random = np.random.default_rng(0)
    return np.hstack([end[random.integers(len(end), size=4096)] for end in ends])


class TensorGrid:
    """Every combination of the parameters' nodes."""

    def rule(self, factors: Factors) -> Rule:
        require_room(factors, nominal_size(factors))
        return tensor([part.rule(orders) for part, orders in factors])

    def check_rule(self, factors: Factors) -> Rule:
        if _is_separable(factors) and len(factors) > 3 and nominal_size(factors) > _LARGEST_TENSOR_CHECK:
            return SparseGrid().check_rule(factors)
        return tensor([part.check_rule(orders) for part, orders in factors])


class SparseGrid:
    """Smolyak's combination of the parameters' Gauss rules, in which some weights are negative."""

    def rule(self, factors: Factors) -> Rule:
        if not _is_separable(factors):
            raise ModelError("SparseGrid needs independent parameters. Leave it out for a Table of several.")
        require_room(factors, self.size(factors))
        return smolyak([partial(_gauss_of_level, part) for part, _ in factors], _levels(factors))

    @staticmethod
    def size(factors: Factors) -> int:
        """An estimate: the count of multi-indices in the simplex, times the mean size of their grids."""
        varying = sorted(filter(None, _levels(factors)), reverse=True)
        terms = math.prod((level + rank + 1) / (rank + 1) for rank, level in enumerate(varying))
        return int(terms * math.prod(1 + level / (len(varying) + 1) for level in varying))

    def check_rule(self, factors: Factors) -> Rule:
        probes = np.vstack(
            [corners(factors), Scores([part for part, _ in factors], {}, 0.0).rule(1024, 1, None).points]
        )
        return self.rule(factors).with_probes(probes)


class Sobol:
    """Members on scrambled Sobol points, for an `Ensemble` of many parameters.

    members: their count, a power of two. Left out, it is chosen and refined.
    seed: of the scramble.
    """

    def __init__(self, members: int | None = None, seed: int = 0) -> None:
        self.members = inputs.optional_whole("Sobol: members", members)
        self.seed = inputs.whole("Sobol: seed", seed, 0)
        if self.members and self.members & (self.members - 1):
            nearest = 2 ** round(math.log2(self.members))
            raise ModelError(
                f"Sobol: {self.members} points are not balanced. Use a power of two, as {nearest}."
            )


def _levels(factors: Factors) -> list[int]:
    return [orders[0] if np.ptp(part.box) else 0 for part, orders in factors]


def _gauss_of_level(distribution: Distribution, level: int) -> Rule:
    return distribution.gauss(level + 1)


def _is_separable(factors: Factors) -> bool:
    return all(len(orders) == 1 for _, orders in factors)
