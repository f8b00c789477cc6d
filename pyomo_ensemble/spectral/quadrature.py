"""Quadrature over parameters: Gauss rules, tensor and sparse grids, and thinning of samples."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre


class Rule(NamedTuple):
    """Points by (point, coordinate), with weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray

    @property
    def size(self) -> int:
        return len(self.weights)

    def with_probes(self, points: np.ndarray) -> Rule:
        """The rule with further points that carry no weight."""
        return Rule(np.vstack([self.points, points]), np.append(self.weights, np.zeros(len(points))))


@lru_cache(maxsize=64)
def gauss_legendre(count: int) -> Rule:
    """The Gauss rule of the uniform distribution on [-1, 1]."""
    nodes, weights = legendre.leggauss(count)
    return Rule(nodes[:, None], weights / 2)


def gauss_from_samples(values: np.ndarray, weights: np.ndarray, count: int) -> Rule:
    """The Gauss rule of a finely sampled distribution, by Lanczos and Golub-Welsch."""
    centre = weights @ values
    vectors = [np.sqrt(weights)]
    jacobi = np.zeros((count + 1, count + 1))
    for n in range(count):
        raised = (values - centre) * vectors[n]
        jacobi[n, n] = raised @ vectors[n]
        basis = np.array(vectors)
        for _ in range(2):
            raised = raised - (basis @ raised) @ basis
        jacobi[n + 1, n] = np.linalg.norm(raised)
        vectors.append(raised / jacobi[n + 1, n])
    nodes, eigenvectors = np.linalg.eigh(jacobi[:count, :count])
    return Rule(centre + nodes[:, None], eigenvectors[0] ** 2)


def tensor(rules: Sequence[Rule]) -> Rule:
    """Every combination of the rules' points; the last rule varies fastest."""
    sizes = [rule.size for rule in rules]
    edges = [0, *itertools.accumulate(rule.points.shape[1] for rule in rules)]
    points = np.empty((math.prod(sizes), edges[-1]))
    weights = np.ones(1)
    for number, rule in enumerate(rules):
        shape = (len(weights), rule.size, math.prod(sizes[number + 1 :]), edges[-1])
        points.reshape(shape)[..., edges[number] : edges[number + 1]] = rule.points[:, None]
        weights = (weights[:, None] * rule.weights).ravel()
    return Rule(points, weights)


def simplex_indices(limits: Sequence[int], budget: float = 1.0) -> Iterator[tuple[int, ...]]:
    """The multi-indices whose entries, as shares of their limits, sum to at most 1."""
    if not limits:
        yield ()
        return
    for first in range(int(limits[0] * budget + 1e-9) + 1):
        for rest in simplex_indices(limits[1:], budget - first / max(limits[0], 1)):
            yield (first, *rest)


def smolyak_terms(levels: Sequence[int]) -> list[tuple[tuple[int, ...], int]]:
    """The tensor grids of an anisotropic sparse grid, with their combination coefficients."""
    coefficients = dict.fromkeys(simplex_indices(levels), 1)
    for axis in range(len(levels)):
        coefficients = {
            index: value - coefficients.get((*index[:axis], index[axis] + 1, *index[axis + 1 :]), 0)
            for index, value in coefficients.items()
        }
    return [(index, value) for index, value in coefficients.items() if value]


def smolyak(families: Sequence[Callable[[int], Rule]], levels: Sequence[int]) -> Rule:
    """Smolyak's sparse grid from each axis's rules by level. Some weights are negative."""
    by_level = [[family(n) for n in range(top + 1)] for family, top in zip(families, levels)]
    terms = smolyak_terms(levels)
    grids = [tensor([rules[n] for rules, n in zip(by_level, index)]) for index, _ in terms]
    points = np.vstack([grid.points for grid in grids])
    weights = np.concatenate([grid.weights * factor for grid, (_, factor) in zip(grids, terms)])
    _, first, group = np.unique(
        np.round(to_unit_box(points), 9), axis=0, return_index=True, return_inverse=True
    )
    return Rule(points[first], np.bincount(group.ravel(), weights))


def to_unit_box(points: np.ndarray) -> np.ndarray:
    low = points.min(axis=0)
    high = points.max(axis=0)
    return (2 * points - low - high) / np.where(high > low, high - low, 1.0)


def chebyshev_products(unit_points: np.ndarray, indices: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Products of Chebyshev polynomials, by (point, multi-index)."""
    products = np.ones((len(unit_points), len(indices)))
    for column, degrees in zip(unit_points.T, np.array(indices).T):
        products *= chebyshev.chebvander(column, degrees.max())[:, degrees]
    return products


def thin(rule: Rule, degrees: Sequence[int]) -> Rule:
    """Few of the points, with positive weights that keep the moments up to a weighted total degree.

    Tchakaloff's theorem says that one point for each moment is enough; NNLS finds them.
    """
    indices = list(itertools.islice(simplex_indices(degrees), rule.size))
    if 2 * len(indices) >= rule.size:
        return rule
    from scipy.optimize import nnls

    unit = to_unit_box(rule.points)
    chosen = np.arange(rule.size)
    weights = rule.weights
    # Thinning a long table in batches bounds the memory, and keeps the moments all the same.
    batch = max(4 * len(indices), 4_000_000 // len(indices))
    kept = chosen[:0]
    kept_weights = weights[:0]
    for start in range(0, rule.size, batch):
        rows = np.append(kept, chosen[start : start + batch])
        mass = np.append(kept_weights, weights[start : start + batch])
        orthonormal = np.linalg.qr(chebyshev_products(unit[rows], indices))[0]
        solved = nnls(orthonormal.T, mass @ orthonormal, maxiter=50 * len(rows))[0]
        kept = rows[solved > 0]
        kept_weights = solved[solved > 0]
    return Rule(rule.points[kept], kept_weights / kept_weights.sum())
