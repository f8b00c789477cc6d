"""NLPs that are a graph of variables and outputs: without the states, or with Pyomo's own rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.nlp.bulk import Bulk
from pyomo_ensemble.nlp.graph import Graph, Space
from pyomo_ensemble.nlp.outputs import StageOutputs
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.reduced.choice import cheapest_chain
from pyomo_ensemble.tracing.calculus import nonzeros


class GraphNlp(Nlp):
    """Functions of z through the outputs y(z). Its constraints leave out the `bulk` rows, which are in y."""

    def __init__(self, graph: Graph, threads: int) -> None:
        kind = cheapest_chain(list(graph.outputs_of))[0]
        self.chains = [kind(outputs_of, threads) for outputs_of in _by_first_stage(graph.outputs_of)]
        self.columns = [
            np.array([*map(graph.variables, s.columns.variables)], dtype=int) for s in self.chains
        ]
        super().__init__(graph)
        self.space = "reduced" if self.chains else "full"
        self.bulk = Bulk(graph.bulk)
        self.bulk_scales = np.zeros(0)
        self.lower = graph.lower
        self.upper = graph.upper
        self.y = np.zeros(graph.outputs)
        self.z = np.full(self.size, np.nan)
        self._has_moved = False
        self._sort_derivatives()
        self._lay_out_rows()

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

    def _lay_out_rows(self) -> None:
        rows = self._slope_rows
        columns = self._slope_columns
        size = self.size
        self._plain = np.flatnonzero((rows > 0) & (columns < size))
        chained = np.flatnonzero((rows > 0) & (columns >= size))
        self._chained = chained[np.argsort(rows[chained], kind="stable")]
        dense_rows, self._chain_starts = np.unique(rows[self._chained] - 1, return_index=True)
        self.jacobian_pattern = (
            np.append(rows[self._plain] - 1, np.repeat(dense_rows, len(self._dense))),
            np.append(columns[self._plain], np.tile(self._dense, len(dense_rows))),
        )
        self._needs_slopes = bool(len(chained) or self._through.any())

    @cached_property
    def _triangle(self) -> np.ndarray:
        return np.tri(len(self._dense), dtype=bool)

    @cached_property
    def hessian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (
            np.append(plain, self._dense[dense])
            for plain, dense in zip(self._plain_pairs, np.nonzero(self._triangle))
        )
        return rows, columns

    def move_to(self, z: np.ndarray) -> None:
        if self._has_moved and np.array_equal(z, self.z):
            return
        self.z = z.copy()
        self._has_moved = True
        self._slope_values: np.ndarray | None = None
        self._known_slopes: np.ndarray | None = None
        for chain, columns in zip(self.chains, self.columns):
            chain.sweep(z[columns], self.y)
        self._both = np.concatenate([z, self.y[: self.graph.generic_outputs]])
        values = self._functions(self._both)[0]
        self.objective = float(values[0])
        self.constraints = values[1:].copy()

    def keep_as_guide(self) -> None:
        """For a point that the solver has taken, near which the next ones lie."""
        for chain in self.chains:
            chain.keep_as_guide()

    def _first_derivatives(self) -> np.ndarray:
        """The graph's own, by the variables and the outputs."""
        if self._slope_values is None:
            self._slope_values = self._slopes(self._both)[0]
        return self._slope_values

    def _of_chains(self, outputs: np.ndarray, seeds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """As `Chain.derivatives`, by the dense columns."""
        count = len(self._dense)
        found = [chain.derivatives(outputs, seeds) for chain in self.chains]
        if len(found) == 1 and np.array_equal(self._places[0], np.arange(count)):
            return found[0]
        slopes = np.zeros((len(outputs), count))
        half = np.zeros((count, count))
        for (own_slopes, own_half), places in zip(found, self._places):
            slopes[:, places] += own_slopes
            if seeds is not None:
                half[places[:, None], places] += own_half
        return slopes, half

    @property
    def _output_slopes(self) -> np.ndarray:
        """Of the outputs that the graph reads."""
        if self._known_slopes is None:
            self._known_slopes = self._of_chains(np.arange(self.graph.generic_outputs), None)[0]
        return self._known_slopes

    def _weighted_slopes(self, weights: np.ndarray) -> np.ndarray:
        terms = self._first_derivatives() * weights[self._slope_rows]
        return np.bincount(self._slope_columns, terms, self.size + self.graph.generic_outputs).astype(float)

    def gradient(self) -> np.ndarray:
        gradient = self._weighted_slopes(np.eye(1, self.generic + 1)[0])[: self.size]
        seeds = self.seeds(1.0, np.zeros(self.generic))
        if self._needs_slopes:
            used = np.flatnonzero(seeds)
            gradient[self._dense] += seeds[used] @ self._output_slopes[used]
        elif seeds.any():
            for chain, columns in zip(self.chains, self.columns):
                gradient[columns] += chain.gradient(seeds)
        return gradient

    def jacobian(self) -> np.ndarray:
        slopes = self._first_derivatives()
        if not len(self._chained):
            return slopes[self._plain]
        outputs = self._slope_columns[self._chained] - self.size
        chained = slopes[self._chained, None] * self._output_slopes[outputs]
        return np.append(slopes[self._plain], np.add.reduceat(chained, self._chain_starts))

    def seeds(self, objective_weight: float, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian's derivatives by the outputs. Multipliers of the bulk rows may follow the others."""
        seeds = np.zeros(len(self.y))
        weights = np.append(objective_weight, multipliers[: self.generic])
        seeds[: self.graph.generic_outputs] = self._weighted_slopes(weights)[self.size :]
        seeds[self.bulk.outputs[: len(multipliers) - self.generic]] += multipliers[self.generic :]
        return seeds

    def _with_the_graphs(self, half: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Hessian's lower triangle, from the chains' half of it."""
        values = self._curvature(self._both, weights)[0]
        if self._through.any():
            rows, columns = self._pairs
            table = np.vstack([np.eye(len(self._dense)), self._output_slopes])
            first, second = (
                table[
                    np.where(n < self.size, np.searchsorted(self._dense, n), n - self.size + len(self._dense))
                ]
                for n in self._pairs
            )
            half = half + (first.T * (values[self._through] * np.where(rows == columns, 0.5, 1.0))) @ second
        return np.concatenate([values[~self._through], (half + half.T)[self._triangle]])

    def hessian(self, objective_weight: float, multipliers: np.ndarray) -> np.ndarray:
        self.keep_as_guide()
        half = self._of_chains(np.zeros(0, dtype=int), self.seeds(objective_weight, multipliers))[1]
        return self._with_the_graphs(half, np.append(objective_weight, multipliers[: self.generic]))

    def states_of(self, stage: StageParts) -> np.ndarray:
        return next(chain for chain in self.chains if stage in chain.bodies).states(stage)

    def costates(self, multipliers: np.ndarray) -> dict[StageParts, np.ndarray]:
        seeds = self.seeds(1.0, multipliers)
        return {stage: values for chain in self.chains for stage, values in chain.costates(seeds).items()}


class ReducedNlp(GraphNlp):
    """The states are eliminated, and what is read of them are the outputs."""

    def __init__(self, active: ActiveComponents, threads: int) -> None:
        super().__init__(Graph(active, Space.REDUCED), threads)

    def linear_variables(self) -> np.ndarray:
        """By variable: whether it has no second derivative anywhere."""
        return ~np.isin(np.arange(self.size), np.concatenate([self._dense, *self._plain_pairs]))

    def may_be_singular(self) -> bool:
        """Whether a function, or its slope, could be infinite at a bound of a variable."""
        signatures = [element.signature for chain in self.chains for element in chain.elements]
        in_graph = self.graph.tape.may_be_singular_in(range(0, 2 * self.size, 2))
        return in_graph or any(
            signature.tape.may_be_singular_in(signature.moving) for signature in signatures
        )

    def dense_derivatives(self, multipliers: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        """The gradient, the slopes of the graph's rows and of the `chosen` bulk rows, and the Hessian."""
        count = self.graph.generic_outputs
        outputs = np.append(np.arange(count), self.bulk.outputs[chosen])
        of_outputs, half = self._of_chains(outputs, self.seeds(1.0, multipliers))
        self._known_slopes = of_outputs[:count]
        slopes = np.zeros((self.generic + len(chosen), self.size))
        np.add.at(slopes, self.jacobian_pattern, self.jacobian())
        columns = slice(None) if len(self._dense) == self.size else self._dense  # a slice is far quicker
        slopes[self.generic :, columns] = of_outputs[count:]
        by_graph = self._weighted_slopes(np.eye(1, self.generic + 1)[0])
        gradient = by_graph[: self.size]
        used = np.flatnonzero(by_graph[self.size :])
        gradient[self._dense] += by_graph[self.size + used] @ of_outputs[used]
        values = self._with_the_graphs(half, np.append(1.0, multipliers[: self.generic]))
        places = np.ravel_multi_index(self.hessian_pattern, (self.size, self.size))
        lower = np.bincount(places, values, self.size**2).reshape(self.size, self.size)
        return gradient, slopes, lower + np.tril(lower, -1).T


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
