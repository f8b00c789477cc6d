"""A solve's values and multipliers, in the forms that Pyomo's results and models hold them."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution as PyomoSolution

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.counts import count_constraints, count_variables
from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.types import Component, Model
from pyomo_ensemble.results.findings import Check
from pyomo_ensemble.results.outcome import Ending, Outcome
from pyomo_ensemble.solving.snapshots import import_suffixes


def solution_entry(model: Model, outcome: Outcome, with_values: bool) -> tuple[PyomoSolution, SymbolMap]:
    """What the suffixes hold now; and the variables' values, for `model.solutions.load_from`."""
    solution = private.solution_by_symbol()
    symbols = SymbolMap()
    stopped = (
        SolutionStatus.stoppedByLimit if outcome.status.startswith(("max", "user")) else SolutionStatus.error
    )
    solution.status = SolutionStatus.__members__.get(outcome.status, stopped)

    def entry_of(component: Component) -> dict[str, float]:
        is_row = component.ctype is pyo.Constraint
        table = solution.constraint if is_row else solution.variable
        symbol = f"{'c' if is_row else 'v'}{id(component)}"
        if symbol not in table:
            symbols.addSymbol(component, symbol)
            table[symbol] = {} if is_row else {"Value": component.value}
        return table[symbol]

    for variable in model.component_data_objects(pyo.Var, active=True) if with_values else ():
        if variable.value is not None and not variable.fixed:
            entry_of(variable)
    for suffix in import_suffixes(model):
        name = "Dual" if suffix.local_name == "dual" else suffix.local_name
        for component, value in suffix.items():
            if component.ctype in (pyo.Constraint, pyo.Var) and not component.is_indexed():
                entry_of(component)[name] = value
    return solution, symbols


def solver_results(
    name: str, model: Model, outcome: Outcome, objective: float | None, check: Check | None
) -> SolverResults:
    results = SolverResults()
    results.problem.name = model.name
    results.problem.number_of_objectives = int(objective is not None)
    active = ActiveComponents(model)
    results.problem.number_of_variables = count_variables(active)
    results.problem.number_of_constraints = count_constraints(active)
    for entry in model.component_data_objects(pyo.Objective, active=True):
        results.problem.sense = entry.sense
        if outcome.converged:
            setattr(
                results.problem, "upper_bound" if entry.sense == pyo.minimize else "lower_bound", objective
            )
    condition = TerminationCondition(outcome.status)
    results.solver.name = name
    results.solver.termination_condition = condition
    is_at_limit = outcome.ending in (Ending.OUT_OF_ITERATIONS, Ending.OUT_OF_TIME)
    # Pyomo's table says ok for a limit, but its reader of IPOPT's results says warning.
    results.solver.status = (
        SolverStatus.warning if is_at_limit else TerminationCondition.to_solver_status(condition)
    )
    results.solver.message = f"{outcome.solver}: {outcome.message}"
    if check is not None:
        results.solver.check_passed = check.passed
        if outcome.converged and not check.passed:
            results.solver.status = SolverStatus.warning
            results.solver.message += ". The check FAILED. " + " ".join(check.causes)
    return results
