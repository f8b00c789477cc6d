"""Finds a length that the dynamics conserve.

Explicit steps change it a little, and a search would learn to gain from that. So the rules read each state
scaled back to its true length, which leaves only errors of phase.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.tape import apply, total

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


def _conserved_weights(stage: DiscreteStage) -> np.ndarray | None:
    binding, states = stage.bind([stage.dynamics]), len(stage.signature.states)
    layout, random, samples = binding.layout, np.random.default_rng(0), min(2 * states, 2 * _MOST_WEIGHED) + 8
    x, members = random.normal(size=(states, samples, 1)), stage.population.rule.points
    channels, points = random.normal(size=(samples, layout.channels)), members[:: max(len(members) // 3, 1)]
    constants = binding.constants() + [is_free(leaf) * random.random() for leaf in binding.externals]
    rates = layout.evaluate(
        binding.tape((stage.dynamics, False)), random.random(samples), channels, constants, points, x
    )
    if stage.matrices is not None:
        rates = stage.matrices.rates(rates, np.broadcast_to(x, (states, *rates.shape[1:])))
    products, weights = (x * rates).reshape(states, -1).T, np.ones(states)
    if not np.isfinite(products).all():
        return None
    rounding = 1e-11 * np.abs(products).max()
    if np.abs(products @ weights).max() > rounding and states <= _MOST_WEIGHED:
        weights -= np.linalg.lstsq(products, products @ weights, rcond=1e-9)[0]
    is_length = weights.min() > 0.1 and np.abs(products @ weights).max() <= rounding
    return weights.round(12) if is_length else None


def conserved_length(stage: DiscreteStage) -> Length | None:
    weights = _conserved_weights(stage) if stage.trial.linear else None
    if weights is None:
        return None
    if stage.previous is not None:
        before = conserved_length(stage.previous) if stage.jump is None else None
        return (
            Length(weights, before.squares)
            if before and np.allclose(stage.from_previous(before.weights), weights)
            else None
        )
    squares = weights @ stage.start_values(stage.population.rule.points, None) ** 2
    return Length(weights, squares) if stage.start_is_constant and squares.all() else None
