"""A tape of one output as a sum: its terms, and whether it can be negative."""

from __future__ import annotations

from collections.abc import Mapping

from pyomo_ensemble.dae.reading import Reader
from pyomo_ensemble.tracing.tape import Tape


def additive_terms(tape: Tape) -> list[tuple[float, Tape]]:
    """The one output as a weighted sum."""
    found = []
    waiting = [(1.0, tape.outputs[0])]
    while waiting:
        weight, number = waiting.pop()
        operation, *steps = tape.steps[number]
        numbers = (
            [tape.steps[n][1] if tape.steps[n][0] == "const" else None for n in steps]
            if operation in ("mul", "div")
            else [None, None]
        )
        if operation in ("add", "sub", "neg"):
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[operation]
            waiting += [(weight * sign, n) for sign, n in zip(signs, steps)]
        elif numbers[1] is not None:
            waiting.append((weight * numbers[1] if operation == "mul" else weight / numbers[1], steps[0]))
        elif numbers[0] is not None and operation == "mul":
            waiting.append((weight * numbers[0], steps[1]))
        else:
            found.append((weight, tape.of_steps([number])))
    return found


def is_bare_integral(reader: Reader, term: Tape) -> bool:
    return len(term.steps) == 1 and bool(reader.read(term, "integral"))


def _is_square(reader: Reader, term: Tape, integrands: Mapping[str, Tape]) -> bool:
    """Or the integral of a sum of such, or the like."""
    operation, *arguments = term.steps[term.outputs[0]]
    if operation == "input":
        integrand = integrands.get(reader.slots[arguments[0]].name)
        return integrand is not None and is_never_negative(reader, integrand, {})
    return operation in ("abs", "exp", "sqrt") or (operation == "mul" and arguments[0] == arguments[1])


def is_never_negative(reader: Reader, tape: Tape, integrands: Mapping[str, Tape]) -> bool:
    """Whether its form alone shows that, as for a sum of squares."""
    return all(
        weight > 0 and _is_square(reader, term, integrands)
        if term.reads
        else weight * term.evaluate([])[0] >= 0
        for weight, term in additive_terms(tape)
    )
