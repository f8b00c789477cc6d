"""One run of the bundled IPOPT on an NLP, and how it ended."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import time_limit
from pyomo_ensemble.common.errors import SolverError, UndefinedError
from pyomo_ensemble.common.types import Options
from pyomo_ensemble.nlp.duals import load_duals
from pyomo_ensemble.nlp.ipopt.conventions import (
    given_multipliers,
    given_scaling,
    library_options,
    log_readers,
)
from pyomo_ensemble.nlp.ipopt.library import INVALID_OPTION, Result, one_blas_thread, run_ipopt, version
from pyomo_ensemble.nlp.ipopt.options import WITH_MULTIPLIERS, bundled_options
from pyomo_ensemble.nlp.ipopt.watcher import FEASIBLE, Watcher
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.sizes import Scaling, scaling_of
from pyomo_ensemble.nlp.task import Nearness, Report, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import LOST, TOO_FEW_VARIABLES, Ending, Stop

# In vector operations: of an iteration for each entry of the Jacobian; dense rows factorise more slowly.
ENTRY_WORK = {"full": 330.0, "reduced": 1320.0}
_LEAST_WORK = 1e6  # of an iteration, which Python's callbacks take
_LAST_NUMERICAL_CODE = -13  # lower ones are faults in setting up
_STOPS = {
    0: Stop.at(Ending.CONVERGED),
    1: Stop.at(Ending.CONVERGED, "optimal to the acceptable level"),
    2: Stop.at(Ending.INFEASIBLE),
    3: Stop.at(Ending.STALLED, "found its search direction too small", "minStepLength"),
    4: Stop.at(Ending.UNBOUNDED),
    6: Stop.at(Ending.CONVERGED, "found a feasible point"),
    -1: Stop.at(Ending.OUT_OF_ITERATIONS),
    -2: Stop.at(Ending.FAILED, "could not restore feasibility"),
    -3: Stop.at(Ending.FAILED, "could not compute a step"),
    -4: Stop.at(Ending.OUT_OF_TIME),
    -5: Stop.at(Ending.OUT_OF_TIME),
    -10: TOO_FEW_VARIABLES,
    -11: Stop.at(Ending.INFEASIBLE, "found bounds that contradict each other"),
    -13: Stop.at(Ending.UNDEFINED),
}


@dataclass(frozen=True)
class IpoptRun:
    stop: Stop
    result: Result  # if it did not converge, with the best iterate that was seen
    iterations: int = 0
    entries: int = 0  # of the Jacobian
    met_the_limits: bool = False

    @property
    def converged(self) -> bool:
        return self.stop.status == "optimal"


def name_of(nlp: Nlp) -> str:
    return f"IPOPT {version()} from the casadi wheel, in {nlp.space} space"


def require_numbers(nlp: Nlp, active: ActiveComponents) -> None:
    is_number = np.isfinite(np.append(nlp.objective, nlp.constraints[: nlp.generic]))
    if not is_number.all():
        culprit = [active.objective, *nlp.graph.rows][int(np.argmin(is_number))]
        raise UndefinedError(
            f"{culprit.name} is not a number at the first guess. Give a guess at which it is defined."
        )


def _with_nothing_to_vary(nlp: Nlp) -> IpoptRun:
    are_met = (np.maximum(nlp.lower - nlp.constraints, nlp.constraints - nlp.upper) <= FEASIBLE).all()
    stop = Stop.at(Ending.CONVERGED if are_met else Ending.INFEASIBLE, "had nothing to vary")
    return IpoptRun(stop, Result(0, nlp.start, np.zeros(len(nlp.lower)), np.zeros((2, nlp.size))))


def _start_and_options(
    nlp: Nlp, active: ActiveComponents, task: Task, scaling: Scaling
) -> tuple[Result, Options]:
    """A model without stages gets IPOPT as it comes."""
    start = given_multipliers(nlp, active, task.settings)
    options = bundled_options(task, scaling, nlp.graph.limits_states) if active.stages else {}
    if task.nearness is Nearness.THERE:
        from pyomo_ensemble.nlp.full.multipliers import multipliers_at_start  # SciPy is slow to import

        if (found := multipliers_at_start(nlp, np.append(scaling.rows, scaling.variables))) is not None:
            start = replace(start, multipliers=found[0], bound_multipliers=found[1])
            options |= WITH_MULTIPLIERS
    options |= library_options(task.settings.options)
    if task.most_iterations is not None:
        options["max_iter"] = task.most_iterations
    return start, options


def _require_accepted_options(result: Result, watcher: Watcher, task: Task) -> None:
    options = task.settings.options
    failed_at_once = result.code < _LAST_NUMERICAL_CODE and not watcher.iterations
    if result.code == INVALID_OPTION or (failed_at_once and options):
        listed = ", ".join(f"{option}={value}" for option, value in options.items())
        raise SolverError(f"IPOPT does not accept one of the options {listed}. Check their names and values.")


def _ending_of(result: Result, watcher: Watcher) -> tuple[Stop, np.ndarray]:
    """With the iterate to keep."""
    unknown = Stop.at(Ending.FAILED, f"failed with code {result.code}", "error")
    stop = watcher.stop or _STOPS.get(result.code, unknown)
    if stop.ending is Ending.CONVERGED:
        return stop, result.z
    if watcher.best is not None:
        return LOST if stop.ending is Ending.INFEASIBLE else stop, watcher.best
    if stop.ending is Ending.STALLED and watcher.restorations.nearest is not None:
        return stop, watcher.restorations.nearest
    return stop, result.z


def solve_with_ipopt(nlp: Nlp, active: ActiveComponents, task: Task, watch: Watch) -> IpoptRun:
    nlp.move_to(nlp.start)
    require_numbers(nlp, active)
    if not nlp.has_freedom:
        return _with_nothing_to_vary(nlp)
    with one_blas_thread(), log_readers(task.settings) as readers:
        has_own_scaling = task.settings.options.get("nlp_scaling_method") == "user-scaling"
        scaling = given_scaling(nlp, active) if has_own_scaling else scaling_of(nlp, active.stages)
        watcher = Watcher(nlp, active, task, watch, scaling)
        start, options = _start_and_options(nlp, active, task, scaling)
        result = run_ipopt(nlp, options, scaling, watcher, readers, start)
    _require_accepted_options(result, watcher, task)
    stop, z = _ending_of(result, watcher)
    entries = len(nlp.jacobian_pattern[0])
    return IpoptRun(stop, replace(result, z=z), watcher.iterations, entries, watcher.best is not None)


def load_run(nlp: Nlp, active: ActiveComponents, run: IpoptRun, sweep_work: float) -> Report:
    """`sweep_work` is that of the derivatives in one iteration."""
    with time_limit(math.inf):  # the result is kept, however late
        nlp.load(run.result.z)
        load_duals(nlp, active, run.result.multipliers, run.result.bound_multipliers)
    each = max(run.entries * ENTRY_WORK[nlp.space], sweep_work, _LEAST_WORK)
    return Report(
        run.stop.of(name_of(nlp), run.iterations), run.iterations * each, met_the_limits=run.met_the_limits
    )
