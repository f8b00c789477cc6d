"""The IPOPT inside the casadi wheel, through its C interface."""

from __future__ import annotations

import ctypes
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TextIO

import casadi
import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController, register

from pyomo_ensemble.common.errors import SolverError
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.sizes import Scaling

_VALUE = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_void_p, c_void_p)
_ROWS = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
_JACOBIAN = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
_HESSIAN = CFUNCTYPE(
    c_bool, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4
)
_ITERATION = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)
INVALID_OPTION = -12
# The C interface cannot tell an option's type, and complains aloud at a wrong first try.
_INTEGER_OPTIONS = re.compile(
    r"_iters?(_max)?$|print_level|_(steps|trigger|resets|history|skipping|soc|index|order|percent|scaling)$|^soc_|^num_"
)


@cache
def library() -> Any:
    """IPOPT's C interface, with the types of its functions declared."""
    folder = Path(casadi.__file__).parent
    for name in (
        "libipopt.so",
        "libipopt.dylib",
        "libipopt.3.dylib",
        "libipopt-3.dll",
        "libipopt.dll",
        "ipopt.dll",
    ):
        if (folder / name).exists():
            if sys.platform == "win32":
                os.add_dll_directory(str(folder))
            loaded = ctypes.CDLL(str(folder / name))
            break
    else:
        raise SolverError(
            "This build of casadi holds no IPOPT. Install its wheel: pip install --force-reinstall casadi."
        )
    callbacks: list[Any] = [_VALUE, _ROWS, _VALUE, _JACOBIAN, _HESSIAN]
    sizes_and_bounds: list[Any] = [c_int, c_void_p, c_void_p] * 2
    loaded.CreateIpoptProblem.argtypes = [*sizes_and_bounds, c_int, c_int, c_int, *callbacks]
    loaded.CreateIpoptProblem.restype = c_void_p
    for kind, value in {"Str": c_char_p, "Int": c_int, "Num": c_double}.items():
        setter = getattr(loaded, f"AddIpopt{kind}Option")
        setter.argtypes = [c_void_p, c_char_p, value]
        setter.restype = c_bool
    loaded.SetIpoptProblemScaling.argtypes = [c_void_p, c_double, c_void_p, c_void_p]
    loaded.SetIntermediateCallback.argtypes = [c_void_p, _ITERATION]
    loaded.IpoptSolve.argtypes = [c_void_p] * 8
    loaded.FreeIpoptProblem.argtypes = [c_void_p]
    return loaded


class _CasadiBlas(OpenBLASController):
    """casadi's OpenBLAS has a file name that threadpoolctl does not look for."""

    filename_prefixes = ("libcasadi-tp-openblas",)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin while they wait, on the cores that the kernels need."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> Any:
    library()  # only what is loaded can be found
    register(_CasadiBlas)
    return ThreadpoolController()


def version() -> str:
    if not hasattr(library(), "GetIpoptVersion"):  # as in casadi 3.7
        return "3.14"
    parts = [c_int() for _ in range(3)]
    library().GetIpoptVersion(*map(ctypes.byref, parts))
    return ".".join(str(part.value) for part in parts)


@dataclass
class Iteration:
    number: int
    dual_violation: float
    barrier: float
    is_restoring: bool  # it seeks feasibility alone


@dataclass
class Result:
    code: int
    z: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray  # lower, upper


def _view(address: int, count: int, kind: Any = np.float64) -> np.ndarray:
    if not count:
        return np.zeros(0)
    return np.frombuffer((ctypes.c_char * (count * np.dtype(kind).itemsize)).from_address(address), kind)


def _set_option(problem: int, name: str, value: object) -> bool:
    text = ("no", "yes")[value] if isinstance(value, bool) else str(value)
    ipopt = library()
    key = name.encode()
    try:
        number = float(text)
    except ValueError:
        return ipopt.AddIpoptStrOption(problem, key, os.fsencode(text))
    whole = number.is_integer() and abs(number) < 2**31
    if whole and _INTEGER_OPTIONS.search(name) and ipopt.AddIpoptIntOption(problem, key, int(number)):
        return True
    return ipopt.AddIpoptNumOption(problem, key, number) or (
        whole and ipopt.AddIpoptIntOption(problem, key, int(number))
    )


def _set_options(problem: int, options: Mapping[str, object]) -> None:
    for name, value in options.items():
        if not _set_option(problem, name, value):
            raise SolverError(
                f"IPOPT does not accept the option {name}={value}. "
                "Check its name and value in IPOPT's list of options."
            )


def require_known_options(options: Mapping[str, object]) -> None:
    """Tries them on a problem that is never solved."""
    bound = np.zeros(1)
    unused = [kind(lambda *_: False) for kind in (_VALUE, _ROWS, _VALUE, _JACOBIAN, _HESSIAN)]
    problem = library().CreateIpoptProblem(1, *[bound.ctypes.data] * 2, 0, None, None, 0, 0, 0, *unused)
    try:
        _set_options(problem, options)
    finally:
        library().FreeIpoptProblem(problem)


