import subprocess
import sys

import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, ROOT, inversion, regulator, solve

import pyomo_ensemble as pe
from pyomo_ensemble.common import limits
from pyomo_ensemble.common.deadline import OutOfTime, time_limit


def long_decay():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 2))
    m.run = pe.Stage(DECAY, m.e, duration=1e12, initial={"x": 1})


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: regulator(order=10_000), "order is 10,000, and the limit is 1,000"),
        (lambda: regulator(segments=10**7), "segments is 10,000,000, and the limit is 100,000"),
        (lambda: pe.Steps(10**7), "Steps: segments"),
        (lambda: pe.Spline(10**4), "degree is 10,000"),
        (lambda: pe.Ensemble(k=pe.Normal(0, 1, 10**5)), "order of 'k' is 100,000"),
        (long_decay, "'k' needs over this duration.*Shorten"),
        (lambda: inversion(1, duration=1e6), "radians.*Shorten the duration"),
        (lambda: solve(regulator(), starts=10**9), "starts is 1,000,000,000"),
    ],
)
def test_an_absurd_setting_is_refused_by_its_limit(make, words):
    with pytest.raises(pe.ModelError, match=words):
        make()


def test_the_manual_names_each_limit():
    manual = (ROOT / "docs" / "studies.md").read_text("utf-8")
    assert all(f"| {value:,} |" in manual for name, value in vars(limits).items() if name.startswith("MOST"))


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_the_memory_limit_of_the_process_counts():
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2);"
        "from pyomo_ensemble.common.memory import require_memory; require_memory('It', 1.8e9, 'Use less')"
    )
    assert (
        "would need about 1.8 GB"
        in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr.decode()
    )


def test_states_that_the_time_would_not_allow_are_not_begun():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1, 1000))
    m.run = pe.Stage(INTEGRATOR, m.e, duration=1, initial={"x": 0}, segments=5000, order=4)
    with time_limit(0.5), pytest.raises(OutOfTime):
        m.run.state_at(0.5, k=0.5)
