"""How each of Pyomo's kinds of solver is called. Each leaves its last iterate in the model."""

from __future__ import annotations

import io
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, legacy_termination_condition_map
from pyomo.opt import SolverResults, SolverStatus

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.stages import as_plain_rows
from pyomo_ensemble.common.errors import SolverError, unknown_name
from pyomo_ensemble.common.types import Model, Options, PyomoSolver
from pyomo_ensemble.nlp.duals import import_suffix

# For a solver that stops by its own limit to write its iterate: in seconds, and as a share of a long limit.
_WALL_GRACE = 2.0, 0.1
# On a busy machine a limit on CPU time strikes late, and Bonmin looks at it only between nodes.
_CPU_GRACE = 30.0, 1.0
_MIP_SOLVERS = ("appsi_highs", "cbc", "glpk")  # for a solver whose default one is missing


@dataclass(frozen=True)
class Call:
    """A solver that has an option for `seconds` is given that, and is killed only some time after."""

    options: Options
    keywords: Mapping[str, object]
    tee: bool
    log: io.StringIO  # which gets what the solver prints, however it ends
    seconds: float = math.inf
    limit_option: str | None = None

    def for_classic(self) -> Options:
        """The arguments of an OptSolver's solve()."""
        arguments = {"tee": self.tee, "load_solutions": False, "options": self.options, **self.keywords}
        if self.seconds == math.inf:
            return arguments
        if self.limit_option is None:
            return arguments | {"timelimit": self.seconds}
        least, share = _WALL_GRACE if "wall" in self.limit_option else _CPU_GRACE
        grace = max(least, share * self.seconds)
        options = {self.limit_option: self.seconds} | self.options
        return arguments | {"options": options, "timelimit": self.seconds + grace}


@dataclass(frozen=True)
class Answer:
    status: str  # the name of a Pyomo termination condition
    message: str = ""
    has_iterate: bool = True

    @staticmethod
    def of(results: SolverResults, has_iterate: bool = True) -> Answer:
        message = results.solver.message
        said = " ".join(message.replace("\\x3a", ":").split()) if isinstance(message, str) else ""
        return Answer(str(results.solver.termination_condition), said, has_iterate)


def _load(model: Model, results: SolverResults) -> bool:
    if len(results.solution):
        results.solver.status = SolverStatus.ok  # else Pyomo refuses the iterate, which the check needs
        model.solutions.load_from(results)
    return len(results.solution) > 0


def run_classic(solver: PyomoSolver, problem: Model | str, call: Call) -> SolverResults:
    """On a model, or on a problem's file."""
    try:
        return solver.solve(problem, **call.for_classic())
    finally:
        call.log.write(private.log_of(solver)[1] or "")


def _classic(solver: PyomoSolver, model: Model, call: Call) -> Answer:
    if hasattr(solver, "set_instance"):  # a persistent one
        solver.set_instance(model)
    results = run_classic(solver, model, call)
    return Answer.of(results, _load(model, results))


def _appsi(solver: LegacySolverInterface, model: Model, call: Call) -> Answer:
    """Its options replace the solver's own, and its results hold no iterate that is not optimal."""
    limit = None if call.seconds == math.inf else call.seconds
    options = {**solver.options, **call.options}
    solver.set_instance(model)
    with TeeStream(call.log, *[sys.stdout] * call.tee) as streams, capture_output(streams):
        results = solver.solve(
            model, tee=True, load_solutions=False, timelimit=limit, options=options, **call.keywords
        )
    if _load(model, results):
        return Answer.of(results)
    iterate = private.appsi_iterate(solver) if str(results.solver.termination_condition) != "error" else {}
    for variable, value in iterate.items():
        variable.set_value(value, skip_validation=True)
    return Answer.of(results, len(iterate) > 0)


def _contrib(solver: SolverBase, model: Model, call: Call) -> Answer:
    """Past any wrapper for the classic interface, which would keep our options for good."""
    solve = (
        super(LegacySolverWrapper, solver).solve if isinstance(solver, LegacySolverWrapper) else solver.solve
    )
    # The writer's presolve drops rows, and their duals with them.
    writer = {"writer_config": {"linear_presolve": False}} if "writer_config" in solver.config else {}
    results = solve(
        model,
        **writer,
        tee=[call.log, *[sys.stdout] * call.tee],
        time_limit=None if call.seconds == math.inf else call.seconds,
        solver_options=call.options,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        symbolic_solver_labels=bool(call.keywords.get("symbolic_solver_labels")),
    )
    has_iterate = results.solution_status is not SolutionStatus.noSolution
    if has_iterate:
        results.solution_loader.load_vars()
    if (
        results.solution_status is SolutionStatus.optimal
        and (duals := import_suffix(model, "dual")) is not None
    ):
        duals.update(results.solution_loader.get_duals())
    status = str(legacy_termination_condition_map[results.termination_condition])
    return Answer(status, results.extra_info.value().get("solver_message") or "", has_iterate)


def _is_installed(name: str) -> bool:
    return bool(pyo.SolverFactory(name).available(exception_flag=False))


def _strategy(solver: PyomoSolver, model: Model, call: Call) -> Answer:
    """One that calls other solvers on copies of the model. Its options are its keywords."""
    known = solver.CONFIG  # type: ignore[attr-defined]
    if unknown := [name for name in call.options if name not in known]:
        raise SolverError(unknown_name(type(solver).__name__, "option", unknown[0], list(known)))
    ours: Options = {"tee": call.tee}
    if call.seconds < math.inf:
        ours["time_limit"] = math.ceil(call.seconds)
    if "mip_solver" in known and not _is_installed(known.mip_solver):
        ours["mip_solver"] = next(filter(_is_installed, _MIP_SOLVERS), known.mip_solver)
    if "suppress_unbounded_warning" in known:  # it would name each state at each node
        ours["suppress_unbounded_warning"] = True
    keywords = {name: value for name, value in ours.items() if name in known} | call.options
    with as_plain_rows(model):
        return Answer.of(solver.solve(model, **keywords))


def interface_of(solver: object) -> Callable[[PyomoSolver, Model, Call], Answer] | None:
    """None for what is no solver of optimisation problems, as far as we know."""
    if isinstance(solver, SolverBase):
        return _contrib
    if isinstance(solver, LegacySolverInterface):
        return _appsi
    if hasattr(solver, "options") and hasattr(solver, "name"):
        return _classic
    is_strategy = any(name in getattr(solver, "CONFIG", ()) for name in ("solver_args", "nlp_solver_args"))
    return _strategy if is_strategy else None
