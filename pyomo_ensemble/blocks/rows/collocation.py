"""The rows that tie a stage's states to its dynamics and to its start."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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


def algebraic_term(stage: StageParts, number: int, segment: int, rank: int, member: int) -> Expression:
    """Ranks count a segment's nodes, and then the scheme's points if those are others."""
    variable = stage.block.algebraic_scaled
    index = (number, segment, rank, member)
    if not len(variable):
        settle_algebraic(stage, make=True)
    return scale_for(stage.definition.algebraic.sizes[number]) * variable[index]  # type: ignore[union-attr]


def settle_algebraic(stage: StageParts, make: bool = False) -> None:
    """Gives Pyomo's algebraic variables, if it has made them, the values that the states imply."""
    if stage.definition.algebraic is None or not (make or len(stage.block.algebraic_scaled)):
        return
    mesh = stage.grid.mesh
    values = rule_values(stage, stage.definition.algebraic.solution)
    if not isinstance(stage.scheme, Lobatto):
        values = np.concatenate(
            [values, mesh.rule.interpolation(stage.scheme.points(mesh.order)) @ values], axis=2
        )
    scales = np.array([scale_for(size) for size in stage.definition.algebraic.sizes])
    for index, value in np.ndenumerate(np.nan_to_num(values) / scales[:, None, None, None]):
        stage.block.algebraic_scaled[index] = float(value)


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
        self.channels = channel_terms(stage, times=self.times) if traced.reads("u") else None
        self.unread = [0.0] * binding.layout.channels
        self.reads_states = traced.reads("x")
        self.reads_start = traced.reads("x0")

    def at(self, segment: int, rank: int, member: int) -> list[Expression]:
        return to_pyomo(self.tape, self._inputs(segment, rank, member))

    def _inputs(self, segment: int, rank: int, member: int) -> list[Expression]:
        stage = self.stage
        unread = [0.0] * len(stage.definition.signature.states)
        return [
            float(self.times[segment, rank]),
            *(self.unread if self.channels is None else self.channels[segment][rank]),
            *(self._external(leaf, segment, rank, member) for leaf in self.externals),
            *stage.grid.members.points[member].tolist(),
            *(self._states(segment, rank, member) if self.reads_states else unread),
            *(state_terms(stage, 0, member) if self.reads_start else unread),
        ]

    def _external(self, leaf: Expression, segment: int, rank: int, member: int) -> Expression:
        stage = self.stage
        if (
            stage.definition.algebraic is None
            or (number := stage.definition.algebraic.number_of(leaf)) is None
        ):
            return leaf
        return algebraic_term(
            stage,
            number,
            segment % stage.grid.mesh.segments,
            self.first_rank + rank % self.times.shape[1],
            member,
        )

    def _states(self, segment: int, rank: int, member: int) -> list[Expression]:
        nodes = self.stage.grid.mesh.node_of[segment].tolist()
        if self.between is None:
            return state_terms(self.stage, nodes[rank], member)
        by_state = zip(*(state_terms(self.stage, node, member) for node in nodes))
        return [sum(weight * term for weight, term in zip(self.between[rank], terms)) for terms in by_state]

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
