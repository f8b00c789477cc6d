"""Writes the algebra of one collocation segment, for one block of members.

In integral form the equations are X_j = X_0 + h sum_l a_jl f(X_l), for j = 1..N. An element of order 0
is instead a map, X_1 = f(X_0): a start that depends on variables, or the end of a stage.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Array, Integer, Kernel, dot
from pyomo_ensemble.nlp.reduced.elimination import Group, Unknowns, coupled_states
from pyomo_ensemble.tracing.binding import Layout
from pyomo_ensemble.tracing.calculus import jacobian, pulled_back, sparse_jacobian
from pyomo_ensemble.tracing.tape import Tape, choose

_LARGEST_UNROLLED = 16  # unknowns; beyond, compiling takes longer than unrolling saves
NEWTON_STEPS = 40  # far more than a Newton iteration that converges takes
_SETTLED = 1e-14  # the square of its step; it converges quadratically, so the error is then near rounding


@dataclass(frozen=True)
class KernelSignature:
    """The tape gives the rates, then the measures' integrands, then the functions that rows read."""

    tape: Tape
    layout: Layout
    order: int
    moving: tuple[int, ...]  # the inputs that depend on the NLP's variables
    local: int  # how many variables one segment reads
    measures: int

    @property
    def states(self) -> int:
        return self.layout.states

    @property
    def rows(self) -> int:
        return len(self.tape) - self.states - self.measures

    @cached_property
    def rates(self) -> Tape:
        return self.tape.select(range(self.states))

    @cached_property
    def functions(self) -> Tape:
        return self.tape.select(range(self.states, len(self.tape)))

    def lagrangian_gradient(self) -> Tape:
        """By states and moving inputs, of the outputs weighted by multipliers that follow the inputs."""
        inputs = self.layout.first_state + self.states
        return pulled_back(self.tape, inputs, self.layout.state_positions + self.moving)


class NodeValues:
    """A tape's outputs at each node. Those that are constant stay numbers, so that zeros still fold."""

    def __init__(self, k: Kernel, tape: Tape, nodes: int) -> None:
        self.tape = tape
        self.slots = {
            step: n for n, step in enumerate({s: 0 for s in tape.outputs if tape.steps[s][0] != "const"})
        }
        self.memory = k.local(VECTOR, nodes, len(self.slots))

    def evaluate(self, node: Integer, inputs: list[Operand]) -> None:
        for step, value in dict(zip(self.tape.outputs, self.tape(inputs))).items():
            if step in self.slots:
                self.memory[node, self.slots[step]] = value

    def matrix(self, node: Integer, rows: int) -> list[list[Operand]]:
        loaded = {step: self.memory[node, slot] for step, slot in self.slots.items()}
        return in_rows([loaded.get(step, self.tape.steps[step][-1]) for step in self.tape.outputs], rows)


def in_rows(values: list[Operand], rows: int) -> list[list[Operand]]:
    width = len(values) // max(rows, 1)
    return [values[row * width : (row + 1) * width] for row in range(rows)]


