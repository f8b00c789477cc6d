"""The IPOPT inside the casadi wheel, through its C interface."""

from __future__ import annotations

import ctypes
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from pyomo_ensemble.errors import SolverError
from pyomo_ensemble.solvers.nlp import Nlp

_VALUE = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_void_p, c_void_p)
_ROWS = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
_JACOBIAN = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
_HESSIAN = CFUNCTYPE(
    c_bool, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4
)
_ITERATION = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)
INVALID_OPTION = -12


@cache
def library() -> Any:
    folder = Path(casadi.__file__).parent
    for name in ("libipopt.so", "libipopt.dylib", "libipopt.3.dylib", "libipopt-3.dll", "ipopt.dll"):
        if (folder / name).exists():
            if sys.platform == "win32":
                os.add_dll_directory(str(folder))
            loaded = ctypes.CDLL(str(folder / name))
            break
    else:
        raise SolverError(
            "This build of casadi holds no IPOPT. Install its wheel: pip install --force-reinstall casadi."
        )
    callbacks = [_VALUE, _ROWS, _VALUE, _JACOBIAN, _HESSIAN]
    loaded.CreateIpoptProblem.argtypes = [*[c_int, c_void_p, c_void_p] * 2, c_int, c_int, c_int, *callbacks]
    loaded.CreateIpoptProblem.restype = c_void_p
    loaded.AddIpoptStrOption.argtypes = [c_void_p, c_char_p, c_char_p]
    loaded.AddIpoptStrOption.restype = c_bool
    loaded.SetIpoptProblemScaling.argtypes = [c_void_p, c_double, c_void_p, c_void_p]
    loaded.SetIntermediateCallback.argtypes = [c_void_p, _ITERATION]
    loaded.IpoptSolve.argtypes = [c_void_p] * 8
    loaded.FreeIpoptProblem.argtypes = [c_void_p]
    loaded.GetIpoptVersion.argtypes = [POINTER(c_int)] * 3
    return loaded


def version() -> str:
    parts = [c_int() for _ in range(3)]
    library().GetIpoptVersion(*parts)
    return ".".join(str(part.value) for part in parts)


@dataclass
class Iteration:
    number: int
    objective: float
    violation: float
    dual_violation: float
    barrier: float
    restoring: bool


@dataclass
class Scaling:
    objective: float
    variables: np.ndarray
    rows: np.ndarray


@dataclass
class Result:
    code: int
    z: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray  # lower, upper


def _view(address: int, count: int, kind: Any = c_double) -> np.ndarray:
    return np.frombuffer((kind * count).from_address(address), dtype=kind) if count else np.zeros(0)


def run_ipopt(
    nlp: Nlp, options: Mapping[str, Any], scaling: Scaling, watch: Callable[[Iteration], bool], tee: bool
) -> Result:
    """`watch` sees each iteration, and returns whether to go on."""
    raised: list[BaseException] = []
    exact = options.get("hessian_approximation") != "limited-memory"
    patterns = nlp.jacobian_pattern, nlp.hessian_pattern if exact else (np.zeros(1), np.zeros(1))

    def answer(z: int, target: int, compute: Callable[[], Any]) -> bool:
        try:
            nlp.move_to(_view(z, nlp.size))
            values = compute()
            _view(target, np.size(values))[:] = values
            return bool(np.isfinite(values).all())
        except BaseException as error:  # ctypes would print it and carry on
            raised.append(error)
            return False

    def describe(pattern: tuple[np.ndarray, np.ndarray], rows: int, columns: int) -> bool:
        for address, indices in zip((rows, columns), pattern):
            _view(address, len(indices), c_int)[:] = indices
        return True

    def jacobian(
        n: int, z: int, new: bool, m: int, count: int, rows: int, columns: int, out: int, _: int
    ) -> bool:
        return describe(patterns[0], rows, columns) if rows else not out or answer(z, out, nlp.jacobian)

    def hessian(n: int, z: int, new: bool, weight: float, m: int, multipliers: int, *rest: Any) -> bool:
        rows, columns, out = rest[2:5]
        if rows or not out:
            return describe(patterns[1], rows, columns)
        return answer(z, out, lambda: nlp.hessian(weight, _view(multipliers, m)))

    def iteration(
        mode: int, number: int, objective: float, primal: float, dual: float, mu: float, *_: Any
    ) -> bool:
        try:
            relay()
            return watch(Iteration(number, objective, primal, dual, mu, bool(mode))) and not raised
        except BaseException as error:
            raised.append(error)
            return False

    def relay() -> None:
        if tee:
            sys.stdout.write(log.read())
            sys.stdout.flush()

    callbacks = (
        _VALUE(lambda n, z, new, out, _: answer(z, out, lambda: nlp.objective)),
        _ROWS(lambda n, z, new, m, out, _: answer(z, out, lambda: nlp.constraints)),
        _VALUE(lambda n, z, new, out, _: answer(z, out, nlp.gradient)),
        _JACOBIAN(jacobian),
        _HESSIAN(hessian),
    )
    ipopt, rows, on_iteration = library(), len(nlp.lower), _ITERATION(iteration)
    limits = [np.clip(side, -1e20, 1e20) for side in (nlp.lowest, nlp.highest, nlp.lower, nlp.upper)]
    addresses = [side.ctypes.data for side in limits]
    counts = len(patterns[0][0]), len(patterns[1][0])
    problem = ipopt.CreateIpoptProblem(nlp.size, *addresses[:2], rows, *addresses[2:], *counts, 0, *callbacks)
    if not problem:
        raise SolverError(
            "No constraint depends on a free variable. Unfix a variable, or deactivate the constraints."
        )
    result = Result(0, nlp.start.copy(), np.zeros(rows), np.zeros((2, nlp.size)))
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        open(Path(folder, "log"), "w+") as log,
    ):
        settings = {"sb": "yes", **options, "print_level": 0}
        if tee:
            settings |= {"output_file": log.name, "file_print_level": options.get("print_level", 5)}
        try:
            # IPOPT reads a string as the type that the option has.
            for name, value in settings.items():
                if not ipopt.AddIpoptStrOption(problem, name.encode(), os.fsencode(str(value))):
                    raise SolverError(
                        f"IPOPT does not accept the option {name}={value}. Check its name and value in IPOPT's "
                        "list of options."
                    )
            ipopt.SetIpoptProblemScaling(
                problem, scaling.objective, scaling.variables.ctypes.data, scaling.rows.ctypes.data
            )
            ipopt.SetIntermediateCallback(problem, on_iteration)
            arrays = [array.ctypes.data for array in (result.multipliers, *result.bound_multipliers)]
            with np.errstate(all="ignore"):
                result.code = ipopt.IpoptSolve(problem, result.z.ctypes.data, None, None, *arrays, None)
        finally:
            ipopt.FreeIpoptProblem(problem)
        relay()
    if raised:
        raise raised[0]
    return result
