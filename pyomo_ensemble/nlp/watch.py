"""The world outside a solve: its time limit, Ctrl-C, and the console. No other clock decides anything."""

from __future__ import annotations

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_ensemble.results.outcome import Ending

_PROGRESS_SECONDS = 5.0  # of silence, after which a user wonders


class Watch:
    """It runs from its making. With a `parent`, that one's time limit and Ctrl-C count too."""

    def __init__(self, seconds: float = math.inf, quiet: bool = False, parent: Watch | None = None) -> None:
        self._began = time.time()  # which other processes share
        self._last_word = self._began
        self._deadline = self._began + seconds
        self._quiet = quiet
        self._parent = parent
        self._is_interrupted = False

    @property
    def remaining(self) -> float:
        own = self._deadline - time.time()
        return own if self._parent is None else min(own, self._parent.remaining)

    @property
    def interrupted(self) -> bool:
        return self._is_interrupted or (self._parent is not None and self._parent.interrupted)

    @property
    def stop(self) -> Ending | None:
        """Why the solve must end now, if it must."""
        if self.interrupted:
            return Ending.INTERRUPTED
        return Ending.OUT_OF_TIME if self.remaining <= 0 else None

    def interrupt(self) -> None:
        self._is_interrupted = True

    def progress(self, message: str) -> None:
        """Speaks only when the job has been silent for a while."""
        if not self._quiet and (now := time.time()) - self._last_word > _PROGRESS_SECONDS:
            self._last_word = now
            print(f"[{now - self._began:5.0f} s] {message}", file=sys.stderr, flush=True)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C asks the job to stop and keep what it has; the second stops it at once."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, frame: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        previous = signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)
