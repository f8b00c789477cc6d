"""Refuses a grid that cannot fit in memory."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from pyomo_ensemble.common.errors import ModelError

SETTING = "PYOMO_ENSEMBLE_MAX_GB"


class TooLarge(ModelError):
    """Too large for the memory."""


def memory_limit() -> float:
    """In bytes: the setting, or three quarters of what this machine or container has."""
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
    return 0.75 * installed


def require_memory(what: str, size: float, remedy: str) -> None:
    if size > 1e5 and size > (limit := memory_limit()):
        raise TooLarge(
            f"{what} would need about {size / 1e9:,.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB. "
            f"{remedy}, or lift the limit with the environment variable {SETTING}."
        )
