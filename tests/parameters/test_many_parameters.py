import math

import pyomo.environ as pyo
import pytest
from problems import solve

import pyomo_ensemble as pe


def turning(count, *grid):
    def rates(t, x, u, s):
        rate = u.u * (1 + 0.3 / math.sqrt(count) * sum(s))
        return {"y": -rate * x.z, "z": rate * x.y}

    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(*grid, **{f"z{k}": pe.Normal(0, 1) for k in range(count)})
    shape = {"duration": 4, "bounds": {"u": (0, 1)}, "control": pe.Steps(1)}
    m.pulse = pe.Stage(pe.System(["y", "z"], ["u"], rates), m.spins, initial={"y": 0, "z": 1}, **shape)
    m.height = pyo.Objective(expr=m.pulse.terminal(lambda x, s: x.z))
    return m


def true_mean(solution):
    area = 4 * solution.waveform(1)[0]
    return math.cos(area) * math.exp(-((0.3 * area) ** 2) / 2)


@pytest.mark.parametrize("count", [10, 50])
def test_the_grid_is_chosen_unasked(count):
    solution = solve(turning(count))
    assert solution.check.passed and solution.objective == pytest.approx(-0.665092, abs=5e-5)
    assert solution.check.objective == pytest.approx(true_mean(solution), abs=5e-5)


def test_the_sampling_error_counts_against_the_tolerance():
    solution = solve(turning(20, pe.Sobol(64)), refine=False)
    finding = solution.check["height"]
    assert (
        not solution.check.passed and abs(finding.simulated - true_mean(solution)) <= finding.sampling_error
    )
    assert finding.error == pytest.approx(abs(finding.simulated - finding.nlp) + finding.sampling_error)


@pytest.mark.parametrize("grid", [(), (pe.SparseGrid(),)], ids=["unasked", "sparse"])
def test_fifty_small_errors(grid):
    plant = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": u.u * (1 + 0.02 * sum(s))})
    m = pyo.ConcreteModel()
    m.plants = pe.Ensemble(*grid, **{f"e{k}": pe.Uniform(-1, 1) for k in range(50)})
    m.move = pe.Stage(plant, m.plants, duration=1, initial={"x": 0}, control=pe.Steps(2))
    m.miss = pyo.Objective(expr=m.move.terminal(lambda x, s: (x.x - 1) ** 2))
    solution = solve(m)
    variance = 50 * 0.02**2 / 3
    assert solution.check.passed and solution.objective == pytest.approx(variance / (1 + variance), abs=1e-6)


@pytest.mark.parametrize("count", [6, 10])
def test_a_cvar_of_many_parameters_needs_no_choice_of_grid(count):
    """The tail of a normal sum, whose deviation is 0.3, lies 1.7550 deviations out on average."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(**{f"z{k}": pe.Normal(0, 1) for k in range(count)})
    system = pe.System(["x"], [], lambda t, x, u, s: {"x": 0.3 / math.sqrt(count) * sum(s)})
    m.run = pe.Stage(system, m.e, duration=1, initial={"x": 0}, control=None)
    m.tail = pyo.Expression(expr=m.run.terminal(lambda x, s: x.x, pe.CVaR(0.9)))
    assert pe.check(m, tolerance=1e-2).check["tail"].simulated == pytest.approx(0.3 * 1.7550, rel=2e-3)
