"""Finds a length that the dynamics conserve.

Explicit steps change it a little, and a search would learn to gain from that. So the rules read each state
scaled back to its true length, which leaves only errors of phase.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.tape import ARITHMETIC, apply, total

_MOST_WEIGHED = 64  # states for which weights other than 1 are looked for


@dataclass
class Length:
    """Σ weights × state² keeps the value `squares`, which is by member."""

    weights: np.ndarray
    squares: np.ndarray

    def restored(self, states: Sequence[Operand], square: Operand) -> list[Operand]:
        present = total(weight * x * x for weight, x in zip(self.weights.tolist(), states))
        factor = apply("sqrt", square / present)
        return [factor * x for x in states]


def _products(stage: StageParts) -> np.ndarray:
    """Each state times its rate, by (sample, state).

    Whatever is no polynomial gets a random value, so that a loss that acts only now and then still shows.
    """
    binding = stage.definition.bind([stage.definition.dynamics])
    states = len(stage.definition.signature.states)
    layout = binding.layout
    random = np.random.default_rng(0)
    samples = min(2 * states, 2 * _MOST_WEIGHED) + 8

    def operate(operation: str, *arguments: Operand) -> Operand:
        if operation in (*ARITHMETIC, "div", "when"):
            return apply(operation, *arguments)
        return random.uniform(0.2, 0.8, samples)

    x = random.normal(size=(states, samples))
    inputs = list(random.uniform(0.5, 1.5, (layout.first_state, samples)))
    for rank, (leaf, value) in enumerate(zip(binding.externals, binding.constants()), layout.first_constant):
        inputs[rank] = inputs[rank] if is_free(leaf) else value
    tape = binding.tape((stage.definition.dynamics, False))
    outputs = tape(
        [*inputs, *x], operate, lambda function, _: list(random.random((function.results, samples)))
    )
    rates = np.array([np.broadcast_to(output, samples) for output in outputs])
    return (x * (rates if stage.definition.matrices is None else stage.definition.matrices.rates(rates, x))).T


def _conserved_weights(stage: StageParts) -> np.ndarray | None:
    states = len(stage.definition.signature.states)
    products = _products(stage)
    weights = np.ones(states)
    if not np.isfinite(products).all():
        return None
    rounding = 1e-11 * np.abs(products).max()
    if np.abs(products @ weights).max() > rounding and states <= _MOST_WEIGHED:
        weights -= np.linalg.lstsq(products, products @ weights, rcond=1e-9)[0]
    is_length = weights.min() > 0.1 and np.abs(products @ weights).max() <= rounding
    return weights.round(12) if is_length else None


def _conserved_length(stage: StageParts, before: Length | None) -> Length | None:
    """`before` is that of the previous stage."""
    weights = _conserved_weights(stage) if stage.grid.trial.linear else None
    if weights is None:
        return None
    if stage.previous is not None:
        if before is None or stage.definition.jump is not None:
            return None
        is_same = np.allclose(stage.definition.from_previous(before.weights), weights)
        return Length(weights, before.squares) if is_same else None
    squares = weights @ stage.definition.start_values(stage.grid.members.points, None) ** 2
    return Length(weights, squares) if stage.definition.start_is_constant and squares.all() else None


def conserved_lengths(stages: Sequence[StageParts]) -> dict[StageParts | None, Length | None]:
    """Each stage comes after the one that it follows."""
    lengths: dict[StageParts | None, Length | None] = {}
    for stage in stages:
        lengths[stage] = _conserved_length(stage, lengths.get(stage.previous))
    return lengths
