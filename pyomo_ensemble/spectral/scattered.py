"""Interpolation over an ensemble's members."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.spectral.lgl import barycentric
from pyomo_ensemble.spectral.quadrature import Rule, chebyshev_products, simplex_indices, to_unit_box

_MAGNIFICATION = 1e3  # of errors in the values, past which one polynomial through all nodes is useless
_NEIGHBOURS = 6


def _lagrange(nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """By (target, node): through all the nodes, or, where they cluster as panels do, through the nearest."""
    with np.errstate(all="ignore"):
        matrix = barycentric(nodes, targets)
    unsound = ~(np.abs(matrix).sum(axis=1) < _MAGNIFICATION)
    firsts = np.clip(np.searchsorted(nodes, targets) - _NEIGHBOURS // 2, 0, max(len(nodes) - _NEIGHBOURS, 0))
    matrix[unsound] = 0.0
    for first in np.unique(firsts[unsound]):
        rows = unsound & (firsts == first)
        near = slice(first, first + _NEIGHBOURS)
        matrix[rows, near] = barycentric(nodes[near], targets[rows])
    return matrix


def interpolation(rule: Rule, points: np.ndarray) -> np.ndarray:
    """Takes values at the rule's points to values at `points`.

    On a tensor grid this is the product of Lagrange polynomials; elsewhere it is a least-squares
    polynomial of the highest total degree that the points determine.
    """
    weighted = np.flatnonzero(rule.weights)
    axes = [np.unique(column, return_inverse=True) for column in rule.points[weighted].T]
    if math.prod(len(nodes) for nodes, _ in axes) == len(weighted):
        matrix = np.zeros((len(points), rule.size))
        matrix[:, weighted] = 1.0
        for (nodes, which), targets in zip(axes, points.T):
            matrix[:, weighted] *= _lagrange(nodes, targets)[:, which]
        return matrix
    varying = np.ptp(rule.points, axis=0) > 0
    unit = to_unit_box(np.vstack([rule.points, points]))[:, varying]
    count = int(varying.sum())
    degree = 1
    while math.comb(degree + 1 + count, count) <= rule.size / 2:
        degree += 1
    products = chebyshev_products(unit, list(simplex_indices([degree] * count)))
    return products[rule.size :] @ np.linalg.pinv(products[: rule.size], rcond=1e-10)
