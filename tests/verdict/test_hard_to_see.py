"""Narrow features, open tails, stiffness and time limits."""

import math

import independent
import numpy as np
import pyomo.environ as pyo
import pytest
from problems import effort, solve
from scipy import integrate, stats

import pyomo_ensemble as pe
from benchmarks.verdicts.trial import trial


def driven(gain, measure=pe.Mean(), designed=True, **parameters):
    m = pyo.ConcreteModel()
    m.family = pe.Ensemble(**parameters)
    system = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": gain(s) * u.u - x.x})
    m.run = pe.Stage(system, m.family, duration=2, initial={"x": 0}, bounds={"u": (-3, 3)})
    m.miss = pyo.Expression(expr=m.run.terminal(lambda x, s: (x.x - 1) ** 2, measure))
    goal = m.miss if designed else m.run.terminal(lambda x, s: (x.x - 1) ** 2)
    m.cost = pyo.Objective(expr=goal + 0.01 * effort(m.run))
    return m


def end_for_a_gain_of_one(solution):
    return independent.integrate(lambda t, x, u: u - x, solution.waveform, [0.0])[1][-1, 0]


@pytest.mark.parametrize("others", [0, 1, 2])
@pytest.mark.parametrize("width, measure, reduce", [(0.05, pe.Mean(), np.mean), (0.01, pe.Max(), np.max)])
def test_a_resonance(width, measure, reduce, others):
    def gain(f, a):
        return 1 + 5 * f.exp(-(((a - 0.27) / width) ** 2))

    idle = {name: pe.Uniform(0, 1) for name in "bc"[:others]}
    solution = solve(driven(lambda s: gain(pyo, s.a), measure, a=pe.Uniform(-1, 1), **idle))
    misses = (end_for_a_gain_of_one(solution) * gain(np, np.linspace(-1, 1, 200_001)) - 1) ** 2
    assert solution.check.passed and solution.check["miss"].simulated == pytest.approx(
        reduce(misses), rel=1e-4
    )


def test_a_resonance_that_no_formula_shows():
    """A lightly damped oscillator responds only near its own frequency."""

    def rates(t, x, u, s):
        return {"x": x.y * s.w - 0.02 * x.x + pyo.cos(3.3 * t), "y": -x.x * s.w - 0.02 * x.y}

    m = pyo.ConcreteModel()
    m.family = pe.Ensemble(w=pe.Uniform(1, 6, order=3))
    m.run = pe.Stage(pe.System(["x", "y"], [], rates), m.family, duration=60, initial={"x": 0, "y": 0})
    m.peak = pyo.Expression(expr=m.run.terminal(lambda x, s: x.x**2 + x.y**2, pe.Max()))
    pole = -0.02 - 1j * np.linspace(1, 6, 200_001)
    ends = sum((np.exp(60j * f) - np.exp(60 * pole)) / (1j * f - pole) / 2 for f in (3.3, -3.3))
    assert pe.check(m).check["peak"].simulated == pytest.approx(np.abs(ends).max() ** 2, rel=1e-4)


def test_a_short_disturbance():
    def rates(t, x, u, s):
        return {"x": u.u + pyo.exp(-(((t - 3.37) / 0.005) ** 2)) / 0.005}

    m = pyo.ConcreteModel()
    m.run = pe.Stage(pe.System(["x"], ["u"], rates), duration=10, initial={"x": 0}, final={"x": 1})
    m.cost = pyo.Objective(expr=effort(m.run))
    solution = solve(m)
    assert solution.check.passed and solution.objective == pytest.approx(
        (math.pi**0.5 - 1) ** 2 / 10, rel=3e-4
    )


def test_the_variance_over_a_lognormal():
    law = stats.lognorm(1.0)
    solution = solve(driven(lambda s: s.a, pe.Variance(), False, a=law))
    miss = np.polynomial.Polynomial([-1, end_for_a_gain_of_one(solution)]) ** 2
    first, second = (p.coef @ [law.moment(n) for n in range(len(p.coef))] for p in (miss, miss**2))
    assert solution.check.passed
    assert solution.check["miss"].simulated == pytest.approx(second - first**2, rel=1e-4)


def test_cvar_over_a_student_t():
    law = stats.t(3, 1, 0.1)
    solution = solve(driven(lambda s: s.a, pe.CVaR(0.99), False, a=law))
    end = end_for_a_gain_of_one(solution)
    reach = np.linspace(0.3, 1, 70_001)
    reach = np.interp(0.99, law.cdf((1 + reach) / end) - law.cdf((1 - reach) / end), reach)
    tails = [(-np.inf, (1 - reach) / end), ((1 + reach) / end, np.inf)]
    true = sum(integrate.quad(lambda a: (a * end - 1) ** 2 * law.pdf(a), *tail)[0] for tail in tails) / 0.01
    assert solution.check.passed and solution.check["miss"].simulated == pytest.approx(true, rel=3e-4)


def test_a_variance_that_does_not_exist_fails():
    check = solve(driven(lambda s: s.a, pe.Variance(), False, a=stats.t(3, 1, 0.1))).check
    assert not check.passed and "far tail of 'a'" in " ".join(check.causes)


def test_stiff_dynamics():
    def cost(rates, states):
        m = pyo.ConcreteModel()
        m.family = pe.Ensemble(a=pe.Uniform(0.5, 1.5))
        m.run = pe.Stage(
            pe.System(states, ["u"], rates), m.family, duration=2, initial=dict.fromkeys(states, 0)
        )
        m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.x - 1) ** 2) + 0.1 * effort(m.run))
        solution = solve(m)
        assert solution.check.passed
        return solution.check.objective

    stiff = cost(lambda t, x, u, s: {"y": 1e8 * (u.u - x.y), "x": x.y - s.a * x.x}, ["x", "y"])
    assert stiff == pytest.approx(cost(lambda t, x, u, s: {"x": u.u - s.a * x.x}, ["x"]), rel=1e-4)


def test_the_variance_of_an_integral_in_the_full_space():
    def build():
        m = driven(lambda s: s.a * s.b, a=pe.Uniform(0.5, 1.5), b=pe.Uniform(0.9, 1.1))
        m.cost.expr += m.run.integral(lambda t, x, u, s: x.x**2, pe.Variance())
        return m

    full = solve(build(), "ipopt")
    assert full.check.passed and full.objective == pytest.approx(solve(build()).objective, rel=1e-4)


def test_a_time_limit_that_strikes_at_once_leaves_the_result_unchecked(monkeypatch):
    monkeypatch.setattr("pyomo_ensemble.solving.runner._CHECK_GRACE", 0.0)
    solution = solve(driven(lambda s: s.a, a=pe.Uniform(0.5, 1.5)), timelimit=1e-6)
    assert not solution.check.passed and "NOT CHECKED" in str(solution) and solution.waveform.duration == 2


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 6, 7, 8, 10])
def test_a_random_problem_passes_truly(seed):
    result = trial(seed)
    assert result.ending == "passed" and result.falseness < 3, result
