"""What the solves of one job share: options, the clock, Ctrl-C and progress."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_ensemble.common.types import Options

_PROGRESS_SECONDS = 5.0
_SHARE_OF_REST = 0.05  # of the distance to an ideal value, which is always worth gaining
_FINEST = 1e-3  # times the usual gain, below which none is


@dataclass
class Session:
    options: Options = field(default_factory=dict)  # for the NLP solver
    keywords: Options = field(default_factory=dict)  # for a Pyomo solver's own solve()
    tolerance: float = 1e-4
    tee: bool = False
    quiet: bool = False
    threads: int | None = None
    deadline: float = float("inf")  # by time.time(), which other processes share
    space: str = "auto"
    good_enough: float | None = None
    margin: float = 0.0  # by which the NLP must pass `good_enough`, for the simulation to pass it
    objective_size: float | None = None  # as the last check found it
    searched: tuple[np.ndarray, float] | None = None  # where the last search ended, and its objective
    is_enriching: bool = False  # the control has just been given more pieces, so the optimum may be far
    is_confirming: bool = False
    logs: set[str] = field(default_factory=set)  # files that this job has begun
    effort: float = 0.0  # IPOPT's under limits on states, in entries of the Jacobian over all iterations
    interrupted: bool = False
    began: float = field(default_factory=time.time)
    _last_word: float = field(default_factory=time.time)

    @property
    def remaining(self) -> float:
        return self.deadline - time.time()

    @property
    def must_stop(self) -> bool:
        return self.interrupted or self.remaining <= 0

    def is_good_enough(self, minimised: float, sense: float) -> bool:
        return self.good_enough is not None and minimised <= sense * self.good_enough - self.margin

    def progress(self, message: str) -> None:
        """Speaks only when the job has been silent for a while."""
        if not (self.quiet or self.tee) and (now := time.time()) - self._last_word > _PROGRESS_SECONDS:
            self._last_word = now
            print(f"[{now - self.began:5.0f} s] {message}", file=sys.stderr, flush=True)

    @contextmanager
    def without_options(self) -> Iterator[None]:
        """For solves of our own, to which the options of the user's solver do not apply."""
        kept = self.options, self.keywords, self.tee, self.space
        self.options = {}
        self.keywords = {}
        self.tee = False
        self.space = "auto"
        try:
            yield
        finally:
            self.options, self.keywords, self.tee, self.space = kept

    @contextmanager
    def from_an_optimum(self) -> Iterator[None]:
        """For solves that start where another solver has converged."""
        self.is_confirming = True
        try:
            yield
        finally:
            self.is_confirming = False

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C asks the job to stop and keep what it has; the second stops it at once."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, frame: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        previous = signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)


def worthwhile_gain(objective: float, size: float, share: float, hurry: float = 1.0) -> float:
    """That share of the objective's size; or less where it nears 0 or ±1, as a fidelity does."""
    to_ideal = min(abs(objective), abs(abs(objective) - 1))
    return max(min(share * hurry * size, _SHARE_OF_REST * to_ideal), _FINEST * share * hurry * size)
