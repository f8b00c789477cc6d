"""Other first guesses, for a small model whose own has failed or may have led to a poor optimum."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.assembly import guessed_coefficients
from pyomo_ensemble.blocks.regridding import stages_of
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.nlp.backends.bundled import obstacle, solve_reduced
from pyomo_ensemble.solving.refinement import Attempt, Refiner
from pyomo_ensemble.solving.snapshots import Snapshot

_SMALL_MODEL = 40_000  # state values
_SECONDS = {False: 8.0, True: 3.0}  # after which no further guess is tried, without and with an optimum
_DURATIONS = (0.25, 0.5, 0.75)  # between a free duration's limits, on a logarithmic scale
_SEEDS = (1, 2, 3)
_BETTER = 1e-3  # of the objective's size; less may be the coarse mesh's doing
_WEAK = 0.05  # of the guess; not 0, which is often stationary
_ITERATIONS = 300


def reseed(model: Model, seed: int) -> None:
    """New smooth controls and durations, with the states simulated from them. Fixed values stay."""
    random = np.random.default_rng(seed)
    for stage in stages_of(model):
        if isinstance(stage.arguments.duration, tuple) and not stage.block.duration.fixed:
            low, high = stage.block.duration.bounds
            stage.block.duration.set_value(low + (high - low) * random.uniform(0.3, 1.0))
        if stage.arguments.designed:
            stage.coefficients.store(guessed_coefficients(stage, seed))
        stage.states.store(stage.simulate())


def _free_durations(stages: list[DiscreteStage]) -> list[DiscreteStage]:
    free = [s for s in stages if isinstance(s.arguments.duration, tuple) and not s.block.duration.fixed]
    return [s for s in free if isinstance(s.arguments.guess, Mapping) and "duration" not in s.arguments.guess]


def _straighten(stages: list[DiscreteStage], level: float | None) -> None:
    for stage in _free_durations(stages) if level is not None else ():
        low, high = stage.block.duration.bounds
        low = max(low, 1e-3 * high)
        stage.block.duration.set_value(low * (high / low) ** level)
    for stage in stages:
        stage.states.store(stage.straight_states())


def _weaken(stages: list[DiscreteStage]) -> None:
    """Doing next to nothing keeps many limits, which a strong guess may have crossed for good."""
    for stage in stages:
        if stage.arguments.designed and not stage.polar:
            limits = stage.arguments.control_limits().T[..., None]
            stage.coefficients.store(np.clip(_WEAK * stage.coefficients.read(), *limits))
        stage.states.store(stage.simulate())


def first_attempt(refiner: Refiner) -> Attempt:
    """From the model's values; then from other durations, straight lines and seeded controls, as needed."""
    model = refiner.model
    session = refiner.session
    stages = stages_of(refiner.model)
    is_ours = refiner.backend is solve_reduced and session.space == "auto" and not session.options
    is_first = not any(stage.solves for stage in stages)
    began = time.time()
    guess = (
        Snapshot(model)
        if is_ours and refiner.rounds and ActiveComponents(model).state_values <= _SMALL_MODEL
        else None
    )
    best = refiner.attempt(warm=not is_first)
    is_single = all(stage.population.rule.size == 1 and stage.matrices is None for stage in stages)
    guesses: list[tuple[str, Callable[[], None]]] = []
    if is_first and is_single and not any(stage.guessed_states(np.zeros(1)) for stage in stages):
        guesses += [
            ("full", partial(_straighten, stages, level)) for level in _DURATIONS if _free_durations(stages)
        ]
    looked_around = len(guesses)
    guesses += [] if is_single else [("auto", partial(_weaken, stages))]
    guesses += [("full", partial(_straighten, stages, None))]
    guesses += [("reduced", lambda: None)] if is_single else []  # its own guess again, in the other space
    guesses += [("auto", partial(reseed, model, seed)) for seed in _SEEDS]
    kept = None
    space = session.space
    for number, (wanted, prepare) in enumerate(guesses):
        settled = best.outcome.converged and (number >= looked_around or refiner.is_satisfied(best))
        if (
            guess is None
            or settled
            or session.must_stop
            or time.time() - began > _SECONDS[best.outcome.converged]
        ):
            break
        if wanted == "reduced" and obstacle(refiner.active):
            continue
        kept = kept or Snapshot(model)
        guess.restore(model)
        prepare()
        session.space = wanted
        session.options = {"max_iter": _ITERATIONS}
        session.options |= (
            {"max_wall_time": _SECONDS[False] / 2} if wanted == "full" and not is_single else {}
        )
        try:
            other = refiner.attempt(warm=False)
        except ModelError:  # a rule is not defined at this guess
            continue
        finally:
            session.options = {}
        if other.nlp_cost < best.nlp_cost - _BETTER * min(other.audit.objective_size, abs(other.nlp_cost)):
            best = other
            kept = Snapshot(model)
    if kept is not None:
        kept.restore(model)
    session.space = space
    return best
