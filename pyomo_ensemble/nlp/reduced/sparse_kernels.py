"""The derivatives of a block of members, from sparse slopes that are data. No model is compiled into them.

An entry's *row* numbers a rate or a function. Its *input* numbers the states, and then the moving inputs.
"""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, LANES, SCALAR, VECTOR, Array, Integer, Kernel, dot
from pyomo_ensemble.native.sparse import Blocks, Factors
from pyomo_ensemble.nlp.reduced.sparse_segment import Shape, SparseSegment

_AT_ONCE = 4  # rows of the Hessian whose sums stay in registers


class _Linearised(SparseSegment):
    def __init__(self, k: Kernel, shape: Shape) -> None:
        super().__init__(k, shape)
        self.block = k.array("block", INTEGER, 1)[0]
        self.inputs = k.integer("inputs")
        self.moving = k.integer("moving")
        self.local = k.integer("local")
        self.measures = k.integer("measures")
        self.rate_count = k.integer("rate_count")
        self.rate_entries = k.array("rate_entries", INTEGER, 0, 2)
        self.rate_slopes = k.array("rate_slopes", VECTOR, 0, shape.sites, self.rate_count)
        self.function_entries = k.array("function_entries", INTEGER, 0, 2)
        self.function_starts = k.array("function_starts", INTEGER, 0)
        self.function_slopes = k.array("function_slopes", VECTOR, 0, shape.sites, k.integer("function_count"))
        self.column_of = k.array("column_of", INTEGER, 0, self.local)
        self.directions = k.array("directions", SCALAR, 0, shape.sites, self.n + self.local, self.moving)


class _Adjoint(_Linearised):
    def __init__(self, k: Kernel, shape: Shape) -> None:
        super().__init__(k, shape)
        self.costate = k.local(VECTOR, self.n)
        self.pulled = k.local(VECTOR, shape.sites, self.inputs)  # the gradient by each site's inputs
        self.multipliers = k.array("rate_weights", VECTOR, 0, shape.sites, self.n)

    def pull_functions(self, segment: Integer) -> None:
        k = self.k
        functions = k.integer("functions")
        rows = functions - self.measures
        kept = k.array("function_weights", VECTOR, 0, self.shape.sites, functions)
        self.pulled.clear()
        for site in self.nodes():
            weights = kept[segment, site]
            for measure in k.range(self.measures):
                given = k.array("weights", VECTOR, 0, self.measures)[self.block, measure]
                weights[measure] = self.quadrature[segment, site] * given
            for row in k.range(rows):
                by_slot = k.array("row_weights", VECTOR, 0, k.integer("slots"), rows)
                weights[self.measures + row] = by_slot[self.block, self.slot_of[segment, site], row]
            for entry in k.range(self.function_starts[functions]):
                row, place = self.function_entries[entry]
                term = k.operate(
                    "when", weights[row], weights[row] * self.function_slopes[segment, site, entry]
                )
                self.pulled[site, place] = self.pulled[site, place] + term

    def solve(self, segment: Integer) -> None:
        """For the rates' multipliers. The costate then lacks only the term of the start's rates."""
        k = self.k
        order = self.shape.order
        if self.factors is None:
            for i in k.range(self.n):
                self.multipliers[segment, 0, i] = self.costate[i]
                self.costate[i] = self.pulled[0, i]
            return
        work = k.local(VECTOR, self.n, order)
        self.factorise(segment, self.rate_slopes[segment])
        for i in k.range(self.n):
            between = [self.pulled[site, i] for site in range(order + 1, self.shape.sites)]
            own = [
                self.pulled[site, i]
                + dot([self.interpolation[x, site] for x in range(len(between))], between)
                for site in range(order + 1)
            ]
            work[i] = [*own[1:-1], own[-1] + self.costate[i]]
            self.costate[i] = own[0]
        self.factors.solve_transposed(work)
        weights = self.weights_of(segment)
        for i in k.range(self.n):
            found = list(work[i])
            self.costate[i] = sum(found, self.costate[i])
            for site in self.shape.rated:
                self.multipliers[segment, site, i] = dot([row[site] for row in weights], found)

    def pull_rates(self, segment: Integer) -> None:
        k = self.k
        by_states = k.integer("by_states")
        for entry in k.range(0 if self.shape.first_rate else by_states):
            row, place = self.rate_entries[entry]
            term = self.multipliers[segment, 0, row] * self.rate_slopes[segment, 0, entry]
            self.costate[place] = self.costate[place] + term
        for entry in k.range(by_states, self.rate_count):
            row, place = self.rate_entries[entry]
            for site in self.shape.rated:
                term = self.multipliers[segment, site, row] * self.rate_slopes[segment, site, entry]
                self.pulled[site, place] = self.pulled[site, place] + term


