"""The states that a linear stage can reach. Those of a qubit's gate fill only half of its entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.tracing.polynomials import Polynomial

Entries = list[tuple[int, int, float]]  # of a matrix: row, column and value; the column -1 is for a constant
_ROUNDING = 1e-12  # of a unit vector


@dataclass(frozen=True, eq=False)
class Span:
    """The states are `basis` times the coordinates. Coordinate n is state `pivots[n]` over its scale."""

    basis: np.ndarray
    pivots: list[int]

    @staticmethod
    def whole(scales: np.ndarray) -> Span:
        return Span(np.diag(scales), list(range(len(scales))))

    @staticmethod
    def reached(starts: np.ndarray, terms: list[Entries], scales: np.ndarray) -> Span:
        """The least that holds the columns of `starts`, and that no term leads out of."""
        from scipy.linalg import orth, qr

        size = len(scales)
        matrices = np.zeros((len(terms), size, size + 1))
        for matrix, entries in zip(matrices, terms):
            for row, column, value in entries:
                matrix[row, column] += value / scales[row] * (scales[column] if column >= 0 else 1.0)
        vectors = np.hstack([starts / scales[:, None], matrices[..., -1].T])
        found = np.zeros((size, 0))
        while True:
            lengths = np.linalg.norm(vectors, axis=0)
            larger = (
                orth(vectors[:, lengths > 0] / lengths[lengths > 0], _ROUNDING) if lengths.any() else found
            )
            if larger.shape[1] in (0, size):
                return Span.whole(scales)
            if larger.shape[1] == found.shape[1]:
                break
            found = larger
            # Each matrix over its own size, so that a weak term counts and a residue of rounding does not.
            images = [m @ found / (np.abs(m).max() or 1.0) for m in matrices[..., :-1]]
            vectors = np.hstack([found, *images])
            vectors = vectors[:, np.linalg.norm(vectors, axis=0) > _ROUNDING]
        pivots = np.sort(qr(found.T, pivoting=True)[2][: found.shape[1]])
        basis = found @ np.linalg.inv(found[pivots])
        return Span(np.where(np.abs(basis) > _ROUNDING, basis, 0.0) * scales[:, None], pivots.tolist())

    @property
    def scales(self) -> list[float]:
        """By coordinate."""
        return np.diag(self.basis[self.pivots]).tolist()

    def states(self) -> list[Polynomial]:
        """Each in the coordinates."""
        return [
            Polynomial({(n,): weight for n, weight in enumerate(row) if weight})
            for row in self.basis.tolist()
        ]

    def matches(self, other: Span) -> bool:
        return self.pivots == other.pivots and np.allclose(self.basis, other.basis, rtol=_ROUNDING, atol=0)
