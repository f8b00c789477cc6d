"""The steps that a solve can take, and what came of them. All of it is plain data.

An attempt takes three kinds of step: it is prepared, solved by one method or several, and checked.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pyomo_ensemble.blocks.regridding import Change
from pyomo_ensemble.nlp.task import Nearness, Offer, Report
from pyomo_ensemble.results.outcome import Ending, Outcome


class Purpose(Enum):
    """Why an attempt is made."""

    FIRST = "first solve"
    START = "start"
    GUESS = "another guess"
    FINER = "finer grid"
    RICHER = "richer control"
    STRICTER = "stricter limits"
    TOP_UP = "top-up"
    HOP = "hop"
    CONFIRM = "your solver"
    CHECK = "full check"


class Way(Enum):
    """The methods by name."""

    SEARCH = "search"
    REDUCED = "reduced space"
    FULL = "full space"
    NAMED = "your solver"


class Kind(Enum):
    """Of guess."""

    SAME = "the same values"
    RESIZED = "larger scales"
    DISTURBED = "a disturbed guess"
    DURATION = "another duration"
    CAUTIOUS = "cautious steps"
    WEAK = "a weak control"
    STRAIGHT = "straight lines"
    SEEDED = "a seeded control"
    HOP = "a part drawn anew"


@dataclass(frozen=True)
class Guess:
    """How the values are changed before a solve. `number` is a seed, a hop's number or a duration's level."""

    kind: Kind = Kind.SAME
    number: float = 0
    space: str = "auto"  # in which the engine tries it


@dataclass(frozen=True)
class Prepare:
    """Begins an attempt from the result of the attempt numbered `source`, or from the model as it was given.

    A line is an attempt with the repairs that follow it, and goes by the number of its first attempt.
    """

    purpose: Purpose
    reason: str
    line: int
    source: int | None = None
    by_engine: bool = True
    guess: Guess = Guess()
    change: Change = Change()
    sizes: Mapping[str, np.ndarray] = field(default_factory=dict)  # the least, by stage and state
    nearness: Nearness = Nearness.FAR
    rounds: int = 0  # of refinement that lead to its grid
    margin: float = 0.0  # by which the NLP must pass `good_enough`
    strictness: float = 1.0  # times closer than the tolerance asks, to which the search keeps its limits
    is_everywhere: bool = False  # each piece of the control is split


@dataclass(frozen=True)
class Solve:
    """Solves the open attempt once, from the result of its run numbered `after`, or as it was prepared."""

    way: Way
    nearness: Nearness = Nearness.FAR
    after: int | None = None
    budget: int | None = None  # iterations
    hands_over: bool = False
    since: str | None = None  # why it has come to the full space, where it then stays


@dataclass(frozen=True)
class Check:
    """Closes the open attempt with the check of one of its runs."""

    run: int
    is_rough: bool = False


@dataclass(frozen=True)
class RunStarts:
    """Each start runs a loop of its own, and comes back as one attempt."""

    by_engine: bool = True


@dataclass(frozen=True)
class Finish:
    """`cut_short` says why, if there was more to try."""

    cut_short: Ending | None = None


Step = Prepare | Solve | Check | RunStarts


@dataclass(frozen=True)
class Traits:
    """What the policy needs to know of the model, on one grid."""

    offers: Mapping[Way, Offer]
    segments: int = 1  # of all stages
    members: int = 1  # of the largest ensemble
    coefficients: int = 1
    state_values: int = 1
    sense: float = 1.0  # -1 to maximise
    has_objective: bool = True
    is_guess: bool = True  # no solve has ended on its values
    has_guessed_states: bool = False
    has_matrices: bool = False
    has_free_duration: bool = False  # that the user has not guessed
    has_state_rows: bool = False  # any limit on the states, or an algebraic equation
    limits_states: bool = False  # along the path
    has_tail: bool = False  # a CVaR
    needs_penalties: bool = False  # in a search
    wants_multipliers: bool = False
    is_smooth: bool = True  # nothing is discrete, and no row of the dynamics is edited
    obstacle: str | None = None  # to eliminating the states
    instability: str | None = None
    few_members: Change = Change()  # with which a solve may begin, if it may refine
    has_rough_check: bool = False  # that is far quicker than the full one
    check_work: float = 0.0  # of the full one

    @property
    def is_single(self) -> bool:
        return self.members == 1


@dataclass(frozen=True)
class Run:
    step: Solve
    report: Report


@dataclass(frozen=True)
class Proposals:
    """The changes of grid that a checked design calls for, or allows."""

    repair: Change = Change()
    is_inexact: bool = False  # the gaps of its grid could have misled the solver
    richer: Change = Change()  # a control with more pieces where it is rough
    richest: Change = Change()  # or everywhere
    is_rough_everywhere: bool = False  # so those two are the same
    sizes: Mapping[str, np.ndarray] = field(default_factory=dict)  # far above the stages' own


@dataclass(frozen=True)
class Verdict:
    """Costs are objectives to minimise, and infinite where there is none to trust."""

    outcome: Outcome
    way: Way = Way.REDUCED
    holds: bool = True  # every figure and limit, in simulation
    keeps_limits: bool = True
    cost: float = math.inf  # simulated
    nlp_cost: float = math.inf
    size: float | None = 1.0  # of the objective; None if time ran out before the check ended
    gap: float = 0.0  # the largest, in tolerances
    failures: Mapping[str, float] = field(default_factory=dict)  # the gaps that fail, by their labels
    has_moved: bool = True
    is_rough: bool = False  # so it steers the solve, but says nothing to the user
    searched: float | None = None  # the objective at which a search left it
    proposals: Proposals = Proposals()

    @property
    def passed(self) -> bool:
        return self.holds and self.outcome.converged

    @property
    def rank(self) -> tuple[bool, float]:
        """A design that keeps its limits comes first; then the simulated objective decides."""
        return not self.keeps_limits, self.cost


class Trouble(Enum):
    UNDEFINED = "undefined"
    TOO_LARGE = "too large"
    REFUSED = "refused"
    TOO_LATE = "out of time"


@dataclass(frozen=True)
class Fault:
    """Why an attempt could not be carried out."""

    trouble: Trouble
    message: str


@dataclass(frozen=True, eq=False)
class Attempt:
    number: int
    plan: Prepare
    traits: Traits | None = None  # unless it failed in the preparing
    runs: tuple[Run, ...] = ()
    verdict: Verdict | None = None
    fault: Fault | None = None
    stop: Ending | None = None  # the time limit or Ctrl-C had struck by its last step

    @property
    def is_open(self) -> bool:
        return self.verdict is None and self.fault is None

    @property
    def converged(self) -> bool:
        return self.verdict is not None and self.verdict.outcome.converged

    @property
    def passed(self) -> bool:
        return self.verdict is not None and self.verdict.passed

    @property
    def own_runs(self) -> tuple[Run, ...]:
        """A full check repeats those of the attempt that it checks."""
        return () if self.plan.purpose is Purpose.CHECK else self.runs

    @property
    def work(self) -> float:
        return sum(run.report.work for run in self.own_runs)


History = tuple[Attempt, ...]  # each at the place of its number


def ancestry(history: History, attempt: Attempt) -> list[Attempt]:
    """The attempt, the one that it came from, and so on."""
    found = [attempt]
    while (source := found[-1].plan.source) is not None:
        found.append(history[source])
    return found
