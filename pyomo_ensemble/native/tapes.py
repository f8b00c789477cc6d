"""Writes a tape into a kernel. A long one goes into short routines, so that compiling takes linear time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import VECTOR, Array, Kernel
from pyomo_ensemble.tracing.splitting import Portion, portions
from pyomo_ensemble.tracing.tape import Node, Tape, apply

_LONGEST_INLINE = 300  # steps
_PORTION = 100  # steps; LLVM's time grows faster than a routine's length, and a call costs about ten steps
_OFTEN = 4  # divisions, each of which takes as long as ten products
_DECISIONS = ("floor", "ceil", "lt", "le", "eq")


class LoadedInputs:
    """A tape's inputs: `shared`, and then each array up to its length, loaded only if they are read."""

    def __init__(self, shared: Sequence[Operand], *arrays: tuple[Array, int]) -> None:
        self.shared = shared
        self.arrays = arrays

    def __getitem__(self, position: int) -> Operand:
        if position < len(self.shared):
            return self.shared[position]
        position -= len(self.shared)
        for array, length in self.arrays:
            if position < length:
                return array[position]
            position -= length
        raise IndexError(position)


def _routine(portion: Portion, lengths: Sequence[int]) -> Kernel:
    """It takes arrays of these lengths, of which the last holds the carried values, and the results."""
    k = Kernel()
    arrays = [k.array(f"given{number}", VECTOR, length) for number, length in enumerate(lengths)]
    results = k.array("results", VECTOR, 0)
    values = portion.tape(LoadedInputs((), *zip(arrays, lengths)))
    for value, places, ranks in zip(values, portion.carried, portion.results):
        for place in places:
            arrays[-1][place] = value
        for rank in ranks:
            results[rank] = value
    return k


def _with_reciprocals(tape: Tape, inputs: int) -> Tape:
    """Divides once by a value that it divides by often; unless its last bit could decide a branch."""
    uses = Counter(step[2] for step in tape.steps if step[0] == "div")
    common = [number for number, count in uses.items() if count >= _OFTEN]
    if not common or any(step[0] in _DECISIONS for step in tape.steps):
        return tape

    def replay(given: list[Operand]) -> list[Operand]:
        divisors = {_identity(value) for value in tape.of_steps(common)(given)}

        def operate(operation: str, first: Operand, second: Operand = None) -> Operand:
            if operation == "div" and _identity(second) in divisors:
                return first * apply("div", 1.0, second)
            return apply(operation, first, second)

        return tape(given, operate)

    return Tape.record(replay, inputs)


def _identity(value: Operand) -> tuple[int] | float:
    return (value.step,) if isinstance(value, Node) else value


def write_tape(k: Kernel, tape: Tape, inputs: LoadedInputs, results: Array) -> None:
    """The arrays hold vectors, and `results` overlaps none of the inputs."""
    if len(tape.steps) <= _LONGEST_INLINE:
        results[()] = tape(inputs)
        return
    shared = k.local(VECTOR, len(inputs.shared))
    shared[()] = inputs.shared
    lengths = [len(inputs.shared), *(length for _, length in inputs.arrays)]
    parts, count = portions(_with_reciprocals(tape, sum(lengths)), sum(lengths), _PORTION)
    arrays = [shared, *(array for array, _ in inputs.arrays), k.local(VECTOR, count), results]
    for portion in parts:
        k.call(_routine(portion, [*lengths, count]), arrays)
