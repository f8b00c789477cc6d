"""The descent, the chart, the penalties and the nearest rows, each against a closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import inversion

import pyomo_ensemble as pe
from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.nlp.bulk import Bulk
from pyomo_ensemble.nlp.graph import BulkRows
from pyomo_ensemble.nlp.search.chart import Chart
from pyomo_ensemble.nlp.search.descent import Descent
from pyomo_ensemble.nlp.search.drives import Drives
from pyomo_ensemble.nlp.search.penalties import Penalties
from pyomo_ensemble.nlp.search.problem import SearchProblem


def descended(function, start, memory=20, most=500):
    descent = Descent(function, np.array(start, dtype=float), memory)
    steps = next(n for n in range(most) if not descent.step())
    return descent, steps


def rosenbrock(z):
    valley = z[1] - z[0] ** 2
    return (1 - z[0]) ** 2 + 100 * valley**2, np.array([2 * (z[0] - 1) - 400 * z[0] * valley, 200 * valley])


@pytest.mark.parametrize("memory", [3, 40])
def test_the_descent_finds_the_end_of_a_curved_valley(memory):
    descent, steps = descended(rosenbrock, [-1.2, 1], memory)
    assert descent.point == pytest.approx([1, 1], abs=1e-7) and steps < 100 and not descent.is_blocked


def test_its_direction_is_that_of_the_textbook_recursion():
    random = np.random.default_rng(0)
    curvature = np.diag(np.logspace(0, 2, 8))
    descent = Descent(lambda z: (z @ curvature @ z / 2, curvature @ z), random.normal(size=8), 3)
    points = [descent.point]
    for _ in range(5):  # more than it remembers
        descent.step()
        points.append(descent.point)
    steps = np.diff(points, axis=0)[-3:]
    changes = steps @ curvature
    inverse = np.eye(8) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps, changes):
        away = np.eye(8) - np.outer(step, change) / (step @ change)
        inverse = away @ inverse @ away.T + np.outer(step, step) / (step @ change)
    assert descent._direction() == pytest.approx(-inverse @ descent.gradient)


def test_it_tells_an_edge_of_the_domain_from_an_optimum():
    descent, _ = descended(lambda z: (z[0] if z[0] >= 0 else np.nan, np.ones(1)), [0.0])
    assert descent.is_blocked and descent.is_defined
    assert not Descent(lambda z: (0.0, np.full(1, np.nan)), np.zeros(1), 3).is_defined


@pytest.mark.parametrize(
    "stage",
    [
        {"amplitude": 1.5},
        {"amplitude": None, "bounds": {"u": (-1, 2), "v": (0, None)}},
        {"amplitude": 1.5, "zero_ends": True},
        {"amplitude": 1.5, "control": pe.Phase(1, 12)},
    ],
)
def test_the_chart_keeps_the_limits_and_has_the_slopes_that_it_says(stage):
    m = inversion(**stage)
    active = ActiveComponents(m)
    drives = Drives(active)
    problem = SearchProblem(active, drives.kept, 1)
    chart = Chart(problem, drives)
    assert chart.variables(chart.coordinates(problem.start, 0.0)) == pytest.approx(problem.start, abs=1e-9)
    far, direction, weights = np.random.default_rng(0).normal(size=(3, problem.size))
    problem.load(chart.variables(3 * far))
    assert all(finding.passed for finding in pe.check(m).check.findings if finding.kind == "constraint")
    assert all(abs(pyo.value(row.body)) == 0 for row in getattr(m.pulse, "zero_ends", {}).values())
    change = chart.variables(far + 1e-6 * direction) - chart.variables(far - 1e-6 * direction)
    chart.variables(far)
    assert chart.pull_back(weights) @ direction == pytest.approx(weights @ change / 2e-6, rel=1e-6)


def test_the_penalties_find_the_optimum_and_its_multipliers():
    """The least |z|²/2 with z0 >= 1, z1 == -2 and z2 <= 5."""
    penalties = Penalties(np.array([1, -2, -np.inf]), np.array([np.inf, -2, 5]), np.ones(3), 1e-6, 1.0)

    def merit(z):
        penalty, slopes = penalties(z)
        return z @ z / 2 + penalty, z + slopes

    z = np.full(3, 3.0)
    assert not penalties.are_met(z)
    for _ in range(10):
        z = descended(merit, z)[0].point
        unused = penalties.update(z)
    assert penalties.are_met(z) and z == pytest.approx([1, -2, 0], abs=1e-6) and unused < 1e-6
    assert penalties.multipliers == pytest.approx([-1, 2, 0], abs=1e-5)


def test_the_nearest_rows_are_those_of_the_worst_members_at_each_instant():
    by_node = np.repeat(np.arange(30), 20)
    by_member = np.tile(np.arange(0, 10, 2), 3)
    bulk = Bulk([BulkRows(times, 0 * times, 0 * times, 1.0, times) for times in (by_node, by_member)])
    first = np.zeros((30, 20)) + np.linspace(-1, -0.5, 20)
    first[10, 7] = 1.0
    second = np.zeros((3, 5)) + [[-3], [-2], [-4]]
    excess = np.append(first, second)
    worst = [*(20 * node + (7 if node == 10 else 19) for node in range(30)), *range(605, 610)]
    assert sorted(bulk.nearest(excess, 1, 100)) == worst
    assert len(bulk.nearest(excess, 4, 1000)) == 30 * 4 + 5 * 3
    assert list(bulk.nearest(excess, 2, 1)) == [207]
