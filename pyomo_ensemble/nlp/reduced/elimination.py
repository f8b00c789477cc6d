"""Writes a segment's linear solve, apart for each group of states that act on one another.

A gate's columns are such groups, and cost far less one by one than as one matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import VECTOR, Integer, Kernel
from pyomo_ensemble.tracing.tape import Tape


def coupled_states(by_state: Tape, states: int) -> list[list[int]]:
    """The connected parts of the rates' Jacobian, whose entries the tape gives row by row."""
    groups = [[state] for state in range(states)]
    for entry, step in enumerate(by_state.outputs):
        if by_state.steps[step] != ("const", 0.0):
            joined = [group for group in groups if {*divmod(entry, states)}.intersection(group)]
            groups = [group for group in groups if group not in joined] + [sorted(sum(joined, []))]
    return sorted(groups)


class Group:
    """The equations for some states at a segment's nodes 1 to `order`."""

    def __init__(self, k: Kernel, states: list[int], order: int, unroll: bool) -> None:
        self.k = k
        self.states = states
        self.size = len(states) * order
        self.unroll = unroll
        self.matrix = k.local(VECTOR, self.size, self.size)
        self.pivots = k.local(VECTOR, self.size)
        self.work = k.local(VECTOR, self.size)

    def place(self, node: Integer, state: int) -> Integer:
        return (node - 1) * len(self.states) + self.states.index(state)

    def _range(self, start: Integer, stop: Integer, reverse: bool = False) -> Iterator[Integer]:
        return self.k.range(start, stop, reverse=reverse, unroll=self.unroll)

    def clear(self) -> None:
        for row in self._range(0, self.size):
            for column in self._range(0, self.size):
                self.matrix[row, column] = 0.0

    def factorise(self) -> None:
        """LU of I + matrix. Lanes cannot pivot apart, and need not if the mesh resolves the rates."""
        matrix = self.matrix
        for row in self._range(0, self.size):
            matrix[row, row] = matrix[row, row] + 1.0
            for pivot in self._range(0, row):
                factor = matrix[row, pivot] * self.pivots[pivot]
                matrix[row, pivot] = factor
                for column in self._range(pivot + 1, self.size):
                    matrix[row, column] = matrix[row, column] - factor * matrix[pivot, column]
            self.pivots[row] = 1.0 / matrix[row, row]

    def solve(self, transposed: bool) -> None:
        """Replaces `work` by the solution."""
        work = self.work
        for reverse in (False, True):
            for pivot in self._range(0, self.size, reverse):
                if reverse != transposed:
                    work[pivot] = work[pivot] * self.pivots[pivot]
                known = work[pivot]
                for row in self._range(0, pivot) if reverse else self._range(pivot + 1, self.size):
                    work[row] = work[row] - known * self.matrix[(pivot, row) if transposed else (row, pivot)]


class Unknowns:
    """One node's entries of the groups' work arrays, in the order of the states."""

    def __init__(self, groups: Sequence[Group], node: Integer) -> None:
        places = {state: (group.work, group.place(node, state)) for group in groups for state in group.states}
        self._places = [places[state] for state in sorted(places)]

    def __iter__(self) -> Iterator[Operand]:
        return (work[place] for work, place in self._places)

    def store(self, values: Iterable[Operand]) -> None:
        for (work, place), value in zip(self._places, values):
            work[place] = value
