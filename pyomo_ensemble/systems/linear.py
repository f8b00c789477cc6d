"""Systems that are linear in the state and in each control."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Expression, Given, UserRule
from pyomo_ensemble.systems.coefficients import evaluate
from pyomo_ensemble.systems.system import System

Terms = list[tuple[Any, Any]]  # (matrix, coefficient)


def _is_matrix(value: Given) -> bool:
    if hasattr(value, "full") or hasattr(value, "toarray") or isinstance(value, np.ndarray):
        return len(value.shape) == 2
    if not isinstance(value, list | tuple) or not value:
        return False
    nested = (list, tuple, np.ndarray)
    return all(
        isinstance(row, nested) and not any(isinstance(e, nested) or hasattr(e, "full") for e in row)
        for row in value
    )


def terms_of(where: str, given: Given) -> Terms:
    """From a matrix, a pair (matrix, coefficient), or a list of those; None has no terms."""
    if given is None:
        return []
    if _is_matrix(given) or callable(given):
        return [(given, 1.0)]
    if isinstance(given, list | tuple):
        if (
            len(given) == 2
            and _is_matrix(given[0])
            and not (_is_matrix(given[1]) or isinstance(given[1], list | tuple))
        ):
            return [(given[0], given[1])]
        return [term for part in given for term in terms_of(where, part)]
    raise ModelError(
        f"{where} is {given!r}. Give a matrix, a pair (matrix, coefficient), or a list of those."
    )


def dense(matrix: Any) -> Expression:
    return (
        matrix.full()
        if hasattr(matrix, "full")
        else matrix.toarray()
        if hasattr(matrix, "toarray")
        else matrix
    )


def bilinear_dynamics(states: Sequence[str], drift: Terms, controls: Mapping[str, Terms]) -> UserRule:
    def dynamics(t: Expression, x: Namespace, u: Namespace, s: Namespace) -> dict[str, Expression]:
        entries: dict[tuple[int, int], Any] = {}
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


def control_terms(where: str, controls: Given) -> dict[str, Terms]:
    if not isinstance(controls, Mapping):
        raise ModelError(f"{where}: give the controls by name, as in {{'u': B1, 'v': B2}}.")
    return {name: terms_of(f"{where}: {name}", given) for name, given in controls.items()}


def bilinear(drift: Given, controls: Mapping[str, Any], states: Sequence[str] | None = None) -> System:
    """x' = (A + Σ u_k B_k) x, with states x1, x2, ... unless they are named.

    A and each B_k is a matrix, a pair (matrix, coefficient), a list of those to add up, or a function of
    (t, s) that returns a matrix. A coefficient is a number, a parameter's name or a function of (t, s).
    """
    fixed, driven = terms_of("bilinear: drift", drift), control_terms("bilinear", controls)
    if states is None:
        known = [m for terms in (fixed, *driven.values()) for m, _ in terms if _is_matrix(m)]
        if not known:
            raise ModelError(
                "bilinear: every matrix is a function, so its size is unknown. Pass states=(...)."
            )
        states = [f"x{n + 1}" for n in range(len(dense(known[0])))]
    return System(states, tuple(driven), bilinear_dynamics(tuple(states), fixed, driven))
