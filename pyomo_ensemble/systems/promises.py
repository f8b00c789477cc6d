"""What a quantum system takes for granted. Without it, a fidelity could be anything."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tape import apply, total

_TYPED = 1e-6  # how far a norm may be from 1, if it was typed to a few digits
_GAIN = (
    "The norm grows above 1, so no fidelity means anything. Make each Hamiltonian Hermitian, or let it only "
    "absorb; keep each collapse rate from being negative; and give no Liouvillian in a Hamiltonian's place."
)
_UNNORMALISED = "The start is not normalised, so no fidelity means anything. Use .state(...) or .identity."


@dataclass(frozen=True, eq=False)
class Promise:
    """That the sum of weights × state ** power is at most 1: along the path, or else at the start.

    A start that the user gives makes it exactly 1. With `traces`, it holds only if the start's trace is 1.
    """

    label: str
    cause: str
    weights: np.ndarray
    power: int
    on_path: bool
    traces: np.ndarray | None = None

    def value(self, states: Sequence[Operand], start: Sequence[Operand]) -> Operand:
        value = _weighted(self.weights, states, self.power)
        if self.traces is None:
            return value
        is_density = apply("lt", apply("abs", _weighted(self.traces, start, 1) - 1.0), _TYPED)
        return apply("when", is_density, value)


def _weighted(weights: np.ndarray, states: Sequence[Operand], power: int) -> Operand:
    return total(w * apply("pow", x, power) for w, x in zip(np.multiply(weights, 1.0).tolist(), states) if w)


def unit_norm(weights: np.ndarray, is_conserved: bool) -> tuple[Promise, ...]:
    start = Promise("norm of the start", _UNNORMALISED, weights, 2, False)
    return (start,) if is_conserved else (start, Promise("norm", _GAIN, weights, 2, True))


def stays_a_density(squares: np.ndarray, traces: np.ndarray) -> tuple[Promise, ...]:
    """From the weights of its purity and of its trace. Any other operator, such as a deviation, is free."""
    return Promise("purity", _GAIN, squares, 2, True, traces), Promise(
        "trace", _GAIN, traces, 1, True, traces
    )
