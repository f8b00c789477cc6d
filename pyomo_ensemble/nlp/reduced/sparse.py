"""A chain of stages with sparse factors. Its cost follows the non-zeros, however many states there are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.native.jit import Writer, compiled
from pyomo_ensemble.native.lanes import block_count, from_lanes, in_turn, run_together, vectors
from pyomo_ensemble.native.sparse import pattern_of
from pyomo_ensemble.nlp.reduced import sparse_kernels, sparse_segment
from pyomo_ensemble.nlp.reduced.chain import Call, Chain
from pyomo_ensemble.nlp.reduced.elements import Element
from pyomo_ensemble.nlp.reduced.segment import KernelSignature
from pyomo_ensemble.nlp.reduced.sparse_segment import Derivatives, Shape
from pyomo_ensemble.tracing.calculus import pulled_back, sparse_jacobian
from pyomo_ensemble.tracing.tape import Tape

Arguments = dict[str, KernelArgument]


def _second_derivatives(part: str, tape: Tape, signature: KernelSignature) -> tuple[Tape, Arguments]:
    """Half of the weighted outputs' Hessian, in that it and its transpose sum to the whole.

    Each pair of inputs stands under the one that has more partners, so that few inputs lead.
    """
    positions = signature.layout.state_positions + signature.moving
    count = signature.layout.first_state + signature.states
    rows, columns, entries = sparse_jacobian(pulled_back(tape, count, positions), positions)
    partners = Counter(rows.tolist())
    pairs = enumerate(zip(rows.tolist(), columns.tolist()))
    kept = sorted(
        (row, column, n) for n, (row, column) in pairs if (partners[row], row) >= (partners[column], column)
    )

    def halves(inputs: list) -> list:
        values = entries(inputs)
        return [values[n] * (0.5 if row == column else 1.0) for row, column, n in kept]

    table = np.array(kept, dtype=np.int64).reshape(-1, 3)
    leads, firsts, counts = np.unique(table[:, 0], return_index=True, return_counts=True)
    return Tape.record(halves, count + len(tape)), {
        f"{part}_leads": np.column_stack([leads, firsts, firsts + counts]).astype(np.int64),
        f"{part}_lead_count": len(leads),
        f"{part}_partners": table[:, 1].copy(),
        f"{part}_pairs": len(kept),
    }


@dataclass(frozen=True)
class _Structure:
    """An element's derivatives as tapes, with the tables that say what their entries are."""

    slopes: Derivatives
    curvatures: Derivatives
    tables: Arguments


@lru_cache(maxsize=32)
def _structure_of(signature: KernelSignature, shape: Shape) -> _Structure:
    n = signature.states
    layout = signature.layout
    functions = signature.functions
    by_states = sparse_jacobian(signature.rates, layout.state_positions)
    by_moving = sparse_jacobian(signature.rates, signature.moving)
    rates = Tape.record(lambda v: [*by_states.tape(v), *by_moving.tape(v)], layout.first_state + n)
    entries = [np.append(by_states.rows, by_moving.rows), np.append(by_states.columns, n + by_moving.columns)]
    rows, columns, slopes = sparse_jacobian(functions, layout.state_positions + signature.moving)
    order = np.argsort(rows, kind="stable")
    of_rates, rate_tables = _second_derivatives("rate", signature.rates, signature)
    of_functions, function_tables = _second_derivatives("function", functions, signature)
    tables: Arguments = {
        "states": n,
        "moving": len(signature.moving),
        "inputs": n + len(signature.moving),
        "measures": signature.measures,
        "functions": len(functions),
        "by_states": len(by_states.rows),
        "rate_count": len(rates),
        "rate_entries": np.column_stack(entries).astype(np.int64),
        "function_count": len(rows),
        "function_entries": np.column_stack([rows, columns])[order].astype(np.int64),
        "function_starts": np.searchsorted(rows[order], np.arange(len(functions) + 1)),
    }
    return _Structure(
        Derivatives(shape, layout, rates, slopes.select(order.tolist()), len(functions)),
        Derivatives(shape, layout, of_rates, of_functions, len(functions)),
        tables | rate_tables | function_tables | pattern_of(n, by_states.rows, by_states.columns).arguments(),
    )


