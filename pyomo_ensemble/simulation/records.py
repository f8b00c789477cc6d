"""A solved stage as plain data: enough to simulate it again without the model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.arguments import is_waveform
from pyomo_ensemble.blocks.rows.relations import Relation
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.binding import Frame, Layout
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
    settings: dict[str, Any]
    samples: Rule = field(init=False)  # what the check integrated over

    def __post_init__(self) -> None:
        self.samples = self.members

    @property
    def layout(self) -> Layout:
        return Layout(len(self.controls), len(self.constants), len(self.domain.names), len(self.states))

    def reads_members(self, tape: Tape) -> bool:
        return max(tape.reads, default=0) >= self.layout.first_parameter


def record_stage(plan: Plan, relations: list[Relation], labels: dict[int, str], linked: bool) -> StageRecord:
    rules = [plan.rates, plan.initial, *(q.traced for q in plan.quantities), *(r.traced for r in relations)]
    frame, request, (start_time, duration, _) = (
        Frame(plan, rules, polar=False),
        plan.request,
        plan.clock_values(),
    )
    measures = [
        MeasureRecord(
            labels.get(id(q.value), q.block.name),
            frame.tape((q.traced, q.is_integral)),
            q.is_integral,
            q.measure,
            q.band,
        )
        for q in plan.quantities
    ]
    limits = [
        LimitRecord(r.label, tape.select([2 * part, 2 * part + 1]), equal, r.on_path, r.band, r.size)
        for r in relations
        for tape in [frame.tape((r.traced, False))]
        for part, equal in enumerate(r.equalities)
    ]
    as_given = plan.stage.start.active and plan.stage.start.intact()
    started = plan.started if as_given else []
    known = (linked and as_given) or len(started) == len(plan.signature.states)
    shared = None if request.owner is None else f"shared with {request.owner.name}"
    return StageRecord(
        name=plan.stage.name,
        ensemble="" if request.ensemble is None else request.ensemble.name,
        previous=request.previous.name if linked else None,
        states=plan.signature.states,
        controls=plan.signature.controls,
        start_time=start_time,
        duration=duration,
        curve=plan.curve(),
        mesh=plan.mesh,
        domain=plan.population.domain,
        members=plan.population.rule,
        constants=frame.constants(),
        sizes=plan.pilot.state_sizes,
        rates=frame.tape((plan.rates, True)),
        started=started,
        initial=frame.tape((plan.initial, False)).select(range(len(started))),
        member_starts=None if known else plan.states.read()[:, 0].copy(),
        measures=measures,
        limits=limits,
        settings={
            "segments": plan.mesh.segments,
            "order": plan.mesh.order,
            "members": plan.population.rule.size,
            "parameter_orders": dict(plan.population.sampling.orders),
            "control": shared
            or ("fixed waveform" if is_waveform(request.control) else repr(request.control)),
            "amplitude": None if request.amplitude is None else float(pyo.value(request.amplitude)),
        },
    )
