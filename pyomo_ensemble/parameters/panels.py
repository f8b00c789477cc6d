"""Composite Gauss rules over one parameter, which can be refined at a narrow feature or into a tail."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.spectral.lgl import barycentric
from pyomo_ensemble.spectral.mesh import locate, merge, split
from pyomo_ensemble.spectral.quadrature import Rule, gauss_legendre

DESIGN_NODES = 5  # in each panel of the design's members


@dataclass(frozen=True, eq=False)
class Panels:
    """`count` Gauss nodes in each cell of the distribution's own coordinate. Cells are by (cell, end)."""

    distribution: Distribution
    cells: np.ndarray
    count: int

    @staticmethod
    def even(distribution: Distribution, cells: int, count: int) -> Panels:
        """That many cells in the widest span, and as wide ones in the others."""
        widths = np.ptp(distribution.intervals, axis=1)
        parts = np.maximum(np.ceil(cells * widths / widths.max()), 1).astype(int)
        edges = [np.linspace(low, high, n + 1) for (low, high), n in zip(distribution.spans, parts)]
        return Panels(distribution, np.vstack([np.column_stack([e[:-1], e[1:]]) for e in edges]), count)

    def with_cells(self, cells: np.ndarray) -> Panels:
        return Panels(self.distribution, cells[np.argsort(cells[:, 0])], self.count)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """By (cell, node)."""
        return self.cells[:, :1] + np.diff(self.cells) * (gauss_legendre(self.count).points.T + 1) / 2

    @cached_property
    def weights(self) -> np.ndarray:
        """By (cell, node). They lack the mass beyond the cells."""
        density = self.distribution.density_at(self.coordinates)
        return np.diff(self.cells) * gauss_legendre(self.count).weights * density

    @cached_property
    def rule(self) -> Rule:
        """The nodes in order, and then the ends of the distribution's ranges without weight."""
        values = self.distribution.value_at(self.coordinates.ravel())
        rule = Rule(values[:, None], self.weights.ravel() / self.weights.sum())
        return rule.with_probes(np.unique(self.distribution.intervals)[:, None])

    def interpolate(self, values: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """From values by (..., cell, node) to values by (..., coordinate)."""
        cell = np.clip(np.searchsorted(self.cells[:, 0], coordinates) - 1, 0, None)
        local = (2 * coordinates - self.cells[cell].sum(axis=1)) / np.diff(self.cells)[cell, 0]
        matrix = barycentric(gauss_legendre(self.count).points[:, 0], local)
        return (values[..., cell, :] * matrix).sum(axis=-1)

    def coarsest(self, values: np.ndarray, allowed: float, kept: np.ndarray | None) -> np.ndarray:
        """Few cells on which the design's nodes integrate values by (cell, node) to within `allowed`.

        Their edges are among these cells' own, or halve them, and include those of `kept`.
        """
        low = self.cells[0, 0]
        high = self.cells[-1, 1]
        inner = [*self.distribution.spans[1:, 0], *([] if kept is None else kept[1:, 0])]
        edges = np.unique(np.clip([low, high, *inner], low, high))
        while True:
            coarse = Panels(self.distribution, np.column_stack([edges[:-1], edges[1:]]), DESIGN_NODES)
            pieces = merge(edges, self.cells[:, 0])
            fine = self.with_cells(np.column_stack([pieces[:-1], pieces[1:]]))
            estimate, exact = (
                (self.interpolate(values, p.coordinates.ravel()).reshape(p.weights.shape) * p.weights).sum(
                    axis=1
                )
                for p in (coarse, fine)
            )
            owner = locate(edges, fine.cells.mean(axis=1))[0]
            errors = np.abs(estimate - np.bincount(owner, exact, len(estimate)))
            if not errors.sum() > allowed or len(edges) > 8 * len(self.cells):
                return coarse.cells
            edges = split(edges, 1 + (errors >= errors.max() / 4))
