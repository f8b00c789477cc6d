"""A NOT gate under noise, beside a GRAPE."""

import itertools
import math
import time
from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import expm_frechet
from scipy.optimize import minimize

import pyomo_ensemble as pe
from benchmarks.harness import Row, work

NOISE = 0.125
CORRELATION_TIME = 15
GATE_TIME = 7 * math.pi / 3
STEPS = 40
STARTS = 4


def not_gate(noise: str, drives: str) -> pyo.ConcreteModel:
    """Its objective is 1,000 times the average gate infidelity."""
    pauli = {"x": np.array([[0, 1], [1, 0]]), "y": np.array([[0, -1j], [1j, 0]])}
    qubit = pe.systems.gate((np.diag([0.5, -0.5]), "eta"), {name: pauli[name] / 2 for name in drives})
    m = pyo.ConcreteModel()
    m.bath = pe.Ensemble(eta=getattr(pe, noise)(NOISE, CORRELATION_TIME))
    m.gate = pe.Stage(
        qubit, m.bath, duration=GATE_TIME, amplitude=1, control=pe.Steps(4 * STEPS), initial=qubit.identity
    )
    m.loss = pyo.Objective(expr=(1 - m.gate.terminal(qubit.fidelity(pauli["x"]))) / 1.5e-3)
    return m


def ours(noise: str, drives: str) -> Row:
    """The second of two solves, which like the GRAPE has imported what it needs."""
    for _ in range(2):
        began = time.perf_counter()
        check = pe.solve(not_gate(noise, drives), options={"quiet": True, "tolerance": 1e-5}).check
    return {
        "seconds": time.perf_counter() - began,
        "objective": f"{check.objective:.6f}" + ("" if check.passed else ", FAILED"),
    }


def grape(levels: int) -> Row:
    """The best of four starts with the x drive alone, by L-BFGS on exact propagators of the Bloch maps."""
    began = time.perf_counter()
    about_x, _, about_z = (np.cross(np.eye(3), axis) for axis in np.eye(3))
    ladder = np.diag(np.sqrt(np.arange(1, levels)), 1)
    fading = np.kron(np.diag(np.arange(levels)), np.eye(3)) / CORRELATION_TIME
    drift = GATE_TIME / STEPS * (np.kron(NOISE * (ladder + ladder.T), about_z) - fading)
    drive = GATE_TIME / STEPS * np.kron(np.eye(levels), about_x)

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        maps, slopes = zip(*(expm_frechet(drift + step * drive, drive) for step in steps))
        ahead = list(
            itertools.accumulate(maps, lambda so_far, own: own @ so_far, initial=np.eye(3 * levels, 3))
        )
        target = ahead[0] * [1, -1, -1]
        behind = list(itertools.accumulate(maps[::-1], lambda so_far, own: own.T @ so_far, initial=target))[
            ::-1
        ]
        gradient = [np.vdot(behind[n + 1], slope @ ahead[n]) for n, slope in enumerate(slopes)]
        return 500 - np.vdot(target, ahead[-1]) / 6e-3, np.array(gradient) / -6e-3

    guesses = np.random.default_rng(0).uniform(-1, 1, (STARTS, 8)).repeat(STEPS // 8, axis=1)
    runs = [
        minimize(loss, own, jac=True, bounds=[(-1, 1)] * STEPS, options={"maxiter": 120}) for own in guesses
    ]
    return {"seconds": time.perf_counter() - began, "objective": f"{min(run.fun for run in runs):.6f}"}


def noise(folder: str) -> Iterator[Row]:
    for kind, drives, levels in (
        ("Telegraph", "x", 2),
        ("OrnsteinUhlenbeck", "x", 5),
        ("Telegraph", "xy", 0),
    ):
        own = work(folder, "noisy_gate:ours", kind, drives)
        peer = work(folder, "noisy_gate:grape", levels) if levels else {"objective": "", "seconds": math.nan}
        yield {
            "noise": kind,
            "drives": drives,
            "our loss": own["objective"],
            "our s": f"{own['seconds']:.3g}",
            "GRAPE's loss": peer["objective"],
            "its s": f"{peer['seconds']:.3g}",
        }
