"""One collocation segment with sparse factors, and the kernels that evaluate a model's rules on it.

A segment's *sites* are its start, the points at which its states are unknown, and then any LGL nodes that are
neither. The states at those last ones are interpolated. Rates are read at the former, and functions at nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Array, Integer, Kernel, dot
from pyomo_ensemble.native.sparse import Blocks, Factors
from pyomo_ensemble.native.tapes import LoadedInputs, write_tape
from pyomo_ensemble.nlp.reduced.segment import NEWTON_STEPS, KernelSignature
from pyomo_ensemble.tracing.binding import Layout
from pyomo_ensemble.tracing.calculus import sparse_jacobian
from pyomo_ensemble.tracing.tape import Tape, choose

# These are squares of Newton's steps, against the states' sizes.
_SETTLED = 1e-25  # of the step that would come next
_NOISE = 1e-19  # below this, a step that does not shrink is rounding
_SLOW = 1e-2  # over the step before; past this, new factors pay


@dataclass(frozen=True)
class Shape:
    """All that the model-free kernels are compiled for. Order 0 is a map from the start to the end."""

    order: int
    sites: int
    first_rate: int  # the first site whose rates count

    @property
    def rated(self) -> range:
        return range(self.first_rate, self.order + 1)


class SparseSegment:
    """The parts that all sparse kernels share."""

    def __init__(self, k: Kernel, shape: Shape) -> None:
        self.k = k
        self.shape = shape
        self.count = k.integer("segments")
        self.n = k.integer("states")
        self.halves = k.array("halves", SCALAR, 0)
        self.integration = k.array("integration", SCALAR, 0, shape.order + 1)
        self.interpolation = k.array("interpolation", SCALAR, 0, shape.order + 1)
        self.quadrature = k.array("quadrature", SCALAR, 0, shape.sites)
        self.slot_of = k.array("slot_of", INTEGER, 0, shape.sites)
        self.factors = Factors(k, Blocks(shape.order), VECTOR) if shape.order else None

    def nodes(self) -> Iterator[Integer]:
        """The sites at which functions are read."""
        sites = self.k.array("node_sites", INTEGER, 0)
        for rank in self.k.range(self.k.integer("node_count")):
            yield sites[rank]

    def weights_of(self, segment: Integer) -> list[list[Operand]]:
        """By (unknown site less 1, site): of the rates, in the change of a state since the start."""
        half = self.halves[segment]
        return [[half * weight for weight in self.integration[j + 1]] for j in range(self.shape.order)]

    def factorise(self, segment: Integer, slopes: Array) -> None:
        """Of I - h a (x) J. `slopes` are by (site, entry), and begin with those by the states."""
        factors = self.factors
        assert factors is not None
        order = self.shape.order
        weights = self.weights_of(segment)
        factors.set_to_identity()
        for entry in self.k.range(factors.slots.shape[0]):
            block = factors.matrix[factors.slots[entry]]
            for site in range(1, order + 1):
                slope = slopes[site, entry]
                for j in range(order):
                    block[j * order + site - 1] = block[j * order + site - 1] - weights[j][site] * slope
        factors.factorise()


class _Rules(SparseSegment):
    """With a model's states at the sites."""

    def __init__(self, k: Kernel, shape: Shape, layout: Layout) -> None:
        super().__init__(k, shape)
        self.layout = layout
        self.x = k.local(VECTOR, max(shape.sites, 2), layout.states)
        self.path = k.array("path", VECTOR, 0, k.integer("nodes"), layout.states)

    def write(self, tape: Tape, place: tuple[Integer, ...], results: Array, *more: tuple[Array, int]) -> None:
        """At (block, segment, site). `more` are inputs that follow the states."""
        k = self.k
        layout = self.layout
        block, segment, site = place
        shared = [
            *k.array("shared", SCALAR, 0, self.shape.sites, 1 + layout.channels)[segment, site],
            *k.array("constants", SCALAR, layout.constants),
            *k.array("parameters", VECTOR, 0, layout.parameters)[block],
        ]
        write_tape(k, tape, LoadedInputs(shared, (self.x[site], layout.states), *more), results)

    def copy(self, target: Array, source: Array) -> None:
        for i in self.k.range(self.layout.states):
            target[i] = source[i]

    def interpolate(self) -> None:
        known = self.shape.order + 1
        for extra in self.k.range(self.shape.sites - known):
            weights = list(self.interpolation[extra])
            for i in self.k.range(self.layout.states):
                self.x[known + extra, i] = dot(weights, [self.x[site, i] for site in range(known)])


