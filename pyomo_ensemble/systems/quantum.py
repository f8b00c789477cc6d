"""Open and closed quantum systems in real, bilinear form. ħ is 1."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Given, UserRule
from pyomo_ensemble.systems.linear import Terms, bilinear_dynamics, control_terms, dense, terms_of
from pyomo_ensemble.systems.system import System


def _operator(where: str, given: Given, size: int | None, hermitian: bool = False) -> np.ndarray:
    try:
        matrix = np.array(dense(given), dtype=complex)
    except (TypeError, ValueError):
        raise ModelError(
            f"{where} is not a matrix of numbers. Give what varies as (matrix, coefficient)."
        ) from None
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2 or not np.isfinite(matrix).all():
        raise ModelError(
            f"{where} has the shape {matrix.shape}. Give a finite {size or 'n'} × {size or 'n'} matrix."
        )
    if hermitian and np.abs(matrix - matrix.conj().T).max() > 1e-10 * np.abs(matrix).max():
        raise ModelError(f"{where} is not Hermitian. Give each term with its conjugate added.")
    return matrix


def _rounded(matrix: np.ndarray) -> np.ndarray:
    """Rounding errors would spoil the sparsity."""
    return np.where(np.abs(matrix) > 1e-14 * np.abs(matrix).max(), matrix, 0.0)


def _levels(where: str, *groups: Terms) -> int:
    for terms in groups:
        for matrix, _ in terms:
            return len(_operator(f"{where}: an operator", matrix, None))
    raise ModelError(f"{where} has no operator. Give a Hamiltonian or a control.")


def _linear_rule(names: Sequence[str], weights: np.ndarray) -> Callable[[Any], Any]:
    used = [(name, weight) for name, weight in zip(names, _rounded(weights).tolist()) if weight]
    return lambda x: sum(weight * x[name] for name, weight in used)


class Lindblad(System):
    """The density matrix as states `p0`, `p1`, ... (populations) and `re0_1`, `im0_1`, ... (coherences)."""

    def __init__(self, drift: Terms, controls: Mapping[str, Terms], collapse: Terms) -> None:
        size = self.levels = _levels("lindblad", drift, *controls.values(), collapse)
        basis = {f"p{n}": np.diag(np.eye(size)[n]) + 0j for n in range(size)}
        for a, b in zip(*np.triu_indices(size, 1)):
            unit = np.outer(np.eye(size)[a], np.eye(size)[b])
            basis |= {f"re{a}_{b}": unit + unit.T + 0j, f"im{a}_{b}": 1j * (unit - unit.T)}
        self._basis = np.array(list(basis.values()))

        def coherent(where: str, terms: Terms) -> Terms:
            operators = [(_operator(f"lindblad: {where}", m, size, hermitian=True), c) for m, c in terms]
            return [(self._coordinates(-1j * (h @ self._basis - self._basis @ h)).T, c) for h, c in operators]

        fixed = coherent("the Hamiltonian", drift)
        for matrix, rate in collapse:
            if isinstance(rate, int | float) and rate < 0:
                raise ModelError(
                    f"lindblad: a collapse operator has the rate {rate}. Give one that is not negative."
                )
            jump = _operator("lindblad: a collapse operator", matrix, size)
            loss = jump.conj().T @ jump / 2
            change = jump @ self._basis @ jump.conj().T - loss @ self._basis - self._basis @ loss
            fixed.append((self._coordinates(change).T, rate))
        driven = {name: coherent(f"the Hamiltonian of {name}", terms) for name, terms in controls.items()}
        super().__init__(tuple(basis), tuple(driven), bilinear_dynamics(tuple(basis), fixed, driven))

    def _coordinates(self, matrices: np.ndarray) -> np.ndarray:
        norms = np.einsum("kab,kba->k", self._basis, self._basis).real
        return _rounded(np.einsum("...ab,kba->...k", matrices, self._basis).real / norms)

    def state(self, state: Given) -> dict[str, float]:
        """The states' values for a ket, a density matrix, or any Hermitian operator such as a deviation."""
        array = np.array(dense(state), dtype=complex)
        if array.size == self.levels:
            array = np.outer(array, array.conj())
        return dict(
            zip(self.states, self._coordinates(_operator("The state", array, self.levels, True)).tolist())
        )

    def expectation(self, operator: Given) -> UserRule:
        """A rule of (x, s): tr(operator ρ)."""
        matrix = _operator("The observable", operator, self.levels, hermitian=True)
        rule = _linear_rule(self.states, np.einsum("ab,kba->k", matrix, self._basis).real)
        return lambda x, s=None: rule(x)

    def density_matrix(self, values: Mapping[str, Any]) -> np.ndarray:
        """From values by state name, as `simulate` and `state_at` give them."""
        return np.einsum("k...,kab->...ab", np.array([values[name] for name in self.states]), self._basis)


