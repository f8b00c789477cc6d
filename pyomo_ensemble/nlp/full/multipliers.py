"""The multipliers that go with a start that is optimal already. Without them IPOPT would wander off."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from pyomo_ensemble.nlp.problem import Nlp

_BINDS = 1e-4  # the scaled slack below which a limit may have a multiplier
_MOST_VALUES = 5e7  # in the adjoints of all the limits on states that bind


def _binding(nlp: Nlp, is_limit: np.ndarray, scales: np.ndarray) -> sparse.csr_array:
    """By (binding side, row or variable): +1 for an upper side, and -1 for a lower one."""
    values = np.append(nlp.constraints, nlp.start)
    slacks = np.array([values - np.append(nlp.lower, nlp.lowest), np.append(nlp.upper, nlp.highest) - values])
    side, place = np.nonzero((slacks * scales < _BINDS) & np.append(is_limit, np.ones(nlp.size, dtype=bool)))
    return sparse.csr_array((2.0 * side - 1, (np.arange(len(side)), place)), (len(side), len(values)))


def multipliers_at_start(nlp: Nlp, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Of the rows, and of the bounds by (lower or upper, column); None unless the dynamics fix the states.

    The dynamics' multipliers are adjoints, and those of the binding limits are fitted to the gradient that
    remains. `scales` are of the rows and then the variables.
    """
    nlp.move_to(nlp.start)
    rows = len(nlp.lower)
    own = len(nlp.variables)
    jacobian = sparse.csr_array((nlp.jacobian(), nlp.jacobian_pattern), (rows, nlp.size))
    is_limit = (np.arange(rows) < nlp.generic) | (np.arange(rows) >= rows - len(nlp.bulk_scales))
    sides = _binding(nlp, is_limit, scales)
    dynamics = jacobian[~is_limit]
    normals = sides @ sparse.vstack([jacobian, sparse.eye_array(nlp.size)])
    slopes = sparse.vstack([sparse.csr_array(nlp.gradient()[None]), normals], "csr")
    of_states = np.flatnonzero(np.diff(slopes[:, own:].indptr))
    if dynamics.shape[0] != nlp.size - own or len(of_states) * nlp.size > _MOST_VALUES:
        return None
    try:
        adjoints = -splu(dynamics[:, own:].T.tocsc()).solve(slopes[of_states][:, own:].T.toarray())
        reduced = slopes[:, :own].T.toarray()
        reduced[:, of_states] += dynamics[:, :own].T @ adjoints
        weights = np.append(1.0, nnls(reduced[:, 1:], -reduced[:, 0])[0] if sides.shape[0] else [])
    except (RuntimeError, ValueError):  # the equations are singular, or the fit does not end
        return None
    multipliers, of_bounds = np.split(weights[1:] @ sides, [rows])
    multipliers[~is_limit] = adjoints @ weights[of_states]
    return multipliers, np.array([-of_bounds, of_bounds]).clip(0)
