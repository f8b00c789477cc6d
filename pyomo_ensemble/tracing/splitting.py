"""Splits a tape into what all members share and what each has for itself."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from pyomo_ensemble.tracing.roots import Newton
from pyomo_ensemble.tracing.tape import Call, Tape


@dataclass(frozen=True)
class SplitTape:
    """`common` reads the first inputs, and gives the shared values.

    `own` reads one unused input, the shared values, and then the remaining inputs.
    """

    common: Tape
    own: Tape


def _is_iteration(operation: str | Call) -> bool:
    """Kernels iterate in vector lanes only."""
    return isinstance(operation, Call) and isinstance(operation.function, Newton)


@lru_cache(maxsize=256)
def split_tape(tape: Tape, shared_inputs: int) -> SplitTape:
    is_common: list[bool] = []
    handed: dict[int, None] = {}
    for operation, *arguments in tape.steps:
        if operation in ("input", "const"):
            is_common.append(operation == "const" or arguments[0] < shared_inputs)
        else:
            is_common.append(not _is_iteration(operation) and all(is_common[n] for n in arguments))
            if not is_common[-1]:
                handed |= {n: None for n in arguments if is_common[n]}
    handed |= {n: None for n in tape.outputs if is_common[n]}
    ranks = {n: rank for rank, n in enumerate(n for n in handed if tape.steps[n][0] != "const")}
    steps = list(tape.steps)
    for number, step in enumerate(steps):
        if number in ranks:
            steps[number] = ("input", 1 + ranks[number])
        elif step[0] == "input" and not is_common[number]:
            steps[number] = ("input", 1 + len(ranks) + step[1] - shared_inputs)
    return SplitTape(tape.of_steps(list(ranks)), Tape(tuple(steps), tape.outputs).of_steps(tape.outputs))
