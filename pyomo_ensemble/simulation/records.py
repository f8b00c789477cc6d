"""A solved stage as plain data: enough to simulate it again without the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_ensemble.common.types import Json, Operand
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.simulation.relief import Relief
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import Mesh, split
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.binding import Layout
from pyomo_ensemble.tracing.conditions import reads_beyond
from pyomo_ensemble.tracing.features import ExplicitFunctions, time_edges
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.tape import Tape, apply

_SAMPLES_PER_NODE = 6  # of a path limit, which may peak between the nodes
_LEAST_SAMPLES = 384  # of a path limit over the whole stage, however coarse its mesh
IDLE = 1e30  # the margin of a limit while it is switched off; finite, so that no search meets an infinity
_FEATURE_DEGREE = 5  # of the polynomial that one step of the integrator can follow
_FEATURE_SHARE = 1e-6  # of a feature, which such a step may miss


@dataclass(eq=False)
class MeasureRecord:
    label: str
    tape: Tape
    is_integral: bool
    measure: Measure
    band: str | None
    pull: float = 0.0  # the derivative of the minimised objective by it, which says which end is worst
    time: float = 1.0  # the fraction of the stage at which it is read, unless it is an integral


@dataclass(eq=False)
class LimitRecord:
    label: str
    tape: Tape  # left and right
    is_equality: bool
    on_path: bool
    band: str | None
    size: float = 0.0  # what the check judged its excess against
    is_range: bool = False  # it is implied, as a table's range is, and the NLP does not know of it
    time: float = 1.0  # the fraction of the stage at which it is read, unless it is on the path
    probability: float | None = None  # the share of the members for which it must hold, if not for all
    relief: Relief | None = field(init=False, default=None)  # for the check alone


Checked = MeasureRecord | LimitRecord


@dataclass
class Windows:
    """Times at which a replay is put right, as by feedback. The NLP's states are by (window, state, member).

    A state that `is_reset` starts again from the NLP's. One that `is_shifted` differs among the members, so
    one control can only move them all alike: by `shifts`, their mean gap, which is by (window, state).
    """

    times: np.ndarray
    states: np.ndarray
    is_reset: np.ndarray
    is_shifted: np.ndarray
    shifts: np.ndarray | None = None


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
    matrices: Matrices | None = None  # if there are any, `rates` gives their coefficients
    jump: Tape | None = None  # the start, from the previous stage's (controls, parameters, states) at its end
    algebraic: tuple[str, ...] = ()
    algebra: Tape = Tape((), ())  # gives the algebraic variables
    control_sizes: np.ndarray | float = field(init=False, default=0.0)  # for the check alone
    other_rules: list[Tape] = field(init=False, default_factory=list)  # that may hold narrow features
    windows: Windows | None = field(init=False, default=None)  # for the check alone
    samples: Rule = field(init=False)  # what the check integrated over

    def __post_init__(self) -> None:
        self.samples = self.members

    @property
    def layout(self) -> Layout:
        return Layout(len(self.controls), len(self.constants), len(self.domain.names), len(self.states))

    @cached_property
    def explicit_functions(self) -> ExplicitFunctions:
        tapes = [
            self.rates,
            self.initial,
            *(m.tape for m in self.measures),
            *(limit.tape for limit in self.limits),
            *self.other_rules,
        ]
        return ExplicitFunctions(dict.fromkeys(tapes), self.layout, self.constants)

    def resolving(self, edges: np.ndarray) -> np.ndarray:
        """These times, with more around each narrow feature in time."""
        return time_edges(self.explicit_functions, self.domain.box, edges, _FEATURE_DEGREE, _FEATURE_SHARE)

    @cached_property
    def breaks(self) -> np.ndarray:
        """Times that no step of the integrator may cross."""
        return self.resolving(np.array([0.0, 1.0]))

    @cached_property
    def dense_times(self) -> np.ndarray:
        """Where path limits are looked at, by (cell, sample). Cells lie in segments, with both ends."""
        samples = _SAMPLES_PER_NODE * self.mesh.order
        edges = self.resolving(split(self.mesh.edges, np.ceil(self.mesh.widths * _LEAST_SAMPLES / samples)))
        times = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, samples + 1)
        times[:, -1] = edges[1:]
        return times

    @cached_property
    def _schedules(self) -> dict[LimitRecord, Tape]:
        """For limits that the time alone switches off for a while: 1 while they read what moves."""
        given = {0, *range(self.layout.first_constant, self.layout.first_parameter)}
        switched = (own for own in self.limits if own.on_path and not (own.is_range or own.is_equality))
        schedules = {limit: reads_beyond(limit.tape, given) for limit in switched}
        return {own: tape for own, tape in schedules.items() if 0 in tape.reads and given >= set(tape.reads)}

    def is_in_force(self, limit: LimitRecord, times: np.ndarray) -> np.ndarray:
        """By time. While it is not, its two sides are mere numbers, and say nothing of a margin."""
        if limit not in self._schedules:
            return np.ones(times.shape, dtype=bool)
        inputs = [times, *[0.0] * len(self.controls), *self.constants]
        return np.broadcast_to(self._schedules[limit].evaluate(inputs)[0], times.shape) > 0

    def excess_of(self, limit: LimitRecord, inputs: list[Operand], sides: Sequence[Operand]) -> Operand:
        """From its sides at these inputs, for arrays or symbols."""
        excess = sides[0] - sides[1]
        if limit.is_equality:
            return apply("abs", excess)
        if limit not in self._schedules:
            return excess
        is_idle = (1.0 - self._schedules[limit](inputs)[0]) * apply("le", excess, 0.0)
        return excess - IDLE * is_idle

    def instants_of(self, limit: LimitRecord) -> np.ndarray:
        """By (cell, sample)."""
        return self.dense_times if limit.on_path else np.full((1, 1), limit.time)

    def controls_at(self, times: np.ndarray) -> np.ndarray:
        """By (row, time, control), for rows of times that each lie within one piece."""
        return self.curve(times, times.mean(axis=1, keepdims=True))

    @property
    def averages(self) -> str | None:
        """The stage whose means over noise this hidden one carries."""
        return self.settings.get("averages")

    def reads_members(self, tape: Tape) -> bool:
        return max(tape.reads, default=0) >= self.layout.first_parameter
