"""A small language for kernels: Python that, when run, writes LLVM IR.

A value is an integer, a scalar that all members share, or a vector with one member in each lane.
Python's own loops unroll; `Kernel.range` writes a loop.
"""

from __future__ import annotations

import hashlib
import math
import struct
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native import elementary
from pyomo_ensemble.tracing.roots import MOST_STEPS, Newton
from pyomo_ensemble.tracing.tables import Piece
from pyomo_ensemble.tracing.tape import Function, Symbol

LANES = 8
INTEGER = "i64"
SCALAR = "double"
VECTOR = f"<{LANES} x double>"

_INTRINSICS = {
    "sqrt": "sqrt",
    "abs": "fabs",
    "floor": "floor",
    "ceil": "ceil",
    "max": "maxnum",
    "min": "minnum",
    "max_or_nan": "maximum",
}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_CLAMPS = {"at_least": "olt", "at_most": "ogt"}  # unlike max and min, they pass their first argument's NaN on
_BITS = f"<{LANES} x i64>"
_MANTISSA = 52  # bits
_WHOLE = 2.0**_MANTISSA + 1023  # added to a whole number, this leaves it in the last bits as an exponent
_LARGEST_ON_STACK = 256  # entries of one local array


class Value(Symbol):
    __slots__ = ("kernel", "kind", "name")

    def __init__(self, kernel: Kernel, kind: str, name: str) -> None:
        self.kernel = kernel
        self.kind = kind
        self.name = name

    def _apply(self, operation: str, arguments: Sequence[Operand]) -> Value:
        return self.kernel.operate(operation, *arguments)

    def _call(self, function: Function, arguments: Sequence[Operand]) -> list[Operand]:
        return write_call(self.kernel, function, arguments)


Integer: TypeAlias = int | Value  # known when the kernel is written, or only when it runs
Position: TypeAlias = Integer | tuple[Integer, ...]


class Array:
    """Row-major memory. Fewer indices than axes give a sub-array."""

    def __init__(
        self, kernel: Kernel, kind: str, pointer: str, shape: Sequence[Operand], offset: Integer = 0
    ) -> None:
        self.kernel = kernel
        self.kind = kind
        self.pointer = pointer
        self.shape = shape
        self.offset = offset

    def _part(self, index: Position) -> Array:
        indices = index if isinstance(index, tuple) else (index,)
        offset = self.offset
        for axis, position in enumerate(indices):
            offset = offset + position * math.prod(self.shape[axis + 1 :])
        return Array(self.kernel, self.kind, self.pointer, self.shape[len(indices) :], offset)

    def _address(self) -> str:
        offset = self.kernel.operand(self.offset, INTEGER)
        return self.kernel.assign(
            "ptr", f"getelementptr inbounds {self.kind}, ptr {self.pointer}, i64 {offset}"
        ).name

    def __getitem__(self, index: Position) -> Operand:
        part = self._part(index)
        if part.shape:
            return part
        return self.kernel.assign(self.kind, f"load {self.kind}, ptr {part._address()}, align 8")

    def __setitem__(self, index: Position, value: Operand) -> None:
        part = self._part(index)
        if part.shape:
            for position, entry in enumerate(value):
                part[position] = entry
        else:
            operand = self.kernel.operand(value, self.kind)
            self.kernel.write(f"store {self.kind} {operand}, ptr {part._address()}, align 8")

    def __iter__(self) -> Iterator[Operand]:
        return (self[position] for position in range(self.shape[0]))

    def from_row(self, first: Integer) -> Array:
        """The same memory, with this position of the first axis as its beginning."""
        offset = self.offset + first * math.prod(self.shape[1:])
        return Array(self.kernel, self.kind, self.pointer, self.shape, offset)

    def by_lane(self) -> Array:
        """The same vectors as scalars, with the lanes as a last axis."""
        return Array(self.kernel, SCALAR, self.pointer, (*self.shape, LANES), self.offset * LANES)

    def clear(self) -> None:
        flat = Array(self.kernel, self.kind, self.pointer, (0,), self.offset)
        for position in self.kernel.range(math.prod(self.shape)):
            flat[position] = 0.0


