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


def _common_steps(tape: Tape, shared_inputs: int) -> list[bool]:
    """By step: whether all members have the same value there."""
    is_common: list[bool] = []
    for operation, *arguments in tape.steps:
        if operation in ("input", "const"):
            is_common.append(operation == "const" or arguments[0] < shared_inputs)
        else:
            is_common.append(not _is_iteration(operation) and all(is_common[n] for n in arguments))
    return is_common


def _handed_steps(tape: Tape, is_common: list[bool]) -> list[int]:
    """The common steps, but for constants, that a member's own steps or the outputs read."""
    read: list[int] = []
    for (operation, *arguments), common in zip(tape.steps, is_common):
        if not common and operation != "input":
            read += arguments
    read += tape.outputs
    return [n for n in dict.fromkeys(read) if is_common[n] and tape.steps[n][0] != "const"]


@lru_cache(maxsize=256)
def split_tape(tape: Tape, shared_inputs: int) -> SplitTape:
    is_common = _common_steps(tape, shared_inputs)
    ranks = {n: rank for rank, n in enumerate(_handed_steps(tape, is_common))}
    steps = list(tape.steps)
    for number, step in enumerate(steps):
        if number in ranks:
            steps[number] = ("input", 1 + ranks[number])
        elif step[0] == "input" and not is_common[number]:
            steps[number] = ("input", 1 + len(ranks) + step[1] - shared_inputs)
    return SplitTape(tape.of_steps(list(ranks)), Tape(tuple(steps), tape.outputs).of_steps(tape.outputs))
