"""Changes a model's values into another guess."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.evaluation import simulated_states, straight_states
from pyomo_ensemble.blocks.first_values import guessed_coefficients
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Variable
from pyomo_ensemble.solving.history import Guess, Kind
from pyomo_ensemble.tracing.binding import present_value

_WEAK = 0.05  # of the guess; not 0, which is often stationary
_DISTURBANCE = (
    0.2  # of the way to a seeded control: enough to leave a saddle, and mostly not an optimum's basin
)
_SHORTEST = 1e-3  # of a free duration's upper limit, from which other durations are spread
# Of a stage, for a hop. A shorter window falls back to the same optimum, and a longer one is a new start.
_WINDOW = (0.1, 0.25)
_STRENGTH = 0.3  # of a usual guess, in that window; a weak one leaves the solver room on every side


def _designed(stages: list[StageParts]) -> list[StageParts]:
    return [stage for stage in stages if stage.definition.arguments.designed]


def has_free_duration(stage: StageParts) -> bool:
    return isinstance(stage.definition.arguments.duration, tuple) and not stage.block.duration.fixed


def has_unguessed_duration(stage: StageParts) -> bool:
    guess = stage.definition.arguments.guess
    return has_free_duration(stage) and isinstance(guess, Mapping) and "duration" not in guess


def _within_limits(stage: StageParts, coefficients: np.ndarray) -> np.ndarray:
    if stage.definition.polar:
        return coefficients
    return np.clip(coefficients, *stage.definition.arguments.control_limits().T[..., None])


def _reseed(stages: list[StageParts], seed: int) -> None:
    """New smooth controls and durations."""
    random = np.random.default_rng(seed)
    for stage in stages:
        if has_free_duration(stage):
            low, high = stage.block.duration.bounds
            stage.block.duration.set_value(low + (high - low) * random.uniform(0.3, 1.0))
        if stage.definition.arguments.designed:
            stage.update(coefficients=guessed_coefficients(stage, seed))


def _set_durations(stages: list[StageParts], level: float) -> None:
    for stage in filter(has_unguessed_duration, stages):
        low, high = stage.block.duration.bounds
        low = max(low, _SHORTEST * high)
        stage.block.duration.set_value(low * (high / low) ** level)


def _weaken(stages: list[StageParts]) -> None:
    """Doing next to nothing keeps many limits, which a strong guess may have crossed for good."""
    for stage in _designed(stages):
        if not stage.definition.polar:
            stage.update(coefficients=_within_limits(stage, _WEAK * stage.coefficients.read()))


def _disturb(stages: list[StageParts]) -> None:
    """Between two controls that keep the limits, so does this one."""
    for stage in _designed(stages):
        present = stage.coefficients.read()
        stage.update(coefficients=present + _DISTURBANCE * (guessed_coefficients(stage, 1) - present))


def own_unknowns(active: ActiveComponents) -> list[Variable]:
    """The free, continuous variables that take part, but for those of the stages."""
    own = (v for v in active.variables() if not isinstance(v.parent_component(), ArrayVar))
    return [variable for variable in own if not variable.fixed and variable.is_continuous()]


def _nudge(variables: list[Variable], seed: int) -> None:
    """Each by a share of its value, its range or 1, inwards from a bound."""
    random = np.random.default_rng(seed)
    for variable in variables:
        value = present_value(variable)
        low = -np.inf if variable.lb is None else variable.lb
        high = np.inf if variable.ub is None else variable.ub
        step = _DISTURBANCE * min(abs(value) or 1.0, high - low) * random.uniform(0.5, 1.0)
        moved = value + step if value + step <= high else value - step
        variable.set_value(float(np.clip(moved, low, high)), skip_validation=True)


def _hop(stages: list[StageParts], seed: int, number: int) -> None:
    """Draws a part of one control anew. Each hop has its own place in one seeded series."""
    random = np.random.default_rng(seed)
    designed = _designed(stages)
    for _ in range(number + 1):
        stage = designed[random.integers(len(designed))]
        width = random.uniform(*_WINDOW)
        middle = random.uniform(width / 2, 1 - width / 2)
        own_seed = int(random.integers(1, 2**31))
    assert stage.basis is not None
    drawn = guessed_coefficients(stage, own_seed)
    if not stage.definition.polar:
        drawn = _within_limits(stage, _STRENGTH * drawn)
    is_inside = np.abs(stage.basis.anchors - middle) <= width / 2
    stage.update(coefficients=np.where(is_inside, drawn, stage.coefficients.read()))


def apply_guess(active: ActiveComponents, guess: Guess, seed: int) -> None:
    """`seed` is the user's. Fixed values stay. A variable at zero, which nobody has guessed, leaves it."""
    stages = active.stages
    unguessed = [variable for variable in own_unknowns(active) if present_value(variable) == 0]
    match guess.kind:
        case Kind.SAME | Kind.CAUTIOUS:
            return
        case Kind.RESIZED | Kind.DISTURBED:
            _disturb(stages)
            _nudge(own_unknowns(active), seed)
        case Kind.DURATION:
            _set_durations(stages, guess.number)
        case Kind.WEAK:
            _weaken(stages)
            _nudge(unguessed, seed)
        case Kind.SEEDED:
            _reseed(stages, int(guess.number))
            _nudge(unguessed, int(guess.number))
        case Kind.HOP:
            _hop(stages, seed, int(guess.number))
    states_of = straight_states if guess.kind in (Kind.DURATION, Kind.STRAIGHT) else simulated_states
    for stage in stages:
        stage.update(states=states_of(stage))
