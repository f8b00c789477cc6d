"""A rule at many points of a stage at once, with sparse derivatives by the variables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_ensemble.blocks.evaluation import channel_values
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.nlp.full.composition import Composition
from pyomo_ensemble.nlp.graph import Graph
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.calculus import pulled_back, sparse_jacobian
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Tape

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values of a sparse matrix


def _in_rows(matrix: csr_array, rows: np.ndarray) -> Entries:
    """The entries of these rows: each with its place among `rows`, its column and its value."""
    counts = np.diff(matrix.indptr)[rows]
    owner = np.repeat(np.arange(len(rows)), counts)
    entry = np.arange(len(owner)) + np.repeat(matrix.indptr[rows] - (np.cumsum(counts) - counts), counts)
    return owner, matrix.indices[entry].astype(np.int64), matrix.data[entry]


@dataclass
class Terms:
    """Each adds `factors` times one of a list of values to an entry of a derivative."""

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    factors: np.ndarray


@dataclass
class Places:
    """Points of one stage, for its first `members` members."""

    stage: StageParts
    segments: np.ndarray
    positions: np.ndarray  # from -1 to 1 within the segment
    members: int


class PointFunctions:
    """C F(L z): a tape F whose inputs are linear in the variables, and whose values C adds up into rows."""

    def __init__(
        self,
        places: Places,
        parts: list[tuple[Traced, bool]],
        graph: Graph,
        state_columns: np.ndarray,
        size: int,
    ) -> None:
        stage = places.stage
        mesh = places.stage.grid.mesh
        binding = stage.definition.bind([traced for traced, _ in parts])
        self.tape = binding.tape(*parts)
        layout = binding.layout
        self.shape = (len(places.segments), places.members)
        self._size = size
        # With the segment's middle beside it, a time at a joint belongs to one piece of the control.
        local = np.column_stack([places.positions, 0 * places.positions])
        times = mesh.edges[places.segments, None] + mesh.widths[places.segments, None] * (local + 1) / 2
        channels = channel_values(stage, times)[:, 0].T[:, :, None]
        parameters = stage.grid.members.points[: places.members].T
        self._inputs = [times[:, :1], *channels, *binding.constants(), *parameters, *[0.0] * layout.states]

        self._rows_of: dict[int, np.ndarray] = {}  # of L, by (point, member) as far as they differ
        self._entries: list[Entries] = []
        if stage.basis is not None:
            numbers, values = stage.basis.local(times)
            for channel, scale in enumerate(stage.coefficients.scales):
                columns = graph.coefficient_columns[stage][numbers, channel]
                self._add_input(1 + channel, columns[:, None], scale * values[:, :1])
        for rank, leaf in enumerate(binding.externals):
            if is_free(leaf) and layout.first_constant + rank in self.tape.reads:
                self._add_input(
                    layout.first_constant + rank, np.full((1, 1, 1), graph.variables(leaf)), np.ones(1)
                )
        between = mesh.rule.interpolation(places.positions)
        nodes = mesh.node_of[places.segments]
        for state, scale in enumerate(stage.states.scales):
            columns = state_columns[state][nodes, : places.members].swapaxes(1, 2)
            self._add_input(layout.first_state + state, columns, scale * between[:, None])
        self._moving = tuple(self._rows_of)
        rows, columns, values = (
            np.concatenate(part) for part in zip(*self._entries, (*np.zeros((2, 0), int), []))
        )
        self._linear = csr_array((values, (rows, columns)), (self._row_count, size))

    @property
    def _row_count(self) -> int:
        return sum(rows.size for rows in self._rows_of.values())

    def _add_input(self, position: int, columns: np.ndarray, weights: np.ndarray) -> None:
        """The input is the weighted sum of `columns`, which are by (point, member, term)."""
        if position in self.tape.reads:
            rows = self._row_count + np.arange(math.prod(columns.shape[:2])).reshape(columns.shape[:2])
            self._rows_of[position] = rows
            rows, columns, weights = np.broadcast_arrays(rows[..., None], columns, weights)
            used = weights != 0
            self._entries.append((rows[used], columns[used], weights[used]))

    def add_into(
        self, rows: np.ndarray, where: tuple[np.ndarray, ...], weights: np.ndarray, count: int
    ) -> None:
        """Sets C, of `count` rows. `where` gives each term's (function, point, member)."""
        shape = (len(self.tape), *self.shape)
        rows, sources, weights = (
            a.ravel()
            for a in np.broadcast_arrays(
                rows, np.ravel_multi_index(np.broadcast_arrays(*where), shape), weights
            )
        )
        self._sums = csr_array((weights, (sources, rows)), (math.prod(shape), count))  # transposed
        self._sums.eliminate_zeros()

    def composition(self) -> Composition:
        constants = {n: value for n, value in enumerate(self._inputs) if n not in self._rows_of}
        return Composition(self.tape, self.shape, constants, self._rows_of, self._linear, self._sums)

    def _input_rows(self, inputs: np.ndarray) -> np.ndarray:
        """L's row for each of these moving inputs at each place, end to end."""
        table = [np.broadcast_to(rows, self.shape) for rows in self._rows_of.values()]
        return np.array(table, dtype=int)[inputs].ravel()

    def jacobian_terms(self) -> Terms:
        outputs, inputs, self._slopes = sparse_jacobian(self.tape, self._moving)
        count = math.prod(self.shape)
        sources, rows, outer = _in_rows(self._sums, (outputs[:, None] * count + np.arange(count)).ravel())
        term, columns, inner = _in_rows(self._linear, self._input_rows(inputs)[sources])
        return Terms(rows[term], columns, sources[term], outer[term] * inner)

    def hessian_terms(self) -> Terms:
        gradient = pulled_back(self.tape, len(self._inputs), self._moving)
        first, second, self._curvature = sparse_jacobian(gradient, self._moving)
        sources, rows, outer = _in_rows(self._linear, self._input_rows(first))
        term, columns, inner = _in_rows(self._linear, self._input_rows(second)[sources])
        lower = rows[term] >= columns
        term = term[lower]
        columns = columns[lower]
        inner = inner[lower]
        return Terms(rows[term], columns, sources[term], outer[term] * inner)

    def _evaluate(self, tape: Tape, more: Iterable[np.ndarray] = ()) -> np.ndarray:
        return np.broadcast_to(tape.evaluate([*self._inputs, *more]), (len(tape), *self.shape)).ravel()

    def values(self, z: np.ndarray) -> np.ndarray:
        """By row. The derivatives are then taken here."""
        inputs = self._linear @ z
        for position, rows in self._rows_of.items():
            self._inputs[position] = inputs[rows]
        return self._evaluate(self.tape) @ self._sums

    def slopes(self) -> np.ndarray:
        return self._evaluate(self._slopes)

    def curvature(self, multipliers: np.ndarray) -> np.ndarray:
        return self._evaluate(self._curvature, (self._sums @ multipliers).reshape(-1, *self.shape))


class Assembly:
    """A sparse matrix of fixed pattern, from lists of values."""

    def __init__(self, terms: Sequence[Terms], size: int) -> None:
        keys, entry = np.unique(
            np.concatenate([t.rows * size + t.columns for t in terms]), return_inverse=True
        )
        self.pattern = np.divmod(keys, size)
        entries = np.split(entry, np.cumsum([len(t.rows) for t in terms])[:-1])
        shapes = [(len(keys), t.sources.max(initial=-1) + 1) for t in terms]
        self._parts = [csr_array((t.factors, (e, t.sources)), s) for t, e, s in zip(terms, entries, shapes)]

    def __call__(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return np.add.reduce([part @ some[: part.shape[1]] for part, some in zip(self._parts, values)])
