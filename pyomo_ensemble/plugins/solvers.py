"""`ensemble` and `ipopt` as solvers for Pyomo's SolverFactory and `pyomo solve`."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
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
from pyomo_ensemble.blocks.sizing import renew_sizes
from pyomo_ensemble.blocks.stages import is_scaled_copy, stages_of
from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.files import say
from pyomo_ensemble.common.types import Model, Options, Solver
from pyomo_ensemble.nlp.ipopt.library import version
from pyomo_ensemble.nlp.methods.executables import find_executable, solver_named
from pyomo_ensemble.nlp.methods.outside import OutsideSolver, method_for
from pyomo_ensemble.plugins.results import solution_entry, solver_results
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.solving.jobs import SCALED_COPY, run_job, solve_plain, watch_for
from pyomo_ensemble.solving.request import Request, request_from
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

    def __init__(self, **keywords: Any) -> None:
        self.chosen_executable: str | None = keywords.get("executable")
        self.chosen_interface = keywords.get("solver_io")
        super().__init__(type=self.solver_name, options=keywords.get("options", {}))
        self.solution: Solution | None = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, version().split(".")))

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: object) -> None:
        super().set_options(
            options.value() if hasattr(options, "value") and callable(options.value) else options
        )

    def _request(self, keywords: Options) -> tuple[Request, Solver]:
        """With the solver that makes the last solve: another one, if the option `solver` names it."""
        given = keywords.pop("options", None) or {}
        options = {
            **self.options,
            **(given if isinstance(given, Mapping) else private.options_in(self, given)),
            **private.options_in(self, keywords.pop("options_string", "")),
        }
        options |= {name: keywords.pop(name, None) or options.get(name) for name in ("tee", "timelimit")}
        files = {name: keywords.pop(name) for name in _FILE_KEYWORDS & set(keywords)}
        if unknown := set(keywords) - {"warmstart", "suffixes"}:
            raise SolverError(
                f"solve() has no argument {unknown.pop()!r}. Pass solver options as options={{...}}."
            )
        name = options.pop("solver", None) or self.name
        request = request_from(options, files)
        if name in ("ensemble", "ipopt"):
            return request, self if name == self.name else name
        chosen = {"executable": self.chosen_executable, "solver_io": self.chosen_interface}
        keywords = {key: value for key, value in chosen.items() if value is not None}
        return request, solver_named(name, **keywords) if keywords else name

    def _keeping_files(self, model: Model, request: Request) -> Request:
        """The bundled IPOPT needs no files, so these are written to be looked at."""
        folder = Path(tempfile.mkdtemp(prefix="pyomo_ensemble_"))
        keywords = {"logfile": str(folder / "solver.log"), **request.settings.keywords}
        say(f"Solver log file: '{keywords['logfile']}'")
        if self.name == "ipopt":
            labels = {"symbolic_solver_labels": bool(keywords.get("symbolic_solver_labels"))}
            say(f"Solver problem files: ('{model.write(str(folder / 'problem.nl'), io_options=labels)[0]}',)")
        return replace(request, settings=replace(request.settings, keywords=keywords))

    def _run(self, model: Model, solver: Solver, request: Request) -> tuple[Outcome, float | None]:
        """With the objective."""
        self.solution = None
        if request.settings.keywords.get("keepfiles") and not isinstance(method_for(solver), OutsideSolver):
            request = self._keeping_files(model, request)
        self._log_file = request.settings.keywords.get("logfile")
        if stages_of(model):
            self.solution = run_job(model, solver, request, watch_for(request))
            if not request.quiet:
                say(self.solution)
            return self.solution.solver, self.solution.objective
        had_stages = is_scaled_copy(model) and any("_parts" in vars(b) for b in model.block_data_objects())
        if had_stages and not request.quiet:
            say(f"NOT CHECKED. {SCALED_COPY}")
        outcome = solve_plain(model, solver, request)
        objective = next(model.component_data_objects(pyo.Objective, active=True), None)
        return outcome, None if objective is None else pyo.value(objective, exception=False)

    def _results(self, model: Model, solver: Solver, request: Request) -> tuple[SolverResults, Outcome]:
        outcome, objective = self._run(model, solver, request)
        check = None if self.solution is None else self.solution.check
        return solver_results(self.name, model, outcome, objective, check), outcome

    def _solve_and_load(self, model: Model, solver: Solver, request: Request) -> SolverResults:
        results, outcome = self._results(model, solver, request)
        if hasattr(model, "solutions"):
            solution, symbols = solution_entry(model, outcome, with_values=False)
            model.solutions.__class__ = private.StoredSolutions
            model.solutions.latest = self.solution
            with dormant():
                model.solutions.clear()
                model.solutions.add_symbol_map(symbols)
                model.solutions.add_solution(solution, id(symbols))
        return results

    def _solve_aside(self, model: Model, solver: Solver, request: Request) -> SolverResults:
        """The results refer to the model's variables, so its grid and scales must stay."""
        renew_sizes(model)
        before = Snapshot.of(model)
        try:
            results, outcome = self._results(model, solver, replace(request, rounds=0, keeps_scales=True))
            solution, symbols = solution_entry(model, outcome, with_values=True)
        finally:
            before.restore(model)
        results.solution.insert(solution)
        private.attach_symbols(results, symbols)
        return results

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

    def solve(self, model: Model, *, load_solutions: bool = True, **keywords: object) -> SolverResults:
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
        request, solver = self._request(keywords)
        results = (self._solve_and_load if load_solutions else self._solve_aside)(model, solver, request)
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


def ipopt_solver(**keywords: object) -> IpoptSolver:
    solver = IpoptSolver(**keywords)
    solver.set_executable(solver.chosen_executable)
    return solver
