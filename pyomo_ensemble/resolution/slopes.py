"""A sparse Jacobian at many places, and its modes at a cost that follows its non-zeros."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_MOST_AT_ONCE = 64  # states, up to which the modes are those of the whole matrix
_PATCH = 32  # neighbouring states whose modes are found together, in a larger system
_MOST_AT_EVERY_TIME = 20  # states; with more, every third time stands for its neighbours


def _patches(size: int, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Runs of states, in the order in which a search spreads along the couplings."""
    if size <= _MOST_AT_ONCE:
        return [np.arange(size)]
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for row, column in zip(rows.tolist(), columns.tolist()):
        neighbours[row].append(column)
        neighbours[column].append(row)
    seen: dict[int, None] = {}
    for first in range(size):
        front = [] if first in seen else [first]
        while front:
            seen.update(dict.fromkeys(front))
            # A state that is coupled to very many says nothing of which are near each other.
            near = (n for state in front if len(neighbours[state]) <= _PATCH for n in neighbours[state])
            front = [n for n in dict.fromkeys(near) if n not in seen]
    return np.array_split(np.array(list(seen)), -(-size // _PATCH))


@dataclass(frozen=True)
class Slopes:
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # by (time, probe, entry)

    def with_values(self, values: np.ndarray) -> Slopes:
        return replace(self, values=values)

    def modes(self) -> np.ndarray:
        """By (time, probe, mode). The fastest are local in a large system, so patches of it show them."""
        size = self.shape[0]
        values = self.values if size <= _MOST_AT_EVERY_TIME else self.values[::3]
        found = []
        for states in _patches(size, self.rows, self.columns):
            place = np.full(size, -1)
            place[states] = np.arange(len(states))
            inside = (place[self.rows] >= 0) & (place[self.columns] >= 0)
            matrices = np.zeros((*values.shape[:2], len(states), len(states)))
            matrices[..., place[self.rows[inside]], place[self.columns[inside]]] = values[..., inside]
            found.append(np.linalg.eigvals(matrices))
        return np.concatenate(found, axis=-1)

    def diagonal(self) -> np.ndarray:
        """By (time, probe, row)."""
        found = np.zeros((*self.values.shape[:2], self.shape[0]))
        is_own = self.rows == self.columns
        found[..., self.rows[is_own]] = self.values[..., is_own]
        return found

    def telling_sizes(self, changes: np.ndarray) -> np.ndarray:
        """By column: the least size at which it causes one of the rows' known `changes`."""
        steepest = np.abs(self.values).max(axis=(0, 1))
        sizes = np.full(self.shape[1], np.inf)
        with np.errstate(all="ignore"):
            by_entry = np.where(changes[self.rows] > 0, changes[self.rows] / steepest, np.inf)
        np.minimum.at(sizes, self.columns, by_entry)
        return sizes