class _Newton:
    """Solves a segment's rows for `x`, with factors that it renews only when it converges slowly."""

    def __init__(self, rules: _Rules, signature: KernelSignature) -> None:
        k = rules.k
        self.k = k
        self.rules = rules
        self.order = signature.order
        self.n = signature.states
        self.rates_tape = signature.rates
        self.slopes_tape = sparse_jacobian(signature.rates, signature.layout.state_positions).tape
        self.rates = k.local(VECTOR, self.order + 1, self.n)
        self.slopes = k.local(VECTOR, self.order + 1, len(self.slopes_tape))
        self.change = k.local(VECTOR, self.n, self.order)
        self.square = k.local(VECTOR, 1)  # of the last step
        self.sizes = k.array("sizes", SCALAR, 0)

    def _find_step(self, block: Integer, segment: Integer) -> None:
        k = self.k
        rules = self.rules
        x = rules.x
        rated = rules.shape.rated
        for site in k.range(rated.start, rated.stop):
            rules.write(self.rates_tape, (block, segment, site), self.rates[site])
        weights = rules.weights_of(segment)
        for i in k.range(self.n):
            rates = [self.rates[site, i] for site in rated]
            self.change[i] = [
                x[0, i] - x[j + 1, i] + dot(row[rated.start :], rates) for j, row in enumerate(weights)
            ]
        assert rules.factors is not None
        rules.factors.solve(self.change)
        self.square[0] = 0.0
        for i in k.range(self.n):
            unit = 1.0 / (self.sizes[i] + k.operate("abs", x[self.order, i]))
            self.square[0] = self.square[0] + dot(self.change[i], self.change[i]) * unit * unit

    def iterate(self, block: Integer, segment: Integer, longest: Operand) -> Operand:
        """In steps of at most this length. Gives 1 for each member that has converged."""
        k = self.k
        x = self.rules.x
        last = k.local(SCALAR, 1)
        is_slow = k.local(SCALAR, 1)
        steps = k.local(INTEGER, 1)
        has_settled = k.local(VECTOR, 1)
        last[0] = 0.0
        is_slow[0] = 1.0
        steps[0] = 0
        with k.repeat() as done:
            with k.only_if(k.at_least(is_slow[0], 1.0)):
                for site in k.range(1, self.order + 1):
                    self.rules.write(self.slopes_tape, (block, segment, site), self.slopes[site])
                self.rules.factorise(segment, self.slopes)
            self._find_step(block, segment)
            square = self.square[0]
            share = k.operate("min", longest / k.operate("sqrt", square), 1.0)
            for i in k.range(self.n):
                for j, change in enumerate(self.change[i]):
                    x[j + 1, i] = x[j + 1, i] + share * change
            largest = k.lane_max(k.operate("max", square, 0.0))
            contraction = k.operate("min", largest / last[0], 1.0)
            is_stuck = k.operate("lt", _SLOW, contraction) * k.operate("lt", 0.0, last[0])
            enough = k.operate("max", _SETTLED / contraction, is_stuck * _NOISE)
            has_settled[0] = k.operate("le", square, enough)
            is_slow[0] = k.operate("max", is_stuck, k.operate("lt", _SLOW, largest))
            last[0] = largest
            steps[0] = steps[0] + 1
            k.leave(done, k.at_least(enough, largest))
            k.leave(done, k.at_least(steps[0], NEWTON_STEPS))
        return has_settled[0]

    def advance(self, block: Integer, segment: Integer) -> None:
        """From the guide; then in short steps from the start. A member on which both fail becomes NaN."""
        k = self.k
        x = self.rules.x
        guide = k.array("guide", VECTOR, 0, k.integer("nodes"), self.n)[block].from_row(segment * self.order)
        has_settled = k.local(VECTOR, 1)
        longest = k.local(SCALAR, 1)
        longest[0] = math.inf
        for i in k.range(self.n):
            for site in range(1, self.order + 1):
                x[site, i] = x[0, i] + guide[site, i] - guide[0, i]
        with k.repeat() as done:
            has_settled[0] = self.iterate(block, segment, longest[0])
            is_alive = k.operate("eq", x[0, 0], x[0, 0])
            k.leave(done, k.at_least(0.0, k.lane_max(is_alive * (1.0 - has_settled[0]))))
            k.leave(done, k.at_least(1.0, longest[0]))
            longest[0] = 1.0
            for i in k.range(self.n):
                for site in range(1, self.order + 1):
                    x[site, i] = choose(has_settled[0], x[site, i], x[0, i])
        failed = k.operate("when", 1.0 - has_settled[0], math.nan)
        for i in k.range(self.n):
            x[self.order, i] = x[self.order, i] + failed


