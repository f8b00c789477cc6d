"""Solves a model with the bundled IPOPT, in reduced or in full space."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ensemble.blocks.active import Survey
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.native.lanes import thread_count
from pyomo_ensemble.nlp import duals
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


def obstacle(survey: Survey) -> str | None:
    """Why the states cannot be eliminated, if they cannot."""
    for plan in survey.plans:
        stage = plan.stage
        if plan.request.collocation is not None:
            return f"{plan.where} has relaxed collocation"
        if plan.free_start:
            return f"{plan.where} leaves the start of {plan.signature.states[plan.free_start[0]]} free"
        if plan.previous is not None and plan.previous not in survey.plans:
            return f"{plan.where} follows a deactivated stage"
        for rows in (stage.collocation, stage.start):
            if not (rows.active and rows.intact()):
                return f"rows of {rows.name} are deactivated or changed"
    return None


def solve_reduced(survey: Survey, session: Session, warm: bool) -> Outcome:
    """In reduced space where that applies and works, else in full space."""
    reason = obstacle(survey)
    if reason is not None and session.space == "reduced":
        raise ModelError(f"The states cannot be eliminated: {reason}. Leave out the option space='reduced'.")
    if session.space == "full":
        return solve_bundled(survey, session, warm)
    may_switch = session.space == "auto" and 0 < survey.state_values <= _SMALL_MODEL
    for plan in survey.plans:
        if reason is None and may_switch and plan.pilot.growth > UNSTABLE:
            reason = f"the dynamics of {plan.where} are unstable"
    if reason is None:
        nlp = Nlp(survey, True, thread_count(session.threads))
        nlp.move_to(nlp.start)
        if np.isfinite(nlp.y).all():
            return _reduced_first(
                nlp, survey, session, warm, may_switch and "max_iter" not in session.options
            )
        reason = "the collocation equations have no solution for the first guess"
    return _switched(solve_bundled(survey, session, warm), session, reason)


def _switched(outcome: Outcome, session: Session, reason: str) -> Outcome:
    logger.info("Solved in full space, since %s.", reason)
    session.space, outcome.solver = "full", f"{outcome.solver} since {reason}"
    return outcome


def _reduced_first(nlp: Nlp, survey: Survey, session: Session, warm: bool, may_switch: bool) -> Outcome:
    # One system gains little from elimination, so a slow start is not waited for.
    impatient = may_switch and all(plan.population.rule.size == 1 for plan in survey.plans)
    outcome, result = _run_on_working_sets(nlp, survey, session, warm, {"max_iter": 150} if impatient else {})
    if may_switch and not (outcome.converged or session.must_stop or outcome.status == "maxTimeLimit"):
        full = _full_space(survey)
        second, other = run(full, survey, session, warm, {"max_iter": 200})
        if second.converged:
            _load(full, survey, other)
            return _switched(second, session, f"in reduced space IPOPT {outcome.message}")
        if impatient and outcome.status == "maxIterations":
            nlp.start = result.z
            outcome, result = _run_on_working_sets(nlp, survey, session, False, {})
    _load(nlp, survey, result)
    return outcome


def _full_space(survey: Survey) -> Nlp:
    require_valid_guess(survey)
    with PauseGC():  # collecting among a million new objects would double the time
        return Nlp(survey, False, 1)


def _run_on_working_sets(
    nlp: Nlp, survey: Survey, session: Session, warm: bool, defaults: dict[str, Any]
) -> tuple[Outcome, Result]:
    """Adds the rows that a solve has broken, and goes on from there until it breaks none."""
    iterations, seconds = 0, 0.0
    nlp.working.begin(nlp.y)
    while True:
        nlp.lay_out_rows()
        outcome, result = run(nlp, survey, session, warm, defaults)
        outcome.iterations = iterations = iterations + (outcome.iterations or 0)
        outcome.seconds = seconds = seconds + outcome.seconds
        nlp.move_to(result.z)
        if not outcome.converged or not nlp.working.extend(nlp.y):
            return outcome, result
        nlp.start, warm = result.z, nlp.working.excess(nlp.y).max() < 1e-2


def solve_bundled(survey: Survey, session: Session, warm: bool) -> Outcome:
    nlp = _full_space(survey)
    outcome, result = run(nlp, survey, session, warm, {})
    _load(nlp, survey, result)
    return outcome


def _load(nlp: Nlp, survey: Survey, result: Result) -> None:
    with np.errstate(all="ignore"):
        nlp.move_to(result.z)
        StaleFlagManager.mark_all_as_stale()
        for variable, value in zip(nlp.variables, result.z.tolist()):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        for sequence in nlp.sequences:
            for plan in sequence.bodies:
                plan.states.store(sequence.states(plan))
        StaleFlagManager.mark_all_as_stale(delayed=True)
        duals.load(nlp, survey, result)
