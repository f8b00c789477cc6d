"""Writes a tape into a kernel. A long one goes into short routines, so that compiling takes linear time."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import VECTOR, Array, Kernel
from pyomo_ensemble.tracing.splitting import Portion, portions
from pyomo_ensemble.tracing.tape import Tape

_LONGEST_INLINE = 300  # steps
_PORTION = 100  # steps; LLVM's time grows faster than a routine's length, and a call costs about ten steps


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


def write_tape(k: Kernel, tape: Tape, inputs: LoadedInputs, results: Array) -> None:
    """The arrays hold vectors, and `results` overlaps none of the inputs."""
    if len(tape.steps) <= _LONGEST_INLINE:
        results[()] = tape(inputs)
        return
    shared = k.local(VECTOR, len(inputs.shared))
    shared[()] = inputs.shared
    lengths = [len(inputs.shared), *(length for _, length in inputs.arrays)]
    parts, count = portions(tape, sum(lengths), _PORTION)
    arrays = [shared, *(array for array, _ in inputs.arrays), k.local(VECTOR, count), results]
    for portion in parts:
        k.call(_routine(portion, [*lengths, count]), arrays)
