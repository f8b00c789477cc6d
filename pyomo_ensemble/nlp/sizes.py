"""The sizes of an NLP's variables and functions, and the scaling that brings each near to 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.evaluation import control_curve, present_start
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Variable
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.resolution.sizes import PLAIN_SIZES, scale_for, without_constant
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.calculus import jacobian

_TIMES = np.array([0.2, 0.5, 0.8])  # of a stage, at which a variable's effect is looked at
_OFF_ZERO = 0.3  # of its size, by which each state is moved off zero
NUDGE = 0.1  # of a variable's size: far enough to leave a stationary point, near enough to be alike
# A function's slope may exceed its size by this much before it is scaled down; less slows the first steps.
_STEEP_OBJECTIVE = 10
_STEEP_ROW = 5
_NOTHING = 1e-30  # a function that stays this small wherever it is looked at has no size


@dataclass(frozen=True)
class Scaling:
    """Factors, by which IPOPT multiplies."""

    objective: float
    variables: np.ndarray
    rows: np.ndarray


def _telling_sizes(stage: StageParts) -> list[tuple[Variable, float]]:
    """By free variable in the dynamics: the change in it that moves some state by that state's own size."""
    definition = stage.definition
    own = {id(leaf) for leaf in definition.dynamics.leaves if is_free(leaf)}
    if definition.matrices is not None or not own:
        return []
    binding = definition.bind([definition.dynamics], polar=False)
    layout = binding.layout
    sizes = stage.grid.trial.state_sizes
    positions = tuple(range(layout.first_constant, layout.first_parameter))
    slopes = layout.evaluate(
        jacobian(binding.tape((definition.dynamics, True)), positions),
        _TIMES,
        control_curve(stage)(_TIMES),
        binding.constants(),
        stage.grid.members.points[:1],
        (present_start(stage)[:, :1] + _OFF_ZERO * sizes[:, None])[:, None],
    )
    effects = np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)).reshape(len(sizes), layout.constants, -1)
    telling = 1 / (effects.max(axis=2) / sizes[:, None]).max(axis=0)
    return [(leaf, size) for leaf, size in zip(binding.externals, telling.tolist()) if id(leaf) in own]


def variable_sizes(nlp: Nlp, stages: list[StageParts]) -> np.ndarray:
    """States and coefficients are scaled already. For the user's own, neither 0 nor an open bound tells."""
    telling = ComponentMap()
    for variable, size in (pair for stage in stages for pair in _telling_sizes(stage)):
        telling[variable] = min(size, telling.get(variable, 1.0))
    sizes = np.ones(nlp.size)
    for column, variable in enumerate(nlp.variables):
        if not isinstance(variable.parent_component(), ArrayVar):
            width = nlp.highest[column] - nlp.lowest[column]
            span = min(width if width < PLAIN_SIZES[0] else 1.0, telling.get(variable, 1.0))
            sizes[column] = scale_for(max(span, abs(nlp.start[column])))
    return sizes


def _functions_at(nlp: Nlp, z: np.ndarray) -> np.ndarray:
    nlp.move_to(z)
    return np.append(nlp.objective, nlp.constraints)


def _function_scales(nlp: Nlp, sizes: np.ndarray) -> np.ndarray:
    """Of the objective, and then of each row."""
    # At an optimum the objective and its gradient may both vanish; a nearby point shows its size.
    nudge = NUDGE * sizes * np.random.default_rng(0).uniform(-1, 1, nlp.size)
    nearby = _functions_at(nlp, np.clip(nlp.start + nudge, nlp.lowest, nlp.highest))
    values = _functions_at(nlp, nlp.start)
    gradient = np.abs(nlp.gradient() * sizes)
    reach = np.fmax(gradient.sum(), abs(nearby[0] - values[0]) / NUDGE**2)
    nearby[0], values[0] = without_constant([nearby[0], values[0]], reach)
    rows, columns = nlp.jacobian_pattern
    steepest = np.append(gradient.max(), np.zeros(len(nlp.lower)))
    np.maximum.at(steepest, 1 + rows, np.abs(nlp.jacobian() * sizes[columns]))
    limits = np.append(0.0, np.nan_to_num(np.abs([nlp.lower, nlp.upper]), posinf=0.0).max(axis=0))
    seen = [np.abs(values), np.nan_to_num(np.abs(nearby), posinf=0.0), steepest, limits]
    largest = np.nan_to_num(np.max(seen, axis=0), posinf=1.0)
    felt = np.append(max(values[0], steepest[0] / _STEEP_OBJECTIVE), steepest[1:] / _STEEP_ROW)
    felt = np.nan_to_num(felt, posinf=1.0)
    is_tiny = ((largest > _NOTHING) | (limits > 0)) & (largest < PLAIN_SIZES[0])
    return 1 / np.select([felt > PLAIN_SIZES[1], is_tiny], [felt, largest], 1.0)


def scaling_of(nlp: Nlp, stages: list[StageParts]) -> Scaling:
    """It leaves the NLP at its start."""
    with np.errstate(all="ignore"):
        sizes = variable_sizes(nlp, stages)
        scales = _function_scales(nlp, sizes)
    rows = np.append(scales[1 : len(scales) - len(nlp.bulk_scales)], nlp.bulk_scales)
    return Scaling(float(scales[0]), 1 / sizes, rows)
