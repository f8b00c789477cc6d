"""How a solve ended."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum


class Ending(str, Enum):
    """Why a solve ended, as in `solution.solver.ending is pe.Ending.CONVERGED`."""

    CONVERGED = "converged"  # the conditions for a local optimum hold
    GOOD_ENOUGH = "good enough"  # the objective has reached the option of that name
    STALLED = "stalled"  # no step gains any more; it is optimal only if little is left to gain
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNDEFINED = "undefined"  # a value or a gradient is not a number
    OUT_OF_ITERATIONS = "out of iterations"
    OUT_OF_TIME = "out of time"
    INTERRUPTED = "interrupted"
    FAILED = "failed"  # the solver gave up for a reason of its own

    def __str__(self) -> str:
        return self.value


# By ending: Pyomo's termination condition, and what the solver is said to have done.
_USUAL = {
    Ending.CONVERGED: ("optimal", "optimal"),
    Ending.GOOD_ENOUGH: ("optimal", "stopped, since the objective is good enough"),
    Ending.STALLED: ("solverFailure", "could not meet the constraints"),
    Ending.INFEASIBLE: ("infeasible", "converged to a point that is locally infeasible"),
    Ending.UNBOUNDED: ("unbounded", "found that the variables diverge"),
    Ending.UNDEFINED: ("solverFailure", "met a value that is not a number"),
    Ending.OUT_OF_ITERATIONS: ("maxIterations", "reached the limit on iterations"),
    Ending.OUT_OF_TIME: ("maxTimeLimit", "reached the time limit"),
    Ending.INTERRUPTED: ("userInterrupt", "was interrupted"),
    Ending.FAILED: ("solverFailure", "failed"),
}
_BY_STATUS = {
    "optimal": Ending.CONVERGED,
    "infeasible": Ending.INFEASIBLE,
    "unbounded": Ending.UNBOUNDED,
    "minStepLength": Ending.STALLED,
    "maxIterations": Ending.OUT_OF_ITERATIONS,
    "maxEvaluations": Ending.OUT_OF_ITERATIONS,
    "maxTimeLimit": Ending.OUT_OF_TIME,
    "userInterrupt": Ending.INTERRUPTED,
}


def ending_for(status: str) -> Ending:
    """From the name of a Pyomo termination condition."""
    return _BY_STATUS.get(status, Ending.FAILED)


@dataclass(frozen=True)
class Stop:
    """An ending, with Pyomo's termination condition and the words for it."""

    ending: Ending
    status: str
    message: str

    @staticmethod
    def at(ending: Ending, message: str | None = None, status: str | None = None) -> Stop:
        """With the usual words and condition, unless others are given."""
        usual_status, usual_message = _USUAL[ending]
        return Stop(ending, status or usual_status, message or usual_message)

    def of(self, solver: str, iterations: int | None = None, seconds: float = 0.0) -> Outcome:
        return Outcome(solver, self.status, self.message, iterations, seconds, self.ending)


LEVELLED_OFF = Stop.at(Ending.STALLED, "optimal, in that the objective has stopped improving", "optimal")
UNSOLVED = Stop.at(Ending.CONVERGED, "taken as they are")
LOST = Stop.at(Ending.STALLED, "lost its way, although the limits can be met")
TOO_FEW_VARIABLES = Stop.at(
    Ending.INFEASIBLE,
    "found more equality constraints than free variables "
    "(`final` and equalities hold for every member; over an ensemble, use an objective instead)",
)


@dataclass
class Outcome:
    """`status` is the name of a Pyomo termination condition."""

    solver: str
    status: str
    message: str
    iterations: int | None = None
    seconds: float = 0.0
    ending: Ending = Ending.CONVERGED

    @property
    def converged(self) -> bool:
        """Whether Pyomo would call it optimal."""
        return self.status == "optimal"

    def ended(self, stop: Stop) -> Outcome:
        """The same effort, with another ending."""
        return stop.of(self.solver, self.iterations, self.seconds)

    def __str__(self) -> str:
        effort = f"{self.iterations} iterations, " if self.iterations is not None else ""
        return f"{self.solver}: {self.message} ({effort}{self.seconds:.2f} s)"
