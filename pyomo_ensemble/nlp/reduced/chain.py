"""Linked stages of one ensemble, with their states eliminated: outputs and derivatives from the variables."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.native.lanes import (
    block_count,
    run_together,
    share_out,
    to_lanes,
)
from pyomo_ensemble.nlp.outputs import Columns, StageOutputs, state_reader
from pyomo_ensemble.nlp.reduced.elements import Element
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.rules import Traced

_WORK_PER_THREAD = 1_500_000  # vector operations in a sweep; with fewer, waking a thread costs more

Call = Callable[[], None]


@dataclass
class _Rows:
    element: Element
    table: np.ndarray  # by row: (segment, site, function, member)
    places: np.ndarray  # in the element's flat array of rows
    outputs: np.ndarray


@dataclass
class Measured:
    """One quantity of an element. `mean` and `outputs` number its mean and the values of some `members`."""

    element: Element
    number: int
    weights: np.ndarray
    mean: int | None
    members: np.ndarray
    outputs: np.ndarray

    def write_slopes(self, result: np.ndarray, wanted: np.ndarray, by_member: np.ndarray) -> None:
        """Into the rows of `result` that stand for its outputs among those that are `wanted`."""
        result[wanted == self.mean] = self.weights @ by_member
        _, rows, own = np.intersect1d(wanted, self.outputs, return_indices=True)
        result[rows] = by_member[self.members[own]]


class Chain(ABC):
    interpolates_nodes: bool  # at which the scheme has no point; else its kernels solve for them too

    def __init__(self, outputs_of: dict[StageParts, StageOutputs], threads: int) -> None:
        self.columns = Columns()
        self.elements: list[Element] = []
        self.bodies: dict[StageParts, Element] = {}
        self.rows: list[_Rows] = []
        self._measures: list[Measured] = []
        self.members = next(iter(outputs_of)).grid.members.size
        for stage, wanted in outputs_of.items():
            self._add_stage(stage, wanted)
        self.blocks = block_count(self.members)
        self.width = len(self.columns)
        work = self.blocks * sum(map(self._sweep_work, self.elements))
        self.shares = share_out(self.blocks, max(1, min(threads, int(work // _WORK_PER_THREAD))))
        require_memory(
            f"The Hessian of {self.width:,} control variables",
            8.0 * self.width**2 * (12 + len(self.shares)),
            "Give the control fewer pieces, as in Spline(segments=200), or use a full-space solver",
        )

    def _add_start(self, stage: StageParts) -> Element | None:
        """Gives the element that the stage's segments follow, which is new if it jumps or reads variables."""
        definition = stage.definition
        parent = None if stage.previous is None else self.bodies[stage.previous]
        if stage.previous is not None and (jump := definition.jump) is not None:
            order = [definition.signature.states.index(name) for name in jump.signature.states]
            in_order = Traced(jump.tape.select(order), jump.signature, jump.externals)
            self.elements.append(
                Element(stage.previous, self.columns, self.interpolates_nodes, parent, in_order)
            )
        elif parent is None and any(map(is_free, definition.initial.leaves)):
            self.elements.append(
                Element(stage, self.columns, self.interpolates_nodes, None, definition.initial)
            )
        else:
            return parent
        return self.elements[-1]

    def _add_stage(self, stage: StageParts, wanted: StageOutputs) -> None:
        """Adds the elements for its start, its segments and the rules at its end."""
        element_of = partial(Element, stage, self.columns, self.interpolates_nodes)
        parent = self._add_start(stage)
        quantities = list({**wanted.means, **wanted.members})
        table = np.vstack([np.zeros((0, 5), dtype=int), *wanted.rows])
        points = np.zeros(stage.grid.mesh.points.shape, dtype=bool)
        points[table[:, 0], table[:, 1]] = True
        integrals = [q for q in quantities if q.is_integral]
        ends = [q for q in quantities if not q.is_integral]
        body = element_of(parent, stage.definition.rates, integrals, wanted.functions, points)
        self.bodies[stage] = body
        if parent is None:
            body.incoming[:] = to_lanes(stage.definition.start_values(stage.grid.members.points, None))
        added = (
            [body, element_of(body, state_reader(stage, range(len(body.names))), ends)] if ends else [body]
        )
        self.elements += added
        if len(table):
            table[:, 1] = body.rank_of[table[:, 1]]
            segment, site, function, member, output = table.T
            where = (member // LANES, body.slot_of[segment, site], function, member % LANES)
            self.rows.append(
                _Rows(body, table[:, :4], np.ravel_multi_index(where, body.rows.shape), output.copy())
            )
        for element in added:
            for number, quantity in enumerate(element.quantities):
                own = np.array(list(wanted.members.get(quantity, {}).items()), dtype=int).reshape(-1, 2)
                self._measures.append(
                    Measured(element, number, quantity.weights(), wanted.means.get(quantity), *own.T)
                )

    @abstractmethod
    def _sweep_work(self, element: Element) -> float:
        """For one block, in vector operations."""

    @abstractmethod
    def _sweep_call(self, blocks: range) -> Call: ...

    @abstractmethod
    def gradient(self, seeds: np.ndarray) -> np.ndarray:
        """Of the outputs weighted by `seeds`."""

    @abstractmethod
    def derivatives(self, outputs: np.ndarray, seeds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of these outputs by (output, column), which are zero for those of another chain.

        With `seeds`, also a matrix C for which C + C' is the Hessian of all outputs, weighted by those.
        """

    @abstractmethod
    def costates(self, seeds: np.ndarray) -> dict[StageParts, np.ndarray]: ...

    @cached_property
    def _sweeps(self) -> list[Call]:
        return [self._sweep_call(share) for share in self.shares]

    def sweep(self, values: np.ndarray, outputs: np.ndarray) -> None:
        for element in self.elements:
            element.move_to(values)
        run_together(self._sweeps)
        for measure in self._measures:
            by_member = measure.element.values[:, measure.number].ravel()[: self.members]
            if measure.mean is not None:
                outputs[measure.mean] = measure.weights @ by_member
            outputs[measure.outputs] = by_member[measure.members]
        for rows in self.rows:
            outputs[rows.outputs] = rows.element.rows.ravel()[rows.places]

    def keep_as_guide(self) -> None:
        """Newton's method starts from the present states from now on."""
        for element in self.bodies.values():
            element.keep_as_guide()

    def _weigh(self, seeds: np.ndarray | None) -> None:
        for element in self.elements:
            element.weights.fill(0.0)
            element.row_weights.fill(0.0)
        if seeds is None:
            return
        for measure in self._measures:
            by_member = np.zeros(self.blocks * LANES)
            if measure.mean is not None:
                by_member[: self.members] = seeds[measure.mean] * measure.weights
            by_member[measure.members] += seeds[measure.outputs]
            measure.element.weights[:, measure.number] = by_member.reshape(-1, LANES)
        for rows in self.rows:
            own = seeds[rows.outputs]
            used = np.flatnonzero(own)
            np.add.at(rows.element.row_weights.ravel(), rows.places[used], own[used])

    def _wanted_measures(self, outputs: np.ndarray) -> Iterator[Measured]:
        return (m for m in self._measures if (outputs == m.mean).any() or np.isin(m.outputs, outputs).any())

    @cached_property
    def _numbers(self) -> dict[Element, np.ndarray]:
        """By output: its number among the element's rows, or -1. The last entry stands for all later ones."""
        numbers = {rows.element: np.full(rows.outputs.max() + 2, -1) for rows in self.rows}
        for rows in self.rows:
            numbers[rows.element][rows.outputs] = np.arange(len(rows.outputs))
        return numbers

    def _wanted_rows(self, outputs: np.ndarray) -> dict[Element, tuple[np.ndarray, np.ndarray]]:
        """By element: a table of (site, function, lane, place among `outputs`), in the order of the kernels.

        With it comes where each (block, segment, lane) begins in the table.
        """
        tables = {rows.element: rows.table for rows in self.rows}
        found = {}
        for element in self.elements:
            numbers = self._numbers.get(element, np.full(1, -1)).take(outputs, mode="clip")
            places = np.flatnonzero(numbers >= 0)
            segment, site, function, member = tables.get(element, np.zeros((0, 4), dtype=int))[
                numbers[places]
            ].T
            shape = (self.blocks, len(element.shared), LANES)
            keys = np.ravel_multi_index((member // LANES, segment, member % LANES), shape)
            table = np.column_stack([site, function, member % LANES, places])[np.argsort(keys)]
            starts = np.append(0, np.cumsum(np.bincount(keys, minlength=math.prod(shape))))
            found[element] = table.astype(np.int64), starts.astype(np.int64)
        return found

    def states(self, stage: StageParts) -> np.ndarray:
        return self.bodies[stage].node_states(self.members)
