"""What all members share at a list of times: written once in a kernel, and pulled back once."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.blocks.evaluation import channel_values
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import KernelArgument, Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Integer, Kernel, dot
from pyomo_ensemble.native.lanes import to_lanes, vectors
from pyomo_ensemble.nlp.graph import Graph
from pyomo_ensemble.nlp.search.invariants import Length
from pyomo_ensemble.tracing.binding import Binding, is_free
from pyomo_ensemble.tracing.calculus import pulled_back
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.splitting import split_tape
from pyomo_ensemble.tracing.tape import Tape


@dataclass(frozen=True)
class SharedSignature:
    common: Tape  # reads (time, channels, the step's width, constants)
    channels: int
    local: int  # the basis functions that one time reads; 0 if the control is given
    constants: int
    free: tuple[int, ...]  # the constants that are variables

    @property
    def moving(self) -> tuple[int, ...]:
        """The inputs that depend on variables."""
        channels = range(1, 1 + self.channels if self.local else 1)
        return (*channels, *(2 + self.channels + n for n in self.free))

    @property
    def carried(self) -> tuple[int, ...]:
        """The shared values that depend on variables, as positions among the members' inputs."""
        sources = self.common.sources
        return tuple(
            1 + n for n, step in enumerate(self.common.outputs) if not sources[step].isdisjoint(self.moving)
        )


class SharedCode:
    """Keeps `table`, by (point, shared value), and `pulled`, by (point, carried value)."""

    def __init__(self, k: Kernel, signature: SharedSignature) -> None:
        self.k = k
        self.signature = signature
        self.points = k.integer("points")
        self.table = k.array("table", SCALAR, 0, len(signature.common))
        self.pulled = k.array("pulled", VECTOR, 0, len(signature.carried))
        self._inputs = k.array("inputs", SCALAR, 0, 2 + signature.channels)
        self._basis = k.array("basis", SCALAR, 0, signature.local)
        self._columns = k.array("columns", INTEGER, 0, signature.local, signature.channels)
        self._scales = k.array("scales", SCALAR, signature.channels)
        self._free_columns = k.array("free_columns", INTEGER, len(signature.free))
        self._z = k.array("z", SCALAR, 0)

    def _constants(self) -> list[Operand]:
        constants = list(self.k.array("constants", SCALAR, self.signature.constants))
        for n, column in zip(self.signature.free, self._free_columns):
            constants[n] = self._z[column]
        return constants

    def fill(self) -> None:
        signature = self.signature
        constants = self._constants()
        for point in self.k.range(self.points):
            for channel in range(signature.channels if signature.local else 0):
                values = [self._z[self._columns[point, n, channel]] for n in range(signature.local)]
                self._inputs[point, 1 + channel] = self._scales[channel] * dot(self._basis[point], values)
            self.table[point] = signature.common([*self._inputs[point], *constants])

    def add_pulled(self, point: Integer, slopes: Sequence[Operand]) -> None:
        self.pulled[point] = [old + slope for old, slope in zip(self.pulled[point], slopes)]

    def pull_back(self) -> None:
        """Adds what has been pulled to the gradient, and leaves zeros for the next pass."""
        k = self.k
        signature = self.signature
        constants = self._constants()
        carried = signature.common.select([position - 1 for position in signature.carried])
        tape = pulled_back(carried, 2 + signature.channels + signature.constants, signature.moving)
        gradient = k.array("gradient", SCALAR, 0)
        channels = len(signature.moving) - len(signature.free)
        for point in k.range(self.points if signature.carried else 0):
            slopes = tape([*self._inputs[point], *constants, *map(k.lane_sum, self.pulled[point])])
            self.pulled[point] = [0.0] * len(signature.carried)
            for n, channel in itertools.product(range(signature.local), range(channels)):
                column = self._columns[point, n, channel]
                factor = self._scales[channel] * self._basis[point, n]
                gradient[column] = gradient[column] + factor * slopes[channel]
            for column, slope in zip(self._free_columns, slopes[channels:]):
                gradient[column] = gradient[column] + slope


