"""`ensemble` in the interface of `pyomo.contrib.solver`. It loads the package only when it solves."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timezone
from functools import cache, partial

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import OptSolver, SolverResults

from pyomo_ensemble.common.types import Component, Model, Options, Variable
from pyomo_ensemble.common.version import __version__

_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "maxTimeLimit": TerminationCondition.maxTimeLimit,
    "maxIterations": TerminationCondition.iterationLimit,
    "minStepLength": TerminationCondition.minStepLength,
    "unbounded": TerminationCondition.unbounded,
    "infeasible": TerminationCondition.locallyInfeasible,
    "userInterrupt": TerminationCondition.interrupted,
}
_SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


class _Loader(SolutionLoader):
    """Multipliers need every row to be built, so `multipliers` runs on demand."""

    def __init__(
        self,
        model: Model,
        values: Mapping[Variable, float],
        multipliers: Callable[[], dict[str, ComponentMap]],
    ) -> None:
        self._pyomo_model = model
        self._values = values
        self._multipliers = cache(multipliers)

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Variable] | None = None) -> Mapping[Variable, float]:
        return ComponentMap((v, self._values.get(v, v.value)) for v in vars_to_load or self._values)

    def get_duals(self, cons_to_load: Sequence[Component] | None = None) -> dict[Component, float]:
        duals = self._multipliers()["dual"]
        return {row: duals[row] for row in cons_to_load or duals}

    def get_reduced_costs(self, vars_to_load: Sequence[Variable] | None = None) -> Mapping[Variable, float]:
        lower, upper = (self._multipliers()[name] for name in _SUFFIXES[1:])
        return ComponentMap((v, lower.get(v, 0.0) + upper.get(v, 0.0)) for v in vars_to_load or lower)


def _with_every_suffix(model: Model, options: Options) -> dict[str, ComponentMap]:
    """Solves once more from the model's values, and leaves the model as it is."""
    borrowed = [name for name in _SUFFIXES if model.component(name) is None]
    for name in borrowed:
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    try:
        return _unloaded(model, options | {"quiet": True, "tee": False})[1]
    finally:
        for name in borrowed:
            model.del_component(name)


def _unloaded(
    model: Model, options: Options
) -> tuple[tuple[OptSolver, SolverResults], dict[str, ComponentMap]]:
    """The solver with its results, and what they hold by kind."""
    from pyomo_ensemble.blocks.deferred.private import symbols_of

    solver = pyo.SolverFactory("ensemble")
    found = defaultdict[str, ComponentMap](ComponentMap)
    results = solver.solve(model, options=options, load_solutions=False)
    entries = {**results.solution(0).variable, **results.solution(0).constraint}
    for symbol, component in symbols_of(results).bySymbol.items():
        for name, value in entries[symbol].items():
            found["dual" if name == "Dual" else name][component] = value
    return (solver, results), found


class NewEnsembleSolver(SolverBase):
    """`results.extra_info.solution` holds the checked Solution. One that fails its check is not optimal."""

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def solve(self, model: Model, **keywords: object) -> Results:
        """Solves through the older interface, and restates its results."""
        from pyomo_ensemble.blocks.deferred.lazy import dormant

        config = self.config(value=keywords, preserve_implicit=True)
        began = datetime.now(timezone.utc)
        own = {"tee": bool(config.tee), "timelimit": config.time_limit, "threads": config.threads}
        options = {name: value for name, value in own.items() if value} | config.solver_options.value()
        if config.load_solutions:
            solver = pyo.SolverFactory("ensemble")
            old = solver.solve(model, options=options)
            with dormant():
                values = ComponentMap(
                    (v, v.value) for v in model.component_data_objects(pyo.Var, active=True)
                )
        else:
            (solver, old), found = _unloaded(model, options)
            values = found["Value"]
        results = Results()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = config
        results.termination_condition = _CONDITIONS.get(
            str(old.solver.termination_condition), TerminationCondition.error
        )
        results.solution_status = (
            SolutionStatus.optimal if pyo.check_optimal_termination(old) else SolutionStatus.unknown
        )
        results.solution_loader = _Loader(model, values, partial(_with_every_suffix, model, options))
        bounds = [
            bound
            for bound in (old.problem.upper_bound, old.problem.lower_bound)
            if math.isfinite(bound or 0.0)
        ]
        results.incumbent_objective = bounds[0] if bounds else None
        results.extra_info.solution = solver.solution
        results.timing_info.start_timestamp = began
        results.timing_info.wall_time = old.solver.time
        if results.solution_status != SolutionStatus.optimal and config.raise_exception_on_nonoptimal_result:
            raise NoOptimalSolutionError
        return results
