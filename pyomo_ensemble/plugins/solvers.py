"""`ensemble` and `ipopt` as solvers for Pyomo's SolverFactory and `pyomo solve`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution as PyomoSolution
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.deferred.lazy import dormant
from pyomo_ensemble.blocks.regridding import stages_of
from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.files import say
from pyomo_ensemble.common.types import Given, Model, Options
from pyomo_ensemble.nlp.backends.choice import backend_for, solve_once
from pyomo_ensemble.nlp.backends.external import find_executable
from pyomo_ensemble.nlp.ipopt.library import version
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.solving.jobs import Job, run_job
from pyomo_ensemble.solving.snapshots import Snapshot

_FILE_KEYWORDS = {
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "logfile",
    "solnfile",
    "report_timing",
}


class EnsembleSolver(OptSolver):
    """Solves, checks and refines. After `solve`, `solution` holds the checked Solution."""

    solver_name = "ensemble"

    def __init__(self, **keywords: Given) -> None:
        self.chosen_executable = keywords.pop("executable", None)
        super().__init__(type=self.solver_name, options=keywords.get("options", {}))
        self.solution: Solution | None = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, version().split(".")))

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Given) -> None:
        super().set_options(
            options.value() if hasattr(options, "value") and callable(options.value) else options
        )

    def _job(self, keywords: Options) -> Job:
        given = keywords.pop("options", None) or {}
        options = {
            **self.options,
            **(given if isinstance(given, Mapping) else private.options_in(self, given)),
        }
        options |= private.options_in(self, keywords.pop("options_string", ""))
        own = {name: keywords.pop(name, None) or options.get(name) for name in ("tee", "timelimit")}
        job = Job.from_options(options | own)
        job.session.keywords = {name: keywords.pop(name) for name in _FILE_KEYWORDS & set(keywords)}
        if unknown := set(keywords) - {"warmstart", "suffixes"}:
            raise SolverError(
                f"solve() has no argument {unknown.pop()!r}. Pass solver options as options={{...}}."
            )
        return job

    def solve(self, model: Model, *, load_solutions: bool = True, **keywords: Given) -> SolverResults:
        began, has_stages = time.perf_counter(), bool(stages_of(model))
        if (
            not has_stages
            and self.name == "ipopt"
            and (path := self.chosen_executable or find_executable("ipopt"))
        ):
            return IPOPT(executable=path, options=dict(self.options)).solve(
                model, load_solutions=load_solutions, **keywords
            )
        job, before = self._job(keywords), None if load_solutions else Snapshot(model)
        if before is not None:  # a model that must not change keeps its grid
            job.rounds = 0
        if has_stages:
            self.solution = run_job(model, self, job)
            outcome, objective = self.solution.solver, self.solution.objective
            if not job.session.quiet:
                say(self.solution)
        else:
            with job.session.catching_interrupts():
                active, outcome = solve_once(model, backend_for(self), job.session, False)
            objective = None if active.objective is None else pyo.value(active.objective, exception=False)
        results = self._results(model, outcome, objective, time.perf_counter() - began)
        if before is not None:
            _attach_values(model, results, outcome)
            before.restore(model)
        elif hasattr(model, "solutions"):
            model.solutions.__class__, model.solutions.latest = private.StoredSolutions, self.solution
            with dormant():
                model.solutions.clear()
                model.solutions.add_solution(_pyomo_solution(outcome), None, cache={None: None})
        return results

    def _results(
        self, model: Model, outcome: Outcome, objective: float | None, seconds: float
    ) -> SolverResults:
        results = SolverResults()
        results.problem.name, results.problem.number_of_objectives = model.name, int(objective is not None)
        for entry in model.component_data_objects(pyo.Objective, active=True):
            results.problem.sense = entry.sense
            bound = "upper_bound" if entry.sense == pyo.minimize else "lower_bound"
            setattr(results.problem, bound, objective) if outcome.converged else None
        condition = TerminationCondition(outcome.status)
        results.solver.name, results.solver.termination_condition = self.name, condition
        results.solver.status = TerminationCondition.to_solver_status(condition)
        results.solver.message, results.solver.time = f"{outcome.solver}: {outcome.message}", seconds
        if self.solution is not None:
            results.solver.check_passed = self.solution.check.passed
            if outcome.converged and not self.solution.check.passed:
                results.solver.status = SolverStatus.warning
                results.solver.message += ". The check FAILED. " + " ".join(self.solution.check.causes)
        return results

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"solution": None, "options": Bunch()}


class IpoptSolver(EnsembleSolver):
    """The full space, with an executable where there is one. It solves any Pyomo NLP."""

    solver_name = "ipopt"

    def executable(self) -> str | None:
        return self.chosen_executable or find_executable("ipopt")

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        self.chosen_executable = (
            None if name is None else IPOPT(executable=name, validate=validate).executable()
        )

    def version(self) -> tuple[int, ...]:
        return IPOPT(executable=path).version() if (path := self.executable()) else super().version()

    def has_linear_solver(self, name: str) -> bool:
        return (
            IPOPT(executable=path).has_linear_solver(name) if (path := self.executable()) else name == "mumps"
        )


def ipopt_solver(**keywords: Given) -> IpoptSolver:
    solver = IpoptSolver(**keywords)
    solver.set_executable(solver.chosen_executable)
    return solver


def _pyomo_solution(outcome: Outcome) -> PyomoSolution:
    solution = private.solution_by_symbol()
    stopped = (
        SolutionStatus.stoppedByLimit if outcome.status.startswith(("max", "user")) else SolutionStatus.error
    )
    solution.status = SolutionStatus.__members__.get(outcome.status, stopped)
    return solution


def _attach_values(model: Model, results: SolverResults, outcome: Outcome) -> None:
    """For `model.solutions.load_from(results)`."""
    solution, symbols = _pyomo_solution(outcome), SymbolMap()
    for number, variable in enumerate(model.component_data_objects(pyo.Var, active=True)):
        if variable.value is not None and not variable.fixed:
            symbols.addSymbol(variable, f"v{number}")
            solution.variable[f"v{number}"] = {"Value": variable.value}
    results.solution.insert(solution)
    private.attach_symbols(results, symbols)
