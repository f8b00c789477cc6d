"""Rescaling changes neither the verdict nor the figures."""

import functools

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import solve

import pyomo_ensemble as pe
from pyomo_ensemble.verdict import sizes


def dosing(gram=1.0, drop=1.0, hour=1.0, row=1.0, coarse=False):
    """A drug passes from the gut to the blood, where it must reach a level and keep below another."""

    def rates(t, x, u, s):
        return {
            "gut": (gram * u.dose / drop - 2 * x.gut) / hour,
            "blood": (2 * x.gut / gram - s.k * x.blood) / hour,
        }

    m = pyo.ConcreteModel()
    m.patients = pe.Ensemble(k=pe.Uniform(0.5, 1.5, order=1 if coarse else None))
    m.day = pe.Stage(
        pe.System(["gut", "blood"], ["dose"], rates),
        m.patients,
        duration=4 * hour,
        initial={"gut": 0, "blood": 0},
        bounds={"dose": (0, 3 * drop), "gut": (None, 0.9 * gram)},
        guess={"dose": 2.5 * drop},
        **({"segments": 1, "order": 2} if coarse else {}),
    )
    m.toxic = m.day.path(lambda t, x, u, s: row * x.blood <= row * 1.2)
    m.used = pyo.Expression(expr=m.day.integral(lambda t, x, u, s: u.dose**2))
    m.budget = pyo.Constraint(expr=row * m.used <= row * 2.5 * drop**2 * hour)
    m.miss = pyo.Objective(expr=m.day.integral(lambda t, x, u, s: (x.blood - 1) ** 2))
    return m


CASES = {
    "solved": lambda **units: solve(dosing(**units)),
    "on a coarse grid": lambda **units: solve(dosing(**units, coarse=True)),
    "overdosed": lambda **units: pe.check(dosing(**units)),
}


@functools.cache
def in_plain_units(case):
    return CASES[case]().check


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(8))
def test_units_change_nothing(case, seed):
    exponents = np.random.default_rng(seed).uniform(-9, 9, 4) if seed > 1 else np.full(4, 9.0 - 18 * seed)
    units = dict(zip(["gram", "drop", "hour", "row"], (10**exponents).tolist()))
    check = CASES[case](**units).check
    plain = in_plain_units(case)
    assert check.passed == plain.passed == (case == "solved")
    assert [finding.passed for finding in check.findings] == [finding.passed for finding in plain.findings]
    assert check.objective / units["hour"] == pytest.approx(plain.objective, rel=1e-4)
    assert check["used"].simulated / units["drop"] ** 2 / units["hour"] == pytest.approx(
        plain["used"].simulated, rel=1e-4
    )


def test_a_tiny_limit_that_is_exceeded_by_two_percent_never_holds():
    m = pyo.ConcreteModel()
    system = pe.System(["c"], [], lambda t, x, u, s: {"c": 1.0})
    m.run = pe.Stage(system, duration=1 + 2.04e-6, initial={"c": -1})
    m.toxic = m.run.path(lambda t, x, u, s: x.c <= 2e-6)
    assert not pe.check(m).check["toxic"].passed


def test_a_long_chain_remembers_each_states_extremes_in_bounded_room():
    draws = np.random.default_rng(0).normal(size=(200, 3, 33, 4))
    history = draws[0]
    for path in draws[1:]:
        history = np.concatenate([sizes._thinned(history), path], axis=1)
    assert history.shape[1] < 10 * 33
    assert np.array_equal(history.max(axis=1), draws.max(axis=(0, 2)))
    assert np.array_equal(history.min(axis=1), draws.min(axis=(0, 2)))
