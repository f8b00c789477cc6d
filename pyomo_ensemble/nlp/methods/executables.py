"""Finds the solvers that are installed, and what each of them understands."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common import Executable

from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.common.types import PyomoSolver
from pyomo_ensemble.nlp.ipopt.options import MUMPS_OPTIONS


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
    """`keywords` go to Pyomo's SolverFactory. `asl:NAME` is any executable that reads AMPL's files."""
    interface, _, program = name.rpartition(":")
    is_program = interface == "asl" or (interface or name) not in pyo.SolverFactory
    if is_program and "executable" not in keywords:
        keywords = keywords | {"executable": find_executable(program)}
    solver = pyo.SolverFactory(name, **keywords) if keywords.get("executable", True) else None
    if solver is None or not solver.available(exception_flag=False):
        raise SolverError(
            f"The solver {name!r} is not available. `pyomo ensemble solvers` lists those that are, "
            "and how to get others."
        )
    return solver


@dataclass(frozen=True)
class Dialect:
    """What a solver's options are called."""

    is_ipopt: bool = False  # it takes IPOPT's
    limit_option: str | None = None  # for a time limit, at which it hands in its iterate
    options: tuple[tuple[str, object], ...] = ()  # that we always give it


@cache
def _listed_options(path: str) -> bytes:
    """Builds of IPOPT differ, and each refuses the options that it lacks."""
    return subprocess.run([path, "--print-options"], stdin=subprocess.DEVNULL, capture_output=True).stdout


def _executable_of(solver: PyomoSolver) -> str | None:
    if hasattr(solver, "executable"):
        return solver.executable()
    known = getattr(getattr(solver, "config", None), "executable", None)
    return None if known is None else known.path()


def dialect_of(solver: PyomoSolver, name: str) -> Dialect:
    program = Path(name.rpartition(":")[2]).name.lower()
    if "pounce" in program:
        return Dialect(True, "max_cpu_time")
    if "bonmin" in program:
        return Dialect(False, "bonmin.time_limit")
    if "ipopt" in program and (path := _executable_of(solver)):
        listed = _listed_options(path)
        options = tuple(MUMPS_OPTIONS.items()) if b"mumps_pivot_order" in listed else ()
        return Dialect(True, "max_wall_time" if b"max_wall_time" in listed else "max_cpu_time", options)
    return Dialect()


@contextmanager
def with_one_thread() -> Iterator[None]:
    """Unless the user has chosen otherwise. Idle BLAS threads spin, and count against a limit on CPU time."""
    is_ours = not any(name in os.environ for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"))
    if is_ours:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop("OPENBLAS_NUM_THREADS", None)
