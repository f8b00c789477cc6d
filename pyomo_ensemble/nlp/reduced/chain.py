"""Linked stages of one ensemble, with their states eliminated: outputs and derivatives from the variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import (
    block_count,
    from_lanes,
    in_turn,
    run_together,
    share_out,
    to_lanes,
    vectors,
)
from pyomo_ensemble.nlp.outputs import Columns, StageOutputs, state_reader
from pyomo_ensemble.nlp.reduced import kernels
from pyomo_ensemble.nlp.reduced.elements import Element
from pyomo_ensemble.tracing.binding import is_free

_CHUNK = 8  # blocks whose sensitivities are held at once
_WORK_PER_THREAD = 1_500_000  # vector operations in a sweep; with fewer, waking a thread costs more

Call = Callable[[], None]
Tangents = tuple[list[Call], dict[Element, np.ndarray], list[Any]]  # of one block: calls, slopes and picks


@dataclass
class _Rows:
    element: Element
    where: tuple[np.ndarray, ...]  # (block, slot, function, lane)
    outputs: np.ndarray
    reach: np.ndarray


class Chain:
    def __init__(self, outputs_of: dict[StageParts, StageOutputs], threads: int) -> None:
        self.columns = Columns()
        self.elements: list[Element] = []
        self.bodies: dict[StageParts, Element] = {}
        self.rows: list[_Rows] = []
        self._measures: list[tuple[Element, int, np.ndarray, int | None, np.ndarray, np.ndarray]] = []
        self.members = next(iter(outputs_of)).grid.members.size
        for stage, wanted in outputs_of.items():
            self._add_stage(stage, wanted)
        self.blocks = block_count(self.members)
        self.width = len(self.columns)
        sizes = [(e.signature.order * e.signature.states, len(e.shared)) for e in self.elements]
        work = self.blocks * sum(segments * (size**3 / 3 + 10 * size**2) for size, segments in sizes)
        self._shares = share_out(self.blocks, max(1, min(threads, int(work // _WORK_PER_THREAD))))
        require_memory(
            f"The Hessian of {self.width:,} control variables",
            8.0 * self.width**2 * (12 + len(self._shares))
            + 60.0 * sum(rows.reach.sum() for rows in self.rows),
            "Give the control fewer pieces, as in Spline(segments=200), or use a full-space solver",
        )
        self._wanted_tangents: list[Tangents] = []
        self._gradients = [vectors(1, self.width) for _ in self._shares]

    def _add_stage(self, stage: StageParts, wanted: StageOutputs) -> None:
        """Adds the elements for its start, its segments and the rules at its end."""
        parent = None if stage.previous is None else self.bodies[stage.previous]
        if parent is None and any(map(is_free, stage.definition.initial.leaves)):
            self.elements.append(parent := Element(stage, None, stage.definition.initial, self.columns))
        quantities = list({**wanted.means, **wanted.members})
        table = np.vstack([np.zeros((0, 5), dtype=int), *wanted.rows])
        points = np.zeros(stage.grid.mesh.points.shape, dtype=bool)
        points[table[:, 0], table[:, 1]] = True
        integrals = [q for q in quantities if q.is_integral]
        ends = [q for q in quantities if not q.is_integral]
        body = Element(
            stage, parent, stage.definition.rates, self.columns, integrals, wanted.functions, points
        )
        self.bodies[stage] = body
        if parent is None:
            body.incoming[:] = to_lanes(stage.definition.start_values(stage.grid.members.points, None))
        added = [body]
        if ends:
            added.append(
                Element(stage, body, state_reader(stage, range(len(body.names))), self.columns, ends)
            )
        self.elements += added
        if len(table):
            segment, rank, function, member, output = table.T
            where = (member // LANES, body.slot_of[segment, body.rank_of[rank]], function, member % LANES)
            self.rows.append(_Rows(body, where, output, body.reach[segment + 1]))
        for element in added:
            for number, quantity in enumerate(element.quantities):
                members, outputs = (
                    np.array(list(wanted.members.get(quantity, {}).items()), dtype=int).reshape(-1, 2).T
                )
                self._measures.append(
                    (element, number, quantity.weights(), wanted.means.get(quantity), members, outputs)
                )

    def _bind(self, writer: Any, element: Element, blocks: range, **more: Any) -> Call:
        signature = element.signature
        kernel = compiled(
            writer, (signature.states, signature.local) if writer is kernels.expand else signature
        )
        common = {"first": blocks.start, "last": blocks.stop, "columns": self.width}
        return kernel.bind(element.arguments | common | more)

    @cached_property
    def _sweeps(self) -> list[Call]:
        return [in_turn(self._bind(kernels.sweep, e, share) for e in self.elements) for share in self._shares]

    def sweep(self, values: np.ndarray, outputs: np.ndarray) -> None:
        for element in self.elements:
            element.move_to(values)
        run_together(self._sweeps)
        for element, number, weights, mean, members, places in self._measures:
            by_member = element.values[:, number].ravel()[: self.members]
            if mean is not None:
                outputs[mean] = weights @ by_member
            outputs[places] = by_member[members]
        for rows in self.rows:
            outputs[rows.outputs] = rows.element.rows[rows.where]

    def _weigh(self, seeds: np.ndarray) -> None:
        for element, number, weights, mean, members, places in self._measures:
            by_member = np.zeros(self.blocks * LANES)
            if mean is not None:
                by_member[: self.members] = seeds[mean] * weights
            by_member[members] += seeds[places]
            element.weights[:, number] = by_member.reshape(-1, LANES)
        for rows in self.rows:
            rows.element.row_weights.fill(0.0)
            np.add.at(rows.element.row_weights, rows.where, seeds[rows.outputs])

    def _adjoints(
        self, gradients: list[np.ndarray], stride: int, kept: dict[Element, np.ndarray]
    ) -> list[Call]:
        def bind(element: Element, share: range, gradient: np.ndarray) -> Call:
            keeping = {"keep": element in kept, "multipliers": kept.get(element, np.zeros(1))}
            return self._bind(kernels.adjoint, element, share, gradient=gradient, stride=stride, **keeping)

        shares = zip(self._shares, gradients)
        return [in_turn(bind(e, share, gradient) for e in self.elements[::-1]) for share, gradient in shares]

    @cached_property
    def _summed_adjoints(self) -> list[Call]:
        return self._adjoints(self._gradients, 0, {})

    def gradient(self, seeds: np.ndarray) -> np.ndarray:
        """Of the outputs weighted by `seeds`."""
        self._weigh(seeds)
        for gradient in self._gradients:
            gradient.fill(0.0)
        run_together(self._summed_adjoints)
        return np.add.reduce(self._gradients)[0].sum(axis=1)

    @cached_property
    def _member_adjoints(self) -> tuple[np.ndarray, list[Call]]:
        gradients = vectors(self.blocks, self.width)
        return gradients, self._adjoints([gradients] * len(self._shares), 1, {})

    def want_slopes_of(self, wanted: np.ndarray) -> None:
        """By output: whether `jacobian` must give its row."""
        self._wanted_tangents = []
        for calls, slopes, picks in self._tangents if self.rows else []:
            kept = [
                (element, (block, *(part[here] for part in where)), outputs[here])
                for element, (block, *where), outputs in picks
                if (here := wanted[outputs]).any()
            ]
            self._wanted_tangents += [(calls, slopes, kept)] if kept else []

    def jacobian(self, result: np.ndarray, columns: np.ndarray) -> None:
        """Writes the outputs' derivatives into their rows of `result`, at `columns`."""
        for element, number, weights, mean, members, places in self._measures:
            self._weigh(np.zeros(len(result)))
            element.weights[:, number] = 1.0
            gradients, calls = self._member_adjoints
            gradients.fill(0.0)
            run_together(calls)
            by_member = from_lanes(gradients, self.members)
            if mean is not None:
                result[mean, columns] = by_member @ weights
            result[np.ix_(places, columns)] = by_member[:, members].T
        for calls, slopes, picks in self._wanted_tangents:
            in_turn(calls)()
            for element, (block, slot, function, lane), outputs in picks:
                result[np.ix_(outputs, columns)] = slopes[element][block, slot, function, :, lane]

    def _spread_arguments(self, chunk: int) -> dict[Element, dict[str, KernelArgument]]:
        spread = {e: vectors(self.width, chunk, e.signature.states) for e in self.elements}
        return {
            e: {
                "chunk": chunk,
                "spread_out": spread[e],
                "spread_in": spread[e.parent] if e.parent else np.zeros(1),
            }
            for e in self.elements
        }

    @cached_property
    def _tangents(self) -> list[Tangents]:
        spread = self._spread_arguments(1)
        jobs = []
        slopes = {e: vectors(1, e.rows.shape[1], e.signature.rows, self.width) for e in self.elements}
        last = max(self.elements.index(rows.element) for rows in self.rows)
        for block in range(self.blocks):
            calls = [
                self._bind(kernels.tangent, e, range(block, block + 1), row_slopes=slopes[e], **spread[e])
                for e in self.elements[: last + 1]
            ]
            picks = [
                (rows.element, (0, *(part[here] for part in rows.where[1:])), rows.outputs[here])
                for rows in self.rows
                if (here := rows.where[0] == block).any()
            ]
            if picks:
                jobs.append((calls, slopes, picks))
        return jobs

    @cached_property
    def _hessians(self) -> tuple[list[Call], list[np.ndarray], list[np.ndarray], np.ndarray]:
        """Each thread's calls for the Hessian, with the arrays that they sum into."""
        jobs = []
        lowers = []
        directs = []
        for share in self._shares:
            chunk = -(-len(share) // -(-len(share) // _CHUNK))
            scratch = self._spread_arguments(chunk)
            lowers.append(np.zeros((self.width, self.width)))
            for e in self.elements:
                n = e.signature.states
                local = e.signature.local
                segments = len(e.shared)
                directs.append(vectors(segments, local, local))
                scratch[e] |= {
                    "steps": vectors(segments, chunk, n + local, n),
                    "mixed": vectors(segments, chunk, local, n),
                    "direct": directs[-1],
                    "curvature_out": vectors(chunk, n * n),
                    "curvature_in": scratch[e.parent]["curvature_out"] if e.parent else vectors(chunk, n * n),
                    "lower": lowers[-1],
                }
            parents = {e.parent for e in self.elements if e.signature.local}
            needed = [e for e in self.elements if e.signature.local or e.is_body or e in parents]
            calls = []
            for first in share[::chunk]:
                blocks = range(first, min(first + chunk, share.stop))
                calls += [self._bind(kernels.condense, e, blocks, **scratch[e]) for e in self.elements[::-1]]
                calls += [self._bind(kernels.expand, e, blocks, **scratch[e]) for e in needed]
            jobs.append(in_turn(calls))
        places = [
            (e.column_of[:, :, None] * self.width + e.column_of[:, None, :]).ravel() for e in self.elements
        ]
        return jobs, lowers, directs, np.concatenate(places * len(self._shares))

    def hessian(self, seeds: np.ndarray) -> np.ndarray:
        """A matrix C for which C + C' is the Hessian of the outputs weighted by `seeds`."""
        self._weigh(seeds)
        jobs, lowers, directs, places = self._hessians
        for array in (*lowers, *directs):
            array.fill(0.0)
        run_together(jobs)
        for other in lowers[1:]:
            lowers[0] += other
        half = np.full(LANES, 0.5)
        np.add.at(
            lowers[0].ravel(),
            places,
            np.concatenate([direct.reshape(-1, LANES) @ half for direct in directs]),
        )
        return lowers[0]

    def states(self, stage: StageParts) -> np.ndarray:
        return self.bodies[stage].node_states(self.members)

    def costates(self, seeds: np.ndarray) -> dict[StageParts, np.ndarray]:
        self._weigh(seeds)
        kept = {
            e: vectors(self.blocks, *e.shared.shape[:2], e.signature.states) for e in self.bodies.values()
        }
        run_together(self._adjoints(self._gradients, 0, kept))
        return {stage: e.costates(from_lanes(kept[e], self.members)) for stage, e in self.bodies.items()}
