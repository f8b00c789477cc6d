"""The exact means of a linear stage under noise, as a larger linear system.

For each value of the bath it holds the states' products up to some degree, as their mean given that value,
times the root of its weight. Each copy follows the stage's own dynamics, and the bath's generator couples
them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from pyomo_ensemble.blocks.definition import Definition
from pyomo_ensemble.blocks.noise.span import Entries, Span
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.parameters.distributions.noise import Bath
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.polynomials import Monomial, Polynomial, expanded
from pyomo_ensemble.tracing.rules import Signature, Traced
from pyomo_ensemble.tracing.tape import Node, Tape, total


@dataclass(frozen=True)
class LinearDynamics:
    """x' = Σ c_k (A_k x + b_k). `coefficients` gives the c_k."""

    coefficients: Traced
    terms: list[Entries]

    @staticmethod
    def of(definition: Definition) -> LinearDynamics:
        """Its rates must be of degree 1 in the states."""
        system = definition.arguments.system
        traced = definition.written_dynamics.flattened()
        if isinstance(system, MatrixSystem):
            own = system.matrices
            terms: list[Entries] = [[] for _ in range(own.terms)]
            for term, row, column, value in zip(
                *(a.tolist() for a in (own.term, own.row, own.column, own.value))
            ):
                terms[term] += [
                    (first + row, first + column, value) for first in range(0, own.states, own.size)
                ]
            return LinearDynamics(traced, terms)
        by_step: dict[int | None, tuple[Operand, Entries]] = {None: (1.0, [])}

        def coefficients(inputs: list[Operand]) -> list[Operand]:
            span = traced.signature.span("x")
            states = [Polynomial({(n,): 1.0}) for n in range(len(span))]
            for row, rate in enumerate(expanded(traced.tape, inputs, span, states)):
                for monomial, value in rate.terms.items():
                    step = value.step if isinstance(value, Node) else None
                    entry = (row, monomial[0] if monomial else -1, float(value) if step is None else 1.0)
                    by_step.setdefault(step, (value, []))[1].append(entry)
            return [value for value, _ in by_step.values()]

        tape = Tape.record(coefficients, traced.signature.size + len(traced.externals))
        return LinearDynamics(
            Traced(tape, traced.signature, traced.externals), [e for _, e in by_step.values()]
        )


def _joined(first: Bath, second: Bath) -> Bath:
    """Two independent noises. Its values are by (node, noise)."""
    sizes = len(first.weights), len(second.weights)
    values = np.hstack([np.repeat(first.values, sizes[1], axis=0), np.tile(second.values, sizes[0])[:, None]])
    generator = np.kron(first.generator, np.eye(sizes[1])) + np.kron(np.eye(sizes[0]), second.generator)
    return Bath(values, np.kron(first.weights, second.weights), generator)


