import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import effort, shipped, solve
from scipy.stats import norm

import pyomo_ensemble as pe

GAIN = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": s.b * u.u})


def reaching(probability=0.95, *sources, **parameters):
    """x(1) = b ∫u must reach 1. The least effort is 1 / q², for the lower quantile q of b."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(*sources, **(parameters or {"b": pe.Normal(1, 0.1)}))
    m.run = pe.Stage(GAIN, m.e, duration=1, initial={"x": 0}, control=pe.Steps(2))
    m.reach = m.run.endpoint(lambda x0, xT, s: xT.x >= 1, probability=probability)
    m.cost = pyo.Objective(expr=effort(m.run))
    return m


@pytest.mark.parametrize("probability", [0.2, 0.5, 0.95, 0.999])
def test_a_normal_gain(probability):
    solution = solve(reaching(probability))
    finding = solution.check["reach"]
    best = (1 - 0.1 * norm.ppf(probability)) ** -2
    assert solution.check.passed and best * (1 - 2e-4) <= solution.objective <= best * 1.005
    assert finding.share == pytest.approx(
        norm.sf((solution.objective**-0.5 - 1) / 0.1), abs=finding.sampling_error + 5e-4
    )
    assert f"holds for {100 * finding.share:.5g} ±" in str(solution)


@pytest.mark.parametrize(
    ("law", "quantile"), [(pe.Uniform(0.5, 1.5), 0.6), (pe.Samples(np.arange(1, 21) / 10), 0.3)]
)
def test_other_distributions(law, quantile):
    solution = solve(reaching(0.9, b=law))
    assert solution.check.passed and solution.objective == pytest.approx(quantile**-2, rel=0.015)


@pytest.mark.parametrize("solver", ["ipopt", "pounce"])
def test_under_another_solver(solver):
    solution = solve(reaching(b=pe.Normal(1, 0.1, order=15)), solver, engine_first=False)
    assert solution.check.passed and solution.objective == pytest.approx((1 - 0.16449) ** -2, rel=0.005)


def test_on_a_path_a_member_keeps_it_at_all_times():
    """The most that x can gather under a cap: it goes to the cap at once for the 90 % quantile of b."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(b=pe.Normal(1, 0.2))
    m.run = pe.Stage(GAIN, m.e, duration=1, initial={"x": 0}, control=pe.Steps(4), bounds={"u": (-9, 9)})
    m.cap = m.run.path(lambda t, x, u, s: x.x <= 1, probability=0.9)
    m.gathered = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.x), sense=pyo.maximize)
    solution = solve(m)
    peak = np.cumsum(solution.waveform([0.1, 0.3, 0.6, 0.9])).max() / 4
    assert solution.check.passed and 0.9 - 1e-4 <= norm.cdf((1 / peak - 1) / 0.2) < 0.903
    assert solution.objective == pytest.approx(0.875 / (1 + 0.2 * norm.ppf(0.9)), rel=0.02)


def test_the_parts_of_a_range_hold_together():
    """Only the upper side binds the most that it can reach, but the lower one takes its share."""
    m = reaching()
    m.reach.deactivate()
    m.within = m.run.endpoint(lambda x0, xT, s: (0.8, xT.x, 1.3), probability=0.9)
    area = math.sqrt(solve(m).objective)
    assert norm.cdf((1.3 / area - 1) / 0.1) - norm.cdf((0.8 / area - 1) / 0.1) == pytest.approx(
        0.901, abs=0.0012
    )


def test_a_design_that_misses_the_share_fails_by_name_and_a_file_keeps_it():
    solve(m := reaching())
    m.more = m.run.endpoint(lambda x0, xT, s: xT.x >= 1, probability=0.96)
    check = pe.load(pe.check(m).save("s.json")).check
    assert [f.label for f in check.findings if not f.passed] == ["more"]
    assert check["more"].share == pytest.approx(0.95, abs=2e-3) and check["more"].probability == 0.96


def test_a_fit_with_correlated_errors():
    solution = solve(shipped("fitted_chance"))
    assert solution.check.passed and solution.objective == pytest.approx(2.9121, rel=0.005)
    covariance = [[0.04, 0.024], [0.024, 0.0225]]
    a, b = np.random.default_rng(0).multivariate_normal([1, 1], covariance, 200_000).T
    times = (np.arange(100) + 0.5) / 50
    ends = b * (np.exp(-np.outer(a, 2 - times)) @ solution.waveform(times)[:, 0]) / 50
    assert np.mean(ends >= 1) == pytest.approx(0.9505, abs=0.0015)


@pytest.mark.parametrize("probability", [0, 1, 95, -0.1, "high"])
def test_a_probability_lies_between_0_and_1(probability):
    with pytest.raises(pe.ModelError, match="probability is"):
        reaching(probability)


def test_an_equality_has_no_probability():
    with pytest.raises(pe.ModelError, match="equality"):
        reaching().run.endpoint(lambda x0, xT, s: xT.x == 1, probability=0.9)
