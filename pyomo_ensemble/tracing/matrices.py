"""Dynamics that are linear in the state, kept as matrices: x' = Σ c_k A_k x."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ensemble.common.types import Json, Operand

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Matrices:
    """The non-zeros of `terms` real matrices of `size` rows.

    They act alike on `columns` vectors, which lie end to end in the state. A tape gives their coefficients.
    """

    size: int
    columns: int
    terms: int
    term: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    @property
    def states(self) -> int:
        return self.size * self.columns

    def __deepcopy__(self, memo: dict[int, object]) -> Matrices:
        return self

    def expanded(self, coefficients: Sequence[Operand], states: Sequence[Operand]) -> list[Operand]:
        """Each state's rate, written out."""
        entries: list[dict[int, Operand]] = [{} for _ in range(self.size)]
        listed = (part.tolist() for part in (self.term, self.row, self.column, self.value))
        for term, row, column, value in zip(*listed):
            entries[row][column] = entries[row].get(column, 0.0) + value * coefficients[term]
        return [
            sum((entry * states[first + column] for column, entry in row.items()), 0.0)
            for first in range(0, self.states, self.size)
            for row in entries
        ]

    @cached_property
    def _side_by_side(self) -> csr_array:
        """The matrices as one of SciPy's sparse ones."""
        from scipy.sparse import csr_array

        places = self.row, self.term * self.size + self.column
        return csr_array((self.value, places), (self.size, self.terms * self.size))

    def rates(self, coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
        """By (state, ...), from coefficients by (term, ...) and states by (state, ...)."""
        columns = np.ascontiguousarray(states.reshape(self.columns, self.size, -1).swapaxes(0, 1))
        flat = np.broadcast_to(coefficients, (self.terms, *states.shape[1:])).reshape(self.terms, 1, 1, -1)
        weighted = (flat * columns).reshape(self.terms * self.size, -1)
        return (self._side_by_side @ weighted).reshape(columns.shape).swapaxes(0, 1).reshape(states.shape)

    def to_data(self) -> Json:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @staticmethod
    def from_data(data: Json) -> Matrices:
        """Only entries within the matrices pass, since compiled code indexes with them."""
        size, columns, terms = (operator.index(data[key]) for key in ("size", "columns", "terms"))
        value = np.array(data["value"], dtype=float).reshape(-1)
        places = []
        for key, limit in (("term", terms), ("row", size), ("column", size)):
            places.append(np.array([operator.index(entry) for entry in data[key]], dtype=np.int64))
            if len(places[-1]) != len(value) or not ((places[-1] >= 0) & (places[-1] < limit)).all():
                raise ValueError("a matrix has entries outside it")
        if min(size, columns, terms) < 1:
            raise ValueError("a matrix is empty")
        return Matrices(size, columns, terms, places[0], places[1], places[2], value)
