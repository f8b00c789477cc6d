"""pyomo_ensemble, from building the system to the end of the check."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.quantum.problems import STEPS, guess_for


def _system(p):
    """With its start and its fidelity."""
    drift = [(h, name or 1.0) for h, name in p["drift"]]
    drives = {u: (h, name or 1.0) for u, (h, name) in p["controls"].items()}
    if "collapse" in p:
        system = pe.systems.lindblad(drift, drives, p["collapse"])
        return system, system.state(p["start"]), system.expectation(p["target"])
    if p["start"].shape[1] == 1:
        system = pe.systems.schrodinger(drift, drives)
        return system, system.state(p["start"]), system.fidelity(p["target"])
    levels = p["start"].argmax(axis=0)
    system = pe.systems.gate(drift, drives, subspace=levels)
    return system, system.identity, system.fidelity(p["target"][levels])


def build(p, order=None):
    m = pyo.ConcreteModel()
    (system, start, fidelity) = _system(p)
    m.members = pe.Ensemble(**{name: pe.Uniform(*ends, order) for name, ends in p["ranges"].items()})
    m.pulse = pe.Stage(
        system,
        m.members,
        duration=p["duration"],
        initial=start,
        bounds=dict.fromkeys(p["controls"], (-p["bound"], p["bound"])),
        control=pe.Steps(STEPS),
        guess=dict(zip(p["controls"], guess_for(p).T)),
    )
    m.loss = pyo.Objective(expr=m.pulse.terminal(lambda x, s: 1 - fidelity(x)))
    return m


def design(p, seconds):
    solution = pe.solve(build(p), options={"quiet": True, "good_enough": p["goal"], "timelimit": seconds})
    if not solution.check.passed:
        raise RuntimeError(str(solution))
    return solution.waveform((np.arange(STEPS) + 0.5) * p["duration"] / STEPS)
