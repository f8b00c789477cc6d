"""Quantum gates: what becomes of every state of a subspace."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import UserRule
from pyomo_ensemble.systems.densities import HermitianBasis, is_dissipative
from pyomo_ensemble.systems.kets import flat, is_closed, overlap_rule, real_generators
from pyomo_ensemble.systems.matrix_system import MatrixSystem, require_room_for
from pyomo_ensemble.systems.promises import stays_a_density, unit_norm
from pyomo_ensemble.systems.terms import Matrix, Operator, Terms, control_terms, size_of, sparse, terms_of


def _subspace(given: Sequence[int] | None, levels: int) -> list[int]:
    if given is None:
        return list(range(levels))
    chosen = [inputs.whole("gate: a level of the subspace", level, 0) for level in np.ravel(given).tolist()]
    if not chosen or max(chosen) >= levels or len(set(chosen)) < len(chosen):
        raise ModelError(f"gate: subspace is {given!r}. List distinct levels from 0 to {levels - 1}.")
    return chosen


def _target(given: Matrix, subspace: list[int], levels: int) -> np.ndarray:
    """The images of the subspace's levels, by (level, column)."""
    where = "The target" if len(subspace) == levels else f"The target on a subspace of {len(subspace)} levels"
    matrix = sparse(where, given, len(subspace)).toarray()
    left, lengths, right = np.linalg.svd(matrix)
    if np.abs(lengths - 1).max() > 1e-6:
        raise ModelError("The target is not unitary. Check its entries and its normalisation.")
    # The nearest unitary, so that a target typed to a few digits allows no fidelity above 1.
    return np.eye(levels)[:, subspace] @ left @ right


class Gate(MatrixSystem):
    """The propagator's entries as states `re0_0`, `im0_0`, ..., by row and column."""

    def __init__(self, drift: Terms, controls: Mapping[str, Terms], subspace: Sequence[int] | None) -> None:
        levels = size_of("gate", drift, controls)
        self.levels = levels
        self.subspace = _subspace(subspace, levels)
        require_room_for("gate", 2 * levels * len(self.subspace))
        names = [
            f"{part}{row}_{column}"
            for column in self.subspace
            for part in ("re", "im")
            for row in range(levels)
        ]
        super().__init__(names, *real_generators("gate", drift, controls, levels))
        self.promises = unit_norm(np.full(len(names), 1 / len(self.subspace)), is_closed(drift, controls))

    @property
    def identity(self) -> dict[str, float]:
        return self.named(flat(np.eye(self.levels)[:, self.subspace]))

    def fidelity(self, target: Matrix, *, phase: bool = False) -> UserRule:
        """A rule of (x, s): |tr(target† U)/n|², or Re tr(target† U)/n where the global phase counts."""
        return overlap_rule(self, _target(target, self.subspace, self.levels) / len(self.subspace), phase)

    def leakage(self) -> UserRule:
        """A rule of (x, s): the mean population that has left the subspace."""
        inside = itertools.product(("re", "im"), self.subspace, self.subspace)
        names = [f"{part}{row}_{column}" for part, row, column in inside]
        return lambda x, s=None: 1 - sum(x[name] ** 2 for name in names) / len(self.subspace)

    def unitary(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """The subspace's columns, from values by state name as `simulate` and `state_at` give them."""
        states = self.stacked(values)
        parts = states.reshape(*states.shape[:-1], len(self.subspace), 2, self.levels)
        return np.swapaxes(parts[..., 0, :] + 1j * parts[..., 1, :], -1, -2)


class OpenGate(MatrixSystem):
    """What becomes of each of the subspace's Hermitian basis operators, as states such as `re0_1_from_p0`."""

    def __init__(
        self, drift: Terms, controls: Mapping[str, Terms], subspace: Sequence[int] | None, collapse: Terms
    ) -> None:
        self.levels = size_of("gate", drift, controls, collapse)
        self.subspace = _subspace(subspace, self.levels)
        require_room_for("gate", (self.levels * len(self.subspace)) ** 2)
        self._outer = HermitianBasis(self.levels)
        self._inner = HermitianBasis(len(self.subspace))
        names = [f"{name}_from_{source}" for source in self._inner.names for name in self._outer.names]
        super().__init__(names, *self._outer.generators("gate", drift, controls, collapse))
        count = len(self.subspace)
        # The purity and the trace of the process's Choi matrix, which bound its fidelity.
        purity = (self._outer.norms / self._inner.norms[:, None]).ravel() / count**2
        trace = np.outer(self._inner.norms == 1, self._outer.norms == 1).ravel() / count
        self.promises = unit_norm(purity, True)
        if not is_dissipative(drift, controls, collapse):
            self.promises += stays_a_density(purity, trace)

    def _images(self, columns: np.ndarray) -> np.ndarray:
        """Coordinates by (basis operator, coordinate), under the map that has these columns."""
        sources = self._inner.matrices(np.eye(len(self._inner.names)))
        return np.array([self._outer.coordinates(columns @ source @ columns.conj().T) for source in sources])

    @property
    def identity(self) -> dict[str, float]:
        return self.named(self._images(np.eye(self.levels)[:, self.subspace]).ravel())

    def fidelity(self, target: Matrix) -> UserRule:
        """A rule of (x, s): the process fidelity, which without dissipation is |tr(target† U)/n|²."""
        images = self._images(_target(target, self.subspace, self.levels))
        weights = images * self._outer.norms / self._inner.norms[:, None] / len(self.subspace) ** 2
        rule = self.linear_rule(weights.ravel())
        return lambda x, s=None: rule(x)

    def leakage(self) -> UserRule:
        """A rule of (x, s): the mean population that has left the subspace."""
        count = len(self.subspace)
        names = [f"p{level}_from_p{source}" for level in self.subspace for source in range(count)]
        return lambda x, s=None: 1 - sum(x[name] for name in names) / count


def gate(
    hamiltonian: Operator,
    controls: Mapping[str, Operator],
    *,
    subspace: Sequence[int] | None = None,
    collapse: Operator = (),
) -> Gate | OpenGate:
    """A quantum gate, U' = -i (H + Σ u_k H_k) U. Start it at `.identity`.

    hamiltonian, controls: H and the H_k, as for `lindblad`.
    subspace: the levels on which the gate is defined; only their columns are carried.
    collapse: as for `lindblad`. With any, the whole process is carried.

    >>> qubit = gate([[0, 0], [0, 0]], {"x": [[0, 0.5], [0.5, 0]]})
    >>> m = pyo.ConcreteModel()
    >>> m.drive = pe.Stage(qubit, duration=4, amplitude=1, initial=qubit.identity)
    >>> reached = m.drive.terminal(qubit.fidelity([[0, 1], [1, 0]]))
    >>> m.fidelity = pyo.Objective(expr=reached, sense=pyo.maximize)
    >>> round(pe.solve(m, options={"quiet": True}).objective, 4)
    1.0
    """
    drift = terms_of("gate: hamiltonian", hamiltonian)
    driven = control_terms("gate", controls)
    jumps = terms_of("gate: collapse", collapse)
    return OpenGate(drift, driven, subspace, jumps) if jumps else Gate(drift, driven, subspace)
