"""One run of the bundled IPOPT on an NLP: its scaling, its options, and when it stops."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.common.errors import ModelError, SolverError
from pyomo_ensemble.common.types import Options
from pyomo_ensemble.nlp.ipopt.conventions import (
    given_multipliers,
    given_scaling,
    library_options,
    log_readers,
)
from pyomo_ensemble.nlp.ipopt.library import (
    INVALID_OPTION,
    Iteration,
    Result,
    Scaling,
    one_blas_thread,
    run_ipopt,
    version,
)
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.nlp.sizes import telling_sizes
from pyomo_ensemble.resolution.scales import PLAIN_SIZES, scale_for
from pyomo_ensemble.results.outcome import GOOD_ENOUGH, STALLED, UNMET, Outcome

# MUMPS's default ordering and scaling fill in badly when many members share a few variables.
MUMPS_OPTIONS = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0}
# A solve has stalled when this many iterations gain less than this share of the tolerance.
_STALL = (100, 1 / 20)
_STALL_WHEN_LARGE = (50, 1 / 4)
# Just short of a limit that it cannot meet, IPOPT leaves and returns for thousands of iterations. It is lost
# when it has set out to restore feasibility this often, and come no nearer than this share of the gap.
_RESTORATIONS = 6
_NEARER = 0.9
_LARGE_MODEL = 500_000  # state values, at which a crawl takes minutes
_ENTRY_COST = {"full": 1.0, "reduced": 4.0}  # dense rows factorise more slowly
_NUDGE = 0.1  # of a variable's size: far enough to leave a stationary point, near enough to be alike
# A function's slope may exceed its size by this much before it is scaled down; less slows the first steps.
_STEEP_OBJECTIVE = 10
_STEEP_ROW = 5
_ROUNDING = 1e-30  # a function this small is zero, and has no size
_FEASIBLE = 1e-7  # the excess of a scaled row at which an iterate is worth keeping
_SETTLED_BARRIER = 1e-7
_SETTLED_DUALS = 1e-4  # below these, IPOPT is polishing and not searching

_PUSHED = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WITH_MULTIPLIERS: Options = {f"warm_start_{name}": 1e-9 for name in _PUSHED}
_WITH_MULTIPLIERS |= {"warm_start_init_point": "yes", "acceptable_iter": 1}

_ENDINGS = {
    0: ("optimal", "optimal"),
    1: ("optimal", "optimal to the acceptable level"),
    2: ("infeasible", "converged to a point that is locally infeasible"),
    3: ("minStepLength", "the search direction became too small"),
    4: ("unbounded", "the variables diverge"),
    6: ("optimal", "found a feasible point"),
    -1: ("maxIterations", "reached the limit on iterations"),
    -2: ("solverFailure", "could not restore feasibility"),
    -3: ("solverFailure", "could not compute a step"),
    -4: ("maxTimeLimit", "reached the time limit"),
    -5: ("maxTimeLimit", "reached the time limit"),
    -10: ("infeasible", "found more equality constraints than free variables"),
    -11: ("infeasible", "found bounds that contradict each other"),
    -13: ("solverFailure", "met a value that is not a number"),
}


def _scaling(nlp: Nlp, active: ActiveComponents, session: Session) -> Scaling:
    """Sizes of order one for the objective, and for the user's own rows and variables."""
    if session.options.get("nlp_scaling_method") == "user-scaling":
        return given_scaling(nlp, active)
    small, big = PLAIN_SIZES
    width = np.nan_to_num(nlp.highest - nlp.lowest, posinf=np.inf)
    own = [isinstance(variable.parent_component(), ArrayVar) for variable in nlp.variables]
    own += [True] * (nlp.size - len(own))
    spans = np.where(width < small, width, 1.0)
    telling = telling_sizes(active.stages)
    if telling:
        spans[: len(nlp.variables)] = np.minimum(
            spans[: len(nlp.variables)], [telling.get(v, 1.0) for v in nlp.variables]
        )
    spans = np.maximum(spans, np.abs(nlp.start))
    sizes = np.array([1.0 if ours else scale_for(span) for ours, span in zip(own, spans)])
    # At an optimum the objective and its gradient may both vanish; a nearby point shows its size.
    nudge = _NUDGE * sizes * np.random.default_rng(0).uniform(-1, 1, nlp.size)
    with np.errstate(all="ignore"):
        nlp.move_to(np.clip(nlp.start + nudge, nlp.lowest, nlp.highest))
        nearby = np.nan_to_num(np.abs(np.append(nlp.objective, nlp.constraints)), posinf=0.0)
        nlp.move_to(nlp.start)
        steepest = np.zeros(1 + len(nlp.lower))
        steepest[0] = np.abs(nlp.gradient() * sizes).max()
        np.maximum.at(
            steepest, 1 + nlp.jacobian_pattern[0], np.abs(nlp.jacobian() * sizes[nlp.jacobian_pattern[1]])
        )
    values = np.abs(np.append(nlp.objective, nlp.constraints))
    limits = np.nan_to_num(np.abs([nlp.lower, nlp.upper]), posinf=0.0).max(axis=0)
    largest = np.nan_to_num(np.max([values, nearby, steepest, np.append(0.0, limits)], axis=0), posinf=1.0)
    large = np.nan_to_num(
        np.append(max(values[0], steepest[0] / _STEEP_OBJECTIVE), steepest[1:] / _STEEP_ROW), posinf=1.0
    )
    tiny = ((largest > _ROUNDING) | np.append(False, limits > 0)) & (largest < small)
    scales = 1 / np.select([large > big, tiny], [large, largest], 1.0)
    rows = np.append(scales[1 : len(scales) - len(nlp.bulk_scales)], nlp.bulk_scales)
    return Scaling(float(scales[0]), 1 / sizes, rows)