def sweep(k: Kernel, specification: tuple[KernelSignature, Shape]) -> None:
    """The states, each member's measures, and the rows."""
    signature, shape = specification
    rules = _Rules(k, shape, signature.layout)
    n = signature.states
    x = rules.x
    values = k.array("values", VECTOR, 0, signature.measures)
    rows = k.array("rows", VECTOR, 0, k.integer("slots"), signature.rows)
    functions = k.local(VECTOR, len(signature.functions))
    for block in k.range(k.integer("first"), k.integer("last")):
        rules.copy(x[0], k.array("incoming", VECTOR, 0, n)[block])
        values[block].clear()
        for segment in k.range(rules.count):
            if shape.order:
                _Newton(rules, signature).advance(block, segment)
            else:
                rules.write(signature.rates, (block, segment, 0), x[1])
            for site in k.range(shape.order + 1):
                rules.copy(rules.path[block, segment * shape.order + site], x[site])
            rules.interpolate()
            for site in rules.nodes():
                rules.write(signature.functions, (block, segment, site), functions)
                for measure in k.range(signature.measures):
                    share = rules.quadrature[segment, site] * functions[measure]
                    values[block, measure] = values[block, measure] + share
                for row in k.range(signature.rows):
                    rows[block, rules.slot_of[segment, site], row] = functions[signature.measures + row]
            rules.copy(x[0], x[max(shape.order, 1)])
        rules.copy(k.array("outgoing", VECTOR, 0, n)[block], x[0])


@dataclass(frozen=True)
class Derivatives:
    """Of the rates and of the functions. Second derivatives read their weights after the states."""

    shape: Shape
    layout: Layout
    of_rates: Tape
    of_functions: Tape
    functions: int


def _at_each_site(
    k: Kernel, derivatives: Derivatives, name: str, weights: Callable[[str, Integer, Integer], Array]
) -> None:
    rules = _Rules(k, derivatives.shape, derivatives.layout)
    shape = derivatives.shape
    block = k.array("block", INTEGER, 1)[0]
    for segment in k.range(rules.count):
        for site in k.range(shape.order + 1):
            rules.copy(rules.x[site], rules.path[block, segment * shape.order + site])
        rules.interpolate()
        for part, tape, count, sites in (
            (
                "rate",
                derivatives.of_rates,
                derivatives.layout.states,
                k.range(shape.first_rate, shape.order + 1),
            ),
            ("function", derivatives.of_functions, derivatives.functions, rules.nodes()),
        ):
            results = k.array(f"{part}_{name}", VECTOR, 0, shape.sites, len(tape))
            for site in sites:
                more = weights(part, segment, site), count
                rules.write(tape, (block, segment, site), results[segment, site], more)


def linearise(k: Kernel, derivatives: Derivatives) -> None:
    """The slopes of one block, by (segment, site, entry)."""
    _at_each_site(k, derivatives, "slopes", lambda *_: k.local(VECTOR, 1))


def curve(k: Kernel, derivatives: Derivatives) -> None:
    """Its second derivatives alike, under the weights that the adjoint has left."""

    def weights(part: str, segment: Integer, site: Integer) -> Array:
        count = derivatives.layout.states if part == "rate" else derivatives.functions
        return k.array(f"{part}_weights", VECTOR, 0, derivatives.shape.sites, count)[segment, site]

    _at_each_site(k, derivatives, "curvatures", weights)
