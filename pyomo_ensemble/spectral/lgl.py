"""Legendre-Gauss-Lobatto nodes and weights, differentiation, integration and interpolation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre


@dataclass(frozen=True, eq=False)
class LobattoRule:
    """The `order + 1` LGL nodes on [-1, 1]. The quadrature is exact to degree 2 order - 1."""

    order: int
    nodes: np.ndarray
    weights: np.ndarray
    top_mode: np.ndarray  # L_N at the nodes

    @cached_property
    def differentiation(self) -> np.ndarray:
        gaps = self.nodes[:, None] - self.nodes + np.eye(self.order + 1)
        matrix = self.top_mode[:, None] / self.top_mode / gaps
        # Rows that sum to zero exactly lose less to rounding than the closed-form diagonal.
        np.fill_diagonal(matrix, 0.0)
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix

    @cached_property
    def to_modes(self) -> np.ndarray:
        """Takes values at the nodes to Legendre coefficients."""
        modes = legendre.legvander(self.nodes, self.order)
        return (modes * self.weights[:, None] / (self.weights @ modes**2)).T

    @cached_property
    def integration(self) -> np.ndarray:
        """Integrates the interpolant from -1 to each node: twice the Lobatto IIIA tableau."""
        return legendre.legvander(self.nodes, self.order + 1) @ legendre.legint(self.to_modes, lbnd=-1)

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        """Takes values at the nodes to values at `points`."""
        return barycentric(self.nodes, points, 1 / self.top_mode)


@lru_cache(maxsize=128)
def lobatto(order: int) -> LobattoRule:
    """The rule of an order, by Newton's method from the Chebyshev points."""
    nodes = -np.cos(np.pi * np.arange(order + 1) / order)
    for _ in range(100):
        below, top = _legendre_pair(order, nodes)
        step = (nodes * top - below) / ((order + 1) * top)
        nodes = nodes - step
        if np.abs(step).max() < 1e-15:
            break
    nodes = (nodes - nodes[::-1]) / 2
    top = _legendre_pair(order, nodes)[1]
    return LobattoRule(order, nodes, 2 / (order * (order + 1) * top**2), top)


def _legendre_pair(order: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    below = np.ones_like(x)
    top = x
    for n in range(1, order):
        above = ((2 * n + 1) * x * top - n * below) / (n + 1)
        below = top
        top = above
    return below, top


def barycentric(nodes: np.ndarray, points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The Lagrange polynomials of `nodes` at `points`, with shape (points, nodes)."""
    if weights is None:
        spans = nodes[:, None] - nodes + np.eye(len(nodes))
        logs = np.log(np.abs(spans)).sum(axis=1)
        weights = np.sign(spans).prod(axis=1) * np.exp(logs.min() - logs)
    gaps = np.asarray(points, dtype=float).reshape(-1, 1) - nodes
    on_node = np.abs(gaps) < 1e-290
    terms = np.where(on_node.any(axis=1, keepdims=True), on_node, weights / np.where(on_node, 1.0, gaps))
    return terms / terms.sum(axis=1, keepdims=True)
