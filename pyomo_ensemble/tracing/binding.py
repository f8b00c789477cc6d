"""Puts a stage's traced rules on normalised time, with one list of inputs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, Operand
from pyomo_ensemble.tracing.rules import Signature, Traced
from pyomo_ensemble.tracing.tape import Tape


def present_value(leaf: Expression) -> float:
    """A variable without a value stands in the middle of its bounds, or as near to 0 as they allow."""
    value = pyo.value(leaf, exception=False)
    if value is not None:
        return float(value)
    if not leaf.is_variable_type() or leaf.fixed:
        raise ModelError(f"{leaf.name} has no value. Give it one before it is used.")
    low, high = leaf.bounds
    return (low + high) / 2 if low is not None and high is not None else float(np.clip(0.0, low, high))


def is_free(leaf: Expression) -> bool:
    return leaf.is_variable_type() and not leaf.fixed


@dataclass(frozen=True)
class Layout:
    """Inputs are (time from 0 to 1, channels, constants, parameters, states, start states)."""

    channels: int
    constants: int
    parameters: int
    states: int

    @property
    def first_constant(self) -> int:
        return 1 + self.channels

    @property
    def first_parameter(self) -> int:
        return self.first_constant + self.constants

    @property
    def first_state(self) -> int:
        return self.first_parameter + self.parameters

    @property
    def state_positions(self) -> tuple[int, ...]:
        return tuple(range(self.first_state, self.first_state + self.states))

    def inputs(
        self,
        times: ArrayLike,
        channels: ArrayLike,
        constants: Iterable[ArrayLike],
        points: np.ndarray,
        states: Iterable[ArrayLike],
        start: Iterable[ArrayLike] = (),
    ) -> list[Operand]:
        """States are by (row, time, member), and channels by (time, channel)."""
        columns = np.reshape(channels, (np.size(times), self.channels)).T[:, :, None]
        return [np.reshape(times, (-1, 1)), *columns, *constants, *points.T, *states, *start]

    def evaluate(
        self,
        tape: Tape,
        times: ArrayLike,
        channels: ArrayLike,
        constants: Iterable[ArrayLike],
        points: np.ndarray,
        states: Iterable[ArrayLike],
        start: Iterable[ArrayLike] = (),
    ) -> np.ndarray:
        """By (output, time, member)."""
        return tape.evaluate(self.inputs(times, channels, constants, points, states, start))


class Setting(Protocol):
    """What a stage's rules read, from what a solver or the check has of it."""

    channels: int
    coordinates: int  # of a member

    def controls(self, channels: list[Operand], clock: list[Operand]) -> list[Operand]: ...

    def parameters(self, time: Operand, coordinates: list[Operand]) -> list[Operand]: ...


class Binding:
    """Rules of one stage, bound to one list of inputs.

    `clock` gives the duration, and then whatever `setting` reads of it. `start` gives the start time, and is
    left out where nothing reads the time, so that the stages of a long train have the same tapes.
    """

    def __init__(
        self,
        signature: Signature,
        clock: Traced,
        start: Traced | None,
        traces: Iterable[Traced],
        setting: Setting,
    ) -> None:
        self._clock = clock.flattened()
        self._start = None if start is None else start.flattened()
        self._setting = setting
        self._flat = {id(traced): (traced, traced.flattened()) for traced in traces}
        flat = [
            self._clock,
            *([] if self._start is None else [self._start]),
            *(own for _, own in self._flat.values()),
        ]
        leaves = {id(leaf): leaf for traced in flat for leaf in traced.externals}
        self.externals = list(leaves.values())
        self.layout = Layout(setting.channels, len(leaves), setting.coordinates, len(signature.states))

    def constants(self) -> np.ndarray:
        return np.array([present_value(leaf) for leaf in self.externals])

    def _of_constants(self, traced: Traced, inputs: Sequence[Operand]) -> list[Operand]:
        constants = dict(zip(map(id, self.externals), inputs[self.layout.first_constant :]))
        return traced.tape([0.0] * traced.signature.size + [constants[id(leaf)] for leaf in traced.externals])

    def duration_of(self, inputs: Sequence[Operand]) -> Operand:
        """From the layout's inputs."""
        return self._of_constants(self._clock, inputs)[0]

    def tape(self, *parts: tuple[Traced, bool]) -> Tape:
        """The outputs of each rule in turn; one that is marked as a rate is multiplied by the duration."""
        layout = self.layout
        parts = tuple((self._flat[id(traced)][1], is_rate) for traced, is_rate in parts)

        def compose(inputs: list[Operand]) -> list[Operand]:
            constants = dict(zip(map(id, self.externals), inputs[layout.first_constant :]))
            duration, *clock = self._of_constants(self._clock, inputs)
            start = 0.0 if self._start is None else self._of_constants(self._start, inputs)[0]
            time = start + inputs[0] * duration
            controls = self._setting.controls(inputs[1 : layout.first_constant], clock)
            parameters = self._setting.parameters(time, inputs[layout.first_parameter : layout.first_state])
            shared = [time, *controls, *parameters, *inputs[layout.first_state :]]
            return [
                output * duration if is_rate else output
                for traced, is_rate in parts
                for output in traced.tape(shared + [constants[id(leaf)] for leaf in traced.externals])
            ]

        return Tape.record(compose, layout.first_state + 2 * layout.states)

    def at_the_end(self, traced: Traced) -> Tape:
        """A rule of (channels, parameters, states) there, with the present constants."""
        tape = self.tape((traced, False))
        layout = self.layout
        constants = self.constants().tolist()
        count = layout.channels + layout.parameters + layout.states
        return Tape.record(
            lambda v: tape([1.0, *v[: layout.channels], *constants, *v[layout.channels :]]), count
        )
