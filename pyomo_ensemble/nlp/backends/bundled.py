"""Solves a model with the bundled IPOPT, in reduced or in full space."""

from __future__ import annotations

import logging

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Options
from pyomo_ensemble.native.lanes import thread_count
from pyomo_ensemble.nlp.duals import load_duals
from pyomo_ensemble.nlp.ipopt.driver import run
from pyomo_ensemble.nlp.ipopt.library import (
    Result,
)
from pyomo_ensemble.nlp.preflight import require_valid_guess
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.resolution.trial import UNSTABLE
from pyomo_ensemble.results.outcome import Outcome

logger = logging.getLogger("pyomo_ensemble")

_SMALL_MODEL = 40_000  # state values, up to which the full space is a quick second try


def obstacle(active: ActiveComponents) -> str | None:
    """Why the states cannot be eliminated, if they cannot."""
    for stage in active.stages:
        block = stage.block
        if stage.arguments.collocation is not None:
            return f"{stage.where} has relaxed collocation"
        if stage.free_start:
            return f"{stage.where} leaves the start of {stage.signature.states[stage.free_start[0]]} free"
        if stage.previous is not None and stage.previous not in active.stages:
            return f"{stage.where} follows a deactivated stage"
        for rows in (block.collocation, block.start):
            if not (rows.active and rows.intact()):
                return f"rows of {rows.name} are deactivated or changed"
    return None


def solve_reduced(active: ActiveComponents, session: Session, warm: bool) -> Outcome:
    """In reduced space where that applies and works, else in full space."""
    reason = obstacle(active)
    if reason is not None and session.space == "reduced":
        raise ModelError(f"The states cannot be eliminated: {reason}. Leave out the option space='reduced'.")
    if session.space == "full":
        return solve_bundled(active, session, warm)
    may_switch = session.space == "auto" and 0 < active.state_values <= _SMALL_MODEL
    for stage in active.stages:
        if reason is None and may_switch and stage.trial.growth > UNSTABLE:
            reason = f"the dynamics of {stage.where} are unstable"
    if reason is None:
        nlp = Nlp(active, True, thread_count(session.threads))
        nlp.move_to(nlp.start)
        if np.isfinite(nlp.y).all():
            return _reduced_first(
                nlp, active, session, warm, may_switch and "max_iter" not in session.options
            )
        reason = "the collocation equations have no solution for the first guess"
    return _switched(solve_bundled(active, session, warm), session, reason)


def _switched(outcome: Outcome, session: Session, reason: str) -> Outcome:
    logger.info("Solved in full space, since %s.", reason)
    session.space, outcome.solver = "full", f"{outcome.solver} since {reason}"
    return outcome


def _reduced_first(
    nlp: Nlp, active: ActiveComponents, session: Session, warm: bool, may_switch: bool
) -> Outcome:
    # One system gains little from elimination, so a slow start is not waited for.
    impatient = may_switch and all(stage.population.rule.size == 1 for stage in active.stages)
    outcome, result = _run_on_working_sets(nlp, active, session, warm, {"max_iter": 150} if impatient else {})
    if may_switch and not (outcome.converged or session.must_stop or outcome.status == "maxTimeLimit"):
        full = _full_space(active)
        second, other = run(full, active, session, warm, {"max_iter": 200})
        if second.converged:
            _load(full, active, other)
            return _switched(second, session, f"in reduced space IPOPT {outcome.message}")
        if impatient and outcome.status == "maxIterations":
            nlp.start = result.z
            outcome, result = _run_on_working_sets(nlp, active, session, False, {})
    _load(nlp, active, result)
    return outcome


def _full_space(active: ActiveComponents) -> Nlp:
    require_valid_guess(active)
    with PauseGC():  # collecting among a million new objects would double the time
        return Nlp(active, False, 1)


def _run_on_working_sets(
    nlp: Nlp, active: ActiveComponents, session: Session, warm: bool, defaults: Options
) -> tuple[Outcome, Result]:
    """Adds the rows that a solve has broken, and goes on from there until it breaks none."""
    iterations, seconds = 0, 0.0
    nlp.working.begin(nlp.y)
    while True:
        nlp.lay_out_rows()
        outcome, result = run(nlp, active, session, warm, defaults)
        outcome.iterations = iterations = iterations + (outcome.iterations or 0)
        outcome.seconds = seconds = seconds + outcome.seconds
        nlp.move_to(result.z)
        if not outcome.converged or not nlp.working.extend(nlp.y):
            return outcome, result
        nlp.start, warm = result.z, nlp.working.excess(nlp.y).max() < 1e-2


def solve_bundled(active: ActiveComponents, session: Session, warm: bool) -> Outcome:
    nlp = _full_space(active)
    outcome, result = run(nlp, active, session, warm, {})
    _load(nlp, active, result)
    return outcome


def _load(nlp: Nlp, active: ActiveComponents, result: Result) -> None:
    with np.errstate(all="ignore"):
        nlp.move_to(result.z)
        StaleFlagManager.mark_all_as_stale()
        for variable, value in zip(nlp.variables, result.z.tolist()):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        for chain in nlp.chains:
            for stage in chain.bodies:
                stage.states.store(chain.states(stage))
        StaleFlagManager.mark_all_as_stale(delayed=True)
        load_duals(nlp, active, result)
