"""Systems that are given as matrices, and stay matrices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.systems.coefficients import evaluate
from pyomo_ensemble.systems.system import System
from pyomo_ensemble.systems.terms import Terms, rounded
from pyomo_ensemble.tracing.matrices import Matrices

_BYTES_PER_STATE = 4000  # its name, and what tracing a rule makes of it


class MatrixSystem(System):
    """x' = Σ c_k A_k x, where `coefficients` gives the c_k. The matrices act alike on each column of x."""

    def __init__(self, states: Sequence[str], drift: Terms, controls: Mapping[str, Terms]) -> None:
        super().__init__(states, tuple(controls), self._written_out)
        listed = [(name, *term) for name, terms in [(None, drift), *controls.items()] for term in terms]
        self._factors = [(name, coefficient) for name, _, coefficient in listed]
        entries = [matrix.tocoo() for _, matrix, _ in listed]
        size = listed[0][1].shape[0]
        term = np.repeat(np.arange(len(entries)), [part.nnz for part in entries])
        row, column = (np.concatenate([part.coords[axis] for part in entries]) for axis in range(2))
        value = np.concatenate([rounded(part.data.real) for part in entries])
        term, row, column = (part[value != 0].astype(np.int64) for part in (term, row, column))
        self.matrices = Matrices(
            size, len(self.states) // size, len(entries), term, row, column, value[value != 0]
        )

    def coefficients(self, t: Expression, x: Namespace, u: Namespace, s: Namespace) -> list[Expression]:
        return [evaluate(given, t, s) * (1.0 if name is None else u[name]) for name, given in self._factors]

    def _written_out(self, t: Expression, x: Namespace, u: Namespace, s: Namespace) -> dict[str, Expression]:
        states = [x[name] for name in self.states]
        return dict(zip(self.states, self.matrices.expanded(self.coefficients(t, x, u, s), states)))

    def linear_rule(self, weights: np.ndarray) -> Callable[[Namespace], Expression]:
        used = [(name, weight) for name, weight in zip(self.states, rounded(weights).tolist()) if weight]
        return lambda x: sum(weight * x[name] for name, weight in used)

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.states, values.tolist()))

    def stacked(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Values by state name, as an array with the states last."""
        return np.moveaxis(np.array([values[name] for name in self.states]), 0, -1)


def require_room_for(where: str, states: int) -> None:
    remedy = "Use fewer levels, or a subspace"
    require_memory(f"{where}, with {states:,} real states,", states * _BYTES_PER_STATE, remedy)
