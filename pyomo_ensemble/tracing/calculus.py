"""Derivatives of tapes, by CasADi."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tape import OPERATIONS, Call, Recorder, Tape, apply

_CASADI_NAMES = {"abs": "FABS", "when": "IF_ELSE_ZERO"}
_CODES = {name: getattr(casadi, "OP_" + _CASADI_NAMES.get(name, name.upper())) for name in OPERATIONS}
_NAMES = {code: name for name, code in _CODES.items()} | {casadi.OP_CONSTPOW: "pow"}
_COMPOSITE: dict[int, Callable[..., Operand]] = {
    casadi.OP_ASSIGN: lambda a: a,
    casadi.OP_SQ: lambda a: a * a,
    casadi.OP_TWICE: lambda a: 2.0 * a,
    casadi.OP_INV: lambda a: apply("div", 1.0, a),
    casadi.OP_NOT: lambda a: apply("eq", a, 0.0),
    casadi.OP_NE: lambda a, b: 1.0 - apply("eq", a, b),
    casadi.OP_SIGN: lambda a: apply("lt", 0.0, a) - apply("lt", a, 0.0),
    casadi.OP_AND: lambda a, b: 1.0 - apply("eq", a * b, 0.0),
    casadi.OP_OR: lambda a, b: 1.0 - apply("eq", a, 0.0) * apply("eq", b, 0.0),
}


def _lengths(tape: Tape) -> set[int]:
    """The steps that take the root of a sum of squares."""
    squares: set[int] = set()
    lengths = set()
    for number, (operation, *arguments) in enumerate(tape.steps):
        if operation == "mul":
            factors = [n for n in arguments if not (tape.steps[n][0] == "const" and tape.steps[n][1] > 0)]
            is_square = arguments[0] == arguments[1] or squares.issuperset(factors)
        else:
            is_square = operation == "add" and squares.issuperset(arguments)
        is_root = operation == "sqrt" or (operation == "pow" and tape.steps[arguments[1]] == ("const", 0.5))
        if is_square:
            squares.add(number)
        elif is_root and arguments[0] in squares:
            lengths.add(number)
    return lengths


def _length(square: casadi.SX) -> casadi.SX:
    """Its slope at zero is 0, as that of abs is, where the chain rule would give 0 times infinity."""
    is_zero = casadi.eq(square, 0)
    return casadi.sqrt(square + is_zero) * (1 - is_zero)


def to_casadi(tape: Tape, inputs: casadi.SX) -> casadi.SX:
    """The outputs as an SX column.

    A call into CasADi costs some 15 µs, so steps of the same depth and kind go in one call.
    """
    depth: list[int] = []
    lengths = _lengths(tape) if any(step[0] in ("sqrt", "pow") for step in tape.steps) else set()
    groups: dict[tuple[int, str], list[int]] = defaultdict(list)
    for number, step in enumerate(tape.steps):
        depth.append(0 if step[0] in ("input", "const") else 1 + max(depth[step[1]], depth[step[-1]]))
        groups[depth[-1], "length" if number in lengths else step[0]].append(number)
    values = casadi.SX.zeros(len(tape.steps))
    for (_, operation), numbers in sorted(groups.items()):
        operands = [list(column) for column in zip(*(tape.steps[n][1:] for n in numbers))]
        if operation == "input":
            result = inputs.nz[operands[0]]
        elif operation == "const":
            result = casadi.SX(casadi.DM(operands[0]))
        elif operation == "length":
            result = _length(values.nz[operands[0]])
        elif len(operands) == 1:
            result = casadi.SX.unary(_CODES[operation], values.nz[operands[0]])
        else:
            result = casadi.SX.binary(_CODES[operation], values.nz[operands[0]], values.nz[operands[1]])
        values.nz[numbers] = casadi.densify(result)
    return casadi.vec(values.nz[list(tape.outputs)]) if tape.outputs else casadi.SX.zeros(0)


def _from_casadi(inputs: casadi.SX, outputs: casadi.SX) -> Tape:
    function = casadi.Function("f", [inputs], [casadi.densify(outputs)])
    recorder = Recorder()
    work: dict[int, Operand] = {}
    results: list[Operand] = [0.0] * outputs.numel()
    for n in range(function.n_instructions()):
        code = function.instruction_id(n)
        sources = function.instruction_input(n)
        targets = function.instruction_output(n)
        if code == casadi.OP_OUTPUT:
            results[targets[1]] = work[sources[0]]
        elif code == casadi.OP_INPUT:
            work[targets[0]] = recorder.input(sources[1])
        elif code == casadi.OP_CONST:
            work[targets[0]] = function.instruction_constant(n)
        elif code in _COMPOSITE:
            work[targets[0]] = _COMPOSITE[code](*(work[source] for source in sources))
        else:
            work[targets[0]] = apply(_NAMES[code], *(work[source] for source in sources))
    return recorder.finish(results)


class SparseJacobian(NamedTuple):
    """The tape gives the entries that are not always zero. Columns count within the positions asked for."""

    rows: np.ndarray
    columns: np.ndarray
    tape: Tape


@lru_cache(maxsize=256)
def sparse_jacobian(tape: Tape, positions: Sequence[int]) -> SparseJacobian:
    if not tape.outputs or not positions:
        return SparseJacobian(np.zeros(0, dtype=int), np.zeros(0, dtype=int), Tape((), ()))
    count = max([*tape.reads, *positions]) + 1
    if tape.calls:
        return _through_calls(tape, positions, count)
    inputs = casadi.SX.sym("x", count)
    matrix = casadi.jacobian(to_casadi(tape, inputs), inputs.nz[list(positions)])
    return SparseJacobian(*nonzeros(matrix), _from_casadi(inputs, casadi.vec(matrix.nz[:])))


def _through_calls(tape: Tape, positions: Sequence[int], count: int) -> SparseJacobian:
    """The results of frozen functions are further inputs while CasADi differentiates."""
    smooth = Tape.record(lambda v: tape(v, call=lambda function, given: function.smooth(given)), count)
    held = {
        n: count + rank
        for rank, n in enumerate(n for n, step in enumerate(smooth.steps) if isinstance(step[0], Call))
    }
    steps = tuple(("input", held[n]) if n in held else step for n, step in enumerate(smooth.steps))
    rows, columns, slopes = sparse_jacobian(Tape(steps, smooth.outputs), positions)
    frozen = smooth.of_steps(list(held))
    return SparseJacobian(rows, columns, Tape.record(lambda v: slopes([*v, *frozen(v)]), count))


@lru_cache(maxsize=256)
def jacobian(tape: Tape, positions: Sequence[int]) -> Tape:
    """The derivatives by (output, position), row after row."""
    rows, columns, entries = sparse_jacobian(tape, positions)
    outputs = np.full((len(tape), len(positions)), len(entries.steps))
    outputs[rows, columns] = entries.outputs
    return Tape((*entries.steps, ("const", 0.0)), tuple(outputs.ravel().tolist()))


def pulled_back(tape: Tape, inputs: int, positions: tuple[int, ...]) -> Tape:
    """By `positions`: the gradient of the outputs, weighted by multipliers that follow the inputs."""

    def weighted(values: list[Operand]) -> list[Operand]:
        return [sum((weight * output for weight, output in zip(values[inputs:], tape(values))), 0.0)]

    return jacobian(Tape.record(weighted, inputs + len(tape)), positions)


class Evaluator:
    """An SX function from vectors to the non-zeros of its outputs, without conversions."""

    def __init__(self, inputs: Sequence[casadi.SX], outputs: Sequence[casadi.SX]) -> None:
        self._function = casadi.Function("f", list(inputs), list(outputs))
        self._buffer, self._run = self._function.buffer()
        self._inputs = [np.zeros(symbol.nnz()) for symbol in inputs]
        self._outputs = [np.zeros(output.nnz()) for output in outputs]
        for number, array in enumerate(self._inputs):
            self._buffer.set_arg(number, array.data)
        for number, array in enumerate(self._outputs):
            self._buffer.set_res(number, array.data)

    def __call__(self, *arguments: ArrayLike) -> list[np.ndarray]:
        """The results are overwritten by the next call."""
        for array, argument in zip(self._inputs, arguments):
            array[:] = argument
        self._run()
        return self._outputs


def nonzeros(matrix: casadi.SX) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of a matrix's non-zeros, in the order of their values."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)
