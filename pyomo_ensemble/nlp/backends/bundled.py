"""Solves a model with what the package brings: the search, and IPOPT in reduced or in full space."""

from __future__ import annotations

import logging
import math

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.rows.relations import bounded_states
from pyomo_ensemble.common.deadline import time_limit
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Options
from pyomo_ensemble.measures.cvar import CVaR
from pyomo_ensemble.native.lanes import thread_count
from pyomo_ensemble.nlp.backends.costs import newton_work, search_work
from pyomo_ensemble.nlp.duals import import_suffix, load_duals
from pyomo_ensemble.nlp.ipopt.driver import run
from pyomo_ensemble.nlp.ipopt.library import (
    Result,
)
from pyomo_ensemble.nlp.preflight import require_valid_guess
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.reduced.problem import ReducedNlp
from pyomo_ensemble.nlp.search.driver import Search
from pyomo_ensemble.nlp.search.drives import Drives
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.resolution.trial import UNSTABLE
from pyomo_ensemble.results.outcome import STALLED, UNMET, Outcome
from pyomo_ensemble.systems.matrix_system import MatrixSystem

logger = logging.getLogger("pyomo_ensemble")

# In vector operations for one iteration of IPOPT in reduced space:
_CHEAP_NEWTON = 1e6  # below this, a search would gain less than it takes to set up
_POLISH_NEWTON = 6e6  # up to this, IPOPT follows the search to find the last digits
_CONSTRAINED_NEWTON = 3e7  # up to this, it deals with constraints faster than penalties do
_SEARCH_ADVANTAGE = 5  # gradients that an iteration of IPOPT must cost, for a search to pay
_HANDOVER = 3.0  # times the usual gain, at which a search that IPOPT follows stops
_SMALL_MODEL = 40_000  # state values, up to which the full space is a quick second try
# Near infeasibility, one factorisation of an ensemble's full space can take many seconds.
_SECOND_TRY = {"max_iter": 200, "max_wall_time": 5.0}


def edited_rows(active: ActiveComponents) -> str | None:
    """Why the rows must be taken from Pyomo one by one, if they must."""
    for stage in active.stages:
        if stage.arguments.relaxed:
            return f"{stage.where} has relaxed collocation"
        if stage.previous is not None and stage.previous not in active.stages:
            return f"{stage.where} follows a deactivated stage"
        for rows in stage.dynamic_rows:
            if not (rows.active and rows.intact()):
                return f"rows of {rows.name} are deactivated or changed"
    return None


def obstacle(active: ActiveComponents) -> str | None:
    """Why the states cannot be eliminated, if they cannot."""
    for stage in active.stages:
        if stage.free_start:
            return f"{stage.where} leaves the start of {stage.signature.states[stage.free_start[0]]} free"
    return edited_rows(active)


def _suits_full_space(active: ActiveComponents) -> bool:
    """Limits on one system's states stay sparse there, and only it can start from guessed states."""
    stages = active.stages
    if any(isinstance(stage.arguments.system, MatrixSystem) for stage in stages):
        return False
    if any(not stage.solves and stage.guessed_states(np.zeros(1)) for stage in stages):
        return True
    limited = (
        stage.ended or stage.algebraic or active.relations(stage) or bounded_states(stage) for stage in stages
    )
    return all(stage.population.rule.size == 1 for stage in stages) and any(limited)


def _has_rows(active: ActiveComponents, drives: Drives) -> bool:
    """Whether a search would need penalties."""
    kept = {id(rows) for rows in drives.kept} | {
        id(q.block.component("rows")) for q in active.quantities if not q.measure.needs_variables
    }
    bounded = any(bounded_states(stage) for stage in active.stages)
    return bounded or any(id(rows) not in kept for rows in active.constraints)


def _searched(
    active: ActiveComponents, session: Session, warm: bool, newton: float
) -> tuple[Outcome | None, bool]:
    """The outcome of a search, if one is worth making, and whether IPOPT should follow it."""
    wants_ipopt = set(session.options) - {"max_iter"} or any(
        import_suffix(active.model, name) is not None for name in ("dual", "ipopt_zL_out", "ipopt_zU_out")
    )
    cheap = newton < (_POLISH_NEWTON if warm else _CHEAP_NEWTON) and session.good_enough is None
    if cheap or not newton > _SEARCH_ADVANTAGE * search_work(active):
        return None, True
    drives = Drives(active)
    # Penalties settle slowly where many rows bind one after another: along a path, or in a CVaR's tail.
    many_bind = any(map(active.limits_states_of, active.stages)) or any(
        isinstance(quantity.measure, CVaR) for quantity in active.quantities
    )
    affordable = math.inf if many_bind else _CONSTRAINED_NEWTON
    if newton < affordable and _has_rows(active, drives):
        return None, True
    polish = newton < _POLISH_NEWTON or bool(wants_ipopt and newton < math.inf)
    search = Search(active, drives, session, _HANDOVER if polish and session.good_enough is None else 1.0)
    if (
        not search.can_start
        or not (search.problem.highest > search.problem.lowest).any()
        and newton < math.inf
    ):
        return None, True
    outcome = search.run(warm)
    polish = polish and outcome.message == STALLED
    with time_limit(math.inf):  # the result is kept, however late
        search.problem.load(search.z)
        if not polish:
            load_duals(search.problem, active, search.penalties.multipliers, search.bound_multipliers())
    return outcome, polish


