"""Segmented LGL meshes on the unit interval."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ensemble.spectral.lgl import LobattoRule, lobatto


@dataclass(frozen=True, eq=False)
class Mesh:
    """Segments of `order + 1` LGL nodes between `edges`. Neighbours share their common node."""

    edges: np.ndarray
    order: int

    @property
    def rule(self) -> LobattoRule:
        return lobatto(self.order)

    @property
    def segments(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        return self.segments * self.order + 1

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def points(self) -> np.ndarray:
        """Times by (segment, node of the segment)."""
        points = self.at(self.rule.nodes)
        points[:, -1] = self.edges[1:]
        return points

    def at(self, local: np.ndarray) -> np.ndarray:
        """Times by (segment, position), for positions from -1 to 1."""
        return self.edges[:-1, None] + self.widths[:, None] * (local + 1) / 2

    @cached_property
    def weights(self) -> np.ndarray:
        """Quadrature weights of `points`; they sum to 1."""
        return self.widths[:, None] * self.rule.weights / 2

    @cached_property
    def node_of(self) -> np.ndarray:
        """The node number of each of `points`."""
        return self.order * np.arange(self.segments)[:, None] + np.arange(self.order + 1)

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.append(self.points[:, :-1], 1.0)

    def matches(self, other: Mesh) -> bool:
        return self.order == other.order and np.array_equal(self.edges, other.edges)

    def interpolate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Values given by (segment, node of the segment, ...) at `times`."""
        segment, local = locate(self.edges, times)
        return np.einsum("tj,tj...->t...", self.rule.interpolation(local), values[segment])


def locate(edges: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece that holds each time, and the position in it from -1 to 1."""
    piece = np.searchsorted(edges[1:-1], times, side="right")
    return piece, 2 * (times - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1


def uniform_edges(count: int) -> np.ndarray:
    return np.arange(count + 1) / count


def split(edges: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
    """Edges with each piece cut into its number of equal `parts`."""
    counts = np.broadcast_to(parts, len(edges) - 1).astype(int)
    piece = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(piece)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(edges[piece] + np.diff(edges)[piece] * rank / counts[piece], edges[-1])


def merge(*edge_sets: np.ndarray) -> np.ndarray:
    """The union of sets of edges, without slivers that rounding made."""
    edges = np.sort(np.concatenate(edge_sets))
    merged = edges[np.append(True, np.diff(edges) > 1e-13)]
    merged[-1] = edges[-1]
    return merged


def halved(cells: np.ndarray) -> np.ndarray:
    """Both halves of each cell, by (cell, end)."""
    middles = cells.mean(axis=1)
    return np.column_stack([cells[:, 0], middles, middles, cells[:, 1]]).reshape(-1, 2)
