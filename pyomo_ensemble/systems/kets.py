"""Schrödinger's equation in real form. ħ is 1."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import UserRule
from pyomo_ensemble.systems.matrix_system import MatrixSystem, require_room_for
from pyomo_ensemble.systems.promises import unit_norm
from pyomo_ensemble.systems.terms import (
    Matrix,
    Operator,
    SparseMatrix,
    Terms,
    checked,
    control_terms,
    dense,
    size_of,
    sparse,
    terms_of,
)


def real_generators(
    where: str, drift: Terms, controls: Mapping[str, Terms], levels: int
) -> tuple[Terms, dict[str, Terms]]:
    """Each -i H, as it acts on a ket's real parts followed by its imaginary parts."""
    from scipy.sparse import block_array

    def real(name: str, terms: Terms) -> Terms:
        operators = checked(f"{where}: {name}", terms, levels)
        return [(block_array([[h.imag, h.real], [-h.real, h.imag]]), c) for h, c in operators]

    driven = {name: real(f"the Hamiltonian of {name}", terms) for name, terms in controls.items()}
    return real("the Hamiltonian", drift), driven


def flat(kets: np.ndarray) -> np.ndarray:
    """From complex (level, column) to the real states."""
    return np.vstack([kets.real, kets.imag]).T.ravel()


def overlap_rule(system: MatrixSystem, target: np.ndarray, phase: bool) -> UserRule:
    """The real part of the overlap with kets by (level, column), or its squared size."""
    real, imaginary = (system.linear_rule(flat(turn * target)) for turn in (1, 1j))
    return lambda x, s=None: real(x) if phase else real(x) ** 2 + imaginary(x) ** 2


def normalised(where: str, ket: np.ndarray) -> np.ndarray:
    """Exactly, if it is so to the digits that people type."""
    if not abs((norm := np.linalg.norm(ket)) - 1) <= 1e-6:
        raise ModelError(f"{where} has the norm {norm:.8g}. Divide it by that.")
    return ket / norm


def _is_hermitian(matrix: SparseMatrix) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= 1e-10 * abs(matrix).max())


def is_closed(drift: Terms, controls: Mapping[str, Terms]) -> bool:
    """Whether every term of a Hamiltonian is Hermitian, so that no norm can change."""
    terms = [term for some in (drift, *controls.values()) for term in some]
    return all(_is_hermitian(sparse("A Hamiltonian", matrix, None)) for matrix, _ in terms)


def hermitian(where: str, given: Matrix, levels: int) -> SparseMatrix:
    matrix = sparse(where, given, levels)
    if not _is_hermitian(matrix):
        raise ModelError(f"{where} is not Hermitian. Give it with its conjugate added.")
    return matrix


class Schrodinger(MatrixSystem):
    """A ket's amplitudes as states `re0`, `re1`, ... and `im0`, `im1`, ..."""

    def __init__(self, drift: Terms, controls: Mapping[str, Terms]) -> None:
        self.levels = size_of("schrodinger", drift, controls)
        require_room_for("schrodinger", 2 * self.levels)
        names = [f"{part}{level}" for part in ("re", "im") for level in range(self.levels)]
        super().__init__(names, *real_generators("schrodinger", drift, controls, self.levels))
        self.promises = unit_norm(np.ones(len(names)), is_closed(drift, controls))

    def _column(self, where: str, ket: Matrix) -> np.ndarray:
        try:
            column = np.array(dense(ket), dtype=complex)
        except (TypeError, ValueError):
            raise ModelError(f"{where} is not a list of numbers. Give a ket.") from None
        if column.shape not in ((self.levels,), (self.levels, 1)) or not np.isfinite(column).all():
            raise ModelError(
                f"{where} has the shape {column.shape}. Give a ket of {self.levels} finite numbers."
            )
        return normalised(where, column.reshape(-1, 1))

    def state(self, ket: Matrix) -> dict[str, float]:
        """The states' values for a ket."""
        return self.named(flat(self._column("The state", ket)))

    def fidelity(self, ket: Matrix, *, phase: bool = False) -> UserRule:
        """A rule of (x, s): |⟨ket|ψ⟩|², or Re ⟨ket|ψ⟩ where the global phase counts."""
        return overlap_rule(self, self._column("The target", ket), phase)

    def expectation(self, operator: Matrix) -> UserRule:
        """A rule of (x, s): ⟨ψ|operator|ψ⟩."""
        from scipy.sparse import block_array, triu

        matrix = hermitian("The observable", operator, self.levels)
        form = triu(block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]), format="coo")
        entries = [
            (self.states[a], self.states[b], value if a == b else 2 * value)
            for a, b, value in zip(form.row, form.col, form.data.tolist())
            if value
        ]
        return lambda x, s=None: sum(value * x[a] * x[b] for a, b, value in entries)

    def ket(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """From values by state name, as `simulate` and `state_at` give them. The levels come last."""
        parts = self.stacked(values)
        return parts[..., : self.levels] + 1j * parts[..., self.levels :]


def schrodinger(hamiltonian: Operator, controls: Mapping[str, Operator]) -> Schrodinger:
    """A ket, ψ' = -i (H + Σ u_k H_k) ψ.

    hamiltonian, controls: H and the H_k, as for `lindblad`. They need not be Hermitian.
    """
    return Schrodinger(
        terms_of("schrodinger: hamiltonian", hamiltonian), control_terms("schrodinger", controls)
    )
