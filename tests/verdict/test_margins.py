"""x' = u - k x from 0, under a played u = 1, is (1 - exp(-k t)) / k."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, solve
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ensemble as pe

HIGHEST = 2 * (1 - math.exp(-1))  # at k = 0.5 and t = 2
LOWEST_END = (1 - math.exp(-4)) / 2


def filling(system=DECAY, values=(1,), **stage):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0.5, 2))
    played = pe.Waveform.from_steps(values, 2, ("u",))
    m.run = pe.Stage(system, m.e, control=played, initial={"x": 0}, **stage)
    return m


@pytest.mark.parametrize("limit", [1.2, 1.5, 1e4])
def test_an_upper_limit_on_the_path(limit):
    m = filling()
    m.brim = m.run.path(lambda t, x, u, s: x.x <= limit)
    solution = pe.load(pe.check(m).save("s.json"))
    finding = solution.check["brim"]
    assert finding.margin == pytest.approx(limit - HIGHEST, abs=1e-6) and finding.passed == (limit > HIGHEST)
    assert finding.place == pytest.approx({"k": 0.5}) and finding.time == pytest.approx(2)
    assert f"{abs(limit - HIGHEST):.3g} at t = 2, k = 0.5" in str(solution)


def test_lower_limits_ranges_and_a_peak_within_the_time():
    m = filling(values=(1, -1), bounds={"x": (-0.6, 5), "u": (-3, 1.25)})
    m.last = m.run.endpoint(lambda x0, xT, s: xT.x >= -1)
    m.top = m.run.path(lambda t, x, u, s: x.x <= 1)
    check = pe.check(m).check
    k = np.linspace(0.5, 2, 100_001)
    ends = -((1 - np.exp(-k)) ** 2) / k
    assert check["last"].margin == pytest.approx(1 + ends.min(), abs=1e-5) and check["last"].time == 2
    assert check["last"].place["k"] == pytest.approx(k[ends.argmin()], abs=0.02)
    assert check["bounds on x"].margin == pytest.approx(0.6 + ends.min(), abs=1e-5)
    assert check["bounds on u"].margin == pytest.approx(0.25)
    assert check["top"].margin == pytest.approx(1 - 2 * (1 - math.exp(-0.5)), abs=1e-4)
    assert check["top"].time == pytest.approx(1, abs=1e-3)


def test_the_users_own_constraints():
    m = filling()
    m.ceiling = pyo.Constraint(expr=m.run.terminal(lambda x, s: x.x, pe.Max()) <= 2)
    least = m.run.terminal(lambda x, s: x.x, pe.Min())
    m.floors = pyo.Constraint([0.1, 0.3], rule=lambda m, level: least >= level)
    check = pe.check(m).check
    assert check["ceiling"].margin == pytest.approx(2 - HIGHEST, abs=1e-6)
    assert check["floors"].margin == pytest.approx(LOWEST_END - 0.3, abs=1e-6)
    assert [check[name].place["k"] for name in ("ceiling", "floors")] == pytest.approx([0.5, 2])


@pytest.mark.parametrize("control", [pe.Steps(4), pe.Spline(segments=4)])
def test_a_stages_arguments_have_margins_in_their_own_units(control):
    """The control follows 100 t, whose slope is 100 and whose energy is near 10,000 / 3."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=1)
    m.run = pe.Stage(
        DECAY, m.e, duration=1, initial={"x": 0}, control=control, slew=130, energy=5000, amplitude=200
    )
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: (u.u / 100 - t) ** 2))
    solution = pe.solve(m, options={"quiet": True})
    played = solution.waveform((np.arange(4000) + 0.5) / 4000)
    assert solution.check["run.slew_limit"].margin == pytest.approx(30, abs=0.05)
    assert solution.check["run.energy_limit"].margin == pytest.approx(5000 - np.mean(played**2), abs=0.01)
    assert solution.check["amplitude"].margin == pytest.approx(200 - played.max(), abs=0.02)


def test_a_chance_has_the_margin_of_its_quantile():
    m = filling()
    m.mostly = m.run.endpoint(lambda x0, xT, s: xT.x <= 1.5, probability=0.8)
    assert pe.check(m).check["mostly"].margin == pytest.approx(1.5 - (1 - math.exp(-1.6)) / 0.8, abs=2e-3)


@pytest.mark.parametrize("unit", [100, 1e-8])
def test_a_limit_for_part_of_the_time_counts_only_then(unit):
    """x = unit k t, for k from 0.5 to 1."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.k = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == unit * m.k * m.u[t])
    m.late = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] >= unit if t >= 6 else pyo.Constraint.Skip)
    m.far = pyo.Objective(expr=m.x[10] / unit, sense=pyo.maximize)
    solution = solve(pe.from_dae(m, ["u"], {"k": pe.Uniform(0.5, 1)}, quiet=True))
    late = solution.check["late"]
    assert (late.margin / unit, late.time, late.place["k"]) == pytest.approx((2, 6, 0.5), rel=2e-3)
    assert late.allowed < 2e-4 * unit
    axes = solution.plot_trajectories().axes[0]
    ((times, values),) = (line.get_data() for line in axes.lines if line.get_label() == "limit")
    assert times.min() == pytest.approx(6, abs=0.02) and np.allclose(values / unit, 1)
