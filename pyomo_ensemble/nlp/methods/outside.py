"""Any solver that Pyomo knows, on the whole model."""

from __future__ import annotations

import math
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverResults, SolverStatus

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.types import Options, PyomoSolver, Solver
from pyomo_ensemble.nlp.duals import import_suffix, read_costates
from pyomo_ensemble.nlp.ipopt.options import MUMPS_OPTIONS, executable_options
from pyomo_ensemble.nlp.methods.base import Method
from pyomo_ensemble.nlp.methods.executables import find_executable, solver_named
from pyomo_ensemble.nlp.methods.full import FullSpace, full_space_work
from pyomo_ensemble.nlp.preflight import require_valid_guess
from pyomo_ensemble.nlp.task import Offer, Report, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import Ending, Outcome, Stop, ending_for

_GRACE_SECONDS = 2.0  # for a solver that stops by its own limit to write its iterate
_USUAL_ITERATIONS = 100  # which Pyomo's results do not tell


def outcome_of(name: str, results: SolverResults, seconds: float = 0.0) -> Outcome:
    status = str(results.solver.termination_condition)
    status = "optimal" if status in ("locallyOptimal", "globallyOptimal") else status
    message = results.solver.message
    said = " ".join(message.replace("\\x3a", ":").split()) if isinstance(message, str) else ""
    words = status if status == "optimal" else f"ended with {said or status}"
    return Stop(ending_for(status), status, words).of(name, None, seconds)


@contextmanager
def _with_duals(active: ActiveComponents) -> Iterator[None]:
    """The costates need duals, which a problem with integers does not have."""
    model = active.model
    is_borrowed = model.component("dual") is None and active.is_continuous()
    if is_borrowed:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        yield
    finally:
        if is_borrowed:
            model.del_component("dual")


@dataclass(frozen=True)
class OutsideSolver:
    """`own_options` are ours for this solver. One that `is_ipopt` takes IPOPT's options."""

    solver: PyomoSolver
    name: str
    is_ipopt: bool = False
    own_options: tuple[tuple[str, object], ...] = ()
    takes_ordered_sets = True

    def offer(self, active: ActiveComponents) -> Offer:
        return Offer(full_space_work(active))

    def _arguments(self, task: Task, watch: Watch) -> Options:
        """Of the solver's own solve(). The user's options beat ours."""
        ours = dict(self.own_options) | (executable_options(task) if self.is_ipopt else {})
        options = {name: value for name, value in ours.items() if name not in self.solver.options}
        arguments = {"tee": task.settings.tee, "load_solutions": False, **task.settings.keywords}
        if watch.remaining < math.inf:
            seconds = max(watch.remaining, 0.01)
            # IPOPT's own limit keeps the iterate. Pyomo's kills the process, and so comes later.
            has_own_limit = any(family in self.name.lower() for family in ("ipopt", "pounce"))
            if has_own_limit:
                options["max_cpu_time"] = seconds
            arguments["timelimit"] = seconds + _GRACE_SECONDS if has_own_limit else seconds
        return arguments | {"options": options | dict(task.settings.options)}

    def _run(self, active: ActiveComponents, task: Task, watch: Watch) -> Outcome:
        model = active.model
        results = self.solver.solve(model, **self._arguments(task, watch))
        outcome = outcome_of(self.name, results)
        if len(results.solution):
            results.solver.status = SolverStatus.ok  # else Pyomo refuses the iterate, which the check needs
            model.solutions.load_from(results)
            read_costates(active, import_suffix(model, "dual") or {})
        if outcome.ending is Ending.OUT_OF_ITERATIONS and watch.remaining <= 0:  # AMPL has one code for both
            return outcome.ended(Stop.at(Ending.OUT_OF_TIME, outcome.message))
        return outcome

    def solve(self, active: ActiveComponents, task: Task, watch: Watch) -> Report:
        require_valid_guess(active)
        try:
            with _with_duals(active):
                outcome = self._run(active, task, watch)
        except subprocess.TimeoutExpired:
            outcome = Stop.at(Ending.OUT_OF_TIME).of(self.name)
        except ApplicationError as error:
            if not watch.interrupted:
                raise SolverError(
                    f"{self.name} stopped abnormally ({error}). Check its options; tee=True shows its log."
                ) from error
            outcome = Stop.at(Ending.INTERRUPTED).of(self.name)
        return Report(outcome, _USUAL_ITERATIONS * full_space_work(active))


@cache
def _knows_mumps(path: str) -> bool:
    """A build without MUMPS refuses its options."""
    listing = subprocess.run([path, "--print-options"], stdin=subprocess.DEVNULL, capture_output=True)
    return b"mumps_pivot_order" in listing.stdout


def _ipopt_executable(path: str) -> OutsideSolver:
    from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

    options = tuple(MUMPS_OPTIONS.items()) if _knows_mumps(path) else ()
    return OutsideSolver(IPOPT(executable=path), f"IPOPT executable {path}, in full space", True, options)


def method_for(solver: Solver) -> Method | None:
    """From a name, or an object from Pyomo's SolverFactory. None for the engine, which picks its own."""
    name = solver if isinstance(solver, str) else getattr(solver, "name", None)
    if not isinstance(name, str):
        raise SolverError(f"The solver is {solver!r}. Give a name such as 'ensemble', or a Pyomo solver.")
    if name == "ensemble":
        return None
    if name == "ipopt" and (isinstance(solver, str) or hasattr(solver, "chosen_executable")):
        path = getattr(solver, "chosen_executable", None) or find_executable("ipopt")
        return FullSpace() if path is None else _ipopt_executable(path)
    instance = solver_named(name) if isinstance(solver, str) else solver
    name = instance.options.get("solver", name) if name == "asl" else name
    return OutsideSolver(instance, name, is_ipopt=name == "pounce")
