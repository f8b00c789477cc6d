"""A plain ensemble GRAPE in NumPy: constant steps, exact gradients and L-BFGS-B."""

import itertools
import math
import time

import numpy as np
from scipy.optimize import minimize

from benchmarks.quantum.problems import NODES, STEPS, guess_for


def members(ranges, nodes):
    legendre = np.polynomial.Legendre.basis(nodes - 1)
    x = np.r_[-1, legendre.deriv().roots(), 1]
    w = 1 / (nodes * (nodes - 1) * legendre(x) ** 2)
    picks = list(itertools.product(range(nodes), repeat=len(ranges)))
    values = [{n: np.interp(x[i], (-1, 1), r) for (n, r), i in zip(ranges.items(), pick)} for pick in picks]
    return [v | {None: 1.0} for v in values], np.array([w[list(pick)].prod() for pick in picks])


def dagger(a):
    return a.conj().swapaxes(-1, -2)


def closed_loss(p, drift, drives, weights, dt):
    """One batched eigh over (step, member), and the Daleckii-Krein derivative."""
    start = p["start"] + 0j
    target = p["target"] / p["start"].shape[1] + 0j

    def loss(u):
        energy, v = np.linalg.eigh(drift + np.tensordot(u, drives, 1))
        half = np.exp(-0.5j * dt * energy)
        vh = dagger(v)
        turn = half[..., None] ** 2
        kets, bras = np.empty((2, *energy.shape, start.shape[1]), complex)
        x = start
        y = target
        for n in range(len(u)):
            kets[n] = vh[n] @ x
            x = v[n] @ (turn[n] * kets[n])
        for n in reversed(range(len(u))):
            bras[n] = vh[n] @ y
            y = v[n] @ (turn[n].conj() * bras[n])
        f = np.einsum("ak,mak->m", target.conj(), x)
        gaps = energy[..., :, None] - energy[..., None, :]
        kernel = -1j * dt * half[..., :, None] * half[..., None, :] * np.sinc(gaps * dt / (2 * np.pi))
        pull = v @ (kernel * (kets @ dagger(bras))) @ vh
        value, slope = (f.real, np.ones_like(f)) if p.get("phase") else (abs(f) ** 2, 2 * f.conj())
        weighted = (drives * (weights * slope)[:, None, None]).swapaxes(-1, -2)
        return 1 - weights @ value, -(pull.reshape(len(u), -1) @ weighted.reshape(len(drives), -1).T).real

    return loss


def open_loss(p, drift, drives, weights, dt):
    """The exponential's action by a Taylor series to rounding, in a real basis, and its derivative."""
    d = len(p["start"])
    units = np.eye(d * d).reshape(-1, d, d)
    basis = ((1 + 1j) * units + (1 - 1j) * units.swapaxes(1, 2)) / 2  # Hermitian and orthonormal

    def coordinates(m):
        return (m.reshape(*m.shape[:-2], -1) @ basis.reshape(d * d, -1).conj().T).real

    def commutator(h):
        return coordinates(-1j * (h[..., None, :, :] @ basis - basis @ h[..., None, :, :])).swapaxes(-1, -2)

    decay = sum(
        j @ basis @ dagger(j) - (dagger(j) @ j @ basis + basis @ dagger(j) @ j) / 2 for j in p["collapse"]
    )
    a = dt * (commutator(drift) + coordinates(decay).T)
    b = dt * commutator(drives)
    start = coordinates(p["start"])
    target = coordinates(p["target"])

    def loss(u):
        g = a + np.tensordot(u, b, 1)
        norm = np.abs(g).sum(axis=-1).max()
        terms = next(k for k in range(2, 80) if norm**k / math.factorial(k) < 1e-13)
        inverse = np.array([1 / math.factorial(k) for k in range(2 * terms)])

        def series(matrices, x):
            powers = np.empty((*matrices.shape[:2], terms, d * d))
            for matrix, kept in zip(matrices, powers):
                kept[:, 0] = x
                for k in range(1, terms):
                    kept[:, k] = (matrix @ kept[:, k - 1, :, None])[..., 0]
                x = inverse[:terms] @ kept
            return powers, x

        forward, end = series(g, start)
        backward = series(g[::-1].swapaxes(-1, -2), weights[:, None] * target)[0][::-1]
        pull = backward.swapaxes(-1, -2) @ (inverse[1 + np.add.outer(range(terms), range(terms))] @ forward)
        return 1 - weights @ end @ target, -pull.reshape(len(u), -1) @ b.reshape(len(b), -1).T

    return loss


def loss_of(p, steps, nodes):
    values, weights = members(p["ranges"], nodes)
    drift = np.array([sum(h * s[n] for h, n in p["drift"]) for s in values], complex)
    drives = np.array([[h * s[n] for s in values] for h, n in p["controls"].values()], complex)
    return (open_loss if "collapse" in p else closed_loss)(p, drift, drives, weights, p["duration"] / steps)


def descend(p, loss, seconds):
    """Controls by (step, control), once the loss reaches the goal or the time is up."""
    began = time.perf_counter()
    guess = guess_for(p)
    bound = p["bound"]

    def objective(z):
        value, gradient = loss(bound * z.reshape(guess.shape))
        return value, bound * gradient.ravel()

    def stop(intermediate_result):
        if intermediate_result.fun < p["goal"] or time.perf_counter() - began > seconds:
            raise StopIteration

    options = {"maxiter": 10**6, "maxfun": 10**6, "maxcor": 30, "ftol": 1e-15, "gtol": 1e-12}
    start = guess.ravel() / bound
    bounds = [(-1, 1)] * guess.size
    found = minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop, options=options
    )
    return bound * found.x.reshape(guess.shape)


def design(p, seconds):
    return descend(p, loss_of(p, STEPS, NODES), seconds)
