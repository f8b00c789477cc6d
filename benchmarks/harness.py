"""Runs each measurement in a process of its own."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PYOMO = ["-m", "pyomo.scripting.pyomo_main"]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYOMO_ENSEMBLE_THREADS"), "1")
Row = dict[str, Any]


def require_ipopt() -> None:
    if not shutil.which("ipopt"):
        sys.exit("This suite needs IPOPT's executable on the PATH: conda install -c conda-forge ipopt")


def timed(arguments: list[str], folder: str, check: bool = True, **settings: str) -> tuple[float, str]:
    """Python's seconds and output. `folder` is its working folder, and holds its compiled code."""
    environment = os.environ | settings | {"PYTHONPATH": str(ROOT)}
    environment |= dict.fromkeys(("PYOMO_ENSEMBLE_CACHE", "NUMBA_CACHE_DIR"), folder)
    began = time.perf_counter()
    run = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=environment, cwd=folder
    )
    if check and run.returncode:
        sys.exit(run.stdout + run.stderr)
    return time.perf_counter() - began, run.stdout


def work(folder: str, function: str, *arguments: Any, **settings: str) -> Row:
    """What a function under `benchmarks` returns, with its process's `megabytes` and `process` seconds."""
    command = ["-m", "benchmarks.worker", function, json.dumps(arguments)]
    seconds, printed = timed(command, folder, True, **ONE_THREAD | settings)
    return json.loads(printed.splitlines()[-1]) | {"process": seconds}


def unpack(commit: str, folder: Path) -> None:
    """That commit's package, which a process finds first if this is its working folder."""
    archive = subprocess.run(
        ["git", "archive", commit, "pyomo_ensemble"], cwd=ROOT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