def confirming_options(tolerance: float) -> Options:
    """For a start that is optimal already. Along a flat valley, more digits would take hundreds of steps."""
    pushes = dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-7)
    return pushes | {
        "mu_init": 1e-8,
        "bound_mult_init_method": "mu-based",
        "acceptable_tol": 10 * tolerance,
        "acceptable_obj_change_tol": tolerance / 100,
        "acceptable_iter": 2,
    }


def _confirming_multipliers(nlp: Nlp, scaling: Scaling) -> tuple[np.ndarray, np.ndarray] | None:
    from pyomo_ensemble.nlp.full.multipliers import multipliers_at_start  # SciPy is slow to import

    return multipliers_at_start(nlp, np.append(scaling.rows, scaling.variables))


def _options(nlp: Nlp, session: Session, scaling: Scaling, warm: bool) -> dict[str, Any]:
    """IPOPT's options for a model with stages, under any that the user gave."""
    accuracy = min(1e-8, session.tolerance * 1e-3)
    roomiest = 1 / scaling.rows.min(initial=1.0)
    scales = np.append(scaling.rows, scaling.variables)
    options: Options = MUMPS_OPTIONS | {
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,
        "tol": max(accuracy, 1e-12),
        "nlp_scaling_method": "user-scaling",
        "dual_inf_tol": 1e20,
        "compl_inf_tol": 1e20,
        "constr_viol_tol": max(accuracy, 1e-12) * 10 * roomiest,
        "acceptable_tol": 100 * accuracy,
        "acceptable_dual_inf_tol": 1e20,
        "acceptable_compl_inf_tol": 1e20,
        "acceptable_constr_viol_tol": 10 * accuracy * roomiest,
        "acceptable_iter": 8,
        # IPOPT applies these three before it scales, so they must suit the smallest and the largest units.
        "bound_relax_factor": 1e-12 / scales.max(initial=1.0),
        "nlp_lower_bound_inf": -1e19 / scales.min(initial=1.0),
        "nlp_upper_bound_inf": 1e19 / scales.min(initial=1.0),
        "honor_original_bounds": "yes",
        "mu_init": 1e-4,
        "bound_mult_init_method": "mu-based",
    }
    if warm:
        options |= {
            "mu_init": 1e-7,
            "bound_push": 1e-5,
            "bound_frac": 1e-5,
            "slack_bound_push": 1e-5,
        }
    if session.is_confirming:
        options |= confirming_options(session.tolerance)
    if session.is_enriching and nlp.graph.limits_states:
        options["mu_strategy"] = "adaptive"
    return options | session.options


class _Restorations:
    """Counts IPOPT's fruitless attempts at feasibility, and remembers its nearest iterate."""

    def __init__(self) -> None:
        self.fruitless = 0
        self._was_restoring = False
        self._least_excess = self._to_beat = np.inf
        self.nearest: np.ndarray | None = None

    def note(self, iteration: Iteration, z: np.ndarray, excess: float) -> None:
        self.fruitless += iteration.is_restoring and not self._was_restoring
        self._was_restoring = iteration.is_restoring
        if excess < self._least_excess:
            self._least_excess = excess
            self.nearest = z
        if excess < self._to_beat:
            self.fruitless = 0
            self._to_beat = _NEARER * excess


