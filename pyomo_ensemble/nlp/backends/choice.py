"""From a solver's name to a function that solves the NLP once."""

from __future__ import annotations

import time

import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import OutOfTime, time_limit
from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.types import Options, Solver
from pyomo_ensemble.nlp.backends.base import Backend
from pyomo_ensemble.nlp.backends.bundled import solve_bundled, solve_reduced
from pyomo_ensemble.nlp.backends.external import find_executable, solve_external, solver_named
from pyomo_ensemble.nlp.ipopt.driver import MUMPS_OPTIONS, confirming_options
from pyomo_ensemble.nlp.preflight import prepare_measures, require_objective_to_vary
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.results.outcome import Outcome

_SOLVER_GRACE = 1.0  # seconds past the time limit, in which a solver may hand in its iterate
_IPOPT_FAMILY = {"mu_init": 1e-4}
_SMALL_MULTIPLIER = 1e-6  # most bounds are idle at an optimum
_WARM = {"mu_init": 1e-7, "bound_push": 1e-5, "bound_frac": 1e-5}


def _family_defaults(session: Session, warm: bool) -> Options:
    """For IPOPT's executable, and solvers that take its options."""
    if session.is_confirming:
        return confirming_options(session.tolerance) | {
            "acceptable_constr_viol_tol": session.tolerance / 200,
            "bound_mult_init_method": "constant",  # pounce has no other
            "bound_mult_init_val": _SMALL_MULTIPLIER,
        }
    return _IPOPT_FAMILY | (_WARM if warm else {})


def _ipopt_executable(path: str) -> Backend:
    from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

    def solve(active: ActiveComponents, session: Session, warm: bool) -> Outcome:
        solver = IPOPT(executable=path)
        name = f"IPOPT executable {path}, in full space"
        defaults = _family_defaults(session, warm)
        try:
            return solve_external(solver, name, defaults | MUMPS_OPTIONS, active, session)
        except SolverError:  # a build without MUMPS does not know its options
            return solve_external(solver, name, defaults, active, session)

    return solve


def backend_for(solver: Solver, executable: str | None = None) -> Backend:
    """`solver` is a name, or an object from Pyomo's SolverFactory."""
    name = solver if isinstance(solver, str) else getattr(solver, "name", None)
    if not isinstance(name, str):
        raise SolverError(f"The solver is {solver!r}. Give a name such as 'ensemble', or a Pyomo solver.")
    if name == "ensemble":
        return solve_reduced
    if name == "ipopt" and (isinstance(solver, str) or hasattr(solver, "chosen_executable")):
        path = executable or getattr(solver, "chosen_executable", None) or find_executable("ipopt")
        return solve_bundled if path is None else _ipopt_executable(path)
    instance = solver_named(name) if isinstance(solver, str) else solver
    name = instance.options.get("solver", name) if name == "asl" else name

    def solve(active: ActiveComponents, session: Session, warm: bool) -> Outcome:
        defaults = _family_defaults(session, warm) if name == "pounce" else {}
        return solve_external(instance, name, defaults, active, session)

    return solve


def solve_once(
    model: pyo.Block, backend: Backend, session: Session, warm: bool
) -> tuple[ActiveComponents, Outcome]:
    active = ActiveComponents(model)
    active.validate(ordered_sets=backend not in (solve_reduced, solve_bundled))
    require_objective_to_vary(active)
    began = time.perf_counter()
    try:
        with time_limit(session.remaining + _SOLVER_GRACE):
            prepare_measures(active)
            return active, backend(active, session, warm)
    except OutOfTime:
        message = "reached the time limit while the problem was set up"
        return active, Outcome("The solver", "maxTimeLimit", message, None, time.perf_counter() - began)
