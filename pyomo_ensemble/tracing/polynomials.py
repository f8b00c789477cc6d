"""A tape as a polynomial in some of its inputs, with coefficients that are functions of the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tape import Tape, apply

Monomial = tuple[int, ...]  # its variables in order, each as often as its power


@dataclass(frozen=True)
class Polynomial:
    terms: dict[Monomial, Operand]

    @staticmethod
    def of(value: Polynomial | Operand) -> Polynomial:
        return value if isinstance(value, Polynomial) else Polynomial({(): value})

    def plus(self, other: Polynomial) -> Polynomial:
        terms = dict(self.terms)
        for monomial, coefficient in other.terms.items():
            terms[monomial] = terms.get(monomial, 0.0) + coefficient
        return Polynomial(terms)

    def times(self, other: Polynomial) -> Polynomial:
        terms: dict[Monomial, Operand] = {}
        for first, left in self.terms.items():
            for second, right in other.terms.items():
                monomial = tuple(sorted(first + second))
                terms[monomial] = terms.get(monomial, 0.0) + left * right
        return Polynomial(terms)


def degree_in(tape: Tape, positions: Sequence[int]) -> list[float]:
    """By output; infinite where it is no polynomial of these inputs."""
    wanted = set(positions)
    degrees: list[float] = []
    for operation, *arguments in tape.steps:
        if operation in ("input", "const"):
            degrees.append(float(operation == "input" and arguments[0] in wanted))
            continue
        first, *rest = (degrees[number] for number in arguments)
        if operation in ("add", "sub", "neg") or (operation == "div" and not rest[0]):
            degrees.append(max([first, *rest]))
        elif operation == "mul" or (operation == "when" and not first):
            degrees.append(first + rest[0])
        else:
            degrees.append(float("inf") if first or any(rest) else 0.0)
    return [degrees[number] for number in tape.outputs]


def _operate(operation: str, *arguments: Polynomial | Operand) -> Polynomial | Operand:
    if not any(isinstance(argument, Polynomial) for argument in arguments):
        return apply(operation, *arguments)
    first, *rest = map(Polynomial.of, arguments)
    if operation == "mul":
        return first.times(rest[0])
    if operation == "add":
        return first.plus(rest[0])
    if operation == "sub":
        return first.plus(_operate("neg", rest[0]))
    if operation == "when":
        return Polynomial({key: apply("when", arguments[0], value) for key, value in rest[0].terms.items()})
    return Polynomial({key: apply(operation, value, *arguments[1:]) for key, value in first.terms.items()})


def expanded(
    tape: Tape, inputs: Sequence[Operand], positions: range, given: Sequence[Polynomial]
) -> list[Polynomial]:
    """The outputs, with the `given` polynomials at these positions. Their degree in those is finite."""
    values: list[Polynomial | Operand] = list(inputs)
    values[positions.start : positions.stop] = given
    return [*map(Polynomial.of, tape(values, _operate))]