class _Callbacks:
    """The NLP as IPOPT calls it. An exception waits in `raised`, since ctypes would print it and carry on."""

    def __init__(self, nlp: Nlp, is_exact: bool, watch: Callable[[Iteration], bool]) -> None:
        self._nlp = nlp
        self._watch = watch
        # IPOPT takes no rows without an entry, so rows that are all constant get one of zero.
        self._is_constant = len(nlp.lower) > 0 and not len(nlp.jacobian_pattern[0])
        one_entry = np.zeros(1), np.zeros(1)
        self.patterns = (
            one_entry if self._is_constant else nlp.jacobian_pattern,
            nlp.hessian_pattern if is_exact else one_entry,
        )
        self.raised: list[BaseException] = []
        self.functions = (
            _VALUE(lambda n, z, new, out, _: self._answer(z, new, out, lambda: nlp.objective)),
            _ROWS(lambda n, z, new, m, out, _: self._answer(z, new, out, lambda: nlp.constraints)),
            _VALUE(lambda n, z, new, out, _: self._answer(z, new, out, nlp.gradient)),
            _JACOBIAN(self._jacobian),
            _HESSIAN(self._hessian),
        )
        self.on_iteration = _ITERATION(self._iteration)

    def release(self) -> None:
        """Lets go of the NLP, which the cycle through the callbacks would keep, and raises what waits."""
        del self.functions, self.on_iteration
        if self.raised:
            raise self.raised[0]

    def _answer(self, z: int, new: bool, target: int, compute: Callable[[], float | np.ndarray]) -> bool:
        try:
            if new:
                self._nlp.move_to(_view(z, self._nlp.size))
            values = compute()
            _view(target, np.size(values))[:] = values
            return bool(np.isfinite(values).all())
        except BaseException as error:
            self.raised.append(error)
            return False

    @staticmethod
    def _describe(pattern: tuple[np.ndarray, np.ndarray], rows: int, columns: int) -> bool:
        for address, indices in zip((rows, columns), pattern):
            _view(address, len(indices), np.intc)[:] = indices
        return True

    def _jacobian(self, n: int, z: int, new: bool, m: int, count: int, *addresses: int) -> bool:
        rows, columns, out = addresses[:3]
        if rows:
            return self._describe(self.patterns[0], rows, columns)
        return not out or self._answer(
            z, new, out, (lambda: 0.0) if self._is_constant else self._nlp.jacobian
        )

    def _hessian(
        self, n: int, z: int, new: bool, weight: float, m: int, multipliers: int, *rest: int
    ) -> bool:
        rows, columns, out = rest[2:5]
        if rows or not out:
            return self._describe(self.patterns[1], rows, columns)
        return self._answer(z, new, out, lambda: self._nlp.hessian(weight, _view(multipliers, m)))

    def _iteration(
        self, mode: int, number: int, objective: float, primal: float, dual: float, mu: float, *_: object
    ) -> bool:
        try:
            return self._watch(Iteration(number, dual, mu, mode == 1)) and not self.raised
        except BaseException as error:
            self.raised.append(error)
            return False


@contextmanager
def _problem_for(nlp: Nlp, callbacks: _Callbacks) -> Iterator[int]:
    """The address of IPOPT's own."""
    limits = [np.nan_to_num(side) for side in (nlp.lowest, nlp.highest, nlp.lower, nlp.upper)]
    addresses = [side.ctypes.data for side in limits]
    counts = [len(pattern[0]) for pattern in callbacks.patterns]
    problem = library().CreateIpoptProblem(
        nlp.size, *addresses[:2], len(nlp.lower), *addresses[2:], *counts, 0, *callbacks.functions
    )
    if not problem:
        raise SolverError("IPOPT did not take the problem. Make sure that the model has a free variable.")
    try:
        yield problem
    finally:
        library().FreeIpoptProblem(problem)


def _relay(log: TextIO, readers: Sequence[TextIO]) -> None:
    text = log.read() if readers else ""
    for stream in readers:
        stream.write(text)
        stream.flush()


def run_ipopt(
    nlp: Nlp,
    options: Mapping[str, object],
    scaling: Scaling,
    watch: Callable[[Iteration], bool],
    readers: Sequence[TextIO],
    start: Result,
) -> Result:
    """`watch` sees each iteration, and returns whether to go on. `readers` get the log as it is written."""

    def relay_and_watch(iteration: Iteration) -> bool:
        _relay(log, readers)
        return watch(iteration)

    ipopt = library()
    callbacks = _Callbacks(nlp, options.get("hessian_approximation") != "limited-memory", relay_and_watch)
    nlp.move_to(nlp.start)
    result = Result(0, nlp.start.copy(), start.multipliers.copy(), start.bound_multipliers.copy())
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        open(Path(folder, "log"), "w+") as log,
    ):
        settings = {"sb": "yes", **options, "print_level": 0}
        if readers:
            level = options.get("file_print_level", options.get("print_level", 5))
            settings |= {"output_file": log.name, "file_print_level": level}
        with _problem_for(nlp, callbacks) as problem, np.errstate(all="ignore"):
            _set_options(problem, settings)
            ipopt.SetIpoptProblemScaling(
                problem, scaling.objective, scaling.variables.ctypes.data, scaling.rows.ctypes.data
            )
            ipopt.SetIntermediateCallback(problem, callbacks.on_iteration)
            arrays = [array.ctypes.data for array in (result.multipliers, *result.bound_multipliers)]
            result.code = ipopt.IpoptSolve(problem, result.z.ctypes.data, None, None, *arrays, None)
        _relay(log, readers)
    callbacks.release()
    return result
