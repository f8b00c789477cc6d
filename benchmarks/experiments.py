"""Ever more echoes, ever more parameters, and a gate under noise beside a GRAPE."""

import itertools
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import expm_frechet
from scipy.optimize import minimize

import pyomo_ensemble as pe
from benchmarks.harness import Row, unpack, work

NOISE = 0.125
CORRELATION_TIME = 15
GATE_TIME = 7 * math.pi / 3
STEPS = 40
STARTS = 4


def cpmg(echoes: int) -> pyo.ConcreteModel:
    spin = pe.systems.bloch()
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=pe.Uniform(-0.3, 0.3), eps=pe.Uniform(0.9, 1.1))
    last = {"Mx": 1, "My": 0, "Mz": 0}
    signal = 0
    for n in range(echoes):
        m.add_component(f"before{n}", last := pe.Stage(spin, m.spins, duration=1, control=None, initial=last))
        own = {"duration": 4, "amplitude": 1, "control": pe.Steps(8), "guess": {"v": 0.78, "u": 0}}
        shape = {"control": m.pulse0} if n else own
        m.add_component(f"pulse{n}", last := pe.Stage(spin, m.spins, initial=last, **shape))
        m.add_component(f"after{n}", last := pe.Stage(spin, m.spins, duration=1, control=None, initial=last))
        signal += last.terminal(lambda x, s: x.Mx) / echoes
    m.signal = pyo.Objective(expr=signal, sense=pyo.maximize)
    return m


def turning(count: int) -> pyo.ConcreteModel:
    """The least mean of cos((1 + 0.3 Σ z / √n) ∫ u), which is -0.665092 for every n."""

    def rates(t, x, u, s):
        rate = u.u * (1 + 0.3 / math.sqrt(count) * sum(s))
        return {"y": -rate * x.z, "z": rate * x.y}

    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(**{f"z{k}": pe.Normal(0, 1) for k in range(count)})
    spin = pe.System(["y", "z"], ["u"], rates)
    m.pulse = pe.Stage(spin, m.spins, duration=4, bounds={"u": (0, 1)}, initial={"y": 0, "z": 1})
    m.height = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.z))
    return m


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


def solved(builder: str, arguments: list, options: Row) -> Row:
    for _ in range(1 + (builder == "not_gate")):  # beside the GRAPE, which has imported what it needs
        began = time.perf_counter()
        solution = pe.solve(globals()[builder](*arguments), options={"quiet": True, **options})
    return {
        "seconds": time.perf_counter() - began,
        "objective": f"{solution.check.objective:.6f}" + ("" if solution.check.passed else ", FAILED"),
        "members": max(settings["members"] for settings in solution.settings.values()),
    }


def _warm(folder: str, builder: str, *arguments: object, **options: object) -> Row:
    """The second of two processes, which has nothing to compile."""
    return [work(folder, "experiments:solved", builder, arguments, options) for _ in range(2)][-1]


def _cells(run: Row) -> Row:
    return {
        "objective": run["objective"],
        "members": run["members"],
        "s": f"{run['process']:.3g}",
        "peak MB": run["megabytes"],
    }


def trains(folder: str) -> Iterator[Row]:
    """BESIDE=<commit> adds that commit's time for 32 echoes."""
    for echoes in (8, 16, 32, 64):
        yield {"echoes": echoes} | _cells(_warm(folder, "cpmg", echoes))
    if commit := os.environ.get("BESIDE"):
        unpack(commit, earlier := Path(folder, "earlier"))
        yield {"echoes": f"32, at {commit}"} | _cells(_warm(str(earlier), "cpmg", 32))


def many_parameters(folder: str) -> Iterator[Row]:
    for count in (10, 20, 50):
        yield {"parameters": count} | _cells(_warm(folder, "turning", count))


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
        ours = _warm(folder, "not_gate", kind, drives, tolerance=1e-5)
        peer = work(folder, "experiments:grape", levels) if levels else {"objective": "", "seconds": math.nan}
        yield {
            "noise": kind,
            "drives": drives,
            "our loss": ours["objective"],
            "our s": f"{ours['seconds']:.3g}",
            "GRAPE's loss": peer["objective"],
            "its s": f"{peer['seconds']:.3g}",
        }