def lindblad(hamiltonian: Given, controls: Mapping[str, Any], collapse: Given = ()) -> Lindblad:
    """ρ' = -i [H + Σ u_k H_k, ρ] + Σ γ (L ρ L† - {L†L, ρ}/2), from NumPy arrays or QuTiP objects.

    H and each H_k is a matrix, a pair (matrix, coefficient), or a list of those. `collapse` lists
    operators L, or pairs (L, γ). A coefficient is real: a number, a parameter's name or a function of (t, s).
    """
    drift, jumps = terms_of("lindblad: hamiltonian", hamiltonian), terms_of("lindblad: collapse", collapse)
    return Lindblad(drift, control_terms("lindblad", controls), jumps)


class Gate(System):
    """The propagator's entries as states `re0_0`, `im0_0`, ..., by row and column."""

    def __init__(self, drift: Terms, controls: Mapping[str, Terms]) -> None:
        size = self.levels = _levels("gate", drift, *controls.values())
        names = tuple(
            f"{part}{row}_{column}" for column in range(size) for part in ("re", "im") for row in range(size)
        )

        def real(where: str, terms: Terms) -> Terms:
            operators = [(_operator(f"gate: {where}", m, size, hermitian=True), c) for m, c in terms]
            return [
                (np.kron(np.eye(size), np.block([[h.imag, h.real], [-h.real, h.imag]])), c)
                for h, c in operators
            ]

        driven = {name: real(f"the Hamiltonian of {name}", terms) for name, terms in controls.items()}
        super().__init__(
            names, tuple(driven), bilinear_dynamics(names, real("the Hamiltonian", drift), driven)
        )

    @staticmethod
    def _flat(matrix: np.ndarray) -> np.ndarray:
        return np.vstack([matrix.real, matrix.imag]).T.ravel()

    @property
    def identity(self) -> dict[str, float]:
        return dict(zip(self.states, self._flat(np.eye(self.levels)).tolist()))

    def fidelity(self, target: Given, *, phase: bool = False) -> UserRule:
        """A rule of (x, s): |tr(target† U)/n|², or Re tr(target† U)/n where the global phase counts."""
        matrix = _operator("The target", target, self.levels)
        if np.abs(matrix.conj().T @ matrix - np.eye(self.levels)).max() > 1e-6:
            raise ModelError("The target is not unitary. Check its entries and its normalisation.")
        real, imaginary = (
            _linear_rule(self.states, self._flat(turn * matrix) / self.levels) for turn in (1, 1j)
        )
        return lambda x, s=None: real(x) if phase else real(x) ** 2 + imaginary(x) ** 2

    def unitary(self, values: Mapping[str, Any]) -> np.ndarray:
        """From values by state name, as `simulate` and `state_at` give them."""
        flat = np.moveaxis(np.array([values[name] for name in self.states]), 0, -1)
        parts = flat.reshape(*flat.shape[:-1], self.levels, 2, self.levels)
        return np.swapaxes(parts[..., 0, :] + 1j * parts[..., 1, :], -1, -2)


def gate(hamiltonian: Given, controls: Mapping[str, Any]) -> Gate:
    """U' = -i (H + Σ u_k H_k) U, with Hamiltonians as for `lindblad`. Start it at `.identity`."""
    return Gate(terms_of("gate: hamiltonian", hamiltonian), control_terms("gate", controls))
