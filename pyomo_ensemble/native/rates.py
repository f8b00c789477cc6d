"""Writes a system's rates into a kernel: a tape as straight code, and matrices as loops over data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Array, Integer, Kernel, dot
from pyomo_ensemble.native.sparse import Pattern, pattern_of
from pyomo_ensemble.native.tapes import LoadedInputs, write_tape
from pyomo_ensemble.tracing.calculus import SparseJacobian, pulled_back, sparse_jacobian
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.tape import Tape

_MOST_UNROLLED = 12  # states; more do not fit in registers, and only slow the compiler
_WIDEST_TILE = 4  # columns whose sums stay in registers while a row's entries are read


@dataclass(frozen=True)
class RatesSignature:
    """What of the dynamics is compiled. The tape reads (time, channels, constants, parameters, states).

    Without matrices it gives each state's rate. With them it gives their `terms` coefficients, and then the
    rates of any further states.
    """

    tape: Tape
    channels: int
    constants: int
    parameters: int
    terms: int = 0
    tile: int = 0

    @staticmethod
    def of(
        tape: Tape, channels: int, constants: int, parameters: int, matrices: Matrices | None
    ) -> RatesSignature:
        if matrices is None:
            return RatesSignature(tape, channels, constants, parameters)
        tile = max(width for width in range(1, _WIDEST_TILE + 1) if matrices.columns % width == 0)
        return RatesSignature(tape, channels, constants, parameters, matrices.terms, tile)

    @property
    def first_state(self) -> int:
        return 1 + self.channels + self.constants + self.parameters

    def slopes(self, states: int) -> SparseJacobian:
        """Of a tape's rates by its states."""
        return sparse_jacobian(self.tape, tuple(range(self.first_state, self.first_state + states)))

    def code(self, k: Kernel) -> TapeCode:
        return MatrixCode(k, self) if self.terms else TapeCode(k, self)


class TapeCode:
    """`shared` holds the inputs before the states. Arrays have a vector for each state."""

    def __init__(self, k: Kernel, signature: RatesSignature) -> None:
        self.k = k
        self.signature = signature
        self.size: Operand = len(signature.tape)

    def states(self) -> Iterator[Integer]:
        return self.k.range(self.size, unroll=isinstance(self.size, int) and self.size <= _MOST_UNROLLED)

    def scratch(self, *shape: Integer) -> Array:
        return self.k.local(VECTOR, *shape, self.size)

    def copy(self, target: Array, source: Array) -> None:
        for n in self.states():
            target[n] = source[n]

    def evaluate(self, shared: Sequence[Operand], x: Array, rates: Array) -> None:
        write_tape(self.k, self.signature.tape, LoadedInputs(shared, (x, self.size)), rates)

    def linearise(self, shared: Sequence[Operand], x: Array, slopes: Array) -> None:
        """Writes the entries of the Jacobian, in the order of `jacobian_pattern`."""
        write_tape(
            self.k, self.signature.slopes(self.size).tape, LoadedInputs(shared, (x, self.size)), slopes
        )

    def batches(self) -> Iterator[Integer]:
        """The first state of each run of states on which that one Jacobian acts."""
        yield 0

    def pull_back(
        self, shared: Sequence[Operand], x: Array, weights: Array, result: Array, moving: tuple[int, ...]
    ) -> list[Operand]:
        """Writes the weighted rates' gradient by the states, and gives that by the `moving` inputs."""
        first = self.signature.first_state
        size = self.size
        tape = pulled_back(self.signature.tape, first + size, (*range(first, first + size), *moving))
        slopes = tape(LoadedInputs(shared, (x, size), (weights, size)))
        result[()] = slopes[:size]
        return slopes[size:]


