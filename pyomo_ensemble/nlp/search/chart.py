"""Unbounded coordinates for variables that lie in intervals and balls."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.nlp.search.drives import Drives
from pyomo_ensemble.nlp.search.problem import SearchProblem

_WIDE = 1e4  # times its size: a variable is taken to meet only the nearer of such bounds


_SLOW_MODES = 5  # of a phase; slower changes only shift the band, cost little, and so get longer steps


def _filtered(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """With each cosine mode multiplied by its gain. The map is symmetric."""
    return np.fft.irfft(np.fft.rfft(np.concatenate([values, values[::-1]])) * gains)[: len(values)]


class Chart:
    """A ball of radius R is R sin|w| w/|w|, and an interval is a ball in one dimension.

    A limit that binds is then a smooth optimum, so the search needs no active set. A variable with one bound
    is that bound plus a hyperbola. Coordinates are scaled so that the same step matters alike in each.
    """

    def __init__(self, problem: SearchProblem, drives: Drives) -> None:
        low = problem.lowest.copy()
        high = problem.highest.copy()
        columns = problem.graph.coefficient_columns
        for stage in drives.zero_ends:
            ends = columns[stage][[0, -1]]
            low[ends] = 0.0
            high[ends] = 0.0
        self.fixed = np.where(low == high, low, 0.0)
        free = low < high
        sizes = np.maximum(np.abs(problem.start), 1.0)
        self.steps = np.ones(problem.size)
        for stage, table in columns.items():
            edges = np.concatenate([[0.0], stage.basis.anchors, [1.0]])  # type: ignore[union-attr]
            shares = np.maximum(edges[2:] - edges[:-2], 1e-12) / 2
            self.steps[table] = 1 / np.sqrt(shares)[:, None]
            sizes[table] = (
                1.0 if stage.definition.polar else stage.grid.trial.control_sizes / stage.coefficients.scales
            )

        self.balls = []  # columns by (ball, dimension), with their centres and radii
        for ball in drives.balls:
            table = columns[ball.stage][:, ball.channels]
            table = table[free[table].all(axis=1)]
            radii = np.broadcast_to(ball.radius / ball.stage.coefficients.scales[ball.channels], table.shape)
            self.balls.append((table, np.zeros(table.shape), radii))
            free[table] = False
        boxed = np.flatnonzero(free & (high - low < _WIDE * sizes))[:, None]
        if len(boxed):
            self.balls.append((boxed, (low[boxed] + high[boxed]) / 2, (high[boxed] - low[boxed]) / 2))
        free[boxed] = False
        for table, _, radii in self.balls:
            self.steps[table] *= np.minimum(sizes[table] / radii, 1.0).min(axis=1, keepdims=True)
        phases = {id(stage.owner): table[:, 0] for stage, table in columns.items() if stage.definition.polar}
        self._phases = [
            (own, (1 + (np.arange(len(own) + 1) / _SLOW_MODES) ** 2) ** -0.25) for own in phases.values()
        ]
        self.low = low
        self.high = high
        self.sizes = sizes
        self.open = np.flatnonzero(free & np.isinf(low) & np.isinf(high))
        self.sided = np.flatnonzero(free & ~(np.isinf(low) & np.isinf(high)))
        nearer_low = (problem.start - low <= high - problem.start)[self.sided]
        self._edges = np.where(nearer_low, low[self.sided], high[self.sided])
        self._inward = np.where(nearer_low, 1.0, -1.0) * sizes[self.sided]

    def _smoothed(self, w: np.ndarray, power: int) -> np.ndarray:
        for own, gains in self._phases:
            w[own] = _filtered(w[own], gains**power)
        return w

    def coordinates(self, z: np.ndarray, margin: float) -> np.ndarray:
        """At least `margin` away from each limit, where the gradient would vanish."""
        w = np.zeros(len(z))
        w[self.open] = z[self.open] / self.sizes[self.open]
        heights = np.maximum((z[self.sided] - self._edges) / self._inward, 0.0)
        w[self.sided] = np.maximum(np.sqrt(heights * (heights + 2)), margin)
        for table, centres, radii in self.balls:
            unit = (z[table] - centres) / radii
            lengths = np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-300)
            w[table] = unit / lengths * np.minimum(np.arcsin(np.minimum(lengths, 1.0)), np.pi / 2 - margin)
        return self._smoothed(w / self.steps, -1)

    def variables(self, coordinates: np.ndarray) -> np.ndarray:
        """`pull_back` then works at this point."""
        z = self.fixed.copy()
        w = self._smoothed(coordinates.copy(), 1) * self.steps
        z[self.open] = w[self.open] * self.sizes[self.open]
        if len(self.sided):
            roots = np.hypot(w[self.sided], 1.0)
            unbounded = self._edges + self._inward * (roots - 1)
            z[self.sided] = np.clip(unbounded, self.low[self.sided], self.high[self.sided])
            self._sided_slopes = self._inward * w[self.sided] / roots * (z[self.sided] == unbounded)
        self._turns = []
        for table, centres, radii in self.balls:
            own = w[table]
            squares = np.einsum("bd,bd->b", own, own)[:, None] + 1e-300
            lengths = np.sqrt(squares)
            ratios = np.sin(lengths) / lengths
            z[table] = centres + radii * ratios * own
            self._turns.append((own, ratios, (np.cos(lengths) - ratios) / squares))
        return z

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        result = np.zeros(len(gradient))
        result[self.open] = gradient[self.open] * self.sizes[self.open]
        if len(self.sided):
            result[self.sided] = gradient[self.sided] * self._sided_slopes
        for (table, _, radii), (own, ratios, bends) in zip(self.balls, self._turns):
            slopes = gradient[table] * radii
            result[table] = ratios * slopes + bends * np.einsum("bd,bd->b", slopes, own)[:, None] * own
        return self._smoothed(result * self.steps, 1)
