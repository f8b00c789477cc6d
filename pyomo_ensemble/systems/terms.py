"""Operators as users give them: matrices, pairs of a matrix and a coefficient, and lists of those."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeGuard

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.systems.coefficients import Coefficient


class QutipMatrix(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def full(self) -> np.ndarray: ...

    def to(self, layout: str, /) -> QutipMatrix: ...

    def data_as(self, layout: str, /) -> ScipyMatrix: ...


class ScipyMatrix(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def toarray(self) -> np.ndarray: ...


Dense: TypeAlias = np.ndarray | Sequence[complex] | Sequence[Sequence[complex | Expression]]
Matrix: TypeAlias = Dense | ScipyMatrix | QutipMatrix  # or a ket
Term: TypeAlias = Matrix | Callable[[Expression, Namespace], Matrix] | tuple[Matrix, Coefficient]
Operator: TypeAlias = Term | Sequence[Term] | None  # their sum
SparseMatrix: TypeAlias = Any  # SciPy's, which is slow to import and so loads on use
Terms = list[tuple[SparseMatrix, Coefficient]]  # until `checked`, with each matrix as it was given
_ROUNDING = 1e-14  # of the largest entry; such errors would spoil the sparsity


def _is_array(value: object) -> TypeGuard[np.ndarray | ScipyMatrix | QutipMatrix]:
    return hasattr(value, "full") or hasattr(value, "toarray") or isinstance(value, np.ndarray)


def _is_qutip(value: object) -> TypeGuard[QutipMatrix]:
    return hasattr(value, "data_as")


def is_matrix(value: object) -> bool:
    if _is_array(value):
        return len(value.shape) == 2
    if not isinstance(value, list | tuple) or not value:
        return False
    nested = (list, tuple, np.ndarray)
    return all(
        isinstance(row, nested) and not any(isinstance(e, nested) or _is_array(e) for e in row)
        for row in value
    )


def terms_of(where: str, given: object) -> Terms:
    """From a matrix, a pair (matrix, coefficient), or a list of those; None has no terms."""
    if given is None:
        return []
    if is_matrix(given) or callable(given):
        return [(given, 1.0)]
    if isinstance(given, list | tuple):
        if (
            len(given) == 2
            and is_matrix(given[0])
            and not (is_matrix(given[1]) or isinstance(given[1], list | tuple))
        ):
            return [(given[0], given[1])]
        return [term for part in given for term in terms_of(where, part)]
    raise ModelError(
        f"{where} is {given!r}. Give a matrix, a pair (matrix, coefficient), or a list of those."
    )


def control_terms(where: str, controls: object) -> dict[str, Terms]:
    if not isinstance(controls, Mapping):
        raise ModelError(f"{where}: give the controls by name, as in {{'u': B1, 'v': B2}}.")
    return {name: terms_of(f"{where}: {name}", given) for name, given in controls.items()}


def dense(matrix: Matrix) -> Dense:
    if hasattr(matrix, "full"):
        return matrix.full()
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def sparse(where: str, given: Matrix, size: int | None) -> SparseMatrix:
    """A finite, square, complex matrix of this size, from a dense, SciPy or QuTiP one."""
    from scipy.sparse import csr_array, issparse

    if getattr(given, "issuper", False):
        raise ModelError(
            f"{where} is a superoperator. Give the Hamiltonian, and dissipation as collapse=[...]."
        )
    if _is_qutip(given):
        given = given.to("csr").data_as("csr_matrix")
    try:
        matrix: SparseMatrix = given if issparse(given) else np.array(dense(given), dtype=complex)
    except (TypeError, ValueError):
        raise ModelError(
            f"{where} is not a matrix of numbers. Give what varies as (matrix, coefficient)."
        ) from None
    if matrix.ndim != 2 or matrix.shape != (size or matrix.shape[0],) * 2 or not matrix.shape[0]:
        raise ModelError(
            f"{where} has the shape {matrix.shape}. Give a {size or 'n'} × {size or 'n'} matrix."
        )
    matrix = csr_array(matrix, dtype=complex)
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"{where} has entries that are NaN or infinite. Give a finite matrix.")
    return matrix


def checked(where: str, terms: Terms, size: int) -> Terms:
    """With sparse matrices. An error names the term."""
    return [
        (sparse(f"{where}, term {rank + 1}," if len(terms) > 1 else where, matrix, size), coefficient)
        for rank, (matrix, coefficient) in enumerate(terms)
    ]


def size_of(where: str, drift: Terms, controls: Mapping[str, Terms], *more: Terms) -> int:
    named = [("the drift", drift), *((f"the operator of {name}", terms) for name, terms in controls.items())]
    for name, terms in (*named, *(("a collapse operator", terms) for terms in more)):
        if terms:
            matrix, _ = terms[0]
            return sparse(f"{where}: {name}", matrix, None).shape[0]
    raise ModelError(f"{where} has no operator. Give a Hamiltonian or a control.")


def rounded(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) > _ROUNDING * np.abs(values).max(initial=0.0), values, 0.0)
