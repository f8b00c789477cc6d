"""The rows that tie a stage's states to its dynamics and to its start."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_ensemble.blocks.evaluation import rule_values
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.instants import SegmentReader
from pyomo_ensemble.blocks.rows.terms import channel_terms, state_terms
from pyomo_ensemble.common.types import Expression, IndexedRows
from pyomo_ensemble.resolution.sizes import scale_for
from pyomo_ensemble.spectral.schemes import Lobatto, Relaxed
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.walker import to_pyomo


def _scaled_algebraic(stage: StageParts, numbers: Sequence[int]) -> dict[int, np.ndarray]:
    """What the states imply, by (segment, rank, member). Ranks count the nodes, then any other points."""
    algebraic = stage.definition.algebraic
    assert algebraic is not None
    mesh = stage.grid.mesh
    solution = algebraic.solution
    values = rule_values(stage, Traced(solution.tape.select(numbers), solution.signature, solution.externals))
    if not isinstance(stage.scheme, Lobatto):
        at_points = mesh.rule.interpolation(stage.scheme.points(mesh.order)) @ values
        values = np.concatenate([values, at_points], axis=2)
    return {n: np.nan_to_num(own) / scale_for(algebraic.sizes[n]) for n, own in zip(numbers, values)}


def settle_algebraic(stage: StageParts) -> None:
    """Gives the algebraic variables that Pyomo has made the values that the states imply."""
    if stage.definition.algebraic is None or not len(variable := stage.block.algebraic_scaled):
        return
    values = _scaled_algebraic(stage, sorted({index[0] for index in variable}))
    for index, entry in variable.items():
        entry.set_value(float(values[index[0]][index[1:]]))


class NodeExpressions:
    """A traced rule as Pyomo expressions at a stage's nodes, or at other `positions` in each segment."""

    def __init__(
        self, stage: StageParts, traced: Traced, is_rate: bool = False, positions: np.ndarray | None = None
    ) -> None:
        mesh = stage.grid.mesh
        on_nodes = positions is None or np.array_equal(positions, mesh.rule.nodes)
        self.times = mesh.points if positions is None or on_nodes else mesh.at(positions)
        self.between = None if positions is None or on_nodes else mesh.rule.interpolation(positions).tolist()
        self.first_rank = 0 if on_nodes else mesh.order + 1
        traced = traced.as_written
        binding = stage.definition.bind([traced])
        self.stage = stage
        self.tape = binding.tape((traced, is_rate))
        self.externals = binding.externals
        self.reads_controls = traced.reads("u")
        self._channels: dict[int, list[list[Expression]]] = {}  # by segment
        self.unread = [0.0] * binding.layout.channels
        self.read_states = [
            n for n, place in enumerate(binding.layout.state_positions) if place in self.tape.reads
        ]
        self.reads_start = traced.reads("x0")

    def at(self, segment: int, rank: int, member: int) -> list[Expression]:
        return to_pyomo(self.tape, self._inputs(segment, rank, member))

    def _inputs(self, segment: int, rank: int, member: int) -> list[Expression]:
        stage = self.stage
        unread = [0.0] * len(stage.definition.signature.states)
        return [
            float(self.times[segment, rank]),
            *(self._channels_of(segment % len(self.times))[rank] if self.reads_controls else self.unread),
            *(self._external(leaf, segment, rank, member) for leaf in self.externals),
            *stage.grid.members.points[member].tolist(),
            *self._states(segment, rank, member),
            *(state_terms(stage, 0, member) if self.reads_start else unread),
        ]

    def _channels_of(self, segment: int) -> list[list[Expression]]:
        if segment not in self._channels:
            self._channels[segment] = channel_terms(self.stage, slice(segment, segment + 1), self.times)[0]
        return self._channels[segment]

    @cached_property
    def _algebraic_values(self) -> dict[int, np.ndarray]:
        algebraic = self.stage.definition.algebraic
        assert algebraic is not None
        numbers = map(algebraic.number_of, self.externals)
        return _scaled_algebraic(self.stage, [number for number in numbers if number is not None])

    def _external(self, leaf: Expression, segment: int, rank: int, member: int) -> Expression:
        """An algebraic variable is made where it is first read."""
        algebraic = self.stage.definition.algebraic
        if algebraic is None or (number := algebraic.number_of(leaf)) is None:
            return leaf
        variable = self.stage.block.algebraic_scaled
        index = (number, segment % len(self.times), self.first_rank + rank % self.times.shape[1], member)
        if index not in variable:
            variable[index] = float(self._algebraic_values[number][index[1:]])
        return scale_for(algebraic.sizes[number]) * variable[index]

    def _states(self, segment: int, rank: int, member: int) -> list[Expression]:
        """Those that are not read are zero."""
        stage = self.stage
        names = stage.definition.signature.states
        nodes = stage.grid.mesh.node_of[segment].tolist()
        values: list[Expression] = [0.0] * len(names)
        for n in self.read_states:
            if self.between is None:
                values[n] = stage.states.unscaled(stage.index(names[n], nodes[rank], member))
            else:
                terms = (stage.states.unscaled(stage.index(names[n], node, member)) for node in nodes)
                values[n] = sum(weight * term for weight, term in zip(self.between[rank], terms))
        return values

    def at_end(self, member: int) -> list[Expression]:
        return self.at(-1, -1, member)

    def between_nodes(self, readers: Sequence[SegmentReader], member: int) -> list[Expression]:
        """At any time, which may depend on variables, from the polynomials through the nodes' inputs."""
        outputs = list[Expression]()
        # The choice is among each segment's results, since a choice among inputs has a dense Hessian.
        for reader in readers:
            own = to_pyomo(self.tape, self._interpolated(reader.segment, reader.weights, member))
            outputs = [pyo.Expr_if(reader.is_reached, new, old) for new, old in zip(own, outputs)] or own
        return outputs

    def _interpolated(self, segment: int, weights: list[Expression], member: int) -> list[Expression]:
        inputs: list[Expression] = []
        for position, values in enumerate(
            zip(*(self._inputs(segment, n, member) for n in range(len(weights))))
        ):
            is_constant = all(value is values[0] for value in values) or position not in self.tape.reads
            inputs.append(values[0] if is_constant else sum(w * value for w, value in zip(weights, values)))
        return inputs


