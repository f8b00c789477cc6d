"""Any solver that Pyomo knows, on the whole model."""

from __future__ import annotations

import io
import re
import subprocess
from dataclasses import dataclass
from functools import partial

from pyomo.common.errors import ApplicationError
from pyomo.common.gc_manager import PauseGC

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import OutOfTime
from pyomo_ensemble.common.errors import EnsembleError, SolverError
from pyomo_ensemble.common.types import Options, PyomoSolver, Solver
from pyomo_ensemble.nlp.duals import clear_multipliers, import_suffix, read_costates
from pyomo_ensemble.nlp.ipopt.conventions import library_options
from pyomo_ensemble.nlp.ipopt.options import executable_options
from pyomo_ensemble.nlp.methods.base import Method
from pyomo_ensemble.nlp.methods.borrowing import with_duals, with_plain_objective
from pyomo_ensemble.nlp.methods.executables import (
    Dialect,
    dialect_of,
    find_executable,
    solver_named,
    with_one_thread,
)
from pyomo_ensemble.nlp.methods.full import FullSpace, full_space_work
from pyomo_ensemble.nlp.methods.interfaces import Answer, Call, interface_of
from pyomo_ensemble.nlp.preflight import require_valid_guess
from pyomo_ensemble.nlp.task import Nearness, Offer, Report, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import TOO_FEW_VARIABLES, Ending, Outcome, Stop, ending_for

_USUAL_ITERATIONS = 100  # which Pyomo's results do not tell
_LEAST_SECONDS = 0.01  # a limit of zero means none to some solvers
_COMPLAINT = re.compile(
    r"error(?!\.{3})|exception|unknown|invalid|not (?:available|valid|a valid)|cannot|can't|fail|bad ",
    re.IGNORECASE,
)
_MOST_LINES = 4  # of a log, in a message
_KILLED = Stop.at(Ending.OUT_OF_TIME, "was stopped at the time limit before it could hand in an iterate")


def _reason_in(log: str) -> str:
    """Its complaints, or else its last words."""
    lines = list(dict.fromkeys(" ".join(line.split()) for line in log.splitlines() if line.strip()))
    return " ".join((list(filter(_COMPLAINT.search, lines)) or lines)[-_MOST_LINES:])


def outcome_of(name: str, answer: Answer, seconds: float = 0.0, log: str = "") -> Outcome:
    status = "optimal" if answer.status in ("locallyOptimal", "globallyOptimal") else answer.status
    words = status if status == "optimal" else f"ended with {answer.message.rstrip('.') or status}"
    if "too few degrees of freedom" in f"{answer.message} {log}".lower():
        return TOO_FEW_VARIABLES.of(name, None, seconds)
    if ending_for(status) is Ending.FAILED and not answer.has_iterate and log:
        words += f" ({_reason_in(log)})"
    return Stop(ending_for(status), status, words).of(name, None, seconds)


