"""Finds solver executables, and runs any solver that Pyomo knows on the full model."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common import Executable
from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverStatus

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.types import Given, Options, Solver
from pyomo_ensemble.nlp.duals import import_suffix, read_costates
from pyomo_ensemble.nlp.preflight import require_valid_guess
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.results.outcome import Outcome

_GRACE_SECONDS = 2.0


def idaes_folder() -> Path:
    """Where `idaes get-extensions` puts its solvers; asking IDAES would cost seconds of importing."""
    if "IDAES_DATA" in os.environ:
        return Path(os.environ["IDAES_DATA"], "bin")
    if os.name == "nt":
        return Path(os.environ.get("LOCALAPPDATA", ""), "idaes", "bin")
    return Path.home() / ".idaes" / "bin"


def find_executable(name: str) -> str | None:
    """On the PATH, in IDAES's folder, beside this Python (even if not active), or known to Pyomo."""
    for folder in (None, idaes_folder(), Path(sys.executable).parent):
        if found := shutil.which(name, path=folder):
            return found
    known = Executable(name).path()
    return known if known and os.access(known, os.X_OK) else None


def solver_named(name: str, **keywords: Given) -> Any:
    """`keywords` go to Pyomo's SolverFactory."""
    if name in pyo.SolverFactory or "executable" in keywords:
        solver = pyo.SolverFactory(name, **keywords)
    else:
        executable = find_executable(name)
        solver = executable and pyo.SolverFactory(name, executable=executable, **keywords)
    if not solver or not solver.available(exception_flag=False):
        raise SolverError(
            f"The solver {name!r} is not available. `pyomo ensemble solvers` lists those that are, "
            "and how to get others."
        )
    return solver


def outcome_of(name: str, results: Any, seconds: float = 0.0) -> Outcome:
    status = str(results.solver.termination_condition)
    status = "optimal" if status in ("locallyOptimal", "globallyOptimal") else status
    message = results.solver.message
    said = " ".join(message.replace("\\x3a", ":").split()) if isinstance(message, str) else ""
    return Outcome(
        name, status, status if status == "optimal" else f"ended with {said or status}", None, seconds
    )


def solve_external(
    solver: Solver, name: str, defaults: Options, active: ActiveComponents, session: Session
) -> Outcome:
    """Runs a Pyomo solver, and loads its last iterate. The user's options beat the `defaults`."""
    require_valid_guess(active)
    model = active.model
    began = time.perf_counter()
    keywords = {"tee": session.tee, "load_solutions": False, **session.keywords}
    options = {
        name: value for name, value in defaults.items() if name not in solver.options
    } | session.options
    if session.remaining < float("inf"):
        seconds = max(session.remaining, 0.01)
        # IPOPT's own limit keeps the iterate. Pyomo's kills the process, and so comes later.
        has_own_limit = any(family in name.lower() for family in ("ipopt", "pounce"))
        options = {"max_cpu_time": seconds, **options} if has_own_limit else options
        keywords["timelimit"] = seconds + _GRACE_SECONDS * has_own_limit
    # The costates need duals, which a problem with integers does not have.
    borrowed = model.component("dual") is None and active.is_continuous()
    if borrowed:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        results = solver.solve(model, options=options, **keywords)
        outcome = outcome_of(name, results, time.perf_counter() - began)
        if len(results.solution):
            results.solver.status = (
                SolverStatus.ok
            )  # else Pyomo refuses the last iterate, which the check needs
            model.solutions.load_from(results)
            read_costates(active, import_suffix(model, "dual") or {})
        if outcome.status == "maxIterations" and session.remaining <= 0:
            outcome.status = "maxTimeLimit"
        return outcome
    except subprocess.TimeoutExpired:
        return Outcome(name, "maxTimeLimit", "reached the time limit", None, time.perf_counter() - began)
    except ApplicationError as error:
        if session.interrupted:
            return Outcome(name, "userInterrupt", "was interrupted")
        raise SolverError(
            f"{name} stopped abnormally ({error}). Check its options; tee=True shows its log."
        ) from error
    finally:
        if borrowed:
            model.del_component("dual")