def solve_reduced(active: ActiveComponents, session: Session, warm: bool) -> Outcome:
    """Without the states where that applies and works, else in full space."""
    reason = obstacle(active)
    if reason is not None and session.space == "reduced":
        raise ModelError(f"The states cannot be eliminated: {reason}. Leave out the option space='reduced'.")
    if session.space == "full":
        return solve_bundled(active, session, warm)
    may_switch = session.space == "auto" and 0 < active.state_values <= _SMALL_MODEL
    for stage in active.stages:
        if reason is None and may_switch and stage.trial.growth > UNSTABLE:
            reason = f"the dynamics of {stage.where} are unstable"
    if reason is None and may_switch and _suits_full_space(active):
        return solve_bundled(active, session, warm)
    if reason is not None:
        return _switched(solve_bundled(active, session, warm), session, reason)
    newton = newton_work(active)
    search, polish = _searched(active, session, warm, newton) if active.stages else (None, True)
    if search is None:
        return _with_ipopt(active, session, warm, newton, may_switch)
    if not polish:
        return search
    outcome = _with_ipopt(active, session, True, newton, may_switch)
    outcome.solver = f"{search.solver}, then {outcome.solver}"
    outcome.iterations = (outcome.iterations or 0) + (search.iterations or 0)
    outcome.seconds += search.seconds
    return outcome


def _with_ipopt(
    active: ActiveComponents, session: Session, warm: bool, newton: float, may_switch: bool
) -> Outcome:
    reason = "its states are too many to eliminate"
    if newton < math.inf:
        nlp = ReducedNlp(active, True, thread_count(session.threads))
        nlp.move_to(nlp.start)
        if np.isfinite(nlp.y).all():
            return _reduced_first(
                nlp, active, session, warm, may_switch and "max_iter" not in session.options
            )
        reason = "the collocation equations have no solution for the first guess"
    return _switched(solve_bundled(active, session, warm), session, reason)


def _switched(outcome: Outcome, session: Session, reason: str) -> Outcome:
    logger.info("Solved in full space, since %s.", reason)
    session.space = "full"
    outcome.solver = f"{outcome.solver} since {reason}"
    return outcome


def _reduced_first(
    nlp: ReducedNlp, active: ActiveComponents, session: Session, warm: bool, may_switch: bool
) -> Outcome:
    # One system gains little from elimination, so a slow start is not waited for.
    impatient = may_switch and all(stage.population.rule.size == 1 for stage in active.stages)
    outcome, result = _run_on_working_sets(nlp, active, session, warm, {"max_iter": 150} if impatient else {})
    is_over = outcome.converged or session.must_stop or outcome.status == "maxTimeLimit"
    if may_switch and not is_over and (impatient or outcome.message != UNMET):
        full = _full_space(active, session)
        second, other = run(full, active, session, warm, _SECOND_TRY)
        if second.converged:
            _load(full, active, other)
            return _switched(second, session, f"in reduced space IPOPT {outcome.message}")
        if impatient and outcome.status == "maxIterations":
            nlp.start = result.z
            outcome, result = _run_on_working_sets(nlp, active, session, False, {})
    _load(nlp, active, result)
    return outcome


def _full_space(active: ActiveComponents, session: Session) -> Nlp:
    require_valid_guess(active)
    own_scaling = session.options.get("nlp_scaling_method") == "user-scaling"
    if active.stages and not own_scaling and edited_rows(active) is None:
        from pyomo_ensemble.nlp.full.problem import FullNlp  # SciPy is slow to import

        return FullNlp(active)
    with PauseGC():  # collecting among a million new objects would double the time
        return ReducedNlp(active, False, 1)


def _run_on_working_sets(
    nlp: ReducedNlp, active: ActiveComponents, session: Session, warm: bool, defaults: Options
) -> tuple[Outcome, Result]:
    """Adds the rows that a solve has broken, and goes on from there until it breaks none."""
    iterations = 0
    seconds = 0.0
    nlp.working.begin(nlp.y)
    while True:
        nlp.lay_out_rows()
        outcome, result = run(nlp, active, session, warm, defaults)
        outcome.iterations = iterations = iterations + (outcome.iterations or 0)
        outcome.seconds = seconds = seconds + outcome.seconds
        if not (outcome.converged or session.must_stop):
            nlp.move_to(nlp.start)
            if nlp.working.take_every_limit(nlp.y):
                continue
        nlp.move_to(result.z)
        if not outcome.converged or not nlp.working.extend(nlp.y):
            return outcome, result
        nlp.start = result.z
        warm = nlp.working.excess(nlp.y).max() < 1e-2


def solve_bundled(active: ActiveComponents, session: Session, warm: bool) -> Outcome:
    nlp = _full_space(active, session)
    outcome, result = run(nlp, active, session, warm, {})
    _load(nlp, active, result)
    return outcome


def _load(nlp: Nlp, active: ActiveComponents, result: Result) -> None:
    with time_limit(math.inf):
        nlp.load(result.z)
        load_duals(nlp, active, result.multipliers, result.bound_multipliers)