@dataclass(frozen=True)
class OutsideSolver:
    solver: PyomoSolver
    name: str
    dialect: Dialect
    takes_ordered_sets = True

    def offer(self, active: ActiveComponents) -> Offer:
        return Offer(full_space_work(active))

    def _call(self, task: Task, watch: Watch, log: io.StringIO, more: Options) -> Call:
        """The user's options beat ours, whether they are on the solver or came with the solve."""
        settings = task.settings
        ours = dict(self.dialect.options)
        if self.dialect.is_ipopt:
            ours |= executable_options(task) | more
        config = getattr(self.solver, "config", None)
        own = getattr(self.solver, "options", getattr(config, "solver_options", {}))
        given = library_options({**own, **settings.options})
        options = {name: value for name, value in ours.items() if name not in given} | dict(settings.options)
        seconds = max(watch.remaining, _LEAST_SECONDS)
        limit_option = self.dialect.limit_option
        if limit_option in given:
            seconds = min(seconds, float(given[limit_option]))
        return Call(options, settings.keywords, settings.tee, log, seconds, limit_option)

    def _answer(self, active: ActiveComponents, task: Task, watch: Watch, log: io.StringIO) -> Answer:
        from pyomo_ensemble.nlp.methods.ampl import solve_from_arrays, writable_nlp  # SciPy is slow to import

        clear_multipliers(active)
        if (nlp := writable_nlp(self.solver, active, task)) is not None:
            is_warm = self.dialect.is_ipopt and task.nearness is Nearness.THERE
            return solve_from_arrays(self.solver, nlp, active, is_warm, partial(self._call, task, watch, log))
        run = interface_of(self.solver)
        assert run is not None
        with PauseGC():  # the rows are built first, so that the solver is told the time that is left
            for component in (*active.dynamics, *active.constraints):
                len(component)
        with with_duals(active):
            with with_plain_objective(active):
                answer = run(self.solver, active.model, self._call(task, watch, log, {}))
            if answer.has_iterate:
                read_costates(active, import_suffix(active.model, "dual") or {})
        return answer

    def _failure(self, reason: str) -> SolverError:
        if "Expr_if" in reason:
            reason = "it takes no condition, as in an Expr_if or a Lookup. The solver 'ipopt' does"
        return SolverError(
            f"{self.name} could not solve the model: {reason.rstrip('.')}. Check its options, and that "
            "it takes this kind of problem; tee=True shows its log."
        )

    def _outcome(self, active: ActiveComponents, task: Task, watch: Watch) -> Outcome:
        printed = io.StringIO()
        try:
            with with_one_thread():
                answer = self._answer(active, task, watch, printed)
        except (subprocess.TimeoutExpired, EnsembleError, OutOfTime, MemoryError):
            raise
        except Exception as error:  # Pyomo's solvers refuse a model with errors of every type
            if watch.interrupted:
                return Stop.at(Ending.INTERRUPTED).of(self.name)
            log = printed.getvalue() if isinstance(error, ApplicationError | FileNotFoundError) else ""
            raise self._failure(_reason_in(log) if log else str(error) or type(error).__name__) from error
        log = printed.getvalue()
        outcome = outcome_of(self.name, answer, log=log)
        if watch.stop is not None and outcome.ending in (Ending.OUT_OF_ITERATIONS, Ending.FAILED):
            return outcome.ended(Stop.at(watch.stop))  # AMPL has one code for all limits
        has_started = answer.has_iterate or answer.status not in ("other", "error", "unknown")
        if outcome.ending is Ending.FAILED and not has_started:
            raise self._failure(_reason_in(log) or answer.message or answer.status)
        return outcome

    def solve(self, active: ActiveComponents, task: Task, watch: Watch) -> Report:
        require_valid_guess(active)
        try:
            outcome = self._outcome(active, task, watch)
        except subprocess.TimeoutExpired:
            return Report(_KILLED.of(self.name), has_started=False)
        return Report(outcome, _USUAL_ITERATIONS * full_space_work(active))


def _ipopt(path: str | None) -> Method:
    from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

    if path is None:
        return FullSpace()
    solver = IPOPT(executable=path)
    return OutsideSolver(solver, f"IPOPT executable {path}, in full space", dialect_of(solver, "ipopt"))


def _name_of(solver: PyomoSolver) -> str:
    name = getattr(solver, "name", None)
    if name == "asl":
        return str(solver.options.get("solver", name))
    return (
        name
        if isinstance(name, str)
        else next(k.__name__ for k in type(solver).__mro__ if "Legacy" not in k.__name__)
    )


def method_for(solver: Solver) -> Method | None:
    """From a name, or an object from one of Pyomo's factories. None for the engine, which picks its own."""
    if solver == "ensemble":
        return None
    if solver == "ipopt":
        return _ipopt(find_executable("ipopt"))
    instance = solver_named(solver) if isinstance(solver, str) else solver
    if interface_of(instance) is None:
        raise SolverError(
            f"The solver is {solver!r}, which cannot be given a model here. Give a name such as 'ensemble', "
            "'ipopt' or 'appsi_ipopt', or an NLP solver from one of Pyomo's SolverFactory functions."
        )
    name = _name_of(instance)
    if name == "ensemble":
        return None
    if name == "ipopt" and hasattr(instance, "chosen_executable"):
        return _ipopt(instance.chosen_executable or find_executable("ipopt"))
    name = solver if isinstance(solver, str) else name
    return OutsideSolver(instance, name, dialect_of(instance, name))
