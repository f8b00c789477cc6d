"""The nonlinear part of the NLP in full space, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.polynomials import degree_in
from pyomo_ensemble.tracing.tape import Tape


@dataclass(frozen=True)
class Composition:
    """C F(L z): a tape F at an array of places. Arrays by place broadcast to `shape`."""

    tape: Tape
    shape: tuple[int, ...]
    constants: Mapping[int, Operand]  # by position: the inputs that no variable moves
    moving: Mapping[int, np.ndarray]  # by position: the row of L at each place
    linear: csr_array  # L
    sums: csr_array  # C transposed, by (output and place, row of the NLP)

    @property
    def places(self) -> int:
        return math.prod(self.shape)

    def is_used(self) -> np.ndarray:
        """By (output, *place)."""
        return np.diff(self.sums.indptr).reshape(len(self.tape), *self.shape) > 0

    def is_curved(self) -> np.ndarray:
        """By output: whether it is more than a linear function of the variables."""
        return np.array(degree_in(self.tape, list(self.moving))) > 1

    def columns_read(self) -> csr_array:
        """By (row of the NLP, variable): nonzero wherever the row mentions it, even with no slope."""
        outputs = [np.zeros(0, dtype=int)]
        inputs = [np.zeros(0, dtype=int)]
        for output, step in enumerate(self.tape.outputs):
            for position in self.moving.keys() & self.tape.sources[step]:
                outputs.append(output * self.places + np.arange(self.places))
                inputs.append(np.broadcast_to(self.moving[position], self.shape).ravel())
        pairs = np.concatenate(outputs), np.concatenate(inputs)
        reads = csr_array((np.ones(len(pairs[0])), pairs), (self.sums.shape[0], self.linear.shape[0]))
        return ((self.sums.T != 0) @ reads @ (self.linear != 0)).tocsr()
