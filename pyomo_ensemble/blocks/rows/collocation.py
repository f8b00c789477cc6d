"""The rows that tie a stage's states to its dynamics and to its start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.types import Expression, IndexedRows
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.walker import to_pyomo


class NodeExpressions:
    """A traced rule as Pyomo expressions at a stage's nodes, or at other `positions` in each segment."""

    def __init__(
        self, stage: DiscreteStage, traced: Traced, is_rate: bool = False, positions: np.ndarray | None = None
    ) -> None:
        mesh = stage.mesh
        on_nodes = positions is None or np.array_equal(positions, mesh.rule.nodes)
        self.times = mesh.points if positions is None or on_nodes else mesh.at(positions)
        self.between = None if positions is None or on_nodes else mesh.rule.interpolation(positions).tolist()
        binding = stage.bind([traced])
        self.stage, self.tape, self.externals = stage, binding.tape((traced, is_rate)), binding.externals
        self.channels = stage.channel_terms(times=self.times) if traced.reads("u") else None
        self.unread = [0.0] * binding.layout.channels
        self.reads_states, self.reads_start = traced.reads("x"), traced.reads("x0")

    def at(self, segment: int, rank: int, member: int) -> list[Expression]:
        stage = self.stage
        unread = [0.0] * len(stage.signature.states)
        inputs = [
            float(self.times[segment, rank]),
            *(self.unread if self.channels is None else self.channels[segment][rank]),
            *self.externals,
            *stage.population.rule.points[member].tolist(),
            *(self._states(segment, rank, member) if self.reads_states else unread),
            *(stage.state_terms(0, member) if self.reads_start else unread),
        ]
        return to_pyomo(self.tape, inputs)

    def _states(self, segment: int, rank: int, member: int) -> list[Expression]:
        nodes = self.stage.mesh.node_of[segment].tolist()
        if self.between is None:
            return self.stage.state_terms(nodes[rank], member)
        by_state = zip(*(self.stage.state_terms(node, member) for node in nodes))
        return [sum(weight * term for weight, term in zip(self.between[rank], terms)) for terms in by_state]

    def at_end(self, member: int) -> list[Expression]:
        return self.at(-1, -1, member)


def _segments(
    stage: DiscreteStage, positions: np.ndarray
) -> Iterator[tuple[int, int, str, list[Expression], list[Expression], float]]:
    """(member, segment, state, its variables, its rates, the factor that makes rates scaled and local)."""
    rates, mesh, states = NodeExpressions(stage, stage.rates, True, positions), stage.mesh, stage.states
    len(states)  # the whole variable is made first, in order, or refused if it cannot fit
    for member in range(stage.population.rule.size):
        for segment, nodes in enumerate(mesh.node_of.tolist()):
            at_nodes = [rates.at(segment, rank, member) for rank in range(len(positions))]
            for state, name in enumerate(stage.signature.states):
                variables = [states.entry(stage.index(name, node, member)) for node in nodes]
                factor = float(mesh.widths[segment] / 2 / states.scales[state])
                yield member, segment, name, variables, [values[state] for values in at_nodes], factor


def _combination(weights: list[float], variables: list[Expression]) -> Expression:
    return LinearExpression([MonomialTermExpression(pair) for pair in zip(weights, variables)])


def collocation_rows(stage: DiscreteStage) -> IndexedRows:
    order = stage.mesh.order
    slopes, mixing = (matrix.tolist() for matrix in stage.scheme.rows(order))
    for member, segment, name, variables, rates, factor in _segments(stage, stage.scheme.points(order)):
        for rank in range(order):
            change = sum(factor * share * rate for share, rate in zip(mixing[rank], rates) if share)
            residual = _combination(slopes[rank], variables) - change
            yield stage.index(name, segment * order + rank + 1, member), residual == 0


def relaxed_rows(stage: DiscreteStage) -> IndexedRows:
    """The residual at every node, as a variable in units of the radius, and its norm for each member."""
    rule, radius = stage.mesh.rule, stage.arguments.collocation.radius(stage.mesh.order)
    differentiation, squares = rule.differentiation.tolist(), {}  # type: ignore[var-annotated]
    for member, segment, name, variables, rates, factor in _segments(stage, rule.nodes):
        for rank, weight in enumerate(rule.weights.tolist()):
            residual = stage.block.residual[name, segment, rank, member]
            slope = _combination(differentiation[rank], variables)
            yield (name, segment, rank, member), slope - factor * rates[rank] == radius * residual
            squares.setdefault((segment, member), []).append(weight * residual**2)
    for (segment, member), terms in squares.items():
        yield ("norm", segment, member), sum(terms) <= 1


def start_rows(stage: DiscreteStage) -> IndexedRows:
    names, previous, states = stage.signature.states, stage.previous, stage.states
    initial = NodeExpressions(stage, stage.initial)
    for member in range(stage.population.rule.size):
        if previous is None:
            values = dict(zip([names[state] for state in stage.started], initial.at(0, 0, member)))
        else:
            values = dict(
                zip(previous.signature.states, previous.state_terms(previous.mesh.size - 1, member))
            )
        for name, value in values.items():
            index = stage.index(name, 0, member)
            yield (name, *index[2:]), states.entry(index) == value / float(states.scales[names.index(name)])


def _duals_to_costates(stage: DiscreteStage) -> np.ndarray:
    """By (node of a segment, row).

    With a Lagrangian of cost + y (D x - f), a rate's multiplier over its quadrature weight is the costate.
    """
    scheme, order = stage.scheme, stage.mesh.order
    return -scheme.to_nodes(order) @ (scheme.rows(order)[1] / scheme.weights(order)).T


def costates_from_duals(stage: DiscreteStage, duals: np.ndarray) -> np.ndarray:
    """Costates, from the multipliers of the rows by (state, node after the first, member)."""
    rows = duals.reshape(len(duals), stage.mesh.segments, stage.mesh.order, -1)
    return _duals_to_costates(stage) @ rows / stage.states.scales[:, None, None, None]


def duals_from_costates(stage: DiscreteStage, costates: np.ndarray) -> np.ndarray:
    """The inverse of `costates_from_duals`."""
    rows = np.linalg.pinv(_duals_to_costates(stage)) @ costates * stage.states.scales[:, None, None, None]
    return rows.reshape(len(rows), -1, rows.shape[-1])