class Segment:
    """Call `enter` inside the loops over blocks and segments; the other methods then write code there."""

    def __init__(self, k: Kernel, signature: KernelSignature) -> None:
        self.k = k
        self.signature = signature
        layout = signature.layout
        n = signature.states
        order = signature.order
        self.n = n
        self.order = order
        self.last = max(order, 1)
        self.columns = n + signature.local
        self.unroll = n * order <= _LARGEST_UNROLLED
        self.count = k.integer("segments")
        self._shared = k.array("shared", SCALAR, 0, order + 1, 1 + layout.channels)
        self._constants = k.array("constants", SCALAR, layout.constants)
        self._parameters = k.array("parameters", VECTOR, 0, layout.parameters)
        self.path = k.array("path", VECTOR, 0, k.integer("nodes"), n)
        self.integration = k.array("integration", SCALAR, order + 1, order + 1)
        self._halves = k.array("halves", SCALAR, 0)
        self.quadrature = k.array("quadrature", SCALAR, 0, order + 1)
        self.slot_of = k.array("slot_of", INTEGER, 0, order + 1)
        self.column_of = k.array("column_of", INTEGER, 0, signature.local)
        self._directions = k.array("directions", SCALAR, 0, order + 1, self.columns, len(signature.moving))
        self._identity = k.array("identity", SCALAR, self.columns, n)
        self.by_state = jacobian(signature.rates, layout.state_positions)
        self.is_linear = self.by_state.reads.isdisjoint(layout.state_positions)
        self.groups = [Group(k, states, order, self.unroll) for states in coupled_states(self.by_state, n)]
        self.x = k.local(VECTOR, self.last + 1, n)

    def enter(self, block: Integer, segment: Integer) -> None:
        self.block = block
        self.segment = segment
        self.half = self._halves[segment]
        self.directions = self._directions[segment]

    def nodes(self, first: int = 0) -> Iterator[Integer]:
        return self.k.range(first, self.order + 1, unroll=self.unroll)

    def load(self) -> None:
        for j in self.nodes():
            self.x[j] = self.path[self.block, self.segment * self.order + j]

    def inputs(self, j: Integer, states: Iterable[Operand] | None = None) -> list[Operand]:
        shared = [*self._shared[self.segment, j], *self._constants, *self._parameters[self.block]]
        return [*shared, *(self.x[j] if states is None else states)]

    def unknowns(self, j: Integer) -> Unknowns:
        return Unknowns(self.groups, j)

    def factorise(self) -> None:
        """LU of I - h a (x) J."""
        for group in self.groups:
            group.clear()
        rows, columns, entries = sparse_jacobian(self.signature.rates, self.signature.layout.state_positions)
        group_of = {state: group for group in self.groups for state in group.states}
        for node in self.nodes(1):
            slopes = entries(self.inputs(node))
            for j in self.nodes(1):
                factor = -(self.half * self.integration[j, node])
                for i, c, slope in zip(rows.tolist(), columns.tolist(), slopes):
                    group = group_of[i]
                    group.matrix[group.place(j, i), group.place(node, c)] = factor * slope
        for group in self.groups:
            group.factorise()

    def solve(self, transposed: bool = False) -> None:
        """Replaces the unknowns' right-hand side by the solution."""
        for group in self.groups:
            group.solve(transposed)

    def _add_integral(self, node: Integer, values: list[Operand]) -> None:
        for j in self.nodes(1):
            factor = self.half * self.integration[j, node]
            target = self.unknowns(j)
            target.store([old + factor * value for old, value in zip(target, values)])

    def advance(self) -> None:
        """Solves for the states from x[0]. A member on which Newton's method fails becomes NaN."""
        k = self.k
        x = self.x
        if not self.order:
            x[1] = self.signature.rates(self.inputs(0))
            return
        if self.is_linear:
            for j in self.nodes(1):
                x[j] = x[0]
            self._newton_step()
            return
        guide = k.array("guide", VECTOR, 0, k.integer("nodes"), self.n)[self.block]
        guide = guide.from_row(self.segment * self.order)
        has_failed = k.local(VECTOR, 1)
        tries = k.local(INTEGER, 1)
        tries[0] = 0
        for j in self.nodes(1):
            x[j] = [start + there - here for start, there, here in zip(x[0], guide[j], guide[0])]
        # From the guide, and then from the start.
        with k.repeat() as done:
            has_failed[0] = (1.0 - self._iterate()) * k.operate("eq", x[0, 0], x[0, 0])
            tries[0] = tries[0] + 1
            k.leave(done, k.at_least(0.0, k.lane_max(has_failed[0])))
            k.leave(done, k.at_least(tries[0], 2))
            for j in self.nodes(1):
                x[j] = [choose(has_failed[0], start, value) for start, value in zip(x[0], x[j])]
        failed = k.operate("when", has_failed[0], float("nan"))
        x[self.order] = [value + failed for value in x[self.order]]

    def _iterate(self) -> Operand:
        """Gives 1 for each member that has converged."""
        k = self.k
        sizes = k.array("sizes", SCALAR, self.n)
        steps = k.local(INTEGER, 1)
        change = k.local(VECTOR, 1)
        steps[0] = 0
        with k.repeat() as done:
            self._newton_step()
            change[0] = 0.0
            for j in self.nodes(1):
                ratios = [
                    d / (s + k.operate("abs", v)) for d, s, v in zip(self.unknowns(j), sizes, self.x[j])
                ]
                change[0] = change[0] + dot(ratios, ratios)
            steps[0] = steps[0] + 1
            k.leave(done, k.at_least(_SETTLED, k.lane_max(k.operate("max", change[0], 0.0))))
            k.leave(done, k.at_least(steps[0], NEWTON_STEPS))
        return k.operate("le", change[0], _SETTLED)

    def _newton_step(self) -> None:
        self.factorise()
        for j in self.nodes(1):
            self.unknowns(j).store([0.0 if self.is_linear else a - b for a, b in zip(self.x[0], self.x[j])])
        for node in self.nodes():
            self._add_integral(node, self.signature.rates(self.inputs(node)))
        self.solve()
        for j in self.nodes(1):
            self.x[j] = [value + step for value, step in zip(self.x[j], self.unknowns(j))]

    def sensitivities(self) -> Array:
        """Derivatives of the states by (column, node, state). Columns are x[0], then the local variables."""
        k = self.k
        n = self.n
        signature = self.signature
        result = k.local(VECTOR, self.columns, self.last + 1, n)
        by_moving = NodeValues(k, jacobian(signature.rates, signature.moving), self.order + 1)
        for node in self.nodes():
            by_moving.evaluate(node, self.inputs(node))
        at_start = in_rows(self.by_state(self.inputs(0)), n)
        for column in k.range(self.columns):
            start = list(self._identity[column])
            result[column, 0] = start
            pushed = [dot(row, start) for row in at_start]
            for j in self.nodes(1):
                factor = self.half * self.integration[j, 0]
                self.unknowns(j).store([value + factor * push for value, push in zip(start, pushed)])
            for node in self.nodes():
                direction = list(self.directions[node, column])
                forced = [dot(row, direction) for row in by_moving.matrix(node, n)]
                if self.order:
                    self._add_integral(node, forced)
                else:
                    result[column, 1] = [push + force for push, force in zip(pushed, forced)]
            self.solve()
            for j in self.nodes(1):
                result[column, j] = self.unknowns(j)
        return result

    def adjoint(self, costate: Array) -> tuple[Array, Callable[[Integer], list[Operand]]]:
        """Moves `costate` back over the segment, but for node 0's own term, which the caller adds.

        Gives the rates' multipliers by (node, state), and a function that lists a node's inputs to the
        Lagrangian.
        """
        k = self.k
        n = self.n
        signature = self.signature
        weights = k.array("weights", VECTOR, 0, signature.measures)[self.block] if signature.measures else []
        row_weights = k.array("row_weights", VECTOR, 0, k.integer("slots"), signature.rows)
        multipliers = k.local(VECTOR, self.order + 1, n)
        gradient = signature.lagrangian_gradient()

        def inputs(j: Integer, rates: Iterable[Operand] | None = None) -> list[Operand]:
            measures = [self.quadrature[self.segment, j] * weight for weight in weights]
            rows = row_weights[self.block, self.slot_of[self.segment, j]] if signature.rows else []
            return [*self.inputs(j), *(multipliers[j] if rates is None else rates), *measures, *rows]

        if not self.order:
            multipliers[0] = costate
            costate[()] = [0.0] * n
            return multipliers, inputs
        for j in self.nodes(1):
            self.unknowns(j).store(gradient.select(range(n))(inputs(j, [0.0] * n)))
        self.unknowns(self.order).store([a + b for a, b in zip(self.unknowns(self.order), costate)])
        self.solve(transposed=True)
        costate[()] = [0.0] * n
        for j in self.nodes(1):
            costate[()] = [a + b for a, b in zip(costate, self.unknowns(j))]
        for node in self.nodes():
            multipliers[node] = [0.0] * n
            for j in self.nodes(1):
                factor = self.half * self.integration[j, node]
                multipliers[node] = [a + factor * b for a, b in zip(multipliers[node], self.unknowns(j))]
        return multipliers, inputs
