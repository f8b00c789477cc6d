"""A solved stage as plain data: enough to simulate it again without the model."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_ensemble.common.types import Json
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.binding import Layout
from pyomo_ensemble.tracing.tape import Tape


@dataclass(eq=False)
class MeasureRecord:
    label: str
    tape: Tape
    is_integral: bool
    measure: Measure
    band: str | None
    pull: float = 0.0  # the derivative of the minimised objective by it, which says which end is worst


@dataclass(eq=False)
class LimitRecord:
    label: str
    tape: Tape  # left and right
    is_equality: bool
    on_path: bool
    band: str | None
    size: float


@dataclass(eq=False)
class StageRecord:
    """Tapes read the inputs of `layout`, with the controls as channels."""

    name: str
    ensemble: str
    previous: str | None
    states: tuple[str, ...]
    controls: tuple[str, ...]
    start_time: float
    duration: float
    curve: Curve
    mesh: Mesh
    domain: Domain
    members: Rule
    constants: np.ndarray
    sizes: np.ndarray
    rates: Tape
    started: list[int]
    initial: Tape
    member_starts: np.ndarray | None  # by (state, member), where neither `initial` nor a stage gives them all
    measures: list[MeasureRecord]
    limits: list[LimitRecord]
    settings: Json
    samples: Rule = field(init=False)  # what the check integrated over

    def __post_init__(self) -> None:
        self.samples = self.members

    @property
    def layout(self) -> Layout:
        return Layout(len(self.controls), len(self.constants), len(self.domain.names), len(self.states))

    def reads_members(self, tape: Tape) -> bool:
        return max(tape.reads, default=0) >= self.layout.first_parameter
