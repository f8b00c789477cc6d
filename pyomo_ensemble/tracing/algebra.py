"""Solves algebraic equations for their unknowns, block by block: linear ones in closed form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.roots import Root, newton_step
from pyomo_ensemble.tracing.tape import Recorder, Tape

if TYPE_CHECKING:
    from scipy.sparse import coo_matrix

_TRIES = (1.0, 0.1, -1.0, 10.0, 300.0)  # starts for Newton's method, where the guess leads nowhere


class Unsolvable(Exception):
    """These unknowns have no solution at the start. They are given by number."""

    def __init__(self, unknowns: Sequence[int]) -> None:
        self.unknowns = unknowns


@dataclass
class Structure:
    """The Dulmage-Mendelsohn partition, by number."""

    pairs: list[tuple[int, int]]  # (equation, unknown) of the square part
    spare_equations: list[int]  # that no unknown is left for
    shared_pairs: list[tuple[int, int]]  # of the unknowns that those compete for
    spare_unknowns: list[int]
    undetermined: list[int]  # the spare unknowns, and those that depend on them


def _incidence(equations: Tape, unknowns: Sequence[int]) -> coo_matrix:
    from scipy.sparse import coo_matrix

    column_of = {position: column for column, position in enumerate(unknowns)}
    entries = [
        (row, column_of[n])
        for row, step in enumerate(equations.outputs)
        for n in equations.sources[step]
        if n in column_of
    ]
    places = tuple(np.array(entries, dtype=int).reshape(-1, 2).T)
    return coo_matrix((np.ones(len(entries)), places), (len(equations), len(unknowns)))


def structure_of(equations: Tape, unknowns: Sequence[int]) -> Structure:
    """`unknowns` are positions among the tape's inputs."""
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

    if not len(equations) or not unknowns:
        return Structure([], list(range(len(equations))), [], *[list(range(len(unknowns)))] * 2)
    rows, columns = dulmage_mendelsohn(_incidence(equations, unknowns))
    return Structure(
        list(zip(rows.square, columns.square)),
        list(rows.unmatched),
        list(zip(rows.overconstrained, columns.overconstrained)),
        list(columns.unmatched),
        [*columns.unmatched, *columns.underconstrained],
    )


def _block_solver(
    block: Tape, count: int, values: np.ndarray
) -> tuple[Callable[[list[Operand]], list[Operand]], np.ndarray]:
    """A function from the other inputs to the first `count`, and its result at the values after those."""
    from scipy.optimize import linear_sum_assignment

    own = tuple(range(count))
    others = list(values[count:])
    slopes = jacobian(block, own)
    starts = [values[:count], *(np.full(count, start) for start in _TRIES)]
    is_linear = slopes.reads.isdisjoint(own) and not block.is_curved_in(own)
    for start in starts:
        # Equations of one size, with the largest slopes on the diagonal.
        sizes = np.maximum(np.abs(start), 1e-3 if start.any() else 1.0)
        matrix = (
            np.abs(np.nan_to_num(slopes.evaluate([*start, *others]).reshape(count, count), posinf=0.0))
            * sizes
        )
        largest = np.where(matrix.any(axis=1), matrix.max(axis=1), 1.0)
        order = np.argsort(linear_sum_assignment(-np.log(matrix / largest[:, None] + 1e-300))[1])
        ordered = block.select(order.tolist())
        if is_linear:

            def solve(given: list[Operand], equations: Tape = ordered) -> list[Operand]:
                return newton_step(equations, [*[0.0] * count, *given])

            return solve, Tape.record(solve, len(others)).evaluate(others)
        scaled = Tape.record(
            lambda v: [a / b for a, b in zip(ordered(v), largest[order].tolist())], len(values)
        )
        found = np.array(Root(scaled, tuple(start.tolist()), tuple(sizes.tolist()), len(others))(others))
        if np.isfinite(found).all():
            sizes = np.where(np.abs(found) > 1e-9 * sizes, np.abs(found), sizes)
            near = np.where(np.isfinite(slopes.evaluate([*found, *others])).all(), found, start)
            return Root(scaled, tuple(near.tolist()), tuple(sizes.tolist()), len(others)), found
    raise Unsolvable(own)


def solved(equations: Tape, unknowns: Sequence[int], values: Sequence[float]) -> Tape:
    """The unknowns as a tape of the other inputs. The system is square; `values` hold a start and guesses."""
    from pyomo.contrib.incidence_analysis.triangularize import block_triangularize

    recorder = Recorder()
    numbers = np.array(values, dtype=float)
    symbols: list[Operand] = [recorder.input(n) for n in range(len(values))]
    for rows, columns in zip(*block_triangularize(_incidence(equations, unknowns))):
        part = equations.select(rows)
        own = [unknowns[column] for column in columns]
        read = own + sorted(part.reads - set(own))
        block = Tape.record(lambda v: part(dict(zip(read, v))), len(read))
        try:
            with np.errstate(all="ignore"):
                solver, numbers[own] = _block_solver(block, len(own), numbers[read])
        except Unsolvable:
            raise Unsolvable(columns) from None
        for position, value in zip(own, solver([symbols[n] for n in read[len(own) :]])):
            symbols[position] = value
    return recorder.finish([symbols[position] for position in unknowns])