class _Part:
    """An element, with what the sparse kernels need of it."""

    def __init__(self, element: Element, tiles: int) -> None:
        signature = element.signature
        self.element = element
        uses_start = not signature.order or np.asarray(element.arguments["integration"])[:, 0].any()
        self.shape = Shape(signature.order, element.shared.shape[1], int(not uses_start))
        self.structure = _structure_of(signature, self.shape)
        nodes = element.rank_of if element.is_body else np.zeros(1, dtype=np.int64)
        tables = self.structure.tables
        terms = len(self.shape.rated) * tables["rate_lead_count"] + len(nodes) * tables["function_lead_count"]
        self.arguments = element.arguments | tables
        self.arguments |= {"node_sites": nodes, "node_count": len(nodes), "local": signature.local}
        self.arguments |= {"tiles": tiles, "terms": terms}

    def scratch_lengths(self) -> dict[str, int]:
        """By array: its vectors at each site."""
        slopes = self.structure.slopes
        curvatures = self.structure.curvatures
        return {
            "rate_slopes": len(slopes.of_rates),
            "function_slopes": len(slopes.of_functions),
            "rate_curvatures": len(curvatures.of_rates),
            "function_curvatures": len(curvatures.of_functions),
            "rate_weights": slopes.layout.states,
            "function_weights": slopes.functions,
        }


class _Worker:
    """One thread's scratch memory, which holds one block of members at a time."""

    def __init__(self, parts: list[_Part], tiles: int) -> None:
        self.parts = parts
        self._block = np.zeros(1, dtype=np.int64)
        self.gradient = vectors(tiles * LANES)
        self.half = vectors(tiles * LANES, tiles)
        self.scratch: dict[Element, Arguments] = {}
        for part in parts:
            element = part.element
            sites = element.shared.shape[:2]
            spread = vectors(LANES, tiles, element.signature.states)
            inherited = self.scratch[element.parent]["spread_out"] if element.parent else spread.copy()
            own: Arguments = {
                name: vectors(*sites, length) for name, length in part.scratch_lengths().items()
            }
            own |= {
                "spread_out": spread,
                "spread_in": inherited,
                "gradient": self.gradient,
                "half": self.half,
            }
            self.scratch[element] = own

    def _bind(self, writer: Writer, specification: object, part: _Part, **more: KernelArgument) -> Call:
        arguments = part.arguments | self.scratch[part.element] | more | {"block": self._block}
        return compiled(writer, specification).bind(arguments)

    @cached_property
    def _linearise(self) -> Call:
        return in_turn(
            self._bind(sparse_segment.linearise, part.structure.slopes, part) for part in self.parts
        )

    @cached_property
    def pull_back(self) -> Call:
        return in_turn(self._bind(sparse_kernels.adjoint, part.shape, part) for part in self.parts[::-1])

    @cached_property
    def curve(self) -> Call:
        return in_turn(
            self._bind(sparse_segment.curve, part.structure.curvatures, part) for part in self.parts
        )

    def tangent_for(self, wanted: dict[Element, Arguments]) -> Call:
        return in_turn(
            self._bind(sparse_kernels.tangent, p.shape, p, **wanted[p.element]) for p in self.parts
        )

    def linearise(self, block: int) -> None:
        """The other calls then are about this block."""
        self._block[0] = block
        self._linearise()


