"""A chain of stages with few states, whose dense algebra is written out for the members' lanes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import (
    from_lanes,
    in_turn,
    run_together,
    vectors,
)
from pyomo_ensemble.nlp.reduced import kernels
from pyomo_ensemble.nlp.reduced.chain import Call, Chain
from pyomo_ensemble.nlp.reduced.elements import Element

_CHUNK = 8  # blocks whose sensitivities are held at once


class DenseChain(Chain):
    interpolates_nodes = False

    def _sweep_work(self, element: Element) -> float:
        size = element.signature.order * element.signature.states
        return len(element.shared) * (size**3 / 3 + 10 * size**2)

    def _bind(self, writer: Any, element: Element, blocks: range, **more: Any) -> Call:
        signature = element.signature
        kernel = compiled(
            writer, (signature.states, signature.local) if writer is kernels.expand else signature
        )
        common = {"first": blocks.start, "last": blocks.stop, "columns": self.width}
        return kernel.bind(element.arguments | common | more)

    def _sweep_call(self, blocks: range) -> Call:
        return in_turn(self._bind(kernels.sweep, element, blocks) for element in self.elements)

    @cached_property
    def _gradients(self) -> list[np.ndarray]:
        return [vectors(1, self.width) for _ in self.shares]

    def _adjoints(
        self, gradients: list[np.ndarray], stride: int, kept: dict[Element, np.ndarray]
    ) -> list[Call]:
        def bind(element: Element, share: range, gradient: np.ndarray) -> Call:
            keeping = {"keep": element in kept, "multipliers": kept.get(element, np.zeros(1))}
            return self._bind(kernels.adjoint, element, share, gradient=gradient, stride=stride, **keeping)

        shares = zip(self.shares, gradients)
        return [in_turn(bind(e, share, gradient) for e in self.elements[::-1]) for share, gradient in shares]

    @cached_property
    def _summed_adjoints(self) -> list[Call]:
        return self._adjoints(self._gradients, 0, {})

    def gradient(self, seeds: np.ndarray) -> np.ndarray:
        self._weigh(seeds)
        for gradient in self._gradients:
            gradient.fill(0.0)
        run_together(self._summed_adjoints)
        return np.add.reduce(self._gradients)[0].sum(axis=1)

    @cached_property
    def _member_adjoints(self) -> tuple[np.ndarray, list[Call]]:
        gradients = vectors(self.blocks, self.width)
        return gradients, self._adjoints([gradients] * len(self.shares), 1, {})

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
    def _spread_of_one_block(self) -> dict[Element, dict[str, KernelArgument]]:
        return self._spread_arguments(1)

    def _slopes(self, outputs: np.ndarray) -> np.ndarray:
        result = np.zeros((len(outputs), self.width))
        for measure in self._wanted_measures(outputs):
            self._weigh(None)
            measure.element.weights[:, measure.number] = 1.0
            gradients, calls = self._member_adjoints
            gradients.fill(0.0)
            run_together(calls)
            measure.write_slopes(result, outputs, from_lanes(gradients, self.members).T)
        wanted = self._wanted_rows(outputs)
        by_block = [np.diff(starts).reshape(self.blocks, -1).any(axis=1) for _, starts in wanted.values()]
        for block, is_read in enumerate(np.transpose(by_block).tolist()):
            for element in self.elements[: max((n + 1 for n, read in enumerate(is_read) if read), default=0)]:
                table, starts = wanted[element]
                own = self._spread_of_one_block[element] | {"wanted": table, "wanted_starts": starts}
                self._bind(kernels.tangent, element, range(block, block + 1), row_slopes=result, **own)()
        return result

    @cached_property
    def _hessians(self) -> tuple[list[Call], list[np.ndarray], list[np.ndarray], np.ndarray]:
        """Each thread's calls for the Hessian, with the arrays that they sum into."""
        jobs = []
        lowers = []
        directs = []
        for share in self.shares:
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
        return jobs, lowers, directs, np.concatenate(places * len(self.shares))

    def _half(self, seeds: np.ndarray) -> np.ndarray:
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

    def derivatives(self, outputs: np.ndarray, seeds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        return self._slopes(outputs), np.zeros((0, 0)) if seeds is None else self._half(seeds)

    def costates(self, seeds: np.ndarray) -> dict[StageParts, np.ndarray]:
        self._weigh(seeds)
        kept = {
            e: vectors(self.blocks, *e.shared.shape[:2], e.signature.states) for e in self.bodies.values()
        }
        run_together(self._adjoints(self._gradients, 0, kept))
        return {stage: e.costates(from_lanes(kept[e], self.members)) for stage, e in self.bodies.items()}
