"""Compiles kernels with LLVM, and keeps the machine code on disk."""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import json
import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Hashable, Mapping
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import platformdirs

from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.common.files import write_atomically
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.emit import INTEGER, Kernel
from pyomo_ensemble.tracing.tape import OPERATIONS

logger = logging.getLogger("pyomo_ensemble")
_lock = threading.Lock()
_CACHED_FILES = 4000  # kernels kept on disk, so that the cache does not grow without end

# What kernels call, and what LLVM may rewrite those calls to.
C_FUNCTIONS = ("malloc", "free", "memset", "memcpy", "memmove", "fmax", "fmin", "exp2", "ldexp", *OPERATIONS)
Writer = Callable[[Kernel, Any], None]


class Compiled:
    """A kernel in machine code. It runs without the GIL."""

    def __init__(self, arguments: dict[str, str], machine_code: bytes) -> None:
        self._names = list(arguments)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        self._engine.finalize_object()
        types = [ctypes.c_int64 if kind == INTEGER else ctypes.c_void_p for kind in arguments.values()]
        self._function = ctypes.CFUNCTYPE(None, *types)(self._engine.get_function_address("kernel"))

    def bind(self, arguments: Mapping[str, KernelArgument]) -> Callable[[], None]:
        """A call on these integers and arrays, which it keeps alive."""
        values = [arguments[name] for name in self._names]
        for name, value in zip(self._names, values):
            if isinstance(value, np.ndarray) and not (value.flags.c_contiguous and value.itemsize == 8):
                raise TypeError(f"kernel argument {name} is not a contiguous array of 8-byte numbers")
        call = partial(
            self._function, *(v.ctypes.data if isinstance(v, np.ndarray) else int(v) for v in values)
        )
        call.__dict__["keeps"] = (self, values)
        return call


def cache_folder() -> Path:
    return Path(os.environ.get("PYOMO_ENSEMBLE_CACHE") or platformdirs.user_cache_dir("pyomo_ensemble"))


@lru_cache(maxsize=512)
def compiled(writer: Writer, specification: Hashable) -> Compiled:
    """The kernel that `writer` writes for a specification, whose `repr` must describe it whole."""
    with _lock:
        identity = (_fingerprint(writer.__module__), writer.__module__, writer.__name__, specification)
        path = cache_folder() / (hashlib.sha256(repr(identity).encode()).hexdigest()[:40] + ".kernel")
        with contextlib.suppress(OSError, ValueError):
            digest, payload = path.read_bytes().split(b"\n", 1)
            if digest.decode() == hashlib.sha256(payload).hexdigest():
                arguments, machine_code = payload.split(b"\n", 1)
                return Compiled(json.loads(arguments), machine_code)
        require_time()
        _announce()
        kernel = Kernel()
        writer(kernel, specification)
        machine_code = _translate(kernel.source())
        _store(path, json.dumps(kernel.arguments).encode() + b"\n" + machine_code)
        return Compiled(kernel.arguments, machine_code)


@cache
def _announce() -> None:
    if multiprocessing.parent_process() is None:
        print("Compiling this model's dynamics; later runs reuse the result.", file=sys.stderr, flush=True)


def _store(path: Path, payload: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(path, hashlib.sha256(payload).hexdigest().encode() + b"\n" + payload)
        stored = list(path.parent.glob("*.kernel"))
        if len(stored) > _CACHED_FILES:
            for old in sorted(stored, key=os.path.getmtime)[: _CACHED_FILES // 2]:
                old.unlink()
    except OSError as error:
        logger.info("Compiled code is not kept (%s). Set PYOMO_ENSEMBLE_CACHE to a writable folder.", error)


@cache
def _fingerprint(module: str) -> str:
    """Changes with the processor, LLVM and the code that writes kernels."""
    digest = hashlib.sha256(repr((llvmlite.__version__, llvm.get_process_triple(), _processor())).encode())
    package = Path(__file__).parents[1]
    writer = Path(str(sys.modules[module].__file__)).parent
    for folder in (package / "native", package / "tracing", package / "spectral", writer):
        for source in sorted(folder.glob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":  # LLVM finds the C library by itself everywhere else
        for name in C_FUNCTIONS:
            if function := getattr(ctypes.cdll.ucrtbase, name, None):
                llvm.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    if name := os.environ.get("PYOMO_ENSEMBLE_CPU"):
        return name, ""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _target_machine() -> llvm.TargetMachine:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    if target.name.startswith("x86"):
        relocation = "static"
    elif target.name.startswith("ppc"):
        relocation = "pic"
    else:
        relocation = "default"
    return target.create_target_machine(
        name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def optimised(source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    # The kernels are written as vectors, and unrolled where it pays.
    tuning.loop_vectorization = False
    tuning.slp_vectorization = False
    tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return module


def _translate(source: str) -> bytes:
    machine = _target_machine()
    return machine.emit_object(optimised(source, machine))
