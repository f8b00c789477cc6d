"""Finds the solvers that are installed."""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common import Executable

from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.types import PyomoSolver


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


def solver_named(name: str, **keywords: object) -> PyomoSolver:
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
