"""Dask clusters: connecting to one, and noticing that it cannot work."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from pyomo_ensemble.common.errors import SolverError

_LOOK_EVERY = 2.0
_LONGEST_WAIT = 60.0  # seconds


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise SolverError('A scheduler needs Dask. Install it: pip install "dask[distributed]".') from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        yield client.get_executor(pure=False)


class ClusterWatch:
    """For any executor; it has something to say only of Dask's."""

    def __init__(self, executor: Executor) -> None:
        self.client = (
            getattr(executor, "_client", None)
            if type(executor).__module__.startswith("distributed")
            else None
        )
        self.address = self.client and self.client.scheduler.address
        self._looked = time.time()
        self._idle_since = math.inf

    def fault(self, now: bool = False) -> str | None:
        """Why the unfinished jobs will not finish, if they will not."""
        if self.client is None or (not now and time.time() < self._looked + _LOOK_EVERY):
            return None
        self._looked = time.time()
        remedy = "What has finished is kept; run the same command again to go on."
        try:
            workers = self.client.sync(self.client.scheduler.ncores, callback_timeout=_LOOK_EVERY * 5)
        except Exception:  # a lost connection shows as any of several errors
            return f"The Dask scheduler at {self.address} has gone away. {remedy}"
        if not workers and self._idle_since == math.inf:
            advice = f"Start one with `dask worker {self.address}`; waiting up to {_LONGEST_WAIT:g} s."
            print(
                f"The Dask scheduler at {self.address} has no workers. {advice}", file=sys.stderr, flush=True
            )
        self._idle_since = math.inf if workers else min(self._idle_since, self._looked)
        if self._looked - self._idle_since > _LONGEST_WAIT:
            return (
                f"The Dask scheduler at {self.address} has had no workers for {_LONGEST_WAIT:g} s. {remedy}"
            )
        return None