def adjoint(k: Kernel, shape: Shape) -> None:
    """Adds to the gradient, and leaves the weights of the rates and of the functions at each site."""
    s = _Adjoint(k, shape)
    gradient = k.array("gradient", VECTOR, 0)
    passed = k.array("costate_out", VECTOR, 0, s.n)[s.block]
    for i in k.range(s.n):
        s.costate[i] = passed[i]
        passed[i] = 0.0
    for segment in k.range(s.count, reverse=True):
        s.pull_functions(segment)
        s.solve(segment)
        s.pull_rates(segment)
        for local in k.range(s.local):
            column = s.column_of[segment, local]
            for moving in k.range(s.moving):
                directions = [s.directions[segment, site, s.n + local, moving] for site in range(shape.sites)]
                pulled = [s.pulled[site, s.n + moving] for site in range(shape.sites)]
                gradient[column] = gradient[column] + dot(directions, pulled)
    handed = k.array("costate_in", VECTOR, 0, s.n)[s.block]
    for i in k.range(s.n):
        handed[i] = handed[i] + s.costate[i]


class _Tangent(_Linearised):
    """The lanes hold a *tile* of columns, of one member at a time, so that idle members cost nothing."""

    def __init__(self, k: Kernel, shape: Shape) -> None:
        super().__init__(k, shape)
        self.tiles = k.integer("tiles")
        self.last = max(shape.order, 1)
        self.z = k.local(VECTOR, self.inputs, max(shape.sites, 2))  # by (input, site)
        self.moved = k.local(VECTOR, shape.sites, self.moving, self.tiles)
        self.spread = k.array("spread_out", VECTOR, 0, self.tiles, self.n)  # by (member, tile, state)
        self.own = Factors(k, Blocks(shape.order), SCALAR) if shape.order else None
        # The Hessian is the product of these two, by (tile, term), and its transpose.
        self.left = k.local(VECTOR, self.tiles, k.integer("terms"))
        self.right = k.local(VECTOR, self.tiles, k.integer("terms"))
        self.term = k.local(INTEGER, 1)

    def enter(self, segment: Integer) -> None:
        k = self.k
        if self.factors is not None:
            self.factorise(segment, self.rate_slopes[segment])
        self.moved.clear()
        for local in k.range(self.local):
            column = self.column_of[segment, local]
            for moving in k.range(self.moving):
                for site in range(self.shape.sites):
                    by_column = Array(
                        k, SCALAR, self.moved.pointer, (0,), self.moved[site, moving].offset * LANES
                    )
                    by_column[column] = (
                        by_column[column] + self.directions[segment, site, self.n + local, moving]
                    )

    def take_factors(self, lane: Integer) -> None:
        """Side by side, which the cache holds far better than one lane of each vector."""
        if self.own is not None and self.factors is not None:
            by_lane = self.factors.matrix.by_lane()
            for slot in self.k.range(self.own.count):
                self.own.matrix[slot] = [by_lane[slot, part, lane] for part in range(self.own.entries.width)]

    def _push(self, segment: Integer, lane: Integer, entries: Iterator[Integer], sites: range) -> None:
        """Adds what these entries of the rates' Jacobian do at these sites, where their inputs are known."""
        weights = self.weights_of(segment) or [[1.0]]
        for entry in entries:
            row, place = self.rate_entries[entry]
            pushes = [self.rate_slopes.by_lane()[segment, n, entry, lane] * self.z[place, n] for n in sites]
            for j, own in enumerate(weights, 1):
                self.z[row, j] = self.z[row, j] + dot(own[sites.start :], pushes)

    def advance(self, segment: Integer, lane: Integer, tile: Integer) -> None:
        k = self.k
        shape = self.shape
        z = self.z
        by_states = k.integer("by_states")
        for moving in k.range(self.moving):
            z[self.n + moving] = [self.moved[site, moving, tile] for site in range(shape.sites)]
        for i in k.range(self.n):
            start = self.spread[lane, tile, i]
            z[i] = [start] * (shape.order + 1) if shape.order else [start, 0.0]
        self._push(segment, lane, k.range(0 if shape.first_rate else by_states), range(1))
        self._push(segment, lane, k.range(by_states, self.rate_count), shape.rated)
        if self.own is not None:
            self.own.solve(z, 1)
        for i in k.range(self.n):
            known = [z[i, site] for site in range(self.last + 1)]
            for extra in range(shape.sites - shape.order - 1):
                z[i, shape.order + 1 + extra] = dot(self.interpolation[extra], known)
            self.spread[lane, tile, i] = known[-1]

    def _slope(self, segment: Integer, lane: Integer, site: Integer, function: Integer) -> Operand:
        total = self.k.local(VECTOR, 1)
        total[0] = 0.0
        for entry in self.k.range(self.function_starts[function], self.function_starts[function + 1]):
            slope = self.function_slopes.by_lane()[segment, site, entry, lane]
            total[0] = total[0] + slope * self.z[self.function_entries[entry, 1], site]
        return total[0]

    def write_slopes(self, segment: Integer, lane: Integer, tile: Integer) -> None:
        """Of the measures, and of the rows that are wanted."""
        k = self.k
        of_measures = k.array("measure_slopes", VECTOR, 0, self.measures, self.tiles)[
            self.block * LANES + lane
        ]
        for measure in k.range(self.measures):
            for site in self.nodes():
                share = self.quadrature[segment, site] * self._slope(segment, lane, site, measure)
                of_measures[measure, tile] = of_measures[measure, tile] + share
        starts = k.array("wanted_starts", INTEGER, 0).from_row(
            (self.block * self.count + segment) * LANES + lane
        )
        for number in k.range(starts[0], starts[1]):
            site, row, _, place = k.array("wanted", INTEGER, 0, 4)[number]
            slope = self._slope(segment, lane, site, self.measures + row)
            k.array("row_slopes", VECTOR, 0, self.tiles)[place, tile] = slope

    def gather_terms(self, segment: Integer, lane: Integer, tile: Integer) -> None:
        """One for each site and each input that leads some second derivatives."""
        k = self.k
        total = k.local(VECTOR, 1)
        self.term[0] = 0
        for part, sites in (
            ("rate", k.range(self.shape.first_rate, self.shape.order + 1)),
            ("function", self.nodes()),
        ):
            leads = k.array(f"{part}_leads", INTEGER, 0, 3)  # the input, and the span of its entries
            partners = k.array(f"{part}_partners", INTEGER, 0)
            count = k.integer(f"{part}_pairs")
            curvatures = k.array(f"{part}_curvatures", VECTOR, 0, self.shape.sites, count).by_lane()
            for site in sites:
                for number in k.range(k.integer(f"{part}_lead_count")):
                    lead, first, last = leads[number]
                    total[0] = 0.0
                    for entry in k.range(first, last):
                        total[0] = (
                            total[0] + curvatures[segment, site, entry, lane] * self.z[partners[entry], site]
                        )
                    self.left[tile, self.term[0]] = self.z[lead, site]
                    self.right[tile, self.term[0]] = total[0]
                    self.term[0] = self.term[0] + 1

    def add_products(self, tiles: Integer) -> None:
        k = self.k
        half = k.array("half", VECTOR, 0, LANES, self.tiles)
        sums = k.local(VECTOR, _AT_ONCE)
        for own in k.range(tiles):
            for other in k.range(tiles):
                for first in range(0, LANES, _AT_ONCE):
                    lanes = range(first, first + _AT_ONCE)
                    sums[()] = [half[own, lane, other] for lane in lanes]
                    for term in k.range(k.integer("terms")):
                        right = self.right[other, term]
                        sums[()] = [
                            old + self.left.by_lane()[own, term, lane] * right
                            for old, lane in zip(sums, lanes)
                        ]
                    for lane, value in zip(lanes, sums):
                        half[own, lane, other] = value


def tangent(k: Kernel, shape: Shape) -> None:
    """The slopes of the block's members that are `needed`: 1, or 2 for their part of the Hessian as well."""
    s = _Tangent(k, shape)
    needed = k.array("needed", INTEGER, 0, LANES)[s.block]
    before = k.array("spread_in", VECTOR, 0, s.tiles, s.n)
    for lane in k.range(LANES):
        for tile in k.range(s.tiles):
            for i in k.range(s.n):
                s.spread[lane, tile, i] = before[lane, tile, i]
    for segment in k.range(s.count):
        s.enter(segment)
        # Later columns have not acted yet.
        tiles = k.operate("sdiv", k.array("reach", INTEGER, 0)[segment + 1] + (LANES - 1), LANES)
        for lane in k.range(LANES):
            with k.only_if(k.at_least(needed[lane], 1)):
                s.take_factors(lane)
                for tile in k.range(tiles):
                    s.advance(segment, lane, tile)
                    s.write_slopes(segment, lane, tile)
                    with k.only_if(k.at_least(needed[lane], 2)):
                        s.gather_terms(segment, lane, tile)
                with k.only_if(k.at_least(needed[lane], 2)):
                    s.add_products(tiles)
