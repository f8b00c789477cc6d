"""The paper's equations, solved plainly in NumPy: the reference for the compiled kernels."""

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import fsolve


def sweep(rates, start, edges, order):
    """States at each node, where D x - f is a multiple of L_N on every segment."""
    top = legendre.Legendre.basis(order)
    nodes = np.r_[-1, top.deriv().roots(), 1]
    modes = legendre.legvander(nodes, order)
    differentiation = legendre.legval(nodes, legendre.legder(np.eye(order + 1))).T @ np.linalg.inv(modes)
    path = [np.array(start, dtype=float)]
    for low, high in zip(edges, edges[1:]):
        times = low + (high - low) * (nodes + 1) / 2

        def residual(unknowns, first=path[-1], times=times, half=(high - low) / 2):
            *later, multiple = unknowns.reshape(order + 1, -1)
            states = np.vstack([first, later])
            slopes = np.array([rates(t, x) for t, x in zip(times, states)])
            return (differentiation @ states - half * slopes - np.outer(top(nodes), multiple)).ravel()

        solved = fsolve(
            residual, np.r_[np.tile(path[-1], order), 0 * path[-1]], xtol=1e-13, full_output=True
        )[0]
        path += list(solved.reshape(order + 1, -1)[:-1])
    return np.array(path)
