"""Members in vector lanes, and blocks of them on threads."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.native.emit import LANES


def block_count(members: int) -> int:
    return -(-members // LANES)


def vectors(*shape: int) -> np.ndarray:
    """Zeros with a last axis of lanes, aligned to cache lines."""
    size = math.prod(shape) * LANES
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(*shape, LANES)


def to_lanes(values: np.ndarray, *, pad: bool = True) -> np.ndarray:
    """From (..., member) to (block, ..., lane). Spare lanes repeat the last member, or hold zero."""
    members = values.shape[-1]
    blocks = block_count(values.shape[-1])
    padded = values[..., np.minimum(np.arange(blocks * LANES), members - 1)]
    if not pad:
        padded[..., members:] = 0
    result = vectors(blocks, *values.shape[:-1])
    result[:] = np.moveaxis(padded.reshape(*values.shape[:-1], blocks, LANES), -2, 0)
    return result


def from_lanes(values: np.ndarray, members: int) -> np.ndarray:
    return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], len(values) * LANES)[..., :members]


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(requested: int | None = None) -> int:
    setting = str(requested or os.environ.get("PYOMO_ENSEMBLE_THREADS") or core_count())
    if not setting.isdigit() or int(setting) < 1:
        raise ModelError(f"PYOMO_ENSEMBLE_THREADS is {setting!r}. Set it to a whole number of at least 1.")
    return int(setting)


def share_out(blocks: int, workers: int) -> list[range]:
    workers = min(workers, blocks)
    return [range(blocks * n // workers, blocks * (n + 1) // workers) for n in range(workers)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child has none of its parent's threads.
    return ThreadPoolExecutor(max(core_count(), 2), thread_name_prefix="pyomo_ensemble")


def run_together(jobs: Sequence[Callable[[], None]]) -> None:
    futures = [_pool(os.getpid()).submit(job) for job in jobs[1:]]
    try:
        jobs[0]()
    finally:
        for future in futures:
            future.result()


def _run_each(calls: list[Callable[[], None]]) -> None:
    for call in calls:
        call()


def in_turn(calls: Iterable[Callable[[], None]]) -> Callable[[], None]:
    return partial(_run_each, list(calls))
