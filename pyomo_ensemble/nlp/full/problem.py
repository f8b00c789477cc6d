"""The NLP in full space."""

from __future__ import annotations

import math
from collections.abc import Iterable

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.collocation import costates_from_duals
from pyomo_ensemble.blocks.rows.relations import bounded_states
from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.common.types import Component, Variable
from pyomo_ensemble.nlp.bulk import Bulk
from pyomo_ensemble.nlp.full.composition import Composition
from pyomo_ensemble.nlp.full.functions import Assembly, Places, PointFunctions, Terms
from pyomo_ensemble.nlp.graph import Graph, Space
from pyomo_ensemble.nlp.outputs import Reading
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.resolution.sizes import scale_for
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.calculus import nonzeros
from pyomo_ensemble.tracing.rules import Traced

_LEAST_SIZE = 1e-12  # of an output; less is the rounding of a start that gives zero
_ROUNDING = 1e-11  # that is left of the inner nodes in a quadrature
_BYTES_PER_TERM = 150  # of the Jacobian: the tables here, and IPOPT's factors


def _free_leaves(stage: StageParts, readings: Iterable[Reading]) -> list[Variable]:
    """The model's variables that the stage's rules read."""
    definition = stage.definition
    start = definition.initial if stage.previous is None else definition.arrival
    rules = [definition.clock, definition.start, definition.dynamics, start]
    rules += [traced for reading in readings for traced, _ in reading.parts]
    return [leaf for traced in rules for leaf in traced.leaves if is_free(leaf)]


