"""The sizes by which the steps see the variables, the rows and the objective.

A penalty on the worst row, and a trust region, depend on these far more than IPOPT does on its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.nlp.reduced.problem import ReducedNlp
from pyomo_ensemble.nlp.sizes import NUDGE, variable_sizes
from pyomo_ensemble.resolution.sizes import LEAST_SHARE

_OUTWEIGHING = 10.0  # times the objective, and all that the control can do to it


@dataclass(frozen=True)
class Sizes:
    variables: np.ndarray
    objective: float
    rows: np.ndarray  # the graph's


def _of_curved_variables(nlp: ReducedNlp, stages: list[StageParts]) -> np.ndarray:
    """A step of one size is as far as a model of second order can be hoped to hold."""
    sizes = np.maximum(variable_sizes(nlp, stages), np.abs(nlp.start))
    is_coefficient = np.zeros(nlp.size, dtype=bool)
    for stage, columns in nlp.graph.coefficient_columns.items():
        grid = stage.owner.grid
        sizes[columns] = 1.0 if stage.definition.polar else grid.trial.control_sizes / grid.channel_scales
        is_coefficient[columns] = True
    # Of the user's own variable nothing may be known, but that it would outweigh the whole control.
    nlp.move_to(nlp.start)
    slopes = np.abs(nlp.gradient())
    reach = abs(nlp.objective) + slopes @ (sizes * is_coefficient)
    largest = np.maximum(np.abs(nlp.start), _OUTWEIGHING * reach / slopes)
    return np.where(is_coefficient | ~(largest > 0), sizes, np.minimum(sizes, largest))


def _within_bounds(nlp: ReducedNlp, sizes: np.ndarray) -> np.ndarray:
    return np.minimum(sizes, nlp.highest - nlp.lowest)


def _functions_at(nlp: ReducedNlp, z: np.ndarray) -> np.ndarray:
    nlp.move_to(np.clip(z, nlp.lowest, nlp.highest))
    return np.append(nlp.objective, nlp.constraints)


def sizes_of(nlp: ReducedNlp, stages: list[StageParts]) -> Sizes:
    """A variable that enters linearly, as a worst case's level does, takes its size from its rows."""
    is_linear = nlp.linear_variables()
    plain = _within_bounds(nlp, _of_curved_variables(nlp, stages))
    curved = np.where(is_linear, 0.0, plain)
    # Where a function is stationary, only a nearby point shows how far it can move.
    nearby = _functions_at(
        nlp, nlp.start + NUDGE * curved * np.random.default_rng(0).uniform(-1, 1, nlp.size)
    )
    values = _functions_at(nlp, nlp.start)
    slopes = np.zeros((1 + nlp.generic, nlp.size))
    np.add.at(slopes[1:], nlp.jacobian_pattern, nlp.jacobian())
    slopes[0] = nlp.gradient()
    slopes = np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))
    reach = np.maximum(slopes @ curved, np.nan_to_num(np.abs(nearby - values), posinf=0.0) / NUDGE)
    limits = np.append(0.0, np.nan_to_num(np.abs([nlp.lower, nlp.upper]), posinf=0.0).max(axis=0))
    least = np.maximum(slopes @ np.abs(nlp.start * is_linear), LEAST_SHARE * np.abs(values))
    own = np.maximum(reach, least)
    telling = np.where(reach[1:, None] > 0, own[1:, None] / slopes[1:], np.inf).min(axis=0, initial=np.inf)
    variables = np.where(is_linear & (telling < np.inf), _within_bounds(nlp, telling), plain)
    reach = reach + slopes @ (variables * is_linear)
    rows = np.maximum(np.where(limits > 0, np.minimum(reach, limits / LEAST_SHARE), reach), least)[1:]
    objective = np.clip(abs(values[0]), LEAST_SHARE * reach[0], reach[0] / LEAST_SHARE)
    return Sizes(
        np.where(variables > 0, variables, 1.0),
        float(objective or abs(values[0]) or 1.0),
        np.where(rows > 0, rows, np.where(limits[1:] > 0, limits[1:], 1.0)),
    )
