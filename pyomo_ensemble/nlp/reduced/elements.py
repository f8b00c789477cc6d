"""The data that the kernels read for one part of a stage: its start, its body or its end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.blocks.evaluation import channel_values
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.common.types import KernelArgument, Operand
from pyomo_ensemble.native.lanes import block_count, from_lanes, to_lanes, vectors
from pyomo_ensemble.nlp.outputs import Columns, coefficient_columns
from pyomo_ensemble.nlp.reduced.segment import KernelSignature
from pyomo_ensemble.spectral.lgl import barycentric, lobatto
from pyomo_ensemble.spectral.mesh import merge
from pyomo_ensemble.spectral.schemes import Scheme
from pyomo_ensemble.tracing.binding import Binding, is_free
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Tape


def _tableau(scheme: Scheme, order: int, with_nodes: bool) -> tuple[np.ndarray, np.ndarray]:
    """The positions at which the kernels hold states, and the rates' weights by (position, position)."""
    points = scheme.points(order)
    nodes = lobatto(order).nodes
    positions = merge(points, nodes if with_nodes else nodes[[0, -1]])
    weights = scheme.integration(order, positions) @ (np.abs(points[:, None] - positions) < 1e-13)
    return positions, np.ascontiguousarray(weights)


def _parts(
    step: Traced, is_body: bool, quantities: Sequence[Quantity], row_functions: Sequence[Traced]
) -> list[tuple[Traced, bool]]:
    """An element's rules in the order of its tape, each with whether it is a rate."""
    parts = [(step, is_body)]
    parts += [(quantity.traced, is_body) for quantity in quantities]
    return parts + [(traced, False) for traced in row_functions]


def _free_constants(binding: Binding, tape: Tape) -> list[int]:
    """Which of the constants that the tape reads are variables of the NLP."""
    layout = binding.layout
    read = [n for n in range(layout.constants) if layout.first_constant + n in tape.reads]
    return [n for n in read if is_free(binding.externals[n])]


