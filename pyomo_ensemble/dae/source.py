"""What a converted model remembers of the user's own: for the check, and for loading the answer back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.common.types import Block, Expression, Json, Model
from pyomo_ensemble.dae.clocks import NUDGE
from pyomo_ensemble.dae.reading import Reader, Slot
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.tape import Tape
from pyomo_ensemble.tracing.walker import Walker


class Detacher(Walker):
    """Pyomo's expressions as they are, but on variables of their own, so that they outlive their model.

    `placeholders` has one for each value that they read. An integral over time gives no number.
    """

    def __init__(self, reader: Reader) -> None:
        super().__init__(self._placeholder, self._body, takes_tapes=False)
        self._reader = reader
        self.placeholders: dict[Slot, Expression] = {}

    def _placeholder(self, node: Expression) -> Expression:
        slot = self._reader.meaning(node, None)
        if not isinstance(slot, Slot):
            return slot
        if slot not in self.placeholders:
            self.placeholders[slot] = pyo.Var()
            self.placeholders[slot].construct()
        return self.placeholders[slot]

    def _body(self, node: Expression) -> Expression | None:
        if self._reader.clock_of_integral(node) is not None:
            return np.nan
        body = self._reader.present_body(node)
        return None if body is None else self(body)

    def _combined(self, node: Expression, values: list[Expression]) -> Expression:
        copy = (
            values[0] if node.is_named_expression_type() else node.create_node_with_local_data(tuple(values))
        )
        self._seen[id(node)] = node, copy
        return copy


@dataclass(frozen=True)
class Row:
    """Of the user's own model, in its own terms. `carrier` names what stands for it in the new one."""

    name: str
    sides: Sequence[Expression]
    is_equality: bool
    is_dynamics: bool  # it holds by simulation, and not to the tolerance of a limit
    carrier: str | None


class Derived(NamedTuple):
    """A variable that no stage has, as a function of those values of the model that `reads` lists."""

    name: str
    reads: list[Slot]
    tape: Tape

    @staticmethod
    def of(reader: Reader, name: str, tape: Tape) -> Derived:
        positions = sorted(tape.reads)
        compact = Tape.record(lambda values: tape(dict(zip(positions, values))), len(positions))
        return Derived(name, reader.read(tape), compact)


@dataclass(frozen=True)
class Timing:
    """How one stage is read at the model's own times. Each control's entries are by time."""

    times: list[float]  # its own, and those at which rules were run for the check
    duration: float
    side: int
    moments: dict[str, dict[float, float]]  # at which a control has its value of that time
    values: dict[str, dict[float, Tape]]  # of a control, where that is none of the waveform's


@dataclass(frozen=True)
class Source:
    """Names of stages and of design variables are relative to the converted model."""

    slots: Sequence[Slot]
    rows: list[Row]
    placeholders: dict[Slot, Expression]  # in the rows
    shown: dict[str, str]
    design: dict[Slot, str]
    timings: dict[str, Timing]
    derived: list[Derived]
    notes: list[str]

    def __deepcopy__(self, memo: dict[int, object]) -> Source:
        return self

    def design_value(self, block: Block, slot: Slot) -> float:
        variable = block.find_component(self.design[slot]) if slot in self.design else None
        return np.nan if variable is None else present_value(variable)

    def _timing_data(self, block: Block, timing: Timing) -> Json:
        def value(tape: Tape) -> float:
            return float(tape.evaluate([self.design_value(block, slot) for slot in self.slots])[0])

        return {
            "side": timing.side,
            "moments": {name: list(own.items()) for name, own in timing.moments.items()},
            "values": {
                name: [(t, value(tape)) for t, tape in own.items()] for name, own in timing.values.items()
            },
        }

    def to_data(self, block: Block) -> Json:
        """All that `load_into` needs, at the present design."""
        stages = {block.find_component(name): timing for name, timing in self.timings.items()}
        return {
            "stages": {
                s.name: self._timing_data(block, timing) for s, timing in stages.items() if s is not None
            },
            "derived": [derived._asdict() for derived in self.derived],
        }


def sources_in(model: Model) -> Iterator[tuple[Block, Source]]:
    for block in model.block_data_objects(active=True):
        if isinstance(source := vars(block).get("_source"), Source):
            yield block, source


def values_at(
    record: StageRecord, timing: Json, point: np.ndarray, times: np.ndarray, states: np.ndarray, side: int
) -> dict[str, np.ndarray]:
    """One member's states, controls and algebraic variables by name, on one side of whatever jumps.

    `states` are by (state, time), and `timing` is a stage's part of `Source.to_data`.
    """
    fractions = np.clip((times - record.start_time) / record.duration + side * NUDGE, 0, 1)
    controls = record.curve(fractions)
    for column, name in enumerate(record.controls):
        moments: Mapping[float, float] = dict(timing.get("moments", {}).get(name, ()))
        values: Mapping[float, float] = dict(timing.get("values", {}).get(name, ()))
        for row, time in enumerate(times.tolist()):
            if time in moments:
                fraction = np.array([(moments[time] - record.start_time) / record.duration])
                controls[row, column] = record.curve(fraction)[0, column]
            elif np.isfinite(values.get(time, np.nan)):
                controls[row, column] = values[time]
    algebraic = record.layout.evaluate(
        record.algebra, fractions, controls, record.constants, point, states[..., None]
    )
    return dict(
        zip(record.states + record.controls + record.algebraic, [*states, *controls.T, *algebraic[..., 0]])
    )
