"""The problem as the search sees it: values, and the gradient of any weighted sum of them."""

from __future__ import annotations

from collections.abc import Sequence

import casadi
import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.evaluation import present_start, require_time_for_states
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Component
from pyomo_ensemble.nlp.bulk import Bulk
from pyomo_ensemble.nlp.graph import Graph, Space
from pyomo_ensemble.nlp.problem import Problem
from pyomo_ensemble.nlp.search.collocating import collocated_states
from pyomo_ensemble.nlp.search.invariants import conserved_lengths
from pyomo_ensemble.nlp.search.stepping import Stepping
from pyomo_ensemble.nlp.search.sweeps import StageSweep, Sweeps, stepping_of
from pyomo_ensemble.spectral.mesh import merge, split
from pyomo_ensemble.tracing.calculus import Evaluator

_FINEST_LEVEL = 16  # at which the error of the steps is below rounding


class SearchProblem(Problem):
    """Rows are the graph's, and then the bulk rows."""

    def __init__(self, active: ActiveComponents, skipped: Sequence[Component], threads: int) -> None:
        graph = Graph(active, Space.SEARCH, skipped)
        lengths = conserved_lengths(active.stages)
        self.stages = [StageSweep(stage, graph, lengths[stage]) for stage in active.stages]
        super().__init__(graph)
        self.bulk = Bulk(graph.bulk)
        self.threads = threads
        self.z = self.start.copy()
        self.lower = np.append(graph.lower, self.bulk.lower)
        self.upper = np.append(graph.upper, self.bulk.upper)
        both, weights, functions = self._symbolic()
        self._functions = Evaluator([both], [functions])
        self._slopes = Evaluator(
            [both, weights], [casadi.densify(casadi.gradient(casadi.dot(weights, functions), both))]
        )
        self.level = 0
        self.work = 0.0
        self._step_at(0)

    def _step_at(self, level: int) -> None:
        self.level = level
        self._steppings = [stepping_of(sweep.stage, level, sweep.read_times) for sweep in self.stages]
        self._sweeps = Sweeps(self.stages, self._steppings, self.z, self.threads)
        self._halved: Sweeps | None = None

    def step_finer(self) -> bool:
        """Whether it could."""
        cost = sum(stepping.evaluations for stepping in self._steppings)
        for level in range(self.level + 1, _FINEST_LEVEL):
            if sum(stepping_of(s.stage, level, s.read_times).evaluations for s in self.stages) > cost:
                self._step_at(level)
                return True
        return False

    def _evaluate(self, sweeps: Sweeps) -> tuple[float, np.ndarray]:
        outputs = sweeps.outputs(self.graph.outputs)
        self._both = np.concatenate([self.z, outputs[: self.graph.generic_outputs]])
        values = self._functions(self._both)[0]
        return float(values[0]), np.concatenate([values[1:], outputs[self.bulk.outputs]])

    def move_to(self, z: np.ndarray) -> None:
        self.z[:] = z
        self.objective, self.constraints = self._evaluate(self._sweeps)

    def with_halved_steps(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and the rows, far more accurately. Call `move_to` before the next gradient."""
        if self._halved is None:
            steppings = [Stepping(s.tableau, split(s.edges, 2)) for s in self._steppings]
            self._halved = Sweeps(self.stages, steppings, self.z, self.threads)
        self.z[:] = z
        return self._evaluate(self._halved)

    def gradient(self, multipliers: np.ndarray, sweeps: Sweeps | None = None) -> np.ndarray:
        """Of the objective plus the rows times their multipliers."""
        slopes = self._slopes(self._both, np.append(1.0, multipliers[: self.generic]))[0]
        weights = np.zeros(self.graph.outputs)
        weights[: self.graph.generic_outputs] = slopes[self.size :]
        weights[self.bulk.outputs] += multipliers[self.generic :]
        self.work += self._sweeps.work
        return slopes[: self.size] + (sweeps or self._sweeps).gradient(weights)

    def objective_reach(self) -> float:
        """How far the present values of what it reads have moved the objective, to first order."""
        slopes = self._slopes(self._both, np.eye(1, self.generic + 1)[0])[0]
        return float(np.abs(slopes * self._both).sum())

    def states_of(self, stage: StageParts) -> np.ndarray:
        return collocated_states(stage, present_start(stage))

    def costates(self, multipliers: np.ndarray) -> dict[StageParts, np.ndarray]:
        for sweep in self.stages:
            require_time_for_states(sweep.stage)
        steppings = [
            Stepping(s.tableau, merge(s.edges, sweep.stage.grid.mesh.nodes))
            for sweep, s in zip(self.stages, self._steppings)
        ]
        sweeps = Sweeps(self.stages, steppings, self.z, self.threads, with_costates=True)
        self._evaluate(sweeps)
        self.gradient(multipliers, sweeps)
        return {sweep.stage: sweeps.costates(sweep.stage) for sweep in self.stages}