class SparseChain(Chain):
    interpolates_nodes = True

    @cached_property
    def _parts(self) -> list[_Part]:
        return [_Part(element, block_count(self.width)) for element in self.elements]

    @cached_property
    def _workers(self) -> list[_Worker]:
        size = sum(p.element.shared[..., 0].size * sum(p.scratch_lengths().values()) for p in self._parts)
        remedy = "Use fewer segments, or fewer threads"
        require_memory("The slopes of the dynamics", 8.0 * LANES * size * len(self.shares), remedy)
        return [_Worker(self._parts, block_count(self.width)) for _ in self.shares]

    def _sweep_work(self, element: Element) -> float:
        return len(element.shared) * element.signature.order**2 * len(element.signature.tape.steps)

    def _sweep_call(self, blocks: range) -> Call:
        own: Arguments = {"first": blocks.start, "last": blocks.stop}
        return in_turn(
            compiled(sparse_segment.sweep, (p.element.signature, p.shape)).bind(p.arguments | own)
            for p in self._parts
        )

    def _on_each_block(self, job: Callable[[_Worker, int], None]) -> None:
        def run(worker: _Worker, blocks: range) -> None:
            for block in blocks:
                job(worker, block)

        run_together([partial(run, *pair) for pair in zip(self._workers, self.shares)])

    def gradient(self, seeds: np.ndarray) -> np.ndarray:
        def job(worker: _Worker, block: int) -> None:
            worker.linearise(block)
            worker.pull_back()

        self._weigh(seeds)
        for worker in self._workers:
            worker.gradient.fill(0.0)
        self._on_each_block(job)
        return np.sum([worker.gradient for worker in self._workers], axis=(0, 2))[: self.width]

    def _weighed_members(self) -> np.ndarray:
        """By (block, lane): whether any of its outputs has a seed."""
        return np.any([e.weights.any(axis=1) | e.row_weights.any(axis=(1, 2)) for e in self.elements], axis=0)

    def derivatives(self, outputs: np.ndarray, seeds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        tiles = block_count(self.width)
        slopes = vectors(len(outputs), tiles)
        needed = np.zeros((self.blocks, LANES), dtype=np.int64)
        wanted: dict[Element, Arguments] = {}
        for element, (table, starts) in self._wanted_rows(outputs).items():
            needed |= np.diff(starts).reshape(self.blocks, -1, LANES).any(axis=1)
            of_measures = vectors(self.blocks * LANES, element.signature.measures, tiles)
            wanted[element] = {"wanted": table, "wanted_starts": starts, "row_slopes": slopes}
            wanted[element] |= {"measure_slopes": of_measures, "needed": needed}
        for measure in self._wanted_measures(outputs):
            needed.ravel()[: self.members] |= measure.weights != 0
            needed.ravel()[measure.members] = 1
        if seeds is not None:
            self._weigh(seeds)
            needed[self._weighed_members()] = 2

        tangents = {worker: worker.tangent_for(wanted) for worker in self._workers}

        def job(worker: _Worker, block: int) -> None:
            if needed[block].any():
                worker.linearise(block)
                if needed[block].max() > 1:
                    worker.pull_back()
                    worker.curve()
                tangents[worker]()

        for worker in self._workers:
            worker.half.fill(0.0)
        self._on_each_block(job)
        require_time()
        result = slopes.reshape(len(outputs), tiles * LANES)[:, : self.width]
        for measure in self._wanted_measures(outputs):
            by_member = np.asarray(wanted[measure.element]["measure_slopes"])[: self.members, measure.number]
            measure.write_slopes(result, outputs, by_member.reshape(self.members, -1)[:, : self.width])
        half = np.sum([worker.half for worker in self._workers], axis=0).reshape(tiles * LANES, tiles * LANES)
        return result, half[: self.width, : self.width]

    def costates(self, seeds: np.ndarray) -> dict[StageParts, np.ndarray]:
        kept = {
            e: vectors(self.blocks, *e.shared.shape[:2], e.signature.states) for e in self.bodies.values()
        }

        def job(worker: _Worker, block: int) -> None:
            worker.linearise(block)
            worker.pull_back()
            for element, multipliers in kept.items():
                multipliers[block] = worker.scratch[element]["rate_weights"]

        self._weigh(seeds)
        self._on_each_block(job)
        return {stage: e.costates(from_lanes(kept[e], self.members)) for stage, e in self.bodies.items()}
