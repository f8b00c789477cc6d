"""Systems that are linear in the state and in each control."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Expression, UserRule
from pyomo_ensemble.systems.coefficients import evaluate
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.systems.system import System
from pyomo_ensemble.systems.terms import (
    Operator,
    SparseMatrix,
    Terms,
    checked,
    control_terms,
    dense,
    is_matrix,
    size_of,
    terms_of,
)


def _symbolic_dynamics(states: Sequence[str], drift: Terms, controls: Mapping[str, Terms]) -> UserRule:
    """For matrices that are functions, or that hold Pyomo expressions."""

    def dynamics(t: Expression, x: Namespace, u: Namespace, s: Namespace) -> dict[str, Expression]:
        entries: dict[tuple[int, int], Expression] = {}
        for name, terms in [(None, drift), *controls.items()]:
            for given, coefficient in terms:
                matrix = np.array(dense(evaluate(given, t, s)), dtype=object)
                if matrix.shape != (len(states),) * 2 or any(
                    isinstance(e, complex) and e.imag for e in matrix.flat
                ):
                    raise ModelError(
                        f"bilinear: the matrix of {name or 'the drift'} must be real and {len(states)} × "
                        f"{len(states)}. For complex Hamiltonians use lindblad or gate."
                    )
                factor = evaluate(coefficient, t, s) * (1.0 if name is None else u[name])
                for place, entry in np.ndenumerate(matrix):
                    if not isinstance(entry, int | float | complex) or entry:
                        entry = entry.real if isinstance(entry, complex) else entry
                        entries[place] = entries.get(place, 0.0) + entry * factor  # type: ignore[index]
        rates: dict[str, Expression] = dict.fromkeys(states, 0.0)
        for (row, column), entry in entries.items():
            rates[states[row]] = rates[states[row]] + entry * x[states[column]]
        return rates

    return dynamics


def _holds_numbers(matrix: object) -> bool:
    if hasattr(matrix, "full") or hasattr(matrix, "toarray"):
        return True
    if isinstance(matrix, np.ndarray) and matrix.dtype != object:
        return True
    if not isinstance(matrix, list | tuple | np.ndarray):
        return False
    return is_matrix(matrix) and all(isinstance(entry, numbers.Number) for row in matrix for entry in row)


def _repeated_block(matrices: list[SparseMatrix]) -> int:
    """The size of the smallest block that every matrix repeats on its diagonal, as for a gate's columns."""
    from scipy.sparse import identity, kron

    size = matrices[0].shape[0]
    reach = max(np.abs(np.subtract(*matrix.nonzero())).max(initial=0) for matrix in matrices)
    for block in (block for block in range(reach + 1, size) if size % block == 0):
        copies = identity(size // block)
        if not any((kron(copies, m[:block, :block]) - m).count_nonzero() for m in matrices):
            return block
    return size


def _from_numbers(drift: Terms, controls: Mapping[str, Terms], states: Sequence[str] | None) -> System:
    size = len(states) if states is not None else size_of("bilinear", drift, controls)
    groups = {}
    for name, terms in [("", drift), *controls.items()]:
        where = f"bilinear: the matrix of {name or 'the drift'}"
        groups[name] = checked(where, terms, size)
        if any(matrix.data.imag.any() for matrix, _ in groups[name]):
            raise ModelError(
                f"{where} must be real. For complex Hamiltonians use schrodinger, lindblad or gate."
            )
    block = _repeated_block([matrix for terms in groups.values() for matrix, _ in terms])
    groups = {name: [(m[:block, :block], c) for m, c in terms] for name, terms in groups.items()}
    return MatrixSystem(states or [f"x{n + 1}" for n in range(size)], groups.pop(""), groups)


def bilinear(
    drift: Operator, controls: Mapping[str, Operator], states: Sequence[str] | None = None
) -> System:
    """The system x' = (A + Σ u_k B_k) x.

    drift: A.
    controls: each B_k, by its control's name.
    states: their names; by default x1, x2, ...

    A and each B_k is a matrix, a pair (matrix, coefficient), a list of those to add up, or a function of
    (t, s) that returns a matrix. A coefficient is a number, a parameter's name or a function of (t, s).
    """
    fixed = terms_of("bilinear: drift", drift)
    driven = control_terms("bilinear", controls)
    matrices = [matrix for terms in (fixed, *driven.values()) for matrix, _ in terms]
    if matrices and all(map(_holds_numbers, matrices)):
        return _from_numbers(fixed, driven, states)
    if states is None:
        known = list(filter(is_matrix, matrices))
        if not known:
            raise ModelError(
                "bilinear: every matrix is a function, so its size is unknown. Pass states=(...)."
            )
        states = [f"x{n + 1}" for n in range(len(dense(known[0])))]
    return System(states, tuple(driven), _symbolic_dynamics(tuple(states), fixed, driven))
