"""Which path rows IPOPT sees. In reduced space each is dense, and at any instant few members bind."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.nlp.graph import BulkRows

_FEW_ROWS = 600  # that IPOPT handles as fast as a choice among them
# Each of these is a share of a row's size, past its limit or short of it.
_BROKEN = 1e-8  # past the limit by more than rounding
_BINDING = 1e-6  # this close, a row counts as on its limit
_NEAR = 0.02  # this close, the next worst members come along with the worst
_VERY_NEAR = 0.005  # this close, a row may soon bind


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
        self._groups = joined([np.full(len(rows.outputs), n) for n, rows in enumerate(bulk)], int)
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

    def _nearest(self, excess: np.ndarray, least: float) -> np.ndarray:
        """At each instant the member that is nearest, of each limit that some row is past `least` of."""
        ranks = self._ranks(excess)
        pressed = np.isin(self._groups, self._groups[excess > least])
        return pressed & ((ranks == 0) | ((ranks < 3) & (excess > -_NEAR)))

    def _since_first_free(self, excess: np.ndarray) -> np.ndarray:
        """The rows from the first instant at which every member is off their limit."""
        is_free = (self._ranks(excess) == 0) & (excess <= -_BINDING)
        first = np.full(self._groups.max() + 1, np.inf)
        np.minimum.at(first, self._groups[is_free], self._instants[is_free])
        return self._instants >= np.where(np.isfinite(first), first, 0)[self._groups]

    def begin(self, outputs: np.ndarray) -> None:
        """A limit that does not bind is left out until a solve breaks it. A start on it is no binding."""
        if len(self.chosen) > _FEW_ROWS:
            excess = self.excess(outputs)
            presses = (excess > _BROKEN) | ((excess > -_BINDING) & self._since_first_free(excess))
            pressed = np.isin(self._groups, self._groups[presses])
            self.chosen = (self.lower == self.upper) | (pressed & self._nearest(excess, -_BINDING))

    def extend(self, outputs: np.ndarray) -> bool:
        """Whether any row outside the set was broken."""
        excess = np.where(self.chosen, -np.inf, self.excess(outputs))
        broken = bool((excess > _BROKEN).any())
        if broken:
            is_new = ~np.isin(self._groups, self._groups[self.chosen])
            near = (self._ranks(excess) < 2) & (excess > -_VERY_NEAR) & ~is_new
            self.chosen = self.chosen | near | (is_new & self._nearest(excess, _BROKEN))
        return broken

    def take_every_limit(self, outputs: np.ndarray) -> bool:
        """Whether any had been left out, without which a problem may have no optimum."""
        missing = ~np.isin(self._groups, self._groups[self.chosen])
        self.chosen = self.chosen | (missing & self._nearest(self.excess(outputs), -np.inf))
        return bool(missing.any())
