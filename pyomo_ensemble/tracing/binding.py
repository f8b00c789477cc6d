"""Puts a stage's traced rules on normalised time, with one list of inputs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, Operand
from pyomo_ensemble.tracing.rules import Signature, Traced
from pyomo_ensemble.tracing.tape import Tape, apply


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


class Binding:
    """Rules of one stage, bound to one list of inputs.

    `clock` gives the start time, the duration and the amplitude. If `polar`, the one channel is a phase.
    """

    def __init__(self, signature: Signature, clock: Traced, traces: Iterable[Traced], polar: bool) -> None:
        self.clock = clock.flattened()
        self.polar = polar
        self._flat = {id(traced): (traced, traced.flattened()) for traced in traces}
        flat = [self.clock, *(flat for _, flat in self._flat.values())]
        leaves = {id(leaf): leaf for traced in flat for leaf in traced.externals}
        self.externals = list(leaves.values())
        channels = 1 if self.polar else len(signature.controls)
        self.layout = Layout(channels, len(leaves), len(signature.parameters), len(signature.states))

    def constants(self) -> np.ndarray:
        return np.array([present_value(leaf) for leaf in self.externals])

    def clock_of(self, inputs: Sequence[Expression]) -> list[Expression]:
        """The start time, the duration and the amplitude, from the layout's inputs."""
        constants = dict(zip(map(id, self.externals), inputs[self.layout.first_constant :]))
        unread = [0.0] * self.clock.signature.size
        return self.clock.tape(unread + [constants[id(leaf)] for leaf in self.clock.externals])

    def tape(self, *parts: tuple[Traced, bool]) -> Tape:
        """The outputs of each rule in turn; one that is marked as a rate is multiplied by the duration."""
        layout = self.layout
        parts = tuple((self._flat[id(traced)][1], is_rate) for traced, is_rate in parts)

        def compose(inputs: Sequence[Expression]) -> list[Expression]:
            constants = dict(zip(map(id, self.externals), inputs[layout.first_constant :]))
            start, duration, amplitude = self.clock_of(inputs)
            controls = list(inputs[1 : layout.first_constant])
            if self.polar:
                controls = [amplitude * apply(name, controls[0]) for name in ("cos", "sin")]
            shared = [start + inputs[0] * duration, *controls, *inputs[layout.first_parameter :]]
            return [
                output * duration if is_rate else output
                for traced, is_rate in parts
                for output in traced.tape(shared + [constants[id(leaf)] for leaf in traced.externals])
            ]

        return Tape.record(compose, layout.first_state + 2 * layout.states)