class Element:
    """`step` gives a body's rates, or the states after a start or an end. `points` are those with rows."""

    reach: np.ndarray
    column_of: np.ndarray

    def __init__(
        self,
        stage: StageParts,
        columns: Columns,
        interpolates_nodes: bool,
        parent: Element | None,
        step: Traced,
        quantities: Sequence[Quantity] = (),
        row_functions: Sequence[Traced] = (),
        points: np.ndarray | None = None,
    ) -> None:
        self.stage = stage
        self.parent = parent
        self.quantities = quantities
        self.is_body = step is stage.definition.rates
        definition = stage.definition
        parts = _parts(step, self.is_body, quantities, row_functions)
        binding = definition.bind([traced for traced, _ in parts])
        # Linked systems may list their states in different orders; the kernels use the first stage's.
        self.names: tuple[str, ...] = definition.signature.states if parent is None else parent.names
        self.place_of = [self.names.index(name) for name in definition.signature.states]
        tape = self._reordered(binding.tape(*parts), binding)
        layout = binding.layout
        mesh = stage.grid.mesh
        reads_nodes = bool(quantities or row_functions)
        self.positions, integration = _tableau(
            stage.scheme, mesh.order, reads_nodes and not interpolates_nodes
        )
        is_between = np.abs(self.positions[:, None] - mesh.rule.nodes).min(axis=0) > 1e-13
        between = mesh.rule.nodes[is_between & interpolates_nodes]
        sites = np.append(self.positions, between)
        on_node = np.abs(sites[:, None] - mesh.rule.nodes) < 1e-13
        self.rank_of = on_node.argmax(axis=0)  # of each LGL node among the sites, if it is there
        if self.is_body:
            order = len(self.positions) - 1
            times = mesh.at(sites)
            quadrature = mesh.weights @ on_node.T
        else:
            order = 0
            times = np.ones((1, 1))
            quadrature = np.ones((1, 1))
        self.shared = np.zeros((*times.shape, 1 + layout.channels))
        self.shared[..., 0] = times
        self.constants = binding.constants()
        self._free = _free_constants(binding, tape)
        self.inherited = 0 if parent is None else int(parent.reach[-1])
        self._free_columns = [columns(binding.externals[n]) for n in self._free]
        moving = self._number_columns(columns, len(self.names))
        moving += tuple(layout.first_constant + n for n in self._free)
        self.signature = KernelSignature(
            tape, layout, order, moving, self.column_of.shape[1], len(quantities)
        )
        highest = np.append(self.inherited, self.column_of.max(axis=1, initial=-1) + 1)
        self.reach = np.maximum.accumulate(highest)

        chosen = np.zeros(times.shape, dtype=bool)
        if points is not None and points.any():
            chosen[:, self.rank_of] = points
        self.slot_of = np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, chosen.sum())
        self._allocate(len(times), int(chosen.sum()) + 1)
        self.arguments = self._kernel_arguments(integration, quadrature)
        self.arguments["interpolation"] = np.ascontiguousarray(barycentric(self.positions, between))

    def _allocate(self, segments: int, slots: int) -> None:
        """The arrays that the kernels write to, or take weights from."""
        blocks = block_count(self.stage.grid.members.size)
        signature = self.signature
        self.path = vectors(blocks, segments * signature.order + 1, signature.states)
        self.guide = self._first_guide() if self.is_body else self.path
        self.values = vectors(blocks, signature.measures)
        self.weights = vectors(blocks, signature.measures)
        self.rows = vectors(blocks, slots, signature.rows)
        self.row_weights = vectors(blocks, slots, signature.rows)
        self.incoming: np.ndarray = (
            vectors(blocks, signature.states) if self.parent is None else self.parent.outgoing
        )
        self.outgoing: np.ndarray = vectors(blocks, signature.states)
        self.costate = vectors(blocks, signature.states)

    def _first_guide(self) -> np.ndarray:
        """Where Newton's method starts: on the stage's present states, unless its rows are linear."""
        mesh = self.stage.grid.mesh
        if self.stage.grid.trial.linear:
            return vectors(*self.path.shape[:-1])
        states = self.stage.states.read()[np.argsort(self.place_of)]
        inner = mesh.rule.interpolation(self.positions[1:]) @ states[:, mesh.node_of]
        path = np.concatenate([states[:, :1], inner.reshape(len(states), -1, states.shape[2])], axis=1)
        return to_lanes(path.swapaxes(0, 1))

    def keep_as_guide(self) -> None:
        if not self.stage.grid.trial.linear:
            self.guide[:] = self.path

    def _kernel_arguments(self, integration: np.ndarray, quadrature: np.ndarray) -> dict[str, KernelArgument]:
        grid = self.stage.grid
        parent = self.parent
        blocks = block_count(grid.members.size)
        n = self.signature.states
        arguments: dict[str, KernelArgument] = {
            "segments": len(self.shared),
            "nodes": self.path.shape[1],
            "slots": self.rows.shape[1],
            "inherited": self.inherited,
            "parameters": to_lanes(grid.members.points.T),
            "integration": integration,
            "halves": grid.mesh.widths / 2,
            "quadrature": quadrature,
            "identity": np.eye(n + self.signature.local, n),
            "sizes": grid.trial.state_sizes[np.argsort(self.place_of)],
            "incoming": self.incoming,
            "costate_in": vectors(blocks, n) if parent is None else parent.costate,
            "costate_out": self.costate,
        }
        own = (
            "shared constants column_of directions reach slot_of "
            "path guide values weights rows row_weights outgoing"
        )
        return arguments | {name: getattr(self, name) for name in own.split()}

    def _reordered(self, tape: Tape, binding: Binding) -> Tape:
        first = binding.layout.first_state
        n = len(self.names)

        def compose(inputs: list[Operand]) -> list[Operand]:
            outputs = tape([*inputs[:first], *(inputs[first + place] for place in self.place_of)])
            return [outputs[self.place_of.index(place)] for place in range(n)] + outputs[n:]

        return Tape.record(compose, first + n)

    def _number_columns(self, columns: Columns, states: int) -> tuple[int, ...]:
        """Sets each segment's columns, and how each moves the inputs. Gives the channels' positions."""
        stage = self.stage
        segments, nodes, _ = self.shared.shape
        free = len(self._free)
        self._spline: np.ndarray | None = None
        by_segment = np.zeros((segments, 0), dtype=int)
        channels = 0
        if self.is_body and stage.basis is None:
            self.shared[..., 1:] = channel_values(stage, self.shared[..., 0])
        elif self.is_body and stage.basis is not None:
            variable = stage.coefficients
            numbers, values = stage.basis.local(self.shared[..., 0])
            table = coefficient_columns(stage, columns)
            by_segment = table[numbers].reshape(segments, -1)
            channels = len(variable.scales)
            spline = values[..., None, None] * np.diag(variable.scales)
            self._spline = spline.reshape(segments, nodes, -1, channels)
        self._coefficient_columns = by_segment
        used = by_segment.shape[1]
        free_columns = np.tile(np.array(self._free_columns, dtype=int), (segments, 1))
        self.column_of = np.ascontiguousarray(np.hstack([by_segment, free_columns]))
        self.directions = np.zeros((segments, nodes, states + used + free, channels + free))
        if self._spline is not None:
            self.directions[:, :, states : states + used, :channels] = self._spline
        self.directions[:, :, states + used :, channels:] = np.eye(free)
        return tuple(range(1, 1 + channels))

    def move_to(self, values: np.ndarray) -> None:
        """Takes the columns' values."""
        if self._spline is not None:
            self.shared[..., 1:] = np.einsum("kjlc,kl->kjc", self._spline, values[self._coefficient_columns])
        if self._free:
            self.constants[self._free] = values[self._free_columns]

    def node_states(self, members: int) -> np.ndarray:
        """By (state, node, member), in the stage's own order."""
        path = from_lanes(self.path, members)
        mesh = self.stage.grid.mesh
        last = len(self.positions) - 1
        by_segment = path[last * np.arange(mesh.segments)[:, None] + np.arange(last + 1)]
        inner = np.einsum("jp,kpim->ikjm", barycentric(self.positions, mesh.rule.nodes[1:]), by_segment)
        states = np.concatenate([path[0][:, None], inner.reshape(len(inner), -1, members)], axis=1)
        return states[self.place_of]

    def costates(self, multipliers: np.ndarray) -> np.ndarray:
        """By (state, segment, node of the segment, member), from the rates' by (segment, position, ...)."""
        scheme = self.stage.scheme
        mesh = self.stage.grid.mesh
        used = np.abs(scheme.points(mesh.order)[:, None] - self.positions).argmin(axis=1)
        to_nodes = scheme.to_nodes(mesh.order) / scheme.weights(mesh.order)
        costates = np.einsum("jp,kpim->ikjm", to_nodes, multipliers[:, used])
        return costates[self.place_of] / (mesh.widths / 2)[:, None, None]