@dataclass(frozen=True, eq=False)
class Moments:
    """`levels` are by noise. The products are those of the coordinates of `span`."""

    definition: Definition
    degree: int
    levels: tuple[int, ...]
    span: Span

    @cached_property
    def _bath(self) -> Bath:
        baths = (noise.bath(n) for noise, n in zip(self.definition.population.noises.values(), self.levels))
        return reduce(_joined, baths, Bath(np.zeros((1, 0)), np.ones(1), np.zeros((1, 1))))

    @cached_property
    def _places(self) -> dict[Monomial, int]:
        states = range(len(self.span.pivots))
        products = (itertools.combinations_with_replacement(states, n) for n in range(self.degree + 1))
        return {monomial: place for place, monomial in enumerate(itertools.chain(*products))}

    @cached_property
    def signature(self) -> Signature:
        own = self.definition.signature
        names = tuple(f"m{n}" for n in range(len(self._bath.weights) * len(self._places)))
        return Signature(own.controls, own.parameters[: -len(self.levels)], names)

    def _rule(
        self, traced: Traced, outputs: Callable[[list[list[Operand]], list[Operand]], list[Operand]]
    ) -> Traced:
        """`outputs` gets the inputs of a rule of the stage at each of the bath's values, and the moments."""
        states = self.signature.span("x")
        unread = [0.0] * 2 * len(self.span.basis)

        def compose(inputs: list[Operand]) -> list[Operand]:
            externals = inputs[self.signature.size :]
            by_node = [
                [*inputs[: states.start], *own, *unread, *externals] for own in self._bath.values.tolist()
            ]
            return outputs(by_node, inputs[states.start : states.stop])

        return Traced(
            Tape.record(compose, self.signature.size + len(traced.externals)),
            self.signature,
            traced.externals,
        )

    def _read(self, polynomial: Polynomial, node: int, moments: list[Operand]) -> Operand:
        first = node * len(self._places)
        terms = polynomial.terms.items()
        return total(value * moments[first + self._places[key]] for key, value in terms)

    def _lifted(self, entries: Entries) -> Iterator[tuple[int, int, float]]:
        """The product rule."""
        by_row: dict[int, list[tuple[Monomial, float]]] = {}
        coordinate_of = {state: number for number, state in enumerate(self.span.pivots)}
        states = self.span.states()
        scales = self.span.scales
        for row, column, value in entries:
            if (own := coordinate_of.get(row)) is not None:
                factors = (Polynomial.of(1.0) if column < 0 else states[column]).terms.items()
                by_row.setdefault(own, []).extend(
                    (key, value * weight / scales[own]) for key, weight in factors
                )
        for monomial, place in self._places.items():
            for rank, state in enumerate(monomial):
                for factor, value in by_row.get(state, ()):
                    yield (
                        place,
                        self._places[tuple(sorted(monomial[:rank] + monomial[rank + 1 :] + factor))],
                        value,
                    )

    @cached_property
    def dynamics(self) -> tuple[Traced, Matrices]:
        """The coefficients, and their matrices. A term that reads the noise is one for each of its values."""
        linear = LinearDynamics.of(self.definition)
        tape = linear.coefficients.tape
        noisy = self.definition.signature.span("s")[-len(self.levels) :]
        nodes = range(len(self._bath.weights))
        count = len(self._places)
        chosen: list[tuple[int, int]] = []  # by term after the bath's own: the stage's term, and a node
        generator = self._bath.generator
        table = [
            (0, j * count + n, k * count + n, generator[j, k])
            for j in nodes
            for k in nodes
            for n in range(count)
        ]
        for term, entries in enumerate(linear.terms):
            lifted = list(self._lifted(entries))
            is_noisy = not tape.sources[tape.outputs[term]].isdisjoint(noisy)
            for node in nodes if lifted else ():
                if is_noisy or node == 0:
                    chosen.append((term, node))
                table += [
                    (len(chosen), node * count + row, node * count + column, v) for row, column, v in lifted
                ]

        def coefficients(by_node: list[list[Operand]], _: list[Operand]) -> list[Operand]:
            values = [*map(tape, by_node)]
            return [1.0, *(values[node][term] for term, node in chosen)]

        places, entry = np.unique(
            np.array([row[:3] for row in table], dtype=np.int64), axis=0, return_inverse=True
        )
        values = np.bincount(entry.ravel(), [row[3] for row in table])
        terms, rows, columns = (np.ascontiguousarray(axis) for axis in places[values != 0].T)
        matrices = Matrices(len(nodes) * count, 1, 1 + len(chosen), terms, rows, columns, values[values != 0])
        return self._rule(linear.coefficients, coefficients), matrices

    def _products(self, states: Sequence[Polynomial]) -> Iterator[Polynomial]:
        pairs = zip(self.span.pivots, self.span.scales)
        coordinates = [states[state].times(Polynomial.of(1 / scale)) for state, scale in pairs]
        for monomial in self._places:
            yield reduce(Polynomial.times, (coordinates[n] for n in monomial), Polynomial.of(1.0))

    def start(self) -> Traced:
        """Of a first stage. The noise is stationary from the beginning."""
        initial = self.definition.initial.flattened()

        def moments(by_node: list[list[Operand]], _: list[Operand]) -> list[Operand]:
            return [
                root * product.terms[()]
                for root, inputs in zip(np.sqrt(self._bath.weights).tolist(), by_node)
                for product in self._products([*map(Polynomial.of, initial.tape(inputs))])
            ]

        return self._rule(initial, moments)

    def arrival(self, before: Moments) -> Traced:
        """Of a later stage, as a rule of the moments `before` it."""
        jump = self.definition.arrival.flattened()

        def moments(by_node: list[list[Operand]], earlier: list[Operand]) -> list[Operand]:
            return [
                before._read(product, node, earlier)
                for node, inputs in enumerate(by_node)
                for product in self._products(
                    expanded(jump.tape, inputs, jump.signature.span("x"), before.span.states())
                )
            ]

        return before._rule(jump, moments)

    def mean(self, traced: Traced) -> Traced:
        """Of a rule of at most this degree in the states."""
        rule = traced.flattened()

        def mean(by_node: list[list[Operand]], moments: list[Operand]) -> list[Operand]:
            polynomials = (
                expanded(rule.tape, inputs, rule.signature.span("x"), self.span.states())[0]
                for inputs in by_node
            )
            roots = np.sqrt(self._bath.weights).tolist()
            return [
                total(roots[node] * self._read(own, node, moments) for node, own in enumerate(polynomials))
            ]

        return self._rule(rule, mean)
