"""The problems as plain data.

`drift` lists (H, a parameter's name or None), and `controls` has the same by name. `start` and `target` are
columns of kets, with the loss 1 - |tr(target† U start)/k|². With `collapse` they are operators, and the loss
is 1 - tr(target ρ). `bound` limits each control, and a tool stops at the loss `goal`.
"""

from functools import partial

import numpy as np

STEPS = 50  # of each control, the same for every tool
NODES = 9  # over each parameter in a design, the same for every tool
X = np.array([[0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1])


def on(operator, spin, spins):
    return np.kron(np.kron(np.eye(2**spin), operator), np.eye(2 ** (spins - 1 - spin)))


def _each_spins_drives(spins):
    return {
        f"{axis}{k}": (on(op, k, spins) / 2, None) for k in range(spins) for axis, op in (("x", X), ("y", Y))
    }


def _quadratures(lower, label=""):
    return {f"I{label}": ((lower + lower.T) / 2, None), f"Q{label}": (1j * (lower.T - lower) / 2, None)}


def cnot():
    """On two qubits whose ZZ coupling is known to ±10 %."""
    return dict(
        drift=[(np.kron(Z, Z) / 2, "J")],
        controls=_each_spins_drives(2),
        ranges={"J": (0.9, 1.1)},
        duration=10.0,
        bound=3.0,
        start=np.eye(4),
        target=np.eye(4)[:, [0, 1, 3, 2]],
        goal=1e-5,
    )


def cavity():
    """The second Fock state of a Kerr cavity of 20 levels."""
    a = np.diag(np.sqrt(np.arange(1, 20)), 1)
    return dict(
        drift=[(-0.05 * a.T @ a.T @ a @ a, None), (a.T @ a, "detuning")],
        controls=_quadratures(a),
        ranges={"detuning": (-0.005, 0.005)},
        duration=30.0,
        bound=1.0,
        start=np.eye(20)[:, :1],
        target=np.eye(20)[:, 2:3],
        goal=0.047,
    )


def chain(spins, goal):
    """A GHZ state in an Ising chain with global drives."""
    basis = np.eye(2**spins)
    coupling = sum(on(Z, k, spins) @ on(Z, k + 1, spins) for k in range(spins - 1)) / 2
    drives = {
        name: (sum(on(op, k, spins) for k in range(spins)) / 2, None) for name, op in (("x", X), ("y", Y))
    }
    return dict(
        drift=[(coupling, "J")],
        controls=drives,
        ranges={"J": (0.95, 1.05)},
        duration=2.5 * spins,
        bound=2.0,
        start=basis[:, :1],
        target=(basis[:, :1] + basis[:, -1:]) / np.sqrt(2),
        goal=goal,
    )


def lindblad3():
    """A transfer along three coupled spins that dephase."""
    z = [on(Z, k, 3) for k in range(3)]
    return dict(
        drift=[(np.pi / 2 * (z[0] @ z[1] + z[1] @ z[2]), "J")],
        controls=_each_spins_drives(3),
        collapse=[0.1 * operator for operator in z],
        ranges={"J": (0.9, 1.1)},
        duration=2.0,
        bound=15.0,
        start=z[0] / 8 + 0j,
        target=z[2] + 0j,
        goal=0.0309,
    )


def two_transmons():
    """A CNOT on the qubits within two transmons of three levels, in ns."""
    lower = np.diag(np.sqrt([1, 2]), 1)
    turn = 2 * np.pi
    a = np.kron(lower, np.eye(3))
    b = np.kron(np.eye(3), lower)
    fixed = 0.1 * turn * a.T @ a - 0.1 * turn * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b)
    return dict(
        drift=[(fixed, None), (0.02 * turn * (a.T @ b + b.T @ a), "g")],
        controls=_quadratures(a, "1") | _quadratures(b, "2"),
        ranges={"g": (0.98, 1.02)},
        duration=50.0,
        bound=0.1 * turn,
        start=np.eye(9)[:, [0, 1, 3, 4]],
        target=np.eye(9)[:, [0, 1, 4, 3]],
        goal=1e-4,
    )


PROBLEMS = {
    "cnot": cnot,
    "cavity": cavity,
    "chain of 5": partial(chain, 5, 0.013),
    "lindblad3": lindblad3,
    "two_transmons": two_transmons,
    "chain of 6": partial(chain, 6, 0.088),
}


def guess_for(p):
    """By (step, control); the same for every tool."""
    waves = np.sin(np.pi * np.outer((np.arange(STEPS) + 0.5) / STEPS, range(1, 7)))
    guess = waves @ np.random.default_rng(0).normal(size=(6, len(p["controls"])))
    return p["bound"] * 0.5 * guess / np.abs(guess).max()
