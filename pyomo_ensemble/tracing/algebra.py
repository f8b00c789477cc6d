"""Solves algebraic equations for their unknowns, block by block: linear ones in closed form."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.roots import Root, linear_step
from pyomo_ensemble.tracing.tape import Recorder, Tape

if TYPE_CHECKING:
    from scipy.sparse import coo_matrix

_TRIES = (1.0, 0.1, -1.0, 10.0, 300.0)  # starts for Newton's method, where the guess leads nowhere
_LEAST_SIZE = 1e-3  # of an unknown whose guess is smaller, which may mean zero
_MOST_EVALUATIONS = 200  # for least squares, which need only come near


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


@dataclass(frozen=True)
class Solved:
    """Both are tapes of the inputs that are not unknown."""

    unknowns: Tape
    signs: Tape  # of the determinant of each linear block; a root keeps its own


def _without_the_given(block: Tape, count: int) -> tuple[Tape, Tape]:
    """What the other inputs alone compute; and the block as a tape of its `count` unknowns and of that."""
    others = range(count, max(block.reads) + 1)
    if any(step[0] == "when" for step in block.steps):  # a branch that is not taken may give no number
        return Tape.record(lambda v: v[count:], others.stop), block
    is_given = [min(sources, default=count) >= count for sources in block.sources]
    read = [
        n for step, given in zip(block.steps, is_given) if not given and step[0] != "input" for n in step[1:]
    ]
    handed = [n for n in dict.fromkeys(read) if is_given[n] and block.sources[n]]
    steps = list(block.steps)
    for rank, number in enumerate(handed):
        steps[number] = ("input", count + rank)
    return block.of_steps(handed), Tape(tuple(steps), block.outputs).of_steps(block.outputs)


def _balanced(block: Tape, inputs: np.ndarray) -> tuple[Tape, np.ndarray]:
    """Equations of one size, with the largest slopes on the diagonal; and the unknowns' sizes."""
    from scipy.optimize import linear_sum_assignment

    count = len(block)
    start = inputs[:count]
    sizes = np.maximum(np.abs(start), _LEAST_SIZE if start.any() else 1.0)
    slopes = jacobian(block, tuple(range(count))).evaluate(list(inputs)).reshape(count, count)
    matrix = np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)) * sizes
    largest = np.where(matrix.any(axis=1), matrix.max(axis=1), 1.0)
    order = np.argsort(linear_sum_assignment(-np.log(matrix / largest[:, None] + 1e-300))[1]).tolist()
    ordered = block.select(order)
    factors = (2.0 ** -np.round(np.log2(largest[order]))).tolist()  # which scale without rounding
    return Tape.record(lambda v: [a * b for a, b in zip(ordered(v), factors)], len(inputs)), sizes


def _within(start: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A start that lies beyond a bound, or on it, is mirrored inside."""
    low, high = bounds.T
    depth = np.minimum((high - low) / 2, np.maximum(np.abs(start - np.clip(start, low, high)), _LEAST_SIZE))
    return np.where(start <= low, low + depth, np.where(start >= high, high - depth, start))


def _nearer(equations: Tape, start: np.ndarray, sizes: np.ndarray, given: list[float]) -> np.ndarray:
    """By least squares, which can cross a fold that lies between the start and any root."""
    from scipy.optimize import least_squares

    slopes = jacobian(equations, tuple(range(len(start))))
    try:
        return least_squares(
            lambda z: equations.evaluate([*z, *given]),
            start,
            lambda z: slopes.evaluate([*z, *given]).reshape(len(start), -1),
            x_scale=sizes,
            max_nfev=_MOST_EVALUATIONS,
        ).x
    except (ValueError, np.linalg.LinAlgError):  # the equations are not defined there
        return start


def _roots(block: Tape, guess: np.ndarray, given: list[float], bounds: np.ndarray) -> Iterator[Root]:
    """From the guess first, and then from other starts."""
    starts = [guess, *(np.full(len(guess), start) for start in _TRIES)]
    for start, is_helped in itertools.product((_within(start, bounds) for start in starts), (False, True)):
        equations, sizes = _balanced(block, np.append(start, given))
        start = _nearer(equations, start, sizes, given) if is_helped else start
        found = np.array(Root(equations, tuple(start.tolist()), tuple(sizes.tolist()), len(given))(given))
        if np.isfinite(found).all():
            sizes = np.where(np.abs(found) > 1e-9 * sizes, np.abs(found), sizes)
            yield Root(equations, tuple(found.tolist()), tuple(sizes.tolist()), len(given), tuple(given))


def _chosen_root(block: Tape, guess: np.ndarray, given: list[float], bounds: np.ndarray) -> Root:
    """The first within the bounds. Failing that the first of all, which a control may yet bring within."""
    outside = None
    for root in _roots(block, guess, given, bounds):
        if np.allclose(np.clip(root.guess, *bounds.T), root.guess, rtol=1e-9, atol=0):
            return root
        outside = outside or root
    if outside is None:
        raise Unsolvable(range(len(guess)))
    return outside


def _block_solution(block: Tape, values: np.ndarray, bounds: np.ndarray) -> tuple[Tape, bool]:
    """A tape of all its inputs that gives the unknowns, which come first; and if it is linear, their sign."""
    count = len(block)
    own = tuple(range(count))
    # A kink has no curvature. A quotient's shows in the slopes, and a branch's condition is a step itself.
    kinks = (n for n in block.curved_steps if block.steps[n][0] not in ("div", "when"))
    if jacobian(block, own).reads.isdisjoint(own) and all(block.sources[n].isdisjoint(own) for n in kinks):
        equations = _balanced(block, values)[0]

        def closed_form(inputs: list[Operand]) -> list[Operand]:
            at_zero = [*[0.0] * count, *inputs[count:]]
            change, sign = linear_step(equations, at_zero, equations(at_zero))
            return [*change, sign]

        return Tape.record(closed_form, len(values)), True
    given, inner = _without_the_given(block, count)
    root = _chosen_root(inner, values[:count], given.evaluate(list(values)).tolist(), bounds)
    return Tape.record(lambda inputs: root(given(inputs)), len(values)), False


def solved(
    equations: Tape, unknowns: Sequence[int], values: Sequence[float], bounds: np.ndarray | None = None
) -> Solved:
    """The system is square. `values` hold a start and guesses, and `bounds` are by (unknown, side)."""
    from pyomo.contrib.incidence_analysis.triangularize import block_triangularize

    bounds = np.tile([-np.inf, np.inf], (len(unknowns), 1)) if bounds is None else bounds
    recorder = Recorder()
    numbers = np.array(values, dtype=float)
    symbols: list[Operand] = [recorder.input(n) for n in range(len(values))]
    signs = []
    for rows, columns in zip(*block_triangularize(_incidence(equations, unknowns))):
        part = equations.select(rows)
        own = [unknowns[column] for column in columns]
        read = own + sorted(part.reads - set(own))
        block = Tape.record(lambda v: part(dict(zip(read, v))), len(read))
        try:
            with np.errstate(all="ignore"):
                solution, is_linear = _block_solution(block, numbers[read], bounds[columns])
        except Unsolvable:
            raise Unsolvable(columns) from None
        numbers[own] = solution.evaluate(list(numbers[read]))[: len(own)]
        results = solution([symbols[n] for n in read])
        signs += results[-1:] if is_linear else []
        for position, value in zip(own, results):
            symbols[position] = value
    return Solved(recorder.finish([symbols[position] for position in unknowns]), recorder.finish(signs))
