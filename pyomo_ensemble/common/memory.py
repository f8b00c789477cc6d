"""Refuses a grid that cannot fit in memory."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from pyomo_ensemble.common.errors import ModelError, PastALimit

SETTING = "PYOMO_ENSEMBLE_MAX_GB"
_USABLE = 0.75  # the rest is for the libraries, and for what the estimates leave out


class TooLarge(PastALimit):
    """Too large for the memory."""


def _process_limit() -> float:
    """What `ulimit` leaves this process, less what it holds already."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limit = min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)
    if limit < math.inf:
        with contextlib.suppress(ValueError, OSError):
            limit -= int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    return limit


def memory_limit() -> float:
    """In bytes: the setting, or three quarters of what this machine, container or process may use."""
    if setting := os.environ.get(SETTING):
        with contextlib.suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise ModelError(f"{SETTING} is {setting!r}. Set it to a positive number of gigabytes.")
    installed = 16e9
    with contextlib.suppress(AttributeError, ValueError, OSError):
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ValueError, OSError):
        installed = min(installed, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return _USABLE * min(installed, _process_limit())


@contextlib.contextmanager
def out_of_memory(what: str) -> Iterator[None]:
    """For what no estimate has foreseen."""
    try:
        yield
    except MemoryError:
        raise TooLarge(
            f"{what} ran out of memory. Use fewer members or segments, or a lower order."
        ) from None


def require_memory(what: str, size: float, remedy: str) -> None:
    if size > 1e5 and size > (limit := memory_limit()):
        raise TooLarge(
            f"{what} would need about {size / 1e9:,.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB. "
            f"{remedy}, or lift the limit with the environment variable {SETTING}."
        )
