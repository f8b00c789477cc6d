"""Runs jobs on any executor, so that a failure, a deadline or Ctrl-C loses only what is unfinished."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle

from pyomo_ensemble.common.errors import ModelError, SolverError
from pyomo_ensemble.common.types import UserRule
from pyomo_ensemble.native.lanes import core_count
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.solving.clusters import ClusterWatch, dask_executor

_LIBRARIES = {"pyomo", "pyomo_ensemble", "numpy", "scipy", "idaes", "casadi", "__main__", "__mp_main__"}
_one_at_a_time = threading.Lock()  # Pyomo and CasADi are not safe on threads
_GRACE_SECONDS = 10.0  # for running jobs to hand in their best, once the time is up
_MOST_PENDING = 512  # jobs that are handed to an executor at once: more than a cluster has cores
Key = TypeVar("Key")
Result = TypeVar("Result")


def _is_users(name: str, module: Any) -> bool:
    """Whether a worker might fail to import it: it is not installed, or was loaded by its path."""
    file = inspect.getattr_static(module, "__file__", None) if type(module) is ModuleType else None
    if (
        not (isinstance(file, str) and file.endswith(".py"))
        or name != module.__name__
        or name.split(".")[0] in _LIBRARIES
    ):
        return False
    installed = file.startswith((sys.prefix, sys.base_prefix)) or "site-packages" in file
    return not installed or (
        "." not in name and Path(file).stem == name and os.path.dirname(file) not in sys.path
    )


def pack(job: Any) -> bytes:
    """Pickles a job with the user's own modules inside it, since a worker cannot import a model file."""
    registered = cloudpickle.list_registry_pickle_by_value()
    local = [
        module
        for name, module in list(sys.modules.items())
        if name not in registered and _is_users(name, module)
    ]
    try:
        for module in local:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to another process ({error}). Take open files, "
            "locks and the like out of it, or run in this process with workers=1."
        ) from error
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def _run_packed(payload: bytes, *arguments: Any) -> Any:
    with _one_at_a_time:
        return cloudpickle.loads(payload)(*arguments)


def _prepare_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means

    def follow() -> None:
        # Windows gives an orphan no new parent, so there the process's own handle tells.
        process = multiprocessing.parent_process()
        while os.getppid() == parent and (os.name != "nt" or process is None or process.is_alive()):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def run_jobs(
    job: UserRule,
    arguments: Mapping[Any, tuple[Any, ...]],
    watch: Watch,
    executor: Executor | str | None,
    workers: int | None,
) -> Iterator[tuple[Any, Any]]:
    """Yields each key with its job's result, or with the exception that it raised, as they finish."""
    workers = min(workers or core_count(), len(arguments))
    if isinstance(executor, str):
        with dask_executor(executor) as remote:
            yield from run_jobs(job, arguments, watch, remote, None)
    elif executor is not None:
        yield from _gather(executor, pack(job), arguments, watch)
    elif workers > 1:
        yield from _on_local_processes(pack(job), dict(arguments), watch, workers)
    else:
        for key, values in arguments.items():
            if watch.stop:
                return
            try:
                yield key, job(*values)
            except Exception as error:
                yield key, error


def _on_local_processes(
    payload: bytes, waiting: dict[Any, Any], watch: Watch, workers: int
) -> Iterator[tuple[Any, Any]]:
    from loky import ProcessPoolExecutor

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYOMO_ENSEMBLE_THREADS"), "1")
    suspects = 0
    while waiting and not watch.stop:
        # A job that kills its process takes the pool with it; those that were running then go one by one.
        batch = dict(list(waiting.items())[: 1 if suspects else None])
        pool = ProcessPoolExecutor(
            min(workers, len(batch)), initializer=_prepare_worker, initargs=(os.getpid(),), env=threads
        )
        try:
            for key, result in _until_broken(_gather(pool, payload, batch, watch)):
                if not isinstance(result, BrokenExecutor) or len(batch) == 1:
                    del waiting[key]
                    yield key, result
        finally:
            pool.shutdown(wait=True, kill_workers=True)
        suspects = suspects - 1 if suspects else workers


def _until_broken(results: Iterator[Result]) -> Iterator[Result]:
    """A pool that has broken takes no further jobs."""
    with contextlib.suppress(BrokenExecutor):
        yield from results


def _result_of(future: Future[Result], cluster: ClusterWatch) -> Result | BaseException:
    if future.cancelled():
        return SolverError(cluster.fault(now=True) or "The job was cancelled. Run it again.")
    return future.exception() or future.result()


def _cancel(executor: Executor, futures: Iterable[Future[Result]]) -> None:
    if not type(executor).__module__.startswith("loky"):  # loky's own shutdown drops them
        for future in futures:
            with contextlib.suppress(Exception):
                future.cancel()


def _gather(
    executor: Executor, payload: bytes, arguments: Mapping[Key, tuple[object, ...]], watch: Watch
) -> Iterator[tuple[Key, Any]]:
    """Yields each key with its result or its error, until the time is up or the cluster is lost."""
    waiting = iter(arguments.items())
    futures: dict[Future[object], Key] = {}
    cluster = ClusterWatch(executor)
    try:
        while not watch.interrupted and watch.remaining > -_GRACE_SECONDS:
            for key, values in itertools.islice(waiting, 0 if watch.stop else _MOST_PENDING - len(futures)):
                futures[executor.submit(_run_packed, payload, *values)] = key
            if not futures:
                return
            if (fault := cluster.fault()) and not any(f.done() and not f.cancelled() for f in futures):
                print(fault, file=sys.stderr, flush=True)
                yield from ((key, SolverError(fault)) for key in [*futures.values(), *dict(waiting)])
                return
            for future in wait(futures, timeout=0.2, return_when=FIRST_COMPLETED).done:
                yield futures.pop(future), _result_of(future, cluster)
    finally:
        _cancel(executor, futures)
