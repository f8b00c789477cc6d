"""Lindblad's equation in real form. ħ is 1."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import UserRule
from pyomo_ensemble.systems.kets import hermitian, is_closed, normalised
from pyomo_ensemble.systems.matrix_system import MatrixSystem, require_room_for
from pyomo_ensemble.systems.promises import stays_a_density
from pyomo_ensemble.systems.terms import (
    Matrix,
    Operator,
    SparseMatrix,
    Terms,
    checked,
    control_terms,
    dense,
    rounded,
    size_of,
    terms_of,
)


class HermitianBasis:
    """Coordinates of Hermitian matrices: the diagonal, then each upper entry's real and imaginary part."""

    def __init__(self, levels: int) -> None:
        from scipy.sparse import coo_array

        self.levels = levels
        (a, b) = np.triu_indices(levels, 1)
        self.names = [f"p{n}" for n in range(levels)]
        self.names += [f"{part}{row}_{column}" for row, column in zip(a, b) for part in ("re", "im")]
        self.norms = np.where(np.arange(levels**2) < levels, 1.0, 2.0)  # tr(B²)
        diagonal = np.arange(levels)
        upper = a * levels + b
        lower = b * levels + a
        real = levels + 2 * np.arange(len(a))
        entries = np.concatenate([diagonal * (levels + 1), upper, lower, upper, lower])
        coordinates = np.concatenate([diagonal, real, real, real + 1, real + 1])
        values = np.concatenate([np.ones(levels), np.repeat([1, 1, 1j, -1j], len(a))])
        self._to_entries = coo_array((values, (entries, coordinates))).tocsr()

    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        return rounded((self._to_entries.conj().T @ matrix.ravel()).real / self.norms)

    def matrices(self, coordinates: np.ndarray) -> np.ndarray:
        """From coordinates on the last axis."""
        entries = (self._to_entries @ coordinates.reshape(-1, self.levels**2).T).T
        return entries.reshape(*coordinates.shape[:-1], self.levels, self.levels)

    def _generator(self, one_sided: SparseMatrix, jump: SparseMatrix = None) -> SparseMatrix:
        """Of ρ' = G ρ + ρ G† + L ρ L†."""
        from scipy.sparse import diags_array, identity, kron

        same = identity(self.levels)
        action = kron(one_sided, same, "csr") + kron(same, one_sided.conj(), "csr")
        if jump is not None:
            action = action + kron(jump, jump.conj(), "csr")
        return (diags_array(1 / self.norms) @ self._to_entries.conj().T @ action @ self._to_entries).real

    def generators(
        self, where: str, drift: Terms, controls: Mapping[str, Terms], collapse: Terms
    ) -> tuple[Terms, dict[str, Terms]]:
        def coherent(name: str, terms: Terms) -> Terms:
            return [(self._generator(-1j * h), c) for h, c in checked(f"{where}: {name}", terms, self.levels)]

        fixed = coherent("the Hamiltonian", drift)
        for jump, rate in checked(f"{where}: the collapse operator", collapse, self.levels):
            if isinstance(rate, int | float) and rate < 0:
                raise ModelError(
                    f"{where}: a collapse operator has the rate {rate}. Give one that is not negative."
                )
            fixed.append((self._generator(-jump.conj().T @ jump / 2, jump), rate))
        return fixed, {
            name: coherent(f"the Hamiltonian of {name}", terms) for name, terms in controls.items()
        }


def is_dissipative(drift: Terms, controls: Mapping[str, Terms], collapse: Terms) -> bool:
    """Whether the equation plainly takes densities to densities. A rate that varies may be negative."""
    return is_closed(drift, controls) and all(isinstance(rate, int | float) for _, rate in collapse)


class Lindblad(MatrixSystem):
    """The density matrix as states `p0`, `p1`, ... (populations) and `re0_1`, `im0_1`, ... (coherences)."""

    def __init__(self, drift: Terms, controls: Mapping[str, Terms], collapse: Terms) -> None:
        self.levels = size_of("lindblad", drift, controls, collapse)
        require_room_for("lindblad", self.levels**2)
        self._basis = HermitianBasis(self.levels)
        super().__init__(self._basis.names, *self._basis.generators("lindblad", drift, controls, collapse))
        if not is_dissipative(drift, controls, collapse):
            self.promises = stays_a_density(self._basis.norms, self._basis.norms == 1)

    def state(self, state: Matrix) -> dict[str, float]:
        """The states' values for a ket, a density matrix, or any Hermitian operator such as a deviation."""
        array = np.array(dense(state), dtype=complex)
        if array.size == self.levels:
            ket = normalised("The state", array)
            array = np.outer(ket, ket.conj())
        return self.named(self._basis.coordinates(hermitian("The state", array, self.levels).toarray()))

    def expectation(self, operator: Matrix) -> UserRule:
        """A rule of (x, s): tr(operator ρ)."""
        matrix = hermitian("The observable", operator, self.levels).toarray()
        rule = self.linear_rule(self._basis.coordinates(matrix) * self._basis.norms)
        return lambda x, s=None: rule(x)

    def density_matrix(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """From values by state name, as `simulate` and `state_at` give them."""
        return self._basis.matrices(self.stacked(values))


def lindblad(hamiltonian: Operator, controls: Mapping[str, Operator], collapse: Operator = ()) -> Lindblad:
    """A density matrix, ρ' = -i (H ρ - ρ H†) + Σ γ (L ρ L† - {L†L, ρ}/2) with H = H_0 + Σ u_k H_k.

    hamiltonian: H_0, as a dense, sparse or QuTiP matrix, a pair (matrix, coefficient), or a list of those.
    controls: each H_k likewise, by its control's name.
    collapse: a list of operators L, or of pairs (L, γ).

    A coefficient is real: a number, a parameter's name or a function of (t, s).
    """
    drift = terms_of("lindblad: hamiltonian", hamiltonian)
    jumps = terms_of("lindblad: collapse", collapse)
    return Lindblad(drift, control_terms("lindblad", controls), jumps)