class FullNlp(Nlp):
    """Columns are the graph's variables, the states, and the outputs that need a variable of their own.

    Rows are the graph's, those outputs' definitions, the dynamics, and the bulk rows. Within this class the
    objective is row 0 before them all.
    """

    space = "full"

    def __init__(self, active: ActiveComponents, with_quadratures: bool = False) -> None:
        """`with_quadratures` suits the collocation rows to a solver that has its default options."""
        self._with_quadratures = with_quadratures
        graph = Graph(active, Space.FULL)
        readings = {stage: wanted.readings(stage) for stage, wanted in graph.outputs_of.items()}
        for stage in active.stages:
            _require_room(stage)
            for leaf in _free_leaves(stage, readings[stage]):
                graph.variables(leaf)
        super().__init__(graph)
        self._states = {stage: self._add_states(stage) for stage in active.stages}
        self._linear: list[list[np.ndarray]] = []
        self._parts: list[PointFunctions] = []
        self._row_count = 1 + self.generic
        slopes, hessian = self._differentiate()
        row_of, factor_of = self._place_outputs(slopes)
        self._start_rows = {
            stage: self._new_rows(
                len(stage.definition.signature.states) - len(stage.definition.free_start),
                stage.grid.members.size,
            )
            for stage in active.stages
        }
        self._collocation_rows = {
            stage: self._new_rows(*self._states[stage][:, 1:].shape) for stage in active.stages
        }
        zeros = np.zeros(self._row_count - 1 - self.generic)
        bulk = Bulk(graph.bulk)
        row_of[bulk.outputs] = self._new_rows(len(bulk.outputs))
        self.bulk_scales = bulk.scales
        self.lower = np.concatenate([graph.lower, zeros, bulk.lower])
        self.upper = np.concatenate([graph.upper, zeros, bulk.upper])
        for stage in active.stages:
            self._add_start(stage)
            self._add_collocation(stage)
            for reading in readings[stage]:
                positions = stage.grid.mesh.rule.nodes[reading.ranks]
                output, *where = reading.terms.T
                places = Places(stage, reading.segments, positions, reading.members)
                self._add(
                    places, reading.parts, row_of[output], tuple(where), reading.weights * factor_of[output]
                )
        self._assemble(slopes, hessian)
        self.z = np.full(self.size, np.nan)
        self.move_to(self.start)
        self.start[self._lifted] = np.nan_to_num(self.constraints[self.generic :][: len(self._lifted)])

    def _new_rows(self, *shape: int) -> np.ndarray:
        self._row_count += math.prod(shape)
        return np.arange(self._row_count - math.prod(shape), self._row_count).reshape(shape)

    def _new_columns(self, start: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        self.start = np.append(self.start, start)
        self.size = self.size + start.size
        self.lowest = np.append(self.lowest, lowest)
        self.highest = np.append(self.highest, highest)
        return np.arange(self.size - start.size, self.size).reshape(start.shape)

    def _add_states(self, stage: StageParts) -> np.ndarray:
        values = stage.states.read()
        scales = stage.states.scales[:, None, None]
        lowest = np.full(values.shape, -np.inf)
        highest = np.full(values.shape, np.inf)
        for state, sides in bounded_states(stage).items():
            lowest[state], highest[state] = sides
        return self._new_columns(values / scales, lowest / scales, highest / scales)

    def _place_outputs(self, slopes: casadi.SX) -> tuple[np.ndarray, np.ndarray]:
        """By output: the row that its terms go to, and their factor. Sets what the graph reads for it."""
        graph = self.graph
        own = len(self.variables)
        self._column_of = np.append(np.arange(own), np.zeros(graph.generic_outputs, dtype=int))
        self._factor_of = np.append(np.ones(own), np.zeros(graph.generic_outputs))
        row_of = np.zeros(graph.outputs, dtype=int)
        factor_of = np.ones(graph.outputs)
        rows, columns = nonzeros(slopes)
        constrained = set(columns[rows > 0].tolist())
        lifted = {}
        for stage, wanted in graph.outputs_of.items():
            for state, node, member, output in graph.picks[stage]:
                self._column_of[own + output] = self._states[stage][state, node, member]
                self._factor_of[own + output] = stage.states.scales[state]
            for quantity in {**wanted.means, **wanted.members}:
                outputs = [*wanted.members.get(quantity, {}).values()]
                outputs += [wanted.means[quantity]] if quantity in wanted.means else []
                size = np.abs(np.nan_to_num(quantity.member_values())).max()
                scale = scale_for(size if size > _LEAST_SIZE else 1.0)
                for output in outputs:
                    if own + output not in constrained and slopes[0, own + output].is_constant():
                        factor_of[output] = float(slopes[0, own + output])
                    else:
                        lifted[output] = scale
        for wanted in graph.outputs_of.values():
            read = np.concatenate([np.zeros(0, dtype=int), *(rows[:, 4] for rows in wanted.rows)])
            lifted |= dict.fromkeys(read[read < graph.generic_outputs].tolist(), 1.0)
        places = np.array(list(lifted), dtype=int)
        scales = np.array(list(lifted.values()))
        self._lifted = self._new_columns(0 * scales, -np.inf * scales, np.inf * scales)
        self._column_of[own + places] = self._lifted
        self._factor_of[own + places] = scales
        row_of[places] = self._new_rows(len(places))
        factor_of[places] = 1 / scales
        self._add_linear(row_of[places], self._lifted, -1.0)
        return row_of, factor_of

    def _add_linear(self, rows: np.ndarray, columns: np.ndarray, weights: ArrayLike) -> None:
        self._linear.append([part.ravel() for part in np.broadcast_arrays(rows, columns, weights)])

    def _add(
        self,
        places: Places,
        parts: list[tuple[Traced, bool]],
        rows: np.ndarray,
        where: tuple[np.ndarray, ...],
        weights: np.ndarray,
    ) -> None:
        require_time()
        functions = PointFunctions(places, parts, self.graph, self._states[places.stage], self.size)
        functions.add_into(rows, where, weights, self._row_count)
        self._parts.append(functions)

    def _add_start(self, stage: StageParts) -> None:
        rows = self._start_rows[stage]
        members = stage.grid.members.size
        states = [
            n for n in range(len(stage.definition.signature.states)) if n not in stage.definition.free_start
        ]
        self._add_linear(rows, self._states[stage][states, 0], 1.0)
        if stage.previous is None:
            places = Places(stage, np.zeros(1, dtype=int), -np.ones(1), members)
            rule = stage.definition.initial
        else:
            last = np.array([stage.previous.grid.mesh.segments - 1])
            places = Places(stage.previous, last, np.ones(1), members)
            rule = stage.definition.arrival
        if states:
            function, member = np.meshgrid(*map(np.arange, rows.shape), indexing="ij")
            self._add(
                places,
                [(rule, False)],
                rows,
                (function, 0 * member, member),
                -1 / stage.states.scales[states, None],
            )

    def _combination(self, stage: StageParts) -> np.ndarray:
        """From a segment's rows in the model to those here."""
        order = stage.grid.mesh.order
        return stage.scheme.to_quadrature(order) if self._with_quadratures else np.eye(order)

    def _add_collocation(self, stage: StageParts) -> None:
        mesh = stage.grid.mesh
        members = stage.grid.members.size
        states = len(stage.definition.signature.states)
        slopes, mixing = (self._combination(stage) @ part for part in stage.scheme.rows(mesh.order))
        slopes[-1, np.abs(slopes[-1]) < _ROUNDING] = 0.0
        positions = stage.scheme.points(mesh.order)
        rows = self._collocation_rows[stage].reshape(states, mesh.segments, mesh.order, members)
        self._add_linear(
            rows[:, :, :, None], self._states[stage][:, mesh.node_of][:, :, None], slopes[:, :, None]
        )
        segments = np.repeat(np.arange(mesh.segments), len(positions))
        places = Places(stage, segments, np.tile(positions, mesh.segments), members)
        row, point = np.nonzero(mixing)
        state, segment, term, member = np.indices((states, mesh.segments, len(row), members), sparse=True)
        weights = -mixing[row, point][term] * mesh.widths[segment] / 2 / stage.states.scales[state]
        where = state, segment * len(positions) + point[term], member
        self._add(places, [(stage.definition.rates, True)], rows[:, :, row], where, weights)

    def _assemble(self, slopes: casadi.SX, hessian: casadi.SX) -> None:
        rows, columns, weights = (np.concatenate(part) for part in zip(*self._linear))
        self.plain = csr_array((weights, (rows, columns)), (self._row_count, self.size))
        first = [Terms(rows, columns, 0 * rows, weights)]
        rows, columns = nonzeros(slopes)
        used = np.flatnonzero(self._factor_of[columns])
        first.append(Terms(rows[used], self._column_of[columns[used]], used, self._factor_of[columns[used]]))
        self._jacobian = Assembly(first + [part.jacobian_terms() for part in self._parts], self.size)
        self._in_gradient = int(np.searchsorted(self._jacobian.pattern[0], 1))
        rows, columns = (axis[self._in_gradient :] for axis in self._jacobian.pattern)
        self.jacobian_pattern = rows - 1, columns
        require_time()
        pairs = np.array(nonzeros(hessian))
        columns = np.sort(self._column_of[pairs], axis=0)
        factors = self._factor_of[pairs].prod(axis=0)
        second = [Terms(columns[1], columns[0], np.arange(len(factors)), factors)]
        self._hessian = Assembly(second + [part.hessian_terms() for part in self._parts], self.size)

    @property
    def hessian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian.pattern

    def compositions(self) -> list[Composition]:
        """With `plain @ z` they add up to the objective and the rows."""
        tape = self.graph.tape
        count = len(self._column_of)
        linear = csr_array((self._factor_of, (np.arange(count), self._column_of)), (count, self.size))
        linear.eliminate_zeros()
        # The graph's inputs take turns: a variable, then an output.
        moving = {n: np.array(n // 2 + n % 2 * len(self.variables)) for n in tape.reads}
        own = Composition(tape, (), {}, moving, linear, eye_array(len(tape), self._row_count, format="csr"))
        return [own, *(part.composition() for part in self._parts)]

    def move_to(self, z: np.ndarray) -> None:
        if np.array_equal(z, self.z):
            return
        self.z = z.copy()
        self._both = z[self._column_of] * self._factor_of
        self._slope_values: np.ndarray | None = None
        values = self.plain @ z + sum(part.values(z) for part in self._parts)
        values[: 1 + self.generic] += self._functions(self._both)[0]
        self.objective = float(values[0])
        self.constraints = values[1:]

    def _first_derivatives(self) -> np.ndarray:
        if self._slope_values is None:
            own = [part.slopes() for part in self._parts]
            self._slope_values = self._jacobian([np.ones(1), self._slopes(self._both)[0], *own])
        return self._slope_values

    def gradient(self) -> np.ndarray:
        gradient = np.zeros(self.size)
        count = self._in_gradient
        gradient[self._jacobian.pattern[1][:count]] = self._first_derivatives()[:count]
        return gradient

    def jacobian(self) -> np.ndarray:
        return self._first_derivatives()[self._in_gradient :]

    def hessian(self, objective_weight: float, multipliers: np.ndarray) -> np.ndarray:
        weights = np.append(objective_weight, multipliers)
        generic = self._curvature(self._both, weights[: 1 + self.generic])[0]
        return self._hessian([generic, *(part.curvature(weights) for part in self._parts)])

    def states_of(self, stage: StageParts) -> np.ndarray:
        return self.z[self._states[stage]] * stage.grid.state_scales[:, None, None]

    def costates(self, multipliers: np.ndarray) -> dict[StageParts, np.ndarray]:
        costates = {}
        for stage, rows in self._collocation_rows.items():
            by_segment = multipliers[rows - 1].reshape(len(rows), *stage.grid.mesh.node_of[:, 1:].shape, -1)
            costates[stage] = costates_from_duals(stage, self._combination(stage).T @ by_segment)
        return costates

    def built_entries(self) -> tuple[list[tuple[Variable, int]], list[tuple[Component, int]]]:
        variables, rows = super().built_entries()
        for stage, columns in self._states.items():
            states = stage.states
            variables += [(entry, columns[states.position(index)]) for index, entry in states.made.items()]
            given = [
                name
                for n, name in enumerate(stage.definition.signature.states)
                if n not in stage.definition.free_start
            ]
            for index, row in stage.block.start.made.items():
                name, member = index if isinstance(index, tuple) else (index, 0)
                rows.append((row, self._start_rows[stage][given.index(name), member] - 1))
        return variables, rows


def _require_room(stage: StageParts) -> None:
    mesh = stage.grid.mesh
    members = stage.grid.members.size
    states = len(stage.definition.signature.states)
    couplings = (
        states
        if stage.definition.matrices is None
        else len(stage.definition.matrices.value) * stage.definition.matrices.columns
    )
    require_memory(
        f"The full model of {stage.where}, with {mesh.size * members * states:,} state values,",
        _BYTES_PER_TERM * mesh.size * members * (mesh.order + 1) * (4 * states + couplings),
        "Use the 'ensemble' solver, which does not build it, or fewer members or segments",
    )
