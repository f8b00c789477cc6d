"""Small models that several tests use."""

import functools
import runpy
import subprocess
from pathlib import Path

import pyomo.environ as pyo

import pyomo_ensemble as pe

ROOT = Path(__file__).parents[1]
NORTH = {"Mx": 0, "My": 0, "Mz": 1}
INTEGRATOR = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u})
DECAY = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": -s.k * x.x + u.u})
MASS = pe.System(("x", "v"), ("u",), lambda t, x, u, s: {"x": x.v, "v": u.u})


def solve(model, solver="ensemble", tolerance=1e-4, **options):
    return pe.solve(model, solver, tolerance=tolerance, options={"quiet": True, **options})


def shipped(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))["model"]


@functools.cache
def solved(name, tolerance=1e-4):
    return solve(shipped(name), tolerance=tolerance)


def inversion(omega=None, eps=1, price=1e-2, **stage):
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=omega or pe.Uniform(-0.5, 0.5), eps=eps)
    m.pulse = pe.Stage(
        pe.systems.bloch(), m.spins, **{"duration": 3, "amplitude": 2, "initial": NORTH, **stage}
    )
    m.final_z = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mz))
    m.energy = pyo.Expression(expr=m.pulse.integral(lambda t, x, u, s: u.u**2 + u.v**2))
    m.cost = pyo.Objective(expr=m.final_z + price * m.energy)
    return m


def effort(stage):
    return stage.integral(lambda t, x, u, s: u.u**2)


def regulator(**stage):
    """x' = u from 1, minimising x(1)² + ∫ u². The optimum is 1/2, at u = -1/2."""
    m = pyo.ConcreteModel()
    m.run = pe.Stage(INTEGRATOR, **{"duration": 1, "initial": {"x": 1}, **stage})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x**2) + effort(m.run))
    return m


def pyomo(*arguments, status=0, **keywords):
    """Runs the command, and gives what it printed."""
    run = subprocess.run(["pyomo", *map(str, arguments)], capture_output=True, text=True, **keywords)
    assert run.returncode == status, run.stdout + run.stderr
    return run.stdout + run.stderr
