import os
import subprocess
import sys

import numpy as np
import pytest

from pyomo_ensemble.simulation.integrator import integrate
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.tracing.tape import Tape

JOB = """
import pyomo.environ as pyo, pyomo_ensemble as pe
m = pyo.ConcreteModel()
m.run = pe.Stage(pe.System("x", "u", lambda t, x, u, s: {"x": u.u}), duration=1, initial={"x": 1})
print(m.run.state_at(0.0)["x"])
"""


def test_integrator_is_accurate_and_a_blow_up_spares_other_members():
    starts = np.array([[0.1, 0.5, 2.0, -3.0]])
    times = np.array([0.25, 1.0])
    no_control = Curve(np.array([0.0, 1.0]), np.zeros((1, 1, 0)))
    path = integrate(
        Tape.record(lambda v: [v[1] * v[1]], 2), no_control, [], np.zeros((0, 4)), starts, times, sizes=[1]
    ).path
    expected = starts / (1 - starts * times[:, None])
    expected[1, 2] = np.nan
    assert path[:, 0] == pytest.approx(expected, rel=1e-8, nan_ok=True)


def test_cache_is_reused_repaired_and_optional(tmp_path):
    def compiles(folder):
        environment = os.environ | {"PYOMO_ENSEMBLE_CACHE": str(folder)}
        run = subprocess.run([sys.executable, "-c", JOB], capture_output=True, text=True, env=environment)
        assert run.stdout.strip() == "1.0", run.stderr
        return "Compiling" in run.stderr

    assert compiles(tmp_path / "cache") and not compiles(tmp_path / "cache")
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(file.read_bytes()[:-50])
    assert compiles(tmp_path / "cache")
    assert compiles(file / "cannot be made")
