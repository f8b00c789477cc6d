"""A second route for a converted model: the user's own constraints, evaluated by Pyomo on simulated members.

The stages were written from our reading of that model, so they cannot show a fault in that reading.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.common.types import Block, Expression
from pyomo_ensemble.dae.reading import Slot
from pyomo_ensemble.dae.source import Row, Source, values_at
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.verdict.continuum import Continuum
from pyomo_ensemble.verdict.witness import Evaluation

_MEMBERS = 2
_SIZING_TIMES = np.linspace(0, 1, 65)
_JITTER = 1e-6  # of each variable's size, which shows how far that moves a row
_DRAWS = 3  # since the moves of one may cancel
_OF_DYNAMICS = 1e-4  # of those sizes; tables of the time and roots are far more exact
_OF_A_LIMIT = 30.0  # tolerances: the check's own findings hold a limit to one, and this looks for a lost one


class _Member:
    """The values of one member by slot, on one side of whatever jumps, with each one's size."""

    def __init__(self, block: Block, source: Source, parameters: Mapping[str, float]) -> None:
        self.block = block
        self.source = source
        self.values: dict[Slot, float] = {
            Slot("uncertain", name): value for name, value in parameters.items()
        }
        self.values |= {slot: source.design_value(block, slot) for slot in source.design if slot.time is None}
        self.sizes = {slot.name: abs(value) for slot, value in self.values.items()}

    def add_stage(self, record: StageRecord, times: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        """At the first time only a state's value is the model's, as a control may jump from its own."""
        own_names = {shown: name for name, shown in self.source.shown.items()}
        for shown, column in values.items():
            name = own_names.get(shown, shown)
            self.sizes[name] = float(np.abs(np.nan_to_num(column)).max())
            slots = (Slot("point", name, time) for time in times.tolist())
            self.values |= zip(slots, column.tolist())
            self.values.setdefault(Slot("design", name), float(column[-1]))  # one that is each member's own
            if shown not in record.states:
                del self.values[Slot("point", name, record.start_time)]

    def evaluation(self, seed: int | None) -> Evaluation:
        """With a seed, each value is a little off. One that the simulation lacks gives no number."""
        slots = {id(variable): slot for slot, variable in self.source.placeholders.items()}
        random = np.random.default_rng(seed)

        def leaf(node: Expression) -> float:
            slot = slots[id(node)]
            shift = 0.0 if seed is None else _JITTER * random.choice([-1, 1]) * random.uniform(0.5, 1)
            return self.values.get(slot, np.nan) + shift * self.sizes.get(slot.name, 0.0)

        return Evaluation(leaf)


def _sides(rows: list[Row], evaluation: Evaluation) -> np.ndarray:
    return np.array([[evaluation(side) for side in row.sides] for row in rows], dtype=float).reshape(-1, 2).T


def _is_as_converted(block: Block, source: Source) -> bool:
    """An edit of a stage may have eased any of the model's statements."""
    for name, timing in source.timings.items():
        stage = block.find_component(name)
        parts = stage._parts
        rows = stage.component_objects(pyo.Constraint, descend_into=False)
        if parts.states.edited() or (parts.basis is not None and parts.coefficients.edited()):
            return False
        if pyo.value(stage.duration) != timing.duration or not all(
            own.active and own.intact() for own in rows
        ):
            return False
    return True


def _is_in_force(block: Block, row: Row) -> bool:
    carrier = None if row.carrier is None else block.find_component(row.carrier)
    if carrier is None:
        return row.carrier is None
    return carrier.active and (
        carrier.intact() if hasattr(carrier, "intact") else all(r.active for r in carrier.values())
    )


def _members(
    block: Block, source: Source, records: list[StageRecord], continuum: Continuum, point: np.ndarray
) -> list[_Member]:
    """On both sides of each time."""
    own_times = {block.find_component(name).name: timing.times for name, timing in source.timings.items()}
    times = {
        r: np.union1d(own_times[r.name], r.start_time + r.duration * _SIZING_TIMES[1:-1]) for r in records
    }
    fractions = {r: np.clip((own - r.start_time) / r.duration, 0, 1) for r, own in times.items()}
    runs = continuum.simulator.run(point, fractions)
    timings = source.to_data(block)["stages"]
    members = []
    for side in (-1, 1):
        members.append(
            _Member(
                block, source, dict(zip(continuum.domain.names, continuum.domain.mixed(point[0].tolist())))
            )
        )
        for record in records:
            path = runs[record].path[..., 0]
            values = values_at(record, timings[record.name], point, times[record], path, side)
            members[-1].add_stage(record, times[record], values)
    return members


def _shares(rows: list[Row], members: list[_Member], tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """By row: its excess on the side that suits it, and what is allowed."""
    is_equality = np.array([row.is_equality for row in rows], dtype=bool)
    share = np.array([_OF_DYNAMICS if row.is_dynamics else _OF_A_LIMIT * tolerance for row in rows])
    left, right = _sides(rows, members[0].evaluation(None))
    excess = np.where(is_equality, np.abs(left - right), left - right)
    allowed = share * np.maximum(np.abs(left), np.abs(right))
    for seed in range(_DRAWS):
        if not len(doubtful := np.flatnonzero(excess > allowed)):
            return excess, allowed
        moved = np.subtract(*_sides([rows[n] for n in doubtful], members[0].evaluation(seed)))
        allowed[doubtful] += share[doubtful] / _JITTER * np.abs(moved - (left - right)[doubtful])
    doubtful = np.flatnonzero(excess > allowed)
    other = np.subtract(*_sides([rows[n] for n in doubtful], members[1].evaluation(None)))
    excess[doubtful] = np.minimum(excess[doubtful], np.where(is_equality[doubtful], np.abs(other), other))
    return excess, allowed


def original_findings(
    block: Block, source: Source, continua: Mapping[StageRecord, Continuum], keeps_limits: bool
) -> list[Finding]:
    """Of the rows that are broken. Limits are looked at only if the stages' own findings all hold."""
    names = {getattr(block.find_component(name), "name", None) for name in source.timings}
    records = [record for record in continua if record.name in names]
    if len(records) < len(source.timings) or not _is_as_converted(block, source):
        return []
    rows = [row for row in source.rows if row.is_dynamics or (keeps_limits and _is_in_force(block, row))]
    continuum = continua[records[0]]
    spots = continuum.spots[continuum.domain.covers(continuum.spots, None)]
    findings = {}
    for number in np.unique(np.linspace(0, len(spots) - 1, _MEMBERS).astype(int)) if len(spots) else ():
        members = _members(block, source, records, continuum, spots[number : number + 1])
        excess, allowed = _shares(rows, members, continuum.tolerance)
        for n in np.flatnonzero(excess > allowed):
            label = f"{rows[n].name}, in the model as it was given"
            findings[label] = Finding(label, "constraint", float(excess[n]), float(allowed[n]) or 1e-300)
    return list(findings.values())


def original_cause(label: str) -> str:
    return (
        f"{label}, does not hold on the simulated members, so from_dae has misread it. Write it in another "
        "way, and report this as a fault of pyomo_ensemble."
    )
