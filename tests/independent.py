"""Simulations that use nothing of the package but the waveform's values."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation


def gauss(low, high, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (low + high) / 2 + (high - low) / 2 * nodes, weights / 2


def box(omega, eps=(1, 1), counts=(61, 9)):
    """Offsets, scales and weights, with the edges at no weight."""
    axes = []
    for (low, high), count in zip((omega, eps), counts):
        nodes, weights = gauss(low, high, count)
        axes.append(([low], [1.0]) if low == high else (np.r_[nodes, low, high], np.r_[weights, 0, 0]))
    offsets, scales = np.meshgrid(axes[0][0], axes[1][0], indexing="ij")
    return offsets.ravel(), scales.ravel(), np.outer(axes[0][1], axes[1][1]).ravel()


def propagators(waveform, omega, eps=1.0, steps=400):
    """Rotations by the fourth-order Magnus method; u turns about y and v about x."""
    omega, eps = np.broadcast_arrays(np.atleast_1d(omega), eps)
    edges = np.unique(np.r_[waveform.edges, np.linspace(0, waveform.duration, steps + 1)])
    u, v = (waveform.names.index(name) for name in "uv")
    total = Rotation.identity(len(omega))
    for start, width in zip(edges, np.diff(edges)):
        a, b = (
            width * np.column_stack([eps * c[v], eps * c[u], omega])
            for c in waveform(start + width * (0.5 + np.array([-1, 1]) / 12**0.5))
        )
        total = Rotation.from_rotvec((a + b) / 2 + 3**0.5 / 12 * np.cross(b, a)) * total
    return total


def magnetisation(waveform, omega, eps=1.0, start=(0, 0, 1)):
    return propagators(waveform, omega, eps).apply(np.array(start, dtype=float))


def after_steps(field_hz, seconds, offsets_hz):
    """From +z, under steps of x + iy in Hz."""
    state = np.tile([0.0, 0.0, 1.0], (len(offsets_hz), 1))
    for value, length in zip(field_hz, np.broadcast_to(seconds, len(field_hz))):
        axis = np.column_stack(np.broadcast_arrays(value.real, value.imag, offsets_hz))
        state = Rotation.from_rotvec(2 * np.pi * length * axis).apply(state)
    return state


def integrate(rates, waveform, start, samples=8):
    """Times and states by (time, state) for rates(t, x, controls), piece by piece."""
    times = [0.0]
    path = [np.array(start)]
    for low, high in zip(waveform.edges, waveform.edges[1:]):
        inside = (low + 1e-12 * (high - low), high - 1e-12 * (high - low))
        run = solve_ivp(
            lambda t, x, inside=inside: rates(t, x, waveform(np.clip(t, *inside))),
            (low, high),
            path[-1],
            "DOP853",
            np.linspace(low, high, samples + 1)[1:],
            rtol=1e-11,
            atol=1e-13,
        )
        times += list(run.t)
        path += list(run.y.T)
    return np.array(times), np.array(path)


def dense(waveform, count=4001):
    return waveform(np.linspace(0, waveform.duration, count))
