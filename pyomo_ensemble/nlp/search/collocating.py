"""States that satisfy the collocation rows for a given control, found without factorising where possible."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.blocks.evaluation import channel_values, require_time_for_states
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Array, Integer, Kernel
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import block_count, from_lanes, to_lanes, vectors
from pyomo_ensemble.native.rates import RatesSignature, matrix_arguments
from pyomo_ensemble.tracing.calculus import sparse_jacobian

_MOST_PASSES = 80  # ends an iteration that neither settles nor diverges
_MOST_NEWTON_STEPS = 40  # far more than a Newton iteration that converges takes
_SETTLED = 1e-14  # the last change of the states, against their size
_DIVERGING = 1e6  # a change this large will not settle


def _write_passes(k: Kernel, signature: RatesSignature) -> None:
    """Fills `path` by fixed-point passes, from segment `reached` up to one on which they do not settle."""
    code = signature.code(k)
    points = k.integer("points")
    order = k.integer("order")
    path = k.array("path", VECTOR, 0, k.integer("nodes"), code.size)
    inputs = k.array("inputs", SCALAR, 0, points, 1 + signature.channels)
    weights = k.array("weights", SCALAR, 0, points)
    halves = k.array("halves", SCALAR, 0)
    constants = k.array("constants", SCALAR, signature.constants)
    units = k.array("units", SCALAR, 0)
    parameters = k.array("parameters", VECTOR, 0, signature.parameters)
    reached = k.array("reached", INTEGER, 1)
    x = code.scratch(points)
    slopes = code.scratch(points)
    fresh = code.scratch()
    change = k.local(VECTOR, 1)
    passes = k.local(INTEGER, 1)

    def integrate(target: Array, start: Array, row: Integer, half: Operand) -> None:
        code.copy(target, start)
        for point in k.range(points):
            factor = half * weights[row, point]
            for n in code.states():
                target[n] = target[n] + factor * slopes[point, n]

    with k.repeat() as stopped:
        segment = reached[0]
        k.leave(stopped, k.at_least(segment, k.integer("segments")))
        for block in k.range(k.integer("blocks")):
            start = path[block, segment * order]
            passes[0] = 0
            for point in k.range(points):
                code.copy(x[point], start)
            with k.repeat() as settled:
                for point in k.range(points):
                    code.evaluate(
                        [*inputs[segment, point], *constants, *parameters[block]], x[point], slopes[point]
                    )
                change[0] = 0.0
                for point in k.range(points):
                    integrate(fresh, start, point, halves[segment])
                    for n in code.states():
                        change[0] = k.operate(
                            "max", change[0], k.operate("abs", fresh[n] - x[point, n]) * units[n]
                        )
                        x[point, n] = fresh[n]
                worst = k.lane_max(change[0])
                passes[0] = passes[0] + 1
                k.leave(settled, k.at_least(_SETTLED, worst))
                k.leave(stopped, k.at_least(worst, _DIVERGING))
                k.leave(stopped, k.at_least(passes[0], _MOST_PASSES))
            for node in k.range(order):
                integrate(path[block, segment * order + node + 1], start, points + node, halves[segment])
        reached[0] = segment + 1


class _Collocation:
    def __init__(self, stage: StageParts, start: np.ndarray) -> None:
        mesh = stage.grid.mesh
        scheme = stage.scheme
        binding = stage.definition.bind([stage.definition.dynamics])
        self.stage = stage
        self.members = stage.grid.members.size
        self.tape = binding.tape((stage.definition.dynamics, True))
        self.layout = binding.layout
        self.constants = binding.constants()
        positions = scheme.points(mesh.order)
        self.weights = np.ascontiguousarray(
            scheme.integration(mesh.order, np.append(positions, mesh.rule.nodes[1:]))
        )
        times = mesh.at(positions)
        self.inputs = np.concatenate([times[..., None], channel_values(stage, times)], axis=2)
        self.path = vectors(block_count(self.members), mesh.size, len(start))
        self.path[:, 0] = to_lanes(start)

    def solve(self) -> np.ndarray:
        """States by (state, node, member). A segment on which the passes fail is solved directly."""
        stage = self.stage
        mesh = self.stage.grid.mesh
        layout = self.layout
        reached = np.zeros(1, dtype=np.int64)
        signature = RatesSignature.of(
            self.tape, layout.channels, layout.constants, layout.parameters, stage.definition.matrices
        )
        arguments = matrix_arguments(signature, stage.definition.matrices) | {
            "points": self.inputs.shape[1],
            "order": mesh.order,
            "nodes": mesh.size,
            "segments": mesh.segments,
            "blocks": len(self.path),
            "path": self.path,
            "inputs": np.ascontiguousarray(self.inputs),
            "weights": self.weights,
            "halves": mesh.widths / 2,
            "constants": self.constants,
            "units": 1 / stage.grid.trial.state_sizes,
            "parameters": to_lanes(stage.grid.members.points.T),
            "reached": reached,
        }
        passes = compiled(_write_passes, signature).bind(arguments)
        passes()
        while reached[0] < mesh.segments:
            self._solve_directly(int(reached[0]))
            reached += 1
            passes()
        return from_lanes(self.path, self.members).swapaxes(0, 1)

    def _linearised(
        self, segment: int, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rates by (state, point, member), and their Jacobian's rows, columns and values."""
        inputs = self.inputs[segment]
        matrices = self.stage.definition.matrices
        at = inputs[:, 0], inputs[:, 1:], self.constants, self.stage.grid.members.points, x
        values = self.layout.evaluate(self.tape, *at)
        if matrices is None:
            rows, columns, slopes = sparse_jacobian(self.tape, self.layout.state_positions)
            return values, rows, columns, self.layout.evaluate(slopes, *at)
        slopes = matrices.value[:, None, None] * values[matrices.term]
        return matrices.rates(values, x), matrices.row, matrices.column, slopes

    def _solve_directly(self, segment: int) -> None:
        """Newton's method with a sparse LU, for a segment that is long beside the fastest mode."""
        from scipy.sparse import csc_array, identity
        from scipy.sparse.linalg import splu

        mesh = self.stage.grid.mesh
        points = self.inputs.shape[1]
        matrices = self.stage.definition.matrices
        start = from_lanes(self.path[:, segment * mesh.order], self.members)[:, None]
        weights = self.weights * mesh.widths[segment] / 2
        x = np.repeat(start, points, axis=1)
        # A gate's columns are right-hand sides for one matrix.
        place = np.arange(x.size // (1 if matrices is None else matrices.columns)).reshape(
            -1, points, self.members
        )
        for _ in range(_MOST_NEWTON_STEPS):
            rates, rows, columns, slopes = self._linearised(segment, x)
            residual = start + weights[:points] @ rates - x
            if not np.abs(residual / self.stage.grid.trial.state_sizes[:, None, None]).max() > 100 * _SETTLED:
                break
            entries = np.broadcast_arrays(
                weights[:points, :, None] * slopes[:, None], place[rows, :, None], place[columns, None]
            )
            values, *where = (part.ravel() for part in entries)
            matrix = identity(place.size, format="csc") - csc_array((values, where), (place.size,) * 2)
            x = x + splu(matrix).solve(residual.reshape(-1, place.size).T).T.reshape(x.shape)
        nodes = (start + weights[points:] @ rates).swapaxes(0, 1)
        self.path[:, segment * mesh.order + 1 : (segment + 1) * mesh.order + 1] = to_lanes(nodes)


def collocated_states(stage: StageParts, start: np.ndarray) -> np.ndarray:
    """By (state, node, member), from the start by (state, member)."""
    require_time_for_states(stage)
    return _Collocation(stage, start).solve()
