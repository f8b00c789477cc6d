"""LU factors on a pattern that is fixed once. The pattern is data, so a kernel's size does not depend on it.

Lanes cannot pivot apart, so the pivots are the diagonal. That suits I - h J, whose diagonal is 1 where a step
is short, and grows with the stiffness where it is long.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, Array, Kernel, dot


def _bits(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def _filled(size: int, entries: Sequence[tuple[int, int]]) -> tuple[list[int], list[int]]:
    """The pivots in Markowitz's order, and each row's columns once it has filled in, as a mask of bits."""
    rows = [1 << n for n in range(size)]
    columns = list(rows)
    for row, column in entries:
        rows[row] |= 1 << column
        columns[column] |= 1 << row
    left = (1 << size) - 1

    def fill_bound(n: int) -> int:
        return ((rows[n] & left).bit_count() - 1) * ((columns[n] & left).bit_count() - 1)

    waiting = sorted((fill_bound(n), n) for n in range(size))
    order = []
    while left:
        bound, pivot = heapq.heappop(waiting)
        if not left >> pivot & 1 or bound != fill_bound(pivot):
            continue
        order.append(pivot)
        left ^= 1 << pivot
        below = columns[pivot] & left
        beside = rows[pivot] & left
        for row in _bits(below):
            rows[row] |= beside
        for column in _bits(beside):
            columns[column] |= below
        for n in _bits(below | beside):
            heapq.heappush(waiting, (fill_bound(n), n))
    return order, rows


@dataclass(frozen=True, eq=False)
class Pattern:
    """Each entry of the factors has a slot. A row's slots lie together, in the order of the pivots."""

    order: np.ndarray  # the rows, as they become pivots
    spans: np.ndarray  # by row: its first slot, its diagonal's, and the one past its last
    columns: np.ndarray  # by slot
    slots: np.ndarray  # by entry of the matrix
    products: int  # of entries, in one factorisation

    def arguments(self) -> dict[str, int | np.ndarray]:
        """What `Factors` reads."""
        return {
            "lu_size": len(self.order),
            "lu_count": len(self.columns),
            "lu_entries": len(self.slots),
            "lu_order": self.order,
            "lu_spans": self.spans,
            "lu_columns": self.columns,
            "lu_slots": self.slots,
        }


def pattern_of(size: int, rows: np.ndarray, columns: np.ndarray) -> Pattern:
    """Of a square matrix with these entries, which may repeat, and a full diagonal."""
    return _pattern_of(size, tuple(zip(rows.tolist(), columns.tolist())))


@lru_cache(maxsize=32)
def _pattern_of(size: int, entries: tuple[tuple[int, int], ...]) -> Pattern:
    order, masks = _filled(size, entries)
    rank = np.argsort(order).tolist()
    slot_of: dict[tuple[int, int], int] = {}
    spans = np.zeros((size, 3), dtype=np.int64)
    for row in order:
        first = len(slot_of)
        for column in sorted(_bits(masks[row]), key=rank.__getitem__):
            slot_of[row, column] = len(slot_of)
        spans[row] = first, slot_of[row, row], len(slot_of)
    lengths = (spans[:, 2] - spans[:, 1]).tolist()
    return Pattern(
        np.array(order, dtype=np.int64),
        spans,
        np.array([column for _, column in slot_of], dtype=np.int64),
        np.array([slot_of[entry] for entry in entries], dtype=np.int64),
        sum(lengths[column] for row, column in slot_of if rank[column] <= rank[row]),
    )


class Blocks:
    """Entries that are square matrices of this size, row after row. An unknown has as many parts."""

    def __init__(self, size: int) -> None:
        self.parts = size
        self.width = size * size

    def one(self) -> list[float]:
        return np.eye(self.parts).ravel().tolist()

    def times(self, entry: Array, x: Sequence[Operand], transposed: bool = False) -> list[Operand]:
        size = self.parts
        down, across = (1, size) if transposed else (size, 1)
        return [dot([entry[i * down + j * across] for j in range(size)], x) for i in range(size)]

    def _row(self, entry: Array, row: int) -> list[Operand]:
        return [entry[row * self.parts + j] for j in range(self.parts)]

    def multiply(self, entry: Array, right: Array) -> None:
        for i in range(self.parts):
            for j, value in enumerate(self.times(right, self._row(entry, i), True)):
                entry[i * self.parts + j] = value

    def subtract_product(self, entry: Array, left: Array, right: Array) -> None:
        size = self.parts
        for i in range(size):
            sums = self._row(entry, i)
            for inner, factor in enumerate(self._row(left, i)):
                sums = [old - factor * value for old, value in zip(sums, self._row(right, inner))]
            for j, value in enumerate(sums):
                entry[i * size + j] = value

    def invert(self, entry: Array) -> None:
        """By Gauss and Jordan."""
        rows = [self._row(entry, i) for i in range(self.parts)]
        for pivot, own in enumerate(rows):
            inverse = 1.0 / own[pivot]
            own[pivot] = 1.0
            own[:] = [value * inverse for value in own]
            for other in (row for row in rows if row is not own):
                factor = other[pivot]
                other[pivot] = 0.0
                other[:] = [old - factor * value for old, value in zip(other, own)]
        entry[()] = [value for row in rows for value in row]


