"""Tapes as the prefix expressions of an NL file, for all places at once.

A value is a number, an array of numbers, or `Text`. Operations on arrays of strings do the work that Pyomo's
writer does node by node.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.nlp.full.composition import Composition
from pyomo_ensemble.tracing.spelling import spelt
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Call, Step, Tape, apply

# From D. M. Gay, "Writing .nl files".
_CODES = {
    **{"add": 0, "sub": 1, "mul": 2, "div": 3, "pow": 5, "floor": 13, "ceil": 14, "abs": 15, "neg": 16},
    **{"tanh": 37, "tan": 38, "sqrt": 39, "sinh": 40, "sin": 41, "log": 43, "exp": 44, "cosh": 45, "cos": 46},
    **{"atanh": 47, "atan": 49, "asinh": 50, "asin": 51, "acosh": 52, "acos": 53},
}
_COMPARISONS = {"lt": 22, "le": 23, "eq": 24}
_DEFINED_EVERYWHERE = {"add", "sub", "mul", "neg", "sin", "cos", "tanh", "atan", "abs", "when", *_COMPARISONS}
ZERO = "n0\n"
_NO_NUMBER = "o3\nn0\nn0\n"  # the format has no constant for it; this fails only if it is reached


@dataclass(frozen=True)
class Text:
    lines: np.ndarray  # of strings, by place
    is_short: bool = False  # a variable, which nothing is gained by naming


def formatted(values: Operand, before: str = "", after: str = "") -> np.ndarray:
    """Each number as a string. Most occur many times."""
    distinct, inverse = np.unique(values, return_inverse=True)
    texts = np.array([f"{before}{value!r}{after}" for value in distinct.tolist()], dtype=object)
    return texts[inverse.ravel()].reshape(np.shape(values))


def _lines(value: Operand) -> Operand:
    if isinstance(value, Text):
        return value.lines
    if not np.ndim(value):
        return f"n{float(value)!r}\n" if math.isfinite(value) else _NO_NUMBER
    return np.where(np.isfinite(value), formatted(value, "n", "\n"), _NO_NUMBER)


def _text(lines: Operand, is_short: bool = False) -> Text:
    return Text(np.asarray(lines, dtype=object), is_short)


def sum_of(terms: Sequence[str]) -> str:
    count = len(terms)
    return (f"o54\n{count}\n" if count > 2 else (ZERO, "", "o0\n")[count]) + "".join(terms)


def weighted(weights: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return np.where(weights == 1, "", formatted(weights, "o2\nn", "\n")) + lines


def by_row(terms: np.ndarray, starts: np.ndarray) -> list[list[str]]:
    """`starts` are a sparse matrix's row pointers."""
    flat = terms.tolist()
    return [flat[first:last] for first, last in zip(starts[:-1].tolist(), starts[1:].tolist())]


