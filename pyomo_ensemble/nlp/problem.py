"""What every form of the NLP has: variables with bounds, and the graph of its functions."""

from __future__ import annotations

import contextlib
import itertools
import math
from abc import ABC, abstractmethod

import casadi
import numpy as np
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.deadline import OutOfTime, time_limit
from pyomo_ensemble.common.types import Component, Variable
from pyomo_ensemble.nlp.graph import Graph
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.calculus import Evaluator, to_casadi


class Problem(ABC):
    """Call `move_to`, then read `objective` and `constraints`. The graph's own rows come first."""

    z: np.ndarray
    objective: float
    constraints: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __init__(self, graph: Graph) -> None:
        """The graph's variables must be complete."""
        graph.require_continuous()
        self.graph = graph
        self.variables = graph.variables.variables
        self.size = len(self.variables)
        self.generic = len(graph.rows)
        self.start = np.array([present_value(variable) for variable in self.variables])
        bounds = np.array(
            [[v.value] * 2 if v.fixed else v.bounds for v in self.variables], dtype=float
        ).reshape(-1, 2)
        self.lowest = np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0])
        self.highest = np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1])

    @property
    def has_freedom(self) -> bool:
        return bool((self.highest > self.lowest).any())

    def _symbolic(self) -> tuple[casadi.SX, casadi.SX, casadi.SX]:
        """In CasADi: the variables followed by the outputs, a weight for each function, and the functions."""
        size = len(self.variables)
        outputs = self.graph.generic_outputs
        both = casadi.SX.sym("v", size + outputs)
        weights = casadi.SX.sym("w", self.generic + 1)
        interleaved = casadi.SX.zeros(2 * max(size, outputs) + 2)
        if size + outputs:
            interleaved.nz[[*range(0, 2 * size, 2), *range(1, 2 * outputs, 2)]] = both
        return both, weights, casadi.densify(to_casadi(self.graph.tape, interleaved))

    @abstractmethod
    def move_to(self, z: np.ndarray) -> None: ...

    @abstractmethod
    def states_of(self, stage: StageParts) -> np.ndarray:
        """At the present point, which the model's variables and the stages before this one hold."""

    @abstractmethod
    def costates(self, multipliers: np.ndarray) -> dict[StageParts, np.ndarray]:
        """Of the minimised objective, by (state, segment, node of the segment, member)."""

    def bulk_multipliers(self, multipliers: np.ndarray) -> np.ndarray:
        """One for each of the graph's bulk rows."""
        return multipliers[len(multipliers) - sum(len(rows.outputs) for rows in self.graph.bulk) :]

    def built_entries(self) -> tuple[list[tuple[Variable, int]], list[tuple[Component, int]]]:
        """Pyomo's variables with their columns, and its rows with theirs, as far as it has made them."""
        return [*zip(self.variables, itertools.count())], [*zip(self.graph.rows, itertools.count())]

    def load(self, z: np.ndarray) -> None:
        """If the time runs out, the variables are loaded, and the states are left to be simulated."""
        StaleFlagManager.mark_all_as_stale()
        for variable, value in zip(self.variables, z.tolist()):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        waiting = list(self.graph.outputs_of)
        with np.errstate(all="ignore"), contextlib.suppress(OutOfTime):
            self.move_to(z)
            while waiting:
                waiting[0].update(states=self.states_of(waiting[0]), costates=None)
                del waiting[0]
        with time_limit(math.inf):
            for stage in waiting:
                stage.update(states=None, costates=None)
        StaleFlagManager.mark_all_as_stale(delayed=True)


class Nlp(Problem):
    """With the exact derivatives that IPOPT needs. Repeated entries of a matrix add up."""

    space: str
    jacobian_pattern: tuple[np.ndarray, np.ndarray]
    bulk_scales: np.ndarray  # of the last rows

    def _differentiate(self) -> tuple[casadi.SX, casadi.SX]:
        """Sets evaluators of the graph's functions, and gives their Jacobian and their Hessian."""
        both, weights, functions = self._symbolic()
        # Apart, since the objective's dense row would spoil the colouring of the others.
        slopes = casadi.vertcat(casadi.jacobian(functions[0], both), casadi.jacobian(functions[1:, 0], both))
        hessian = casadi.tril(casadi.hessian(casadi.dot(weights, functions), both)[0])
        self._functions = Evaluator([both], [functions])
        self._slopes = Evaluator([both], [slopes])
        self._curvature = Evaluator([both, weights], [hessian])
        return slopes, hessian

    @property
    @abstractmethod
    def hessian_pattern(self) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def gradient(self) -> np.ndarray: ...

    @abstractmethod
    def jacobian(self) -> np.ndarray: ...

    @abstractmethod
    def hessian(self, objective_weight: float, multipliers: np.ndarray) -> np.ndarray:
        """The lower triangle."""
