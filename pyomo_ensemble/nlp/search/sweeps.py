"""The stages played by explicit steps: outputs from the variables, and gradients from their weights."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np

from pyomo_ensemble.blocks.evaluation import channel_curve, resolving_edges
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.native.jit import Writer, compiled
from pyomo_ensemble.native.lanes import (
    block_count,
    from_lanes,
    in_turn,
    run_together,
    share_out,
    to_lanes,
    vectors,
)
from pyomo_ensemble.native.rates import RatesSignature, matrix_arguments
from pyomo_ensemble.nlp.graph import Graph
from pyomo_ensemble.nlp.search import kernels
from pyomo_ensemble.nlp.search.invariants import Length
from pyomo_ensemble.nlp.search.kernels import RuleSignature, StepSignature
from pyomo_ensemble.nlp.search.shared import SharedInputs
from pyomo_ensemble.nlp.search.stepping import Stepping, stepping_for
from pyomo_ensemble.spectral.mesh import merge

_WORK_PER_THREAD = 400_000  # vector operations in a gradient; with fewer, waking a thread costs more
_PASSES = 4  # over the rates for a gradient: forward, forward again, and twice that backward
Arguments = dict[str, KernelArgument]


class StageSweep:
    """What of a stage stays the same however finely it is stepped."""

    def __init__(self, stage: StageParts, graph: Graph, length: Length | None) -> None:
        self.stage = stage
        self.rates = SharedInputs(stage, [(stage.definition.dynamics, True)], graph)
        self.readings = [
            (r, SharedInputs(stage, r.parts, graph, length)) for r in graph.outputs_of[stage].readings(stage)
        ]
        self.start: SharedInputs | None = None
        if stage.previous is not None:
            self.start = SharedInputs(stage.previous, [(stage.definition.arrival, False)], graph)
        elif not stage.definition.start_is_constant:
            self.start = SharedInputs(stage, [(stage.definition.initial, False)], graph)
        read = [
            stage.grid.mesh.points[r.segments, r.ranks]
            for r, inputs in self.readings
            if _reads_states(inputs)
        ]
        self.read_times = merge(np.ones(1), *read)


def _reads_states(inputs: SharedInputs) -> bool:
    return max(inputs.tape.reads, default=0) >= inputs.layout.first_state


def is_constant_on_pieces(stage: StageParts) -> bool:
    degree = channel_curve(stage).degree if stage.basis is None else stage.basis.degree
    return degree == 0 and not (stage.definition.dynamics.reads("t") or stage.grid.sampling.horizon)


def stepping_of(stage: StageParts, level: int, read_times: np.ndarray) -> Stepping:
    knots = channel_curve(stage).edges if stage.basis is None else stage.basis.edges
    if stage.definition.dynamics.reads("t"):
        knots = resolving_edges(stage, knots, stage.grid.mesh.order + 2)
    if stage.grid.sampling.horizon:  # paths of noise change all the time
        knots = merge(knots, stage.grid.mesh.edges)
    is_exponential = stage.grid.trial.linear and is_constant_on_pieces(stage)
    return stepping_for(merge(knots, read_times), stage.grid.trial, level, is_exponential)


def gradient_work(stage: StageParts, stepping: Stepping) -> float:
    """In vector operations."""
    matrices = stage.definition.matrices
    states = len(stage.definition.signature.states)
    rates = len(stage.definition.dynamics.tape.steps) / 2
    if matrices is not None:
        rates += len(matrices.value) * (matrices.columns + 2)
    return _PASSES * block_count(stage.grid.members.size) * stepping.evaluations * (rates + states)


class Sweeps:
    """`z` is read by the kernels. If `with_costates`, steps stop at every node."""

    def __init__(
        self,
        stages: Sequence[StageSweep],
        steppings: Sequence[Stepping],
        z: np.ndarray,
        threads: int,
        with_costates: bool = False,
    ) -> None:
        self.z = z
        self.work = sum(gradient_work(s.stage, stepping) for s, stepping in zip(stages, steppings))
        blocks = max(block_count(sweep.stage.grid.members.size) for sweep in stages)
        self._threads = max(1, min(threads, blocks, int(self.work // _WORK_PER_THREAD)))
        self._gradients = [np.zeros(len(z) + 8)[: len(z)] for _ in range(self._threads)]
        self._calls: list[list[tuple[Writer, Writer, Hashable, Arguments]]] = [[] for _ in self._gradients]
        self._sums: list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        self.paths: dict[StageParts, Arguments] = {}
        self._injected: dict[StageParts, np.ndarray] = {}
        self._edges: dict[StageParts, np.ndarray] = {}
        for sweep, stepping in zip(stages, steppings):
            self._add_stage(
                sweep, stepping, sweep.stage.grid.mesh.nodes if with_costates else sweep.read_times
            )

    def _add_calls(
        self,
        forward: Writer,
        backward: Writer,
        signature: Hashable,
        inputs: SharedInputs,
        arguments: Arguments,
        blocks: int,
    ) -> None:
        for calls, gradient, share in zip(self._calls, self._gradients, share_out(blocks, self._threads)):
            own: Arguments = {"z": self.z, "gradient": gradient, "first": share.start, "last": share.stop}
            calls.append((forward, backward, signature, arguments | own | inputs.scratch(arguments)))

    def _add_rule(
        self,
        inputs: SharedInputs,
        times: np.ndarray,
        inside: np.ndarray,
        values: np.ndarray,
        seeds: np.ndarray,
    ) -> None:
        edges = self._edges[inputs.stage]
        arguments = self.paths[inputs.stage] | inputs.arguments(times, inside)
        edge_of = np.minimum(np.searchsorted(edges, times - 1e-12), len(edges) - 1)
        arguments |= {"edge_of": edge_of, "values": values, "seeds": seeds}
        signature = RuleSignature(inputs.signature, inputs.own, inputs.parameters, inputs.layout.states)
        self._add_calls(kernels.evaluate, kernels.pull_back, signature, inputs, arguments, len(values))

    def _add_stage(self, sweep: StageSweep, stepping: Stepping, kept_times: np.ndarray) -> None:
        """Adds its forward and backward calls. Paths are by (block of members, edge, state)."""
        stage = sweep.stage
        edges = stepping.edges
        rates = sweep.rates
        blocks = block_count(stage.grid.members.size)
        states = len(stage.definition.signature.states)
        size = 8.0 * LANES * blocks * states * (len(edges) + len(kept_times))
        require_memory(f"The search of {stage.where}", size, "Use fewer members, or a shorter duration")
        slot_of = np.full(len(edges), -1)
        slot_of[np.searchsorted(edges, kept_times - 1e-12)] = np.arange(len(kept_times))
        self._edges[stage] = edges
        self._injected[stage] = vectors(blocks, len(kept_times), states)
        self.paths[stage] = {
            "path": vectors(blocks, len(edges), states),
            "edges": len(edges),
            "injected": self._injected[stage],
            "slots": len(kept_times),
            "slot_of": slot_of,
        }
        start = vectors(blocks, states)
        costate = vectors(blocks, states)
        if sweep.start is None:
            start[:] = to_lanes(stage.definition.start_values(stage.grid.members.points, None))
        else:
            time = np.array([0.0 if stage.previous is None else 1.0])
            self._add_rule(sweep.start, time, time, start, costate)

        is_constant = is_constant_on_pieces(stage)
        widths = np.diff(edges)
        offsets = np.array([0.5] if is_constant else stepping.tableau.times)
        arguments = rates.arguments(
            edges[:-1, None] + widths[:, None] * offsets, (edges[:-1] + widths / 2)[:, None], widths[:, None]
        )
        code = RatesSignature.of(
            rates.own, len(rates.signature.common), 0, rates.parameters, stage.definition.matrices
        )
        arguments |= self.paths[stage] | matrix_arguments(code, stage.definition.matrices)
        arguments |= {"steps": len(widths), "start": start, "costate": costate}
        signature = StepSignature(rates.signature, code, stepping.tableau, is_constant)
        self._add_calls(kernels.advance, kernels.retreat, signature, rates, arguments, blocks)

        for reading, inputs in sweep.readings:
            shape = (block_count(reading.members), len(reading.segments), len(inputs.own))
            values = vectors(*shape)
            seeds = vectors(*shape)
            output, function, point, member = reading.terms.T
            places = np.ravel_multi_index((member // LANES, point, function, member % LANES), values.shape)
            self._sums.append((values.ravel(), seeds.ravel(), output.copy(), places, reading.weights))
            points = stage.grid.mesh.points[reading.segments]
            self._add_rule(
                inputs, points[np.arange(len(points)), reading.ranks], points.mean(axis=1), values, seeds
            )

    @cached_property
    def _forward(self) -> list[Callable[[], None]]:
        return [
            in_turn(compiled(writer, signature).bind(given) for writer, _, signature, given in calls)
            for calls in self._calls
        ]

    @cached_property
    def _backward(self) -> list[Callable[[], None]]:
        return [
            in_turn(compiled(writer, signature).bind(given) for _, writer, signature, given in calls[::-1])
            for calls in self._calls
        ]

    def outputs(self, count: int) -> np.ndarray:
        run_together(self._forward)
        outputs = np.zeros(count)
        for values, _, output, places, weights in self._sums:
            outputs += np.bincount(output, values[places] * weights, count)
        return outputs

    def gradient(self, output_weights: np.ndarray) -> np.ndarray:
        """By variable, at the point of the last `outputs`."""
        for _, seeds, output, places, weights in self._sums:
            seeds[:] = np.bincount(places, output_weights[output] * weights, len(seeds))
        for array in (*self._gradients, *self._injected.values()):
            array.fill(0.0)
        run_together(self._backward)
        return sum(self._gradients[1:], self._gradients[0])

    def costates(self, stage: StageParts) -> np.ndarray:
        """By (state, segment, node of the segment, member), after a gradient with a slot at every node."""
        at_nodes = from_lanes(self._injected[stage], stage.grid.members.size).swapaxes(0, 1)
        return at_nodes[:, stage.grid.mesh.node_of]
