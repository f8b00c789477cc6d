"""How a solver ended."""

from __future__ import annotations

from dataclasses import dataclass

STALLED = "optimal, in that the objective has stopped improving"
UNMET = "could not meet the constraints"
GOOD_ENOUGH = "stopped, since the objective is good enough"


@dataclass
class Outcome:
    """`status` is the name of a Pyomo termination condition."""

    solver: str
    status: str
    message: str
    iterations: int | None = None
    seconds: float = 0.0

    @property
    def converged(self) -> bool:
        return self.status == "optimal"

    def __str__(self) -> str:
        effort = f"{self.iterations} iterations, " if self.iterations is not None else ""
        return f"{self.solver}: {self.message} ({effort}{self.seconds:.2f} s)"
