"""All of a graph's limits on the path, as flat arrays."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ensemble.nlp.graph import BulkRows


def _joined(parts: list[np.ndarray], kind: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype=kind), *parts])


class Bulk:
    def __init__(self, groups: list[BulkRows]) -> None:
        self._groups = groups
        self.outputs = _joined([rows.outputs for rows in groups], int)
        self.lower = _joined([rows.lower for rows in groups], float)
        self.upper = _joined([rows.upper for rows in groups], float)
        self.scales = _joined([np.full(len(rows.outputs), rows.scale) for rows in groups], float)

    @cached_property
    def _table(self) -> np.ndarray:
        """By (limit at an instant, member): the row's number, or one past the last where there is none."""
        firsts = np.cumsum([0, *(rows.instants.max(initial=0) + 1 for rows in self._groups)])
        instants = _joined([rows.instants + first for rows, first in zip(self._groups, firsts)], int)
        order = np.argsort(instants, kind="stable")
        counts = np.bincount(instants)
        counts = counts[counts > 0]
        table = np.full((len(counts), counts.max(initial=1)), len(order))
        table[np.arange(table.shape[1]) < counts[:, None]] = order
        return table

    def nearest(self, excess: np.ndarray, members: int, most: int) -> np.ndarray:
        """The rows of the few members that are nearest to each limit at each instant, or furthest past it."""
        table = self._table
        values = np.append(excess, -np.inf)[table]
        lines = np.arange(len(table))
        found = []
        for _ in range(min(members, table.shape[1])):
            best = values.argmax(axis=1)
            found.append(table[lines, best][values[lines, best] > -np.inf])
            values[lines, best] = -np.inf
        rows = np.concatenate(found)
        return rows if len(rows) <= most else rows[np.argpartition(-excess[rows], most)[:most]]
