"""How far rounding can move a tape's outputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tape import Tape, apply

_EXACT = ("lt", "le", "eq", "when", "floor", "ceil", "neg", "abs")
_JITTER = 1e-12  # of each value: far above rounding, so that it shows, and far below any feature
_DRAWS = 3  # since the errors of one may cancel


def rounding_of(tape: Tape, inputs: Sequence[Operand]) -> np.ndarray:
    """By output and point, from runs in which every input and every step is off at random."""
    random = np.random.default_rng(0)
    exact = tape.evaluate(inputs)

    def jittered(value: Operand) -> Operand:
        return value * (1 + _JITTER * random.uniform(-1, 1))

    def operate(operation: str, *arguments: Operand) -> Operand:
        value = apply(operation, *arguments)
        return value if operation in _EXACT else jittered(value)

    spread = np.zeros(exact.shape)
    with np.errstate(all="ignore"):
        for _ in range(_DRAWS):
            given = {position: jittered(np.asarray(inputs[position], dtype=float)) for position in tape.reads}
            for row, output in enumerate(tape(given, operate)):
                spread[row] = np.maximum(spread[row], np.abs(output - exact[row]))
    return spread * (np.finfo(float).eps / _JITTER)