class Definitions:
    """The file's defined variables, which are numbered after the true ones."""

    def __init__(self, variables: int) -> None:
        self._next = variables
        self.segments: list[str] = []

    def named(self, lines: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The lines, with a name in place of each that is wanted at some place of `where`."""
        padded = (1,) * (where.ndim - lines.ndim) + lines.shape
        shared = tuple(axis for axis, size in enumerate(padded) if size == 1)
        chosen = np.flatnonzero(where.any(axis=shared, keepdims=True))
        numbers = range(self._next, self._next + len(chosen))
        self._next += len(chosen)
        result = lines.flatten()
        self.segments += [f"V{number} 0 0\n{body}" for number, body in zip(numbers, result[chosen].tolist())]
        result[chosen] = np.array([f"v{number}\n" for number in numbers], dtype=object)
        return result.reshape(lines.shape)


@dataclass(frozen=True)
class _Notation:
    """For one step, which may be named at the places `where`."""

    definitions: Definitions
    where: np.ndarray

    def operate(self, operation: str, *arguments: Operand) -> Operand:
        if not any(isinstance(argument, Text) for argument in arguments):
            return apply(operation, *arguments)
        if operation == "when" and not isinstance(arguments[0], Text):
            return _text(np.where(arguments[0], arguments[1].lines, ZERO))
        first, *rest = map(_lines, arguments)
        second = rest[0] if rest else ""
        if operation == "when":
            return _text("o35\no28\n" + first + ("n0.5\n" + second + ZERO))
        if operation in _COMPARISONS:
            return _text(f"o35\no{_COMPARISONS[operation]}\n" + first + second + f"n1\n{ZERO}")
        return _text(f"o{_CODES[operation]}\n" + first + second)

    def branch(self, value: Operand, knot: float, below: Operand, otherwise: Operand) -> Operand:
        if not isinstance(value, Text):
            return np.where(value < knot, below, otherwise)
        return _text(
            f"o35\no{_COMPARISONS['lt']}\n" + value.lines + _lines(knot) + _lines(below) + _lines(otherwise)
        )

    def total(self, terms: Sequence[Operand]) -> Operand:
        if not any(isinstance(term, Text) for term in terms):
            return sum(terms)
        table = np.stack(np.broadcast_arrays(*(np.asarray(_lines(term), dtype=object) for term in terms)), -1)
        sums = [sum_of(row) for row in table.reshape(-1, len(terms)).tolist()]
        return Text(np.array(sums, dtype=object).reshape(table.shape[:-1]))

    def once(self, value: Operand) -> Operand:
        if not isinstance(value, Text) or value.is_short:
            return value
        return Text(self.definitions.named(value.lines, self.where), is_short=True)


def _arguments(step: Step) -> tuple[int, ...]:
    return () if step[0] in ("input", "const") else step[1:]


def _moving_steps(part: Composition) -> list[bool]:
    return [not part.moving.keys().isdisjoint(sources) for sources in part.tape.sources]


def can_be_written(part: Composition) -> bool:
    """The format has no roots of equations."""
    calls = (step[0] for step, moves in zip(part.tape.steps, _moving_steps(part)) if moves)
    return all(isinstance(call.function, Tabulated) for call in calls if isinstance(call, Call))


def _where_named(tape: Tape, used: np.ndarray, moves: list[bool]) -> list[np.ndarray]:
    """By step: the places at which it may have a name.

    A solver evaluates every defined variable. So a step that can fail, such as a logarithm, is named only
    where no condition guards it.
    """
    nowhere = np.zeros(used.shape[1:], dtype=bool)
    wanted = [nowhere] * len(tape.steps)
    for number, places in zip(tape.outputs, used):
        wanted[number] = wanted[number] | places
    certain = list(wanted)
    for number, step in reversed(list(enumerate(tape.steps))):
        for rank, argument in enumerate(_arguments(step)):
            wanted[argument] = wanted[argument] | wanted[number]
            if not (step[0] == "when" and rank == 1):
                certain[argument] = certain[argument] | certain[number]
    is_safe: list[bool] = []
    for step, is_moving in zip(tape.steps, moves):
        is_total = step[0] == "input" or step[0] in _DEFINED_EVERYWHERE or isinstance(step[0], Call)
        is_safe.append(not is_moving or (is_total and all(is_safe[n] for n in _arguments(step))))
    return [np.asarray(some if safe else fewer) for some, fewer, safe in zip(wanted, certain, is_safe)]


def _linear_forms(linear: csr_array) -> np.ndarray:
    terms = weighted(linear.data, formatted(linear.indices, "v", "\n"))
    return np.array([sum_of(row) for row in by_row(terms, linear.indptr)], dtype=object)


def outputs_of(part: Composition, definitions: Definitions) -> np.ndarray:
    """The expression of each output at each place, end to end."""
    tape = part.tape
    moves = _moving_steps(part)
    where = _where_named(tape, part.is_used(), moves)
    uses = Counter(argument for step in tape.steps for argument in _arguments(step))
    rows_fed = np.diff(part.sums.indptr).reshape(len(tape), -1).max(axis=1, initial=0)
    for number, count in zip(tape.outputs, rows_fed.tolist()):
        uses[number] += count
    forms = _linear_forms(part.linear)
    terms = np.diff(part.linear.indptr)
    values: list[Operand] = []
    for number, step in enumerate(tape.steps):
        require_time()
        notation = _Notation(definitions, where[number])
        operation = step[0]
        arguments = [values[argument] for argument in _arguments(step)]
        if operation == "const":
            value = step[1]
        elif operation == "input" and moves[number]:
            rows = part.moving[step[1]]
            value = _text(forms[rows], is_short=bool((terms[rows] <= 1).all()))
        elif operation == "input":
            value = part.constants[step[1]]
        elif not isinstance(operation, Call):
            value = notation.operate(operation, *arguments)
        elif moves[number]:
            assert isinstance(operation.function, Tabulated)
            value = spelt(operation.function, arguments, notation)
        else:
            value = operation.function(arguments)[operation.result]
        values.append(notation.once(value) if uses[number] > 1 or operation == "input" else value)
    lines = np.empty((len(tape), *part.shape), dtype=object)
    for output, number in enumerate(tape.outputs):
        lines[output, ...] = _lines(values[number])
    return lines.ravel()