class MatrixCode(TapeCode):
    """The matrices are arguments, so one kernel serves all of any size and pattern."""

    def __init__(self, k: Kernel, signature: RatesSignature) -> None:
        super().__init__(k, signature)
        self.size, self.rows, self.tiles = (k.integer(name) for name in ("states", "matrix_rows", "tiles"))
        self.coefficients = k.local(VECTOR, signature.terms)
        self.sums = k.local(VECTOR, signature.tile)

    def _multiply(self, layout: str, x: Array, result: Array) -> None:
        k = self.k
        tile = self.signature.tile
        starts = k.array(f"{layout}_starts", INTEGER, 0)
        places = k.array(f"{layout}_places", INTEGER, 0, 2)
        values = k.array(f"{layout}_values", SCALAR, 0)
        for batch in k.range(self.tiles):
            firsts = [(batch * tile + column) * self.rows for column in range(tile)]
            for row in k.range(self.rows):
                self.sums[()] = [0.0] * tile
                for entry in k.range(starts[row], starts[row + 1]):
                    term, column = places[entry]
                    factor = self.coefficients[term] * values[entry]
                    self.sums[()] = [
                        old + factor * x[first + column] for old, first in zip(self.sums, firsts)
                    ]
                for first, value in zip(firsts, self.sums):
                    result[first + row] = value

    def evaluate(self, shared: Sequence[Operand], x: Array, rates: Array) -> None:
        outputs = self.signature.tape(
            LoadedInputs(shared, (x, max(self.signature.tape.reads, default=0) + 1))
        )
        terms = self.signature.terms
        self.coefficients[()] = outputs[:terms]
        self._multiply("by_row", x, rates)
        for rank, value in enumerate(outputs[terms:]):
            rates[self.size - (len(outputs) - terms - rank)] = value

    def linearise(self, shared: Sequence[Operand], x: Array, slopes: Array) -> None:
        """Of the matrices alone; any further states are integrals, which act on nothing."""
        k = self.k
        self.coefficients[()] = self.signature.tape.select(range(self.signature.terms))(shared)
        places = k.array("by_row_places", INTEGER, 0, 2)
        values = k.array("by_row_values", SCALAR, 0)
        for entry in k.range(k.array("by_row_starts", INTEGER, 0)[self.rows]):
            slopes[entry] = self.coefficients[places[entry, 0]] * values[entry]

    def batches(self) -> Iterator[Integer]:
        for column in self.k.range(self.tiles * self.signature.tile):
            yield column * self.rows

    def pull_back(
        self, shared: Sequence[Operand], x: Array, weights: Array, result: Array, moving: tuple[int, ...]
    ) -> list[Operand]:
        k = self.k
        tape = self.signature.tape
        tile = self.signature.tile
        self.coefficients[()] = tape(shared)
        self._multiply("by_column", weights, result)
        starts = k.array("by_term_starts", INTEGER, 0)
        places = k.array("by_term_places", INTEGER, 0, 2)
        values = k.array("by_term_values", SCALAR, 0)
        total = k.local(VECTOR, 1)
        by_coefficient = []
        for term in range(len(tape)):
            total[0] = 0.0
            for batch in k.range(0 if tape.select([term]).reads.isdisjoint(moving) else self.tiles):
                firsts = [(batch * tile + column) * self.rows for column in range(tile)]
                for entry in k.range(starts[term], starts[term + 1]):
                    row, column = places[entry]
                    overlap = dot(
                        [weights[first + row] for first in firsts], [x[first + column] for first in firsts]
                    )
                    total[0] = total[0] + values[entry] * overlap
            by_coefficient.append(total[0])
        return pulled_back(tape, len(shared), moving)([*shared, *by_coefficient])


def jacobian_pattern(signature: RatesSignature, matrices: Matrices | None) -> Pattern:
    """Of what `linearise` writes."""
    if matrices is None:
        rows, columns, _ = signature.slopes(len(signature.tape))
        return pattern_of(len(signature.tape), rows, columns)
    order = np.argsort(matrices.row, kind="stable")
    return pattern_of(matrices.size, matrices.row[order], matrices.column[order])


def matrix_arguments(signature: RatesSignature, matrices: Matrices | None) -> dict[str, int | np.ndarray]:
    """What `MatrixCode` reads: the entries, sorted by row, by column and by term."""
    if matrices is None:
        return {}
    arguments: dict[str, int | np.ndarray] = {
        "states": matrices.states + len(signature.tape) - matrices.terms,
        "matrix_rows": matrices.size,
        "tiles": matrices.columns // signature.tile,
    }
    term = matrices.term
    row = matrices.row
    column = matrices.column
    for layout, key, count, places in (
        ("by_row", row, matrices.size, (term, column)),
        ("by_column", column, matrices.size, (term, row)),
        ("by_term", term, matrices.terms, (row, column)),
    ):
        order = np.argsort(key, kind="stable")
        arguments[f"{layout}_starts"] = np.searchsorted(key[order], np.arange(count + 1))
        arguments[f"{layout}_places"] = np.column_stack(places)[order].astype(np.int64)
        arguments[f"{layout}_values"] = matrices.value[order]
    return arguments
