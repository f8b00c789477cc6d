"""Evaluates a tape on arrays, in machine code where it must find roots at many points."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import LANES, VECTOR, Kernel
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import block_count, from_lanes, vectors
from pyomo_ensemble.tracing.roots import Newton
from pyomo_ensemble.tracing.tape import Tape

_WORTH_COMPILING = 20_000  # points; NumPy takes as long over a few such calls as the compiler does


def _write(k: Kernel, tape: Tape) -> None:
    read = sorted(tape.reads)
    inputs = k.array("inputs", VECTOR, 0, len(read))
    outputs = k.array("outputs", VECTOR, 0, len(tape))
    for block in k.range(k.integer("blocks")):
        outputs[block] = tape(dict(zip(read, inputs[block])))


def evaluate(tape: Tape, inputs: Sequence[Operand]) -> np.ndarray:
    """As `Tape.evaluate`."""
    if not any(isinstance(step[0].function, Newton) for step in tape.calls):
        return tape.evaluate(inputs)
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    count = math.prod(shape)
    if count < _WORTH_COMPILING or not tape.reads:
        return tape.evaluate(inputs)
    blocks = block_count(count)
    given = vectors(blocks, len(tape.reads))
    for row, position in enumerate(sorted(tape.reads)):
        values = np.broadcast_to(inputs[position], shape).ravel()
        given[:, row] = np.pad(values, (0, blocks * LANES - count), mode="edge").reshape(blocks, LANES)
    found = vectors(blocks, len(tape))
    compiled(_write, tape).bind({"inputs": given, "outputs": found, "blocks": blocks})()
    return from_lanes(found, count).reshape(len(tape), *shape)
