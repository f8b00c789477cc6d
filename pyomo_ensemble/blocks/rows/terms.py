"""A stage's states and controls as Pyomo expressions, to write rows with."""

from __future__ import annotations

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_ensemble.blocks.evaluation import channel_values
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Expression


def state_terms(stage: StageParts, node: int, member: int) -> list[Expression]:
    return [
        stage.states.unscaled(stage.index(name, node, member)) for name in stage.definition.signature.states
    ]


def channel_terms(
    stage: StageParts, segments: slice = slice(None), times: np.ndarray | None = None
) -> list[list[list[Expression]]]:
    """As `evaluation.channel_values`, but Pyomo expressions."""
    times = stage.grid.mesh.points if times is None else times
    if stage.basis is None:
        return channel_values(stage, times)[segments].tolist()
    variable = stage.coefficients
    functions = stage.functions

    def term(name: str, scale: float, numbers: list[int], values: list[float]) -> Expression:
        used = [
            (scale * value, variable.entry((name, functions[n])))
            for n, value in zip(numbers, values)
            if value
        ]
        terms = [MonomialTermExpression(pair) for pair in used]
        return terms[0] if len(terms) == 1 else LinearExpression(terms)  # APPSI miswrites a sum of one

    channels = list(zip(variable.axes[0], variable.scales.tolist()))
    numbers, values = stage.basis.local(times[segments])
    return [
        [[term(name, scale, used, row) for name, scale in channels] for row in rows]
        for used, rows in zip(numbers.tolist(), values.tolist())
    ]