class ComplexNumbers(Blocks):
    """Entries and unknowns are a real and an imaginary part."""

    def __init__(self) -> None:
        self.parts = 2
        self.width = 2

    def one(self) -> list[float]:
        return [1.0, 0.0]

    def times(self, entry: Array, x: Sequence[Operand], transposed: bool = False) -> list[Operand]:
        real, imaginary = entry
        return [real * x[0] - imaginary * x[1], real * x[1] + imaginary * x[0]]

    def multiply(self, entry: Array, right: Array) -> None:
        entry[()] = self.times(right, list(entry))

    def subtract_product(self, entry: Array, left: Array, right: Array) -> None:
        entry[()] = [old - value for old, value in zip(entry, self.times(right, list(left)))]

    def invert(self, entry: Array) -> None:
        real, imaginary = entry
        inverse = 1.0 / (real * real + imaginary * imaginary)
        entry[()] = [real * inverse, -imaginary * inverse]


class Factors:
    """Writes the algebra on `matrix`, by (slot, part of an entry). Its diagonal ends up inverted."""

    def __init__(self, k: Kernel, entries: Blocks, kind: str) -> None:
        self.k = k
        self.entries = entries
        self.size = k.integer("lu_size")
        self.count = k.integer("lu_count")
        self.matrix = k.local(kind, self.count, entries.width)
        self.slots = k.array("lu_slots", INTEGER, k.integer("lu_entries"))
        self._order = k.array("lu_order", INTEGER, 0)
        self._spans = k.array("lu_spans", INTEGER, 0, 3)
        self._columns = k.array("lu_columns", INTEGER, 0)

    def _rows(self, reverse: bool = False) -> Iterator[tuple[Operand, Operand, Operand, Operand]]:
        for rank in self.k.range(self.size, reverse=reverse):
            row = self._order[rank]
            first, diagonal, last = self._spans[row]
            yield row, first, diagonal, last

    def set_to_identity(self) -> None:
        self.matrix.clear()
        for _, _, diagonal, _ in self._rows():
            self.matrix[diagonal] = self.entries.one()

    def factorise(self) -> None:
        k = self.k
        matrix = self.matrix
        slot_in_row = k.local(INTEGER, self.size)
        for _, first, diagonal, last in self._rows():
            for slot in k.range(first, last):
                slot_in_row[self._columns[slot]] = slot
            for slot in k.range(first, diagonal):
                _, pivot, end = self._spans[self._columns[slot]]
                self.entries.multiply(matrix[slot], matrix[pivot])
                for other in k.range(pivot + 1, end):
                    target = matrix[slot_in_row[self._columns[other]]]
                    self.entries.subtract_product(target, matrix[slot], matrix[other])
            self.entries.invert(matrix[diagonal])

    def solve(self, x: Array, skipped: int = 0) -> None:
        """Replaces `x`, by (row, part), by the solution. Each row may begin with `skipped` other values."""
        k = self.k
        parts = range(skipped, skipped + self.entries.parts)
        sums = k.local(x.kind, len(parts))
        for is_upper in (False, True):
            for row, first, diagonal, last in self._rows(reverse=is_upper):
                sums[()] = [x[row, part] for part in parts]
                for slot in k.range(diagonal + 1, last) if is_upper else k.range(first, diagonal):
                    known = x[self._columns[slot]]
                    terms = self.entries.times(self.matrix[slot], [known[part] for part in parts])
                    sums[()] = [old - term for old, term in zip(sums, terms)]
                found = self.entries.times(self.matrix[diagonal], list(sums)) if is_upper else sums
                for part, value in zip(parts, found):
                    x[row, part] = value

    def solve_transposed(self, x: Array) -> None:
        k = self.k
        for is_upper in (True, False):
            for row, first, diagonal, last in self._rows(reverse=not is_upper):
                if is_upper:
                    x[row] = self.entries.times(self.matrix[diagonal], list(x[row]), True)
                known = list(x[row])
                for slot in k.range(diagonal + 1, last) if is_upper else k.range(first, diagonal):
                    target = x[self._columns[slot]]
                    terms = self.entries.times(self.matrix[slot], known, True)
                    target[()] = [old - term for old, term in zip(target, terms)]
