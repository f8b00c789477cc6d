"""`ensemble` and `ipopt` as solvers for Pyomo's SolverFactory and `pyomo solve`."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.opt import OptSolver, SolverResults
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.deferred.lazy import dormant
from pyomo_ensemble.blocks.regridding import is_scaled_copy, stages_of
from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.files import say
from pyomo_ensemble.common.types import Given, Model, Options, Solver
from pyomo_ensemble.nlp.backends.bundled import solve_bundled, solve_reduced
from pyomo_ensemble.nlp.backends.choice import backend_for, solve_once
from pyomo_ensemble.nlp.backends.external import find_executable, solver_named
from pyomo_ensemble.nlp.ipopt.library import version
from pyomo_ensemble.plugins.results import import_suffixes, solution_entry, solver_results
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.solving.jobs import SCALED_COPY, Job, run_job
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
        self.chosen_executable = keywords.get("executable")
        self.chosen_interface = keywords.get("solver_io")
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

    def _last_solver(self, job: Job) -> Solver:
        """Another one, if the option `solver` names it."""
        name = job.session.options.pop("solver", self.name)
        if name in ("ensemble", "ipopt"):
            return self if name == self.name else name
        given = {"executable": self.chosen_executable, "solver_io": self.chosen_interface}
        return solver_named(name, **{key: value for key, value in given.items() if value is not None})

    def _keep_files(self, model: Model, job: Job) -> None:
        """The bundled IPOPT needs no files, so these are written to be looked at."""
        keywords = job.session.keywords
        folder = Path(tempfile.mkdtemp(prefix="pyomo_ensemble_"))
        say(f"Solver log file: '{keywords.setdefault('logfile', str(folder / 'solver.log'))}'")
        if self.name == "ipopt":
            labels = {"symbolic_solver_labels": bool(keywords.get("symbolic_solver_labels"))}
            say(f"Solver problem files: ('{model.write(str(folder / 'problem.nl'), io_options=labels)[0]}',)")

    def _run(self, model: Model, job: Job) -> tuple[Outcome, float | None]:
        solver = self._last_solver(job)
        self.solution = None
        is_bundled = backend_for(solver) in (solve_reduced, solve_bundled)
        if is_bundled and job.session.keywords.get("keepfiles"):
            self._keep_files(model, job)
        self._log_file = job.session.keywords.get("logfile")
        if stages_of(model):
            self.solution = run_job(model, solver, job)
            if not job.session.quiet:
                say(self.solution)
            return self.solution.solver, self.solution.objective
        if (
            is_scaled_copy(model)
            and not job.session.quiet
            and any("_discrete" in vars(b) for b in model.block_data_objects())
        ):
            say(f"NOT CHECKED. {SCALED_COPY}")
        with job.session.catching_interrupts():
            active, outcome = solve_once(model, backend_for(solver), job.session, False)
        return outcome, None if active.objective is None else pyo.value(active.objective, exception=False)

    def _solve_kernel(self, block: IBlock, load_solutions: bool, keywords: Options) -> SolverResults:
        from pyomo_ensemble.plugins.kernel_models import KernelCopy

        copy = KernelCopy(block)
        results = self.solve(copy.model, load_solutions=load_solutions, **keywords)
        if load_solutions:
            copy.hand_back()
        else:
            sources = {id(own): source for source, own in copy.pairs}
            symbols = SymbolMap()
            symbols.addSymbols(
                (sources[id(own)], name) for name, own in private.symbols_of(results).bySymbol.items()
            )
            results.solution(0).symbol_map = symbols
            results.solution(0).default_variable_value = None
        return results

    def solve(self, model: Model, *, load_solutions: bool = True, **keywords: Given) -> SolverResults:
        """Pyomo's results. With `load_solutions=False` they hold the values, and the model is unchanged."""
        began = time.perf_counter()
        is_kernel = isinstance(model, IBlock)
        is_plain = self.name == "ipopt" and (is_kernel or not stages_of(model))
        if is_plain and (path := self.chosen_executable or find_executable("ipopt")):
            own = IPOPT(executable=path, options=dict(self.options), solver_io=self.chosen_interface or "nl")
            results = own.solve(model, load_solutions=load_solutions, **keywords)
            self._log_file, self._log = private.log_of(own)
            return results
        if is_kernel:
            return self._solve_kernel(model, load_solutions, keywords)
        job = self._job(keywords)
        before = None if load_solutions else Snapshot(model)
        suffixes = [(suffix, list(suffix.items())) for suffix in import_suffixes(model)]
        if before is not None:  # a model that must not change keeps its grid
            job.rounds = 0
        outcome, objective = self._run(model, job)
        check = None if self.solution is None else self.solution.check
        results = solver_results(self.name, model, outcome, objective, check)
        solution, symbols = solution_entry(model, outcome, with_values=before is not None)
        if before is not None:
            results.solution.insert(solution)
            private.attach_symbols(results, symbols)
            before.restore(model)
            for suffix, entries in suffixes:
                suffix.clear()
                suffix.update(entries)
        elif hasattr(model, "solutions"):
            model.solutions.__class__ = private.StoredSolutions
            model.solutions.latest = self.solution
            with dormant():
                model.solutions.clear()
                model.solutions.add_symbol_map(symbols)
                model.solutions.add_solution(solution, id(symbols))
        results.solver.time = time.perf_counter() - began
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
