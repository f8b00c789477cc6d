"""NLPs that are a graph of variables and outputs: without the states, or with Pyomo's own rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.nlp.graph import Graph, Space
from pyomo_ensemble.nlp.outputs import StageOutputs
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.reduced.chain import Chain
from pyomo_ensemble.nlp.working_set import WorkingSet
from pyomo_ensemble.tracing.calculus import nonzeros


class GraphNlp(Nlp):
    """Functions of z through the outputs y(z)."""

    def __init__(self, graph: Graph, threads: int) -> None:
        self.chains = [Chain(outputs_of, threads) for outputs_of in _by_first_stage(graph.outputs_of)]
        self.columns = [
            np.array([*map(graph.variables, s.columns.variables)], dtype=int) for s in self.chains
        ]
        super().__init__(graph)
        self.space = "reduced" if self.chains else "full"
        self.working = WorkingSet(graph.bulk)
        self.y = np.zeros(graph.outputs)
        self.z = np.full(self.size, np.nan)
        self._moved = False
        self._sort_derivatives()
        self.lay_out_rows()

    def _sort_derivatives(self) -> None:
        size = self.size
        slopes, hessian = self._differentiate()
        self._slope_rows, self._slope_columns = nonzeros(slopes)
        rows, columns = nonzeros(hessian)
        self._through = rows >= size  # second derivatives that pass through an output
        self._pairs = rows[self._through], columns[self._through]
        self._dense = np.unique(np.concatenate([*self.columns, self._pairs[1][self._pairs[1] < size]]))
        self._places = [np.searchsorted(self._dense, columns) for columns in self.columns]
        self._plain_pairs = rows[~self._through], columns[~self._through]

    def lay_out_rows(self) -> None:
        """For the rows that are in the working set."""
        working = self.working
        self._moved = False
        self._bulk = working.outputs[working.chosen]
        self.bulk_scales = working.scales[working.chosen]
        self.lower = np.append(self.graph.lower, working.lower[working.chosen])
        self.upper = np.append(self.graph.upper, working.upper[working.chosen])
        rows = self._slope_rows
        columns = self._slope_columns
        size = self.size
        self._plain = np.flatnonzero((rows > 0) & (columns < size))
        chained = np.flatnonzero((rows > 0) & (columns >= size))
        self._chained = chained[np.argsort(rows[chained], kind="stable")]
        dense_rows, self._chain_starts = np.unique(rows[self._chained] - 1, return_index=True)
        # A row at a node reads only the variables that have acted by then.
        reached = np.zeros((len(self._bulk), len(self._dense)), dtype=bool)
        row_of = np.full(len(self.y), -1)
        row_of[self._bulk] = np.arange(len(self._bulk))
        for chain, places in zip(self.chains, self._places):
            for part in chain.rows:
                own = row_of[part.outputs]
                reached[np.ix_(own[own >= 0], places)] = np.arange(len(places)) < part.reach[own >= 0, None]
        bulk_rows, bulk_columns = np.nonzero(reached)
        self._bulk_entries = self._bulk[bulk_rows] * len(self._dense) + bulk_columns
        self.jacobian_pattern = (
            np.concatenate(
                [rows[self._plain] - 1, np.repeat(dense_rows, len(self._dense)), self.generic + bulk_rows]
            ),
            np.concatenate(
                [columns[self._plain], np.tile(self._dense, len(dense_rows)), self._dense[bulk_columns]]
            ),
        )
        wanted = np.arange(len(self.y)) < self.graph.generic_outputs
        wanted[self._bulk] = True
        for chain in self.chains:
            chain.want_slopes_of(wanted)
        self._needs_slopes = bool(len(chained) or len(self._bulk) or self._through.any())
        self._output_slopes = np.zeros((len(self.y), len(self._dense)))

    @cached_property
    def _triangle(self) -> np.ndarray:
        return np.tri(len(self._dense), dtype=bool)

    @property
    def hessian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (
            np.append(plain, self._dense[dense])
            for plain, dense in zip(self._plain_pairs, np.nonzero(self._triangle))
        )
        return rows, columns

    def move_to(self, z: np.ndarray) -> None:
        if self._moved and np.array_equal(z, self.z):
            return
        self.z = z.copy()
        self._moved = True
        self._differentiated = False
        for chain, columns in zip(self.chains, self.columns):
            chain.sweep(z[columns], self.y)
        self._both = np.concatenate([z, self.y[: self.graph.generic_outputs]])
        values = self._functions(self._both)[0]
        self.objective = float(values[0])
        self.constraints = np.concatenate([values[1:], self.y[self._bulk]])

    def _first_derivatives(self) -> np.ndarray:
        if not self._differentiated:
            self._slope_values = self._slopes(self._both)[0]
            self._differentiated = True
            for chain, places in zip(self.chains, self._places) if self._needs_slopes else ():
                chain.jacobian(self._output_slopes, places)
        return self._slope_values

    def _weighted_slopes(self, weights: np.ndarray) -> np.ndarray:
        terms = self._first_derivatives() * weights[self._slope_rows]
        return np.bincount(self._slope_columns, terms, self.size + len(self.y)).astype(float)

    def gradient(self) -> np.ndarray:
        slopes = self._weighted_slopes(np.eye(1, self.generic + 1)[0])
        gradient = slopes[: self.size]
        seeds = slopes[self.size :]
        if self._needs_slopes:
            used = np.flatnonzero(seeds)
            gradient[self._dense] += seeds[used] @ self._output_slopes[used]
        elif seeds.any():
            for chain, columns in zip(self.chains, self.columns):
                gradient[columns] += chain.gradient(seeds)
        return gradient

    def jacobian(self) -> np.ndarray:
        slopes = self._first_derivatives()
        if not self._needs_slopes:
            return slopes[self._plain]
        chained = (
            slopes[self._chained, None] * self._output_slopes[self._slope_columns[self._chained] - self.size]
        )
        dense = np.add.reduceat(chained, self._chain_starts).ravel() if len(chained) else np.zeros(0)
        return np.concatenate([slopes[self._plain], dense, self._output_slopes.ravel()[self._bulk_entries]])

    def seeds(self, objective_weight: float, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian's derivatives by the outputs."""
        seeds = self._weighted_slopes(np.append(objective_weight, multipliers[: self.generic]))[self.size :]
        seeds[self._bulk] += multipliers[self.generic :]
        return seeds

    def hessian(self, objective_weight: float, multipliers: np.ndarray) -> np.ndarray:
        values = self._curvature(self._both, np.append(objective_weight, multipliers[: self.generic]))[0]
        half = np.zeros((len(self._dense),) * 2)
        for chain, places in zip(self.chains, self._places):
            part = chain.hessian(self.seeds(objective_weight, multipliers))
            if len(places) == len(half) and (places[:-1] < places[1:]).all():
                half += part
            else:
                half[places[:, None], places] += part
        if self._through.any():
            rows, columns = self._pairs
            table = np.vstack([np.eye(len(self._dense)), self._output_slopes])
            first, second = (
                table[
                    np.where(n < self.size, np.searchsorted(self._dense, n), n - self.size + len(self._dense))
                ]
                for n in self._pairs
            )
            half += (first.T * (values[self._through] * np.where(rows == columns, 0.5, 1.0))) @ second
        return np.concatenate([values[~self._through], (half + half.T)[self._triangle]])

    def unseen_excess(self) -> float:
        return float(self.working.excess(self.y).max(initial=0.0))

    def states_of(self, stage: StageParts) -> np.ndarray:
        return next(chain for chain in self.chains if stage in chain.bodies).states(stage)

    def costates(self, multipliers: np.ndarray) -> dict[StageParts, np.ndarray]:
        seeds = self.seeds(1.0, multipliers)
        return {stage: values for chain in self.chains for stage, values in chain.costates(seeds).items()}

    def bulk_multipliers(self, multipliers: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.working.chosen))
        found[self.working.chosen] = multipliers[self.generic :]
        return found


class ReducedNlp(GraphNlp):
    """The states are eliminated, and what is read of them are the outputs."""

    def __init__(self, active: ActiveComponents, threads: int) -> None:
        super().__init__(Graph(active, Space.REDUCED), threads)


class PyomoNlp(GraphNlp):
    """The model as it stands, entry by entry. It has no outputs."""

    def __init__(self, active: ActiveComponents) -> None:
        super().__init__(Graph(active, Space.PYOMO), 1)


def _by_first_stage(outputs_of: dict[StageParts, StageOutputs]) -> list[dict[StageParts, StageOutputs]]:
    groups: list[dict[StageParts, StageOutputs]] = []
    for stage, wanted in outputs_of.items():
        if stage.previous is None:
            groups.append({})
        next(group for group in groups[::-1] if stage.previous is None or stage.previous in group)[stage] = (
            wanted
        )
    return groups