class _Watcher:
    """Reports progress, stops on request, and remembers the best feasible iterate."""

    def __init__(self, nlp: Nlp, active: ActiveComponents, session: Session, scaling: Scaling) -> None:
        self.nlp = nlp
        self.sense = active.sense
        self.session = session
        self.scaling = scaling
        self.iterations = 0
        self.best_objective = np.inf
        self.best: np.ndarray | None = None
        self.satisfied = False
        self.lost = False
        self.restorations = _Restorations()
        self._window, self._share = _STALL_WHEN_LARGE if active.state_values > _LARGE_MODEL else _STALL
        self.stalled = False
        self._history = [np.inf] * self._window
        self._may_stall = bool(active.stages) and "tol" not in session.options

    def __call__(self, iteration: Iteration) -> bool:
        nlp = self.nlp
        self.iterations = iteration.number
        excess = np.maximum(nlp.lower - nlp.constraints, nlp.constraints - nlp.upper) * self.scaling.rows
        excess = excess.max(initial=0.0)
        if nlp.objective < self.best_objective and excess <= _FEASIBLE and nlp.unseen_excess() <= _FEASIBLE:
            self.best_objective = nlp.objective
            self.best = nlp.z
        self.restorations.note(iteration, nlp.z, excess)
        self.lost = self._may_stall and self.best is None and self.restorations.fruitless >= _RESTORATIONS
        self.session.progress(f"iteration {iteration.number}: objective {self.sense * nlp.objective:.8g}")
        # Along a flat valley of equally good controls, IPOPT can crawl for thousands of iterations.
        self._history.append(self.best_objective * self.scaling.objective)
        gain = self._history[-1 - self._window] - self._history[-1]
        settled = iteration.barrier < _SETTLED_BARRIER
        self.stalled = (
            self._may_stall
            and settled
            and gain < self.session.tolerance * self._share
            and iteration.dual_violation < _SETTLED_DUALS
        )
        self.satisfied = self.session.is_good_enough(self.best_objective, self.sense)
        return not (self.session.must_stop or self.stalled or self.satisfied or self.lost)


def run(
    nlp: Nlp, active: ActiveComponents, session: Session, warm: bool, defaults: Options
) -> tuple[Outcome, Result]:
    """How IPOPT ended, and its result; if it did not converge, with the best iterate that was seen."""
    began = time.perf_counter()
    name = f"IPOPT {version()} from the casadi wheel, in {nlp.space} space"
    nlp.move_to(nlp.start)
    if not np.isfinite(values := np.append(nlp.objective, nlp.constraints[: nlp.generic])).all():
        culprit = [active.objective, *nlp.graph.rows][int(np.argmin(np.isfinite(values)))]
        raise ModelError(
            f"{culprit.name} is not a number at the first guess. Give a guess at which it is defined."
        )
    if not (nlp.highest > nlp.lowest).any():
        met = bool((np.maximum(nlp.lower - nlp.constraints, nlp.constraints - nlp.upper) <= _FEASIBLE).all())
        ending = ("optimal", "had nothing to vary") if met else ("infeasible", "had nothing to vary")
        return Outcome(name, *ending), Result(0, nlp.start, np.zeros(len(nlp.lower)), np.zeros((2, nlp.size)))
    with one_blas_thread(), log_readers(session) as readers:
        scaling = _scaling(nlp, active, session)
        watcher = _Watcher(nlp, active, session, scaling)
        # A model without stages gets IPOPT as it comes.
        options = defaults | _options(nlp, session, scaling, warm) if active.stages else session.options
        start = given_multipliers(nlp, active, session)
        if session.is_confirming and (found := _confirming_multipliers(nlp, scaling)) is not None:
            start.multipliers, start.bound_multipliers = found
            options = options | _WITH_MULTIPLIERS | session.options
        result = run_ipopt(nlp, library_options(options), scaling, watcher, readers, start)
    if nlp.graph.limits_states:
        session.effort += watcher.iterations * len(nlp.jacobian_pattern[0]) * _ENTRY_COST[nlp.space]
    if result.code == INVALID_OPTION or (result.code < -13 and session.options and not watcher.iterations):
        listed = ", ".join(f"{option}={value}" for option, value in session.options.items())
        raise SolverError(f"IPOPT does not accept one of the options {listed}. Check their names and values.")
    stop = ("userInterrupt", "was interrupted") if session.interrupted else _ENDINGS[-4]
    stop = ("optimal", STALLED) if watcher.stalled else stop
    stop = ("optimal", GOOD_ENOUGH) if watcher.satisfied else stop
    if watcher.lost and watcher.restorations.nearest is not None:
        stop = ("solverFailure", UNMET)
        result.z = watcher.restorations.nearest
    status, message = (
        stop if result.code == 5 else _ENDINGS.get(result.code, ("error", f"failed with code {result.code}"))
    )
    if result.code == -10:
        message += (
            " (`final` and equalities hold for every member; over an ensemble, use an objective instead)"
        )
    outcome = Outcome(name, status, message, watcher.iterations, time.perf_counter() - began)
    if (watcher.stalled or watcher.satisfied or not outcome.converged) and watcher.best is not None:
        result.z = watcher.best
        outcome.status = "solverFailure" if status == "infeasible" else status
    return outcome, result