class Kernel:
    """One function being written. Its arguments are declared as they are needed, by name."""

    def __init__(self) -> None:
        self.arguments: dict[str, str] = {}
        self._lines: list[str] = []
        self._prologue: list[str] = []
        self._epilogue: list[str] = []
        self._declarations: dict[str, None] = {}
        self._count = 0

    def integer(self, name: str) -> Value:
        self.arguments[name] = INTEGER
        return Value(self, INTEGER, f"%arg.{name}")

    def array(self, name: str, kind: str, *shape: Integer) -> Array:
        """An array argument that overlaps no other. The first axis's length is needed only to iterate."""
        self.arguments[name] = "ptr noalias"
        return Array(self, kind, f"%arg.{name}", shape)

    def local(self, kind: str, *shape: Integer) -> Array:
        """Scratch memory. An axis's length is a number, or an integer argument."""
        pointer = self._fresh()
        entries = max(math.prod(length for length in shape if not isinstance(length, Value)), 1)
        given = [length for length in shape if isinstance(length, Value)]
        if entries <= _LARGEST_ON_STACK and not given:
            self._prologue.append(f"{pointer} = alloca [{entries} x {kind}], align 64")
            return Array(self, kind, pointer, shape)
        self._declarations["declare noalias ptr @malloc(i64)\ndeclare void @free(ptr)"] = None
        self._declarations["declare ptr @llvm.ptrmask.p0.i64(ptr, i64)"] = None
        size = str(8 * (LANES if kind == VECTOR else 1) * entries)
        for axis, length in enumerate(given):
            self._prologue.append(f"{pointer}.by{axis} = mul i64 {size}, {length.name}")
            size = f"{pointer}.by{axis}"
        self._prologue += [
            f"{pointer}.bytes = add i64 {size}, 64",
            f"{pointer}.raw = call ptr @malloc(i64 {pointer}.bytes)",
            f"{pointer}.past = getelementptr i8, ptr {pointer}.raw, i64 63",
            f"{pointer} = call ptr @llvm.ptrmask.p0.i64(ptr {pointer}.past, i64 -64)",
        ]
        self._epilogue.append(f"call void @free(ptr {pointer}.raw)")
        return Array(self, kind, pointer, shape)

    def table(self, values: np.ndarray) -> Array:
        """Constant scalars, as part of the code."""
        name = "@table." + hashlib.sha256(values.tobytes()).hexdigest()[:16]
        entries = ", ".join(f"double {self.operand(value, SCALAR)}" for value in values.ravel().tolist())
        self._declarations[f"{name} = private constant [{values.size} x double] [{entries}]"] = None
        return Array(self, SCALAR, name, values.shape)

    def is_set(self, flag: str) -> Value:
        """A condition on an integer array's first entry, which another thread may change."""
        self.arguments[flag] = "ptr"
        return self.at_least(self.assign(INTEGER, f"load volatile i64, ptr %arg.{flag}, align 8"), 1)

    def range(
        self, start: Integer, stop: Integer | None = None, *, reverse: bool = False, unroll: bool = False
    ) -> Iterator[Integer]:
        """A loop: the body is written once, for a symbolic index, unless it is unrolled."""
        if stop is None:
            stop = start
            start = 0
        if isinstance(start, int) and isinstance(stop, int) and (unroll or stop - start < 2):
            yield from reversed(range(start, stop)) if reverse else range(start, stop)
            return
        counter = self.local(INTEGER, 1)
        counter[0] = start
        with self.repeat() as done:
            index = counter[0]
            self.leave(done, self.at_least(index, stop))
            yield start + stop - 1 - index if reverse else index
            counter[0] = index + 1

    @contextmanager
    def repeat(self) -> Iterator[str]:
        """An endless loop; gives the label that `leave` jumps to."""
        head = self._fresh()
        done = self._fresh()
        self.write(f"br label {head}\n{head[1:]}:")
        yield done
        self.write(f"br label {head}\n{done[1:]}:")

    def leave(self, label: str, condition: Value) -> None:
        onward = self._fresh()
        self.write(f"br i1 {condition.name}, label {label}, label {onward}\n{onward[1:]}:")

    @contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        body = self._fresh()
        done = self._fresh()
        self.write(f"br i1 {condition.name}, label {body}, label {done}\n{body[1:]}:")
        yield
        self.write(f"br label {done}\n{done[1:]}:")

    def at_least(self, first: Operand, second: Operand) -> Value:
        """A condition on integers or scalars; false for NaN."""
        kind = self._kind_of((first, second))
        test = "icmp sge" if kind == INTEGER else "fcmp oge"
        return self.assign("i1", f"{test} {kind} {self.operand(first, kind)}, {self.operand(second, kind)}")

    def lane_sum(self, value: Operand) -> Value:
        vector = (VECTOR, self.operand(value, VECTOR))
        return self._call(
            SCALAR, f"llvm.vector.reduce.fadd.v{LANES}f64", [(SCALAR, "-0.0"), vector], "reassoc "
        )

    def lane_max(self, value: Operand) -> Value:
        """The largest lane, passing over NaN."""
        return self._call(
            SCALAR, f"llvm.vector.reduce.fmax.v{LANES}f64", [(VECTOR, self.operand(value, VECTOR))]
        )

    def operate(self, operation: str, *arguments: Operand) -> Value:
        """Writes one of a tape's operations, as a vector if any argument is one."""
        kind = self._kind_of(arguments)
        operands = [self.operand(argument, kind) for argument in arguments]
        listed = ", ".join(operands)
        if kind == INTEGER:
            return self.assign(kind, f"{operation} {'' if operation == 'sdiv' else 'nsw '}i64 {listed}")
        if operation in ("add", "sub", "mul", "div", "neg"):
            return self.assign(kind, f"f{operation} contract nsz {kind} {listed}")
        zero = self.operand(0.0, kind)
        if operation in _COMPARISONS:
            test = f"{_COMPARISONS[operation]} {kind} {listed}"
            return self._select(kind, test, self.operand(1.0, kind), zero)
        if operation == "when":
            return self._select(kind, f"une {kind} {operands[0]}, {zero}", operands[1], zero)
        if operation in _INTRINSICS:
            suffix = "f64" if kind == SCALAR else f"v{LANES}f64"
            return self._call(
                kind, f"llvm.{_INTRINSICS[operation]}.{suffix}", [(kind, name) for name in operands]
            )
        if operation in _CLAMPS:
            return self._select(kind, f"{_CLAMPS[operation]} {kind} {listed}", operands[1], operands[0])
        if operation in ("two_to", "exponent"):
            return self._two_to(*arguments) if operation == "two_to" else self._exponent(*arguments)
        found = self._elementary(operation, kind, arguments)
        return self._library_call(operation, kind, operands) if found is None else found

    @staticmethod
    def _elementary(operation: str, kind: str, arguments: Sequence[Operand]) -> Value | None:
        """Where arithmetic is quicker than the C library."""
        if operation == "pow" and not isinstance(exponent := arguments[1], Value):
            if elementary.is_small_power(exponent):
                return elementary.small_power(*arguments)
            if kind == VECTOR and not float(exponent).is_integer():
                return elementary.fractional_power(*arguments)
        function = elementary.IN_LANES.get(operation)
        return function(*arguments) if function and kind == VECTOR else None

    def _two_to(self, whole: Operand) -> Value:
        bits = self.assign(_BITS, f"bitcast {VECTOR} {(whole + _WHOLE).name} to {_BITS}")
        moved = self.assign(_BITS, f"shl {_BITS} {bits.name}, splat (i64 {_MANTISSA})")
        return self.assign(VECTOR, f"bitcast {_BITS} {moved.name} to {VECTOR}")

    def _exponent(self, positive: Value) -> Value:
        """The whole part of its logarithm to the base 2."""
        bits = self.assign(_BITS, f"bitcast {VECTOR} {positive.name} to {_BITS}")
        moved = self.assign(_BITS, f"lshr {_BITS} {bits.name}, splat (i64 {_MANTISSA})")
        large = self.assign(_BITS, f"or {_BITS} {moved.name}, splat (i64 {(1023 + _MANTISSA) << _MANTISSA})")
        return self.assign(VECTOR, f"bitcast {_BITS} {large.name} to {VECTOR}") - _WHOLE

    def _select(self, kind: str, test: str, then: str, otherwise: str) -> Value:
        flags = "i1" if kind == SCALAR else f"<{LANES} x i1>"
        holds = self.assign(flags, f"fcmp {test}")
        return self.assign(kind, f"select {flags} {holds.name}, {kind} {then}, {kind} {otherwise}")

    def _library_call(self, function: str, kind: str, operands: Sequence[str]) -> Value:
        if kind == SCALAR:
            return self._call(SCALAR, function, [(SCALAR, name) for name in operands])
        result = Value(self, VECTOR, "poison")
        for lane in range(LANES):
            entries = [
                self.assign(SCALAR, f"extractelement {VECTOR} {name}, i32 {lane}").name for name in operands
            ]
            entry = self._library_call(function, SCALAR, entries)
            result = self.assign(
                VECTOR, f"insertelement {VECTOR} {result.name}, double {entry.name}, i32 {lane}"
            )
        return result

    def _call(self, kind: str, function: str, typed: Sequence[tuple[str, str]], flags: str = "") -> Value:
        kinds = ", ".join(entry for entry, _ in typed)
        self._declarations[f"declare {kind} @{function}({kinds}) nounwind willreturn memory(none)"] = None
        return self.assign(kind, f"call {flags}{kind} @{function}({', '.join(map(' '.join, typed))})")

    @staticmethod
    def _kind_of(arguments: Sequence[Operand]) -> str:
        kinds = {argument.kind for argument in arguments if isinstance(argument, Value)}
        if VECTOR in kinds:
            return VECTOR
        return SCALAR if SCALAR in kinds else INTEGER

    def operand(self, value: Operand, kind: str) -> str:
        if isinstance(value, Value):
            if value.kind == kind:
                return value.name
            if (value.kind, kind) != (SCALAR, VECTOR):
                raise TypeError(f"a kernel uses {value.kind} as {kind}")
            first = self.assign(VECTOR, f"insertelement {VECTOR} poison, double {value.name}, i32 0")
            spread = f"shufflevector {VECTOR} {first.name}, {VECTOR} poison, <{LANES} x i32> zeroinitializer"
            return self.assign(VECTOR, spread).name
        if kind == INTEGER:
            return str(int(value))
        bits = "0x" + struct.pack(">d", value).hex()
        return bits if kind == SCALAR else f"splat (double {bits})"

    def assign(self, kind: str, instruction: str) -> Value:
        value = Value(self, kind, self._fresh())
        self._lines.append(f"{value.name} = {instruction}")
        return value

    def write(self, line: str) -> None:
        self._lines.append(line)

    def _fresh(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def call(self, routine: Kernel, arrays: Sequence[Array]) -> None:
        """Another kernel, all of whose arguments are arrays. Equal ones are compiled once."""
        name = "routine." + hashlib.sha256(routine._definition("").encode()).hexdigest()[:16]
        self._declarations |= routine._declarations
        self._declarations[routine._definition(name, "internal ", "noinline ")] = None
        self.write(f"call void @{name}({', '.join(f'ptr {array._address()}' for array in arrays)})")

    def _definition(self, name: str, linkage: str = "", attributes: str = "") -> str:
        signature = ", ".join(f"{kind} %arg.{argument}" for argument, kind in self.arguments.items())
        head = f"define {linkage}void @{name}({signature}) {attributes}#0 {{"
        return "\n".join([head, *self._prologue, *self._lines, *self._epilogue, "ret void\n}"])

    def source(self) -> str:
        attributes = f'attributes #0 = {{ nounwind "prefer-vector-width"="512" {_stack_probes()} }}'
        return "\n".join([*self._declarations, self._definition("kernel"), attributes])


def _stack_probes() -> str:
    """The attribute that makes a large frame touch each page of the stack in turn.

    LLVM has no inline probes for Windows, and would call a function of that name. There it calls the
    system's own probe unasked.
    """
    return "" if sys.platform == "win32" else '"probe-stack"="inline-asm"'


def dot(first: Iterable[Operand], second: Iterable[Operand]) -> Operand:
    """A sum of products, in an order that fuses into multiply-adds."""
    result: Operand = 0.0
    for a, b in zip(first, second):
        result = result + a * b
    return result


def write_call(k: Kernel, function: Function, arguments: Sequence[Operand]) -> list[Operand]:
    if isinstance(function, Piece):
        return _write_piece(k, function, arguments)
    return (
        _write_newton(k, function, arguments) if isinstance(function, Newton) else function.smooth(arguments)
    )


def _write_piece(k: Kernel, piece: Piece, arguments: Sequence[Operand]) -> list[Operand]:
    """A bisection among the knots, lane by lane."""
    given = k.local(VECTOR, len(arguments))
    results = k.local(VECTOR, piece.results)
    given[()] = arguments
    ends = k.local(INTEGER, 2)
    for lane in k.range(LANES):
        row = k.table(piece.rows)
        for axis, knots in enumerate(piece.knots):
            ends[()] = [0, len(knots)]
            with k.repeat() as found:
                k.leave(found, k.at_least(ends[0], ends[1]))
                middle = k.operate("sdiv", ends[0] + ends[1], 2)
                previous = ends[1]
                ends[1] = middle
                with k.only_if(k.at_least(given.by_lane()[axis, lane], k.table(knots)[middle])):
                    ends[()] = [middle + 1, previous]
            row = row[ends[0]]
        for result in k.range(piece.results):
            results.by_lane()[result, lane] = row[result]
    is_shared = Kernel._kind_of(arguments) == SCALAR
    return [results.by_lane()[n, 0] if is_shared else results[n] for n in range(piece.results)]


def _write_newton(k: Kernel, newton: Newton, arguments: Sequence[Operand]) -> list[Operand]:
    iteration = newton.iteration
    state = k.local(VECTOR, len(iteration.start))
    steps = k.local(INTEGER, 1)
    state[()] = iteration.start(arguments)
    steps[0] = 0
    with k.repeat() as done:
        state[()] = iteration.update([*state, *arguments])
        steps[0] = steps[0] + 1
        k.leave(done, k.at_least(0.0, k.lane_max(state[len(iteration.start) - 1])))
        k.leave(done, k.at_least(steps[0], MOST_STEPS))
    return iteration.finished(list(state))
