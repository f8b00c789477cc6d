"""The time limit of a job, which long loops and running kernels can see."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class OutOfTime(Exception):
    """The time limit struck within a step that cannot hand in a partial result."""


_NEVER = np.zeros(1, dtype=np.int64)
_alarm: ContextVar[np.ndarray] = ContextVar("alarm", default=_NEVER)
_end: ContextVar[float] = ContextVar("end", default=math.inf)


def alarm() -> np.ndarray:
    """One integer, which becomes 1 when the time is up."""
    return _alarm.get()


def require_time(seconds: float = 0.0) -> None:
    """With `seconds`, before a step that takes about that long and cannot be cut short."""
    if _alarm.get()[0] or (seconds and time.monotonic() + seconds > _end.get()):
        raise OutOfTime


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Within it, `require_time` raises once these seconds have passed. It replaces any outer limit."""
    flag = np.array([seconds <= 0], dtype=np.int64)
    timer = threading.Timer(seconds, flag.fill, [1])
    timer.daemon = True
    if 0 < seconds < threading.TIMEOUT_MAX:
        timer.start()
    token = _alarm.set(flag)
    end_token = _end.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _alarm.reset(token)
        _end.reset(end_token)
        timer.cancel()
