"""Each problem with its published value."""

from collections.abc import Callable
from dataclasses import dataclass

import pyomo.environ as pyo

COPS = "COPS 3.0"  # as the tests of COPSBenchmark.jl quote it
PSOPT = "PSOPT"  # its table of the results of all examples


@dataclass
class Classic:
    build: Callable[[], pyo.ConcreteModel]
    value: float | None
    source: str


CLASSICS: dict[str, Classic] = {}


def published(value: float | None, source: str) -> Callable:
    def enter(build: Callable[[], pyo.ConcreteModel]) -> Callable:
        CLASSICS[build.__name__] = Classic(build, value, source)
        return build

    return enter