def _segments(
    stage: StageParts, positions: np.ndarray
) -> Iterator[tuple[int, int, str, list[Expression], list[Expression], float]]:
    """(member, segment, state, its variables, its rates, the factor that makes rates scaled and local)."""
    rates = NodeExpressions(stage, stage.definition.rates, True, positions)
    mesh = stage.grid.mesh
    states = stage.states
    len(states)  # the whole variable is made first, in order, or refused if it cannot fit
    for member in range(stage.grid.members.size):
        for segment, nodes in enumerate(mesh.node_of.tolist()):
            at_nodes = [rates.at(segment, rank, member) for rank in range(len(positions))]
            for state, name in enumerate(stage.definition.signature.states):
                variables = [states.entry(stage.index(name, node, member)) for node in nodes]
                factor = float(mesh.widths[segment] / 2 / states.scales[state])
                yield member, segment, name, variables, [values[state] for values in at_nodes], factor


def _combination(weights: list[float], variables: list[Expression]) -> Expression:
    return LinearExpression([MonomialTermExpression(pair) for pair in zip(weights, variables)])


def collocation_rows(stage: StageParts) -> IndexedRows:
    order = stage.grid.mesh.order
    slopes, mixing = (matrix.tolist() for matrix in stage.scheme.rows(order))
    for member, segment, name, variables, rates, factor in _segments(stage, stage.scheme.points(order)):
        for rank in range(order):
            change = sum(factor * share * rate for share, rate in zip(mixing[rank], rates) if share)
            residual = _combination(slopes[rank], variables) - change
            yield stage.index(name, segment * order + rank + 1, member), residual == 0


def algebraic_rows(stage: StageParts) -> IndexedRows:
    assert stage.definition.algebraic is not None
    mesh = stage.grid.mesh
    members = stage.grid.members.size
    other_points = [] if isinstance(stage.scheme, Lobatto) else [stage.scheme.points(mesh.order)]
    for positions in (None, *other_points):
        residuals = NodeExpressions(stage, stage.definition.algebraic.equations, False, positions)
        for member, segment, rank in np.ndindex(members, *residuals.times.shape):
            for number, residual in enumerate(residuals.at(segment, rank, member)):
                yield (number, segment, residuals.first_rank + rank, member), residual == 0


def relaxed_rows(stage: StageParts) -> IndexedRows:
    """The residual at every node, as a variable in units of the radius, and its norm for each member."""
    rule = stage.grid.mesh.rule
    relaxed = stage.definition.arguments.collocation
    assert isinstance(relaxed, Relaxed)
    radius = relaxed.radius(stage.grid.mesh.order)
    differentiation = rule.differentiation.tolist()
    squares = {}  # type: ignore[var-annotated]
    for member, segment, name, variables, rates, factor in _segments(stage, rule.nodes):
        for rank, weight in enumerate(rule.weights.tolist()):
            residual = stage.block.residual[name, segment, rank, member]
            slope = _combination(differentiation[rank], variables)
            yield (name, segment, rank, member), slope - factor * rates[rank] == radius * residual
            squares.setdefault((segment, member), []).append(weight * residual**2)
    for (segment, member), terms in squares.items():
        yield ("norm", segment, member), sum(terms) <= 1


def start_rows(stage: StageParts) -> IndexedRows:
    names = stage.definition.signature.states
    previous = stage.previous
    states = stage.states
    initial = (
        NodeExpressions(stage, stage.definition.initial)
        if previous is None
        else NodeExpressions(previous, stage.definition.arrival)
    )
    for member in range(stage.grid.members.size):
        if previous is None:
            values = dict(zip([names[state] for state in stage.definition.started], initial.at(0, 0, member)))
        else:
            values = dict(zip(names, initial.at_end(member)))
        for name, value in values.items():
            index = stage.index(name, 0, member)
            yield (name, *index[2:]), states.entry(index) == value / float(states.scales[names.index(name)])


def _duals_to_costates(stage: StageParts) -> np.ndarray:
    """By (node of a segment, row).

    With a Lagrangian of cost + y (D x - f), a rate's multiplier over its quadrature weight is the costate.
    """
    scheme = stage.scheme
    order = stage.grid.mesh.order
    return -scheme.to_nodes(order) @ (scheme.rows(order)[1] / scheme.weights(order)).T


def costates_from_duals(stage: StageParts, duals: np.ndarray) -> np.ndarray:
    """Costates, from the multipliers of the rows by (state, node after the first, member)."""
    rows = duals.reshape(len(duals), stage.grid.mesh.segments, stage.grid.mesh.order, -1)
    return _duals_to_costates(stage) @ rows / stage.states.scales[:, None, None, None]


def duals_from_costates(stage: StageParts, costates: np.ndarray) -> np.ndarray:
    """The inverse of `costates_from_duals`."""
    rows = np.linalg.pinv(_duals_to_costates(stage)) @ costates * stage.states.scales[:, None, None, None]
    return rows.reshape(len(rows), -1, rows.shape[-1])
