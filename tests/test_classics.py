"""Published problems, with no mesh and no tuning. The slower ones are in the benchmark alone."""

import pytest
from problems import solve, solved

from benchmarks.classics.suite import CLASSICS

QUICK = (
    "goddard_rocket particle_steering moon_lander greatest_range hanging_chain robot_arm jennings_car "
    "obstacles catalyst_mixing fishing pinene"
)


@pytest.mark.parametrize("name", QUICK.split())
def test_the_published_value(name):
    check = solve(CLASSICS[name].build()).check
    assert check.passed and check.objective == pytest.approx(CLASSICS[name].value, rel=2e-4)


@pytest.mark.parametrize(
    "name, value, accuracy", [("gas_oil", 5.2366e-3, 1e-4), ("time_to_climb", 320.45, 2e-3)]
)
def test_the_shipped_ones(name, value, accuracy):
    assert solved(name).check.passed and solved(name).check.objective == pytest.approx(value, rel=accuracy)
