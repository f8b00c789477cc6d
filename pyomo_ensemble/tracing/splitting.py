"""Splits a tape: into what all members share and what each has for itself, or into short portions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from pyomo_ensemble.tracing.roots import Newton
from pyomo_ensemble.tracing.tape import Call, Step, Tape

_LEAVES = ("input", "const")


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


@dataclass(frozen=True)
class Portion:
    """Consecutive steps of a long tape. Its inputs are the tape's, and after those the carried values."""

    tape: Tape
    carried: list[list[int]]  # by output: the places among the carried values that it fills
    results: list[list[int]]  # by output: the long tape's outputs that it is


def _depth_first(tape: Tape) -> list[list[int]]:
    """Its operations in an order that keeps few values waiting. The results of one call stay together."""
    siblings: dict[Step, list[int]] = defaultdict(list)
    for number, step in enumerate(tape.steps):
        if isinstance(step[0], Call):
            siblings[(step[0].function, *step[1:])].append(number)
    done = {number for number, step in enumerate(tape.steps) if step[0] in _LEAVES}
    order = []
    waiting = sorted(tape.outputs, reverse=True)
    while waiting:
        operation, *arguments = tape.steps[waiting[-1]]
        if waiting[-1] in done:
            waiting.pop()
        elif missing := [n for n in arguments if n not in done]:
            waiting += missing
        else:
            is_call = isinstance(operation, Call)
            order.append(siblings[(operation.function, *arguments)] if is_call else [waiting[-1]])
            done.update(order[-1])
    return order


def _part_of(tape: Tape, part: list[int], carried: Mapping[int, int], kept: list[int]) -> Tape:
    """These steps alone. `carried` gives the position of the input that stands for each earlier one."""
    steps: list[Step] = []
    own: dict[int, int] = {}
    for number in part:
        step = tape.steps[number]
        if step[0] not in _LEAVES:
            for n in (n for n in step[1:] if n not in own):
                own[n] = len(steps)
                steps.append(("input", carried[n]) if n in carried else tape.steps[n])
            step = (step[0], *(own[n] for n in step[1:]))
        own[number] = len(steps)
        steps.append(step)
    return Tape(tuple(steps), tuple(own[number] for number in kept))


def _crossing(tape: Tape, parts: list[list[int]]) -> list[int]:
    """The steps that a later part reads."""
    rank_of = {number: rank for rank, part in enumerate(parts) for number in part}
    read = (n for own in rank_of for n in tape.steps[own][1:] if rank_of.get(n, math.inf) < rank_of[own])
    return list(dict.fromkeys(read))


def portions(tape: Tape, inputs: int, length: int) -> tuple[list[Portion], int]:
    """Of about this many steps each, and the number of values that they carry from one to another."""
    order = _depth_first(tape)
    parts = [sum(order[first : first + length], []) for first in range(0, len(order), length)]
    positions = {number: position for position, number in enumerate(_crossing(tape, parts), inputs)}
    results: dict[int, list[int]] = defaultdict(list)
    for rank, number in enumerate(tape.outputs):
        results[number].append(rank)
    found = []
    for part in [*parts, [number for number in results if tape.steps[number][0] in _LEAVES]]:
        kept = [number for number in part if number in positions or number in results]
        carried = [[positions[number] - inputs] if number in positions else [] for number in kept]
        found.append(
            Portion(_part_of(tape, part, positions, kept), carried, [results.get(n, []) for n in kept])
        )
    return found, len(positions)
