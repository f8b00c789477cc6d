"""Ever more echoes, and ever more parameters."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.harness import Row, unpack, work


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


def solved(builder: str, size: int) -> Row:
    solution = pe.solve(globals()[builder](size), options={"quiet": True})
    return {
        "objective": f"{solution.check.objective:.6f}" + ("" if solution.check.passed else ", FAILED"),
        "members": max(settings["members"] for settings in solution.settings.values()),
    }


def _twice(folder: Path, builder: str, size: int) -> Row:
    """Two whole processes, of which the first compiles."""
    folder.mkdir(exist_ok=True)
    first, second = (work(str(folder), "experiments:solved", builder, size) for _ in range(2))
    return {
        "objective": second["objective"],
        "members": second["members"],
        "first run's s": f"{first['process']:.3g}",
        "s": f"{second['process']:.3g}",
        "peak MB": max(first["megabytes"], second["megabytes"]),
    }


def trains(folder: str) -> Iterator[Row]:
    """BESIDE=<commit> adds that commit's time for 32 echoes."""
    for echoes in (8, 16, 32, 64):
        yield {"echoes": echoes} | _twice(Path(folder, f"echoes{echoes}"), "cpmg", echoes)
    if commit := os.environ.get("BESIDE"):
        unpack(commit, earlier := Path(folder, "earlier"))
        yield {"echoes": f"32, at {commit}"} | _twice(earlier, "cpmg", 32)


def many_parameters(folder: str) -> Iterator[Row]:
    for count in (10, 20, 50):
        yield {"parameters": count} | _twice(Path(folder, f"parameters{count}"), "turning", count)
