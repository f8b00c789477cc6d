"""Which path rows IPOPT sees. In reduced space each is dense, and at any instant few members bind."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.nlp.graph import BulkRows

_FEW_ROWS = 600
_BROKEN = 1e-8


class WorkingSet:
    def __init__(self, bulk: list[BulkRows]) -> None:
        def joined(parts: list[np.ndarray], kind: type) -> np.ndarray:
            return np.concatenate([np.zeros(0, dtype=kind), *parts])

        self.outputs = joined([rows.outputs for rows in bulk], int)
        self.lower, self.upper = (
            joined([getattr(rows, side) for rows in bulk], float) for side in ("lower", "upper")
        )
        self.scales = joined([np.full(len(rows.outputs), rows.scale) for rows in bulk], float)
        self._instants = joined([rows.instants * len(bulk) + n for n, rows in enumerate(bulk)], int)
        self.chosen = np.ones(len(self.outputs), dtype=bool)

    def excess(self, outputs: np.ndarray) -> np.ndarray:
        values = outputs[self.outputs]
        return np.maximum(self.lower - values, values - self.upper) * self.scales

    def _ranks(self, excess: np.ndarray) -> np.ndarray:
        """0 for the member that is nearest to its limit, or furthest past it, at each instant; then 1, ..."""
        order = np.lexsort((-excess, self._instants))
        ranks = np.empty(len(order), dtype=int)
        ranks[order] = np.arange(len(order)) - np.searchsorted(self._instants[order], self._instants[order])
        return ranks

    def begin(self, outputs: np.ndarray) -> None:
        if len(self.chosen) > _FEW_ROWS:
            excess = self.excess(outputs)
            ranks = self._ranks(excess)
            self.chosen = (self.lower == self.upper) | (ranks == 0) | ((ranks < 3) & (excess > -0.02))

    def extend(self, outputs: np.ndarray) -> bool:
        """Whether any row outside the set was broken."""
        excess = np.where(self.chosen, -np.inf, self.excess(outputs))
        broken = bool((excess > _BROKEN).any())
        if broken:
            self.chosen = self.chosen | ((self._ranks(excess) < 2) & (excess > -0.005))
        return broken