def _per_step(binding: Binding, parts: list[tuple[Traced, bool]], length: Length | None) -> Tape:
    """The rules, with a step's width after the channels, and a length's square after the parameters."""
    plain = binding.tape(*((traced, False) for traced, _ in parts))
    layout = binding.layout
    are_rates = [is_rate for traced, is_rate in parts for _ in range(len(traced))]

    def compose(inputs: list[Operand]) -> list[Operand]:
        width = inputs.pop(layout.first_constant)
        square = inputs.pop(layout.first_state)
        if length is not None:
            inputs[layout.first_state :] = length.restored(inputs[layout.first_state :], square)
        factor = width * binding.duration_of(inputs)
        return [factor * value if is_rate else value for value, is_rate in zip(plain(inputs), are_rates)]

    return Tape.record(compose, 2 + layout.first_state + layout.states)


class SharedInputs:
    """Some of a stage's rules, split, with the data that `SharedCode` reads."""

    def __init__(
        self,
        stage: StageParts,
        parts: list[tuple[Traced, bool]],
        graph: Graph,
        length: Length | None = None,
    ) -> None:
        binding = stage.definition.bind([traced for traced, _ in parts])
        self.stage = stage
        self.graph = graph
        self.tape = binding.tape(*parts)
        layout = binding.layout
        self.layout = layout
        split = split_tape(_per_step(binding, parts, length), layout.first_parameter + 1)
        read = [n for n in range(layout.constants) if layout.first_constant + n in self.tape.reads]
        free = tuple(n for n in read if is_free(binding.externals[n]))
        reads_control = not self.tape.reads.isdisjoint(range(1, layout.first_constant))
        local = stage.basis.degree + 1 if stage.basis is not None and reads_control else 0
        self.signature = SharedSignature(split.common, layout.channels, local, layout.constants, free)
        points = stage.grid.members.points
        self.own = split.own
        self.parameters = layout.parameters + 1
        self._fixed: dict[str, KernelArgument] = {
            "constants": binding.constants(),
            "free_columns": np.array([graph.variables(binding.externals[n]) for n in free], dtype=np.int64),
            "scales": np.array(stage.coefficients.scales if local else [1.0]),
            "parameters": to_lanes(
                np.vstack([points.T, np.ones(len(points)) if length is None else length.squares])
            ),
        }

    def arguments(
        self, times: np.ndarray, inside: np.ndarray, widths: ArrayLike = 1.0
    ) -> dict[str, KernelArgument]:
        """At these times; `inside` are times in the same pieces of the control."""
        stage = self.stage
        pairs = np.column_stack([times.ravel(), np.broadcast_to(inside, times.shape).ravel()])
        inputs = np.zeros((len(pairs), 2 + self.layout.channels))
        inputs[:, -1] = np.broadcast_to(widths, times.shape).ravel()
        inputs[:, 0] = pairs[:, 0]
        basis = np.zeros(1)
        columns = np.zeros(1, dtype=np.int64)
        if stage.basis is None:
            inputs[:, 1:-1] = channel_values(stage, pairs)[:, 0]
        elif self.signature.local:
            numbers, values = stage.basis.local(pairs)
            basis = values[:, 0].copy()
            columns = self.graph.coefficient_columns[stage][numbers].astype(np.int64)
        return self._fixed | {"points": len(pairs), "inputs": inputs, "basis": basis, "columns": columns}

    def scratch(self, arguments: Mapping[str, KernelArgument]) -> dict[str, KernelArgument]:
        """What each thread needs for itself."""
        inputs = np.array(arguments["inputs"])
        return {
            "inputs": inputs,
            "table": np.zeros((len(inputs), len(self.signature.common))),
            "pulled": vectors(len(inputs), len(self.signature.carried)),
        }
