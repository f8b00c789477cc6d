"""What a method is given for one solve on a fixed grid, and what it hands back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

from pyomo_ensemble.results.outcome import Outcome


class Nearness(Enum):
    """How near to an optimum the values are that a solve starts from."""

    FAR = "a guess"
    RICHER = "an optimum of a poorer control, from which the new one may lie far"
    NEAR = "an optimum on a like grid"
    THERE = "another solver's optimum on this grid"


@dataclass(frozen=True)
class Settings:
    """What the user gave for the NLP solver."""

    options: Mapping[str, object] = field(default_factory=dict)
    keywords: Mapping[str, object] = field(default_factory=dict)  # for a Pyomo solver's own solve()
    tee: bool = False
    iterations: int | None = None  # the option max_iter, by any of its names


@dataclass(frozen=True)
class Task:
    """Objectives here are to be minimised."""

    settings: Settings = Settings()
    tolerance: float = 1e-4
    threads: int | None = None
    nearness: Nearness = Nearness.FAR
    budget: int | None = None  # iterations
    goal: float | None = None  # the objective that is good enough
    margin: float = 0.0  # by which the NLP must pass the goal, for the simulation to pass it
    strictness: float = 1.0  # times closer than the tolerance asks, to which penalties keep the limits
    objective_size: float | None = None  # as the last check found it
    searched: float | None = None  # the objective at which a search has already ended on this control
    hands_over: bool = False  # another method follows, and finds the last digits
    is_cautious: bool = False  # it keeps near to the limits, which its start meets

    @property
    def is_warm(self) -> bool:
        return self.nearness is not Nearness.FAR

    @property
    def most_iterations(self) -> int | None:
        limits = [limit for limit in (self.budget, self.settings.iterations) if limit is not None]
        return min(limits, default=None)

    def is_good_enough(self, objective: float) -> bool:
        return self.goal is not None and objective <= self.goal - self.margin


@dataclass(frozen=True)
class Offer:
    """What a method says of a problem before it is tried."""

    work: float = math.inf  # of one iteration, in vector operations of about a nanosecond
    obstacle: str | None = None  # why it cannot take the problem


@dataclass(frozen=True)
class Report:
    outcome: Outcome
    work: float = 0.0  # in all, in the units of an offer
    objective: float | None = None  # where the method gives it
    has_started: bool = True  # else it has left the model as it was
    met_the_limits: bool = False  # at some iterate
    heeds_options: bool = True  # those of the NLP solver
