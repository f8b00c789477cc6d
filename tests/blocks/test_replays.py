import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, NORTH, regulator, shipped, solve
from scipy.spatial.transform import Rotation

import pyomo_ensemble as pe
from pyomo_ensemble.native import jit

SPIN = pe.systems.bloch()


def twice(control, **replay):
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=pe.Uniform(0.2, 0.6), eps=1)
    m.first = pe.Stage(SPIN, m.spins, duration=1.5, amplitude=1, control=control, initial=NORTH)
    m.second = pe.Stage(SPIN, m.spins, control=m.first.replayed(**replay), initial=m.first)
    m.cost = pyo.Objective(expr=m.second.terminal(lambda x, s: x.Mz + 0.3 * x.Mx))
    return m


def field(waveform, times):
    u, v = waveform(times).T
    return v + 1j * u


def cost_by_rotations(waveform):
    times = (np.arange(1200) + 0.5) / 400
    nodes, weights = np.polynomial.legendre.leggauss(5)
    state = np.tile([0.0, 0.0, 1.0], (5, 1))
    for drive in field(waveform, times):
        axes = np.column_stack([np.full(5, drive.real), np.full(5, drive.imag), 0.4 + 0.2 * nodes])
        state = Rotation.from_rotvec(axes / 400).apply(state)
    return weights @ (state[:, 2] + 0.3 * state[:, 0]) / 2


GIVEN = pe.Waveform.from_steps([[0.1, 0.5], [0.7, -0.2], [0.3, 0.3]], 1.5)


@pytest.mark.parametrize(
    ("control", "options"),
    [
        (pe.Steps(6), {}),
        (pe.Steps(6), {"space": "full"}),
        (pe.Steps(6), {"good_enough": -0.2}),
        (pe.Steps(6), {"solver": "pounce", "engine_first": False}),
        (pe.Spline(), {}),
        (pe.Phase(), {}),
        (GIVEN, {}),
    ],
)
def test_a_replay_is_turned_scaled_and_reversed(control, options):
    solution = solve(twice(control, phase=0.7, scale=0.8, reverse=True), **options)
    times = np.linspace(0.013, 1.49, 9)
    first, second = (field(solution.waveform, own) for own in (times, 3 - times))
    assert solution.check.passed and second == pytest.approx(0.8 * np.exp(0.7j) * first)
    assert solution.objective == pytest.approx(cost_by_rotations(solution.waveform), abs=2e-4)


def test_replays_compose_and_their_limits_bind_what_is_played():
    m = twice(pe.Steps(3), phase=0.5, scale=2, reverse=True)
    m.third = pe.Stage(SPIN, m.spins, control=m.second.replayed(1, 2, True), initial=m.second, amplitude=1)
    solution = solve(m)
    times = np.array([0.2, 0.7, 1.3])
    first, third = (field(solution.waveform, own) for own in (times, 3 + times))
    assert solution.check.passed and third == pytest.approx(4 * np.exp(1.5j) * first)
    assert np.abs(third).max() == pytest.approx(1, abs=1e-4)


def test_rows_that_pyomo_builds_play_it_too():
    m = twice(pe.Steps(3), phase=2, scale=0.5, reverse=True)
    solution = solve(m)
    assert pyo.value(m.second.u["u", 0]) == pytest.approx(solution.waveform(1.6)[0])
    assert max(abs(pyo.value(row.body)) for row in m.second.collocation.values()) < 1e-6


def test_a_phase_needs_two_controls():
    with pytest.raises(pe.ModelError, match="phase.*scale=-1"):
        regulator().run.replayed(phase=math.pi)


@pytest.mark.parametrize("timed", [False, True])
def test_the_stages_of_a_train_share_their_kernels(timed, monkeypatch):
    system = (
        pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u - s.k * x.x + pyo.sin(t)}) if timed else DECAY
    )

    def train(count):
        m = pyo.ConcreteModel()
        m.e = pe.Ensemble(k=pe.Uniform(1, 2))
        m.first = last = pe.Stage(system, m.e, duration=1, initial={"x": 1}, control=pe.Steps(2))
        for number in range(count):
            last = pe.Stage(system, m.e, initial=last, control=m.first.replayed(scale=1 + number / 10))
            m.add_component(f"again{number}", last)
        m.cost = pyo.Objective(expr=last.integral(lambda t, x, u, s: (x.x - 1) ** 2))
        return m

    solve(train(3), refine=False)
    misses = jit.compiled.cache_info().misses
    solve(train(9), refine=False)
    assert jit.compiled.cache_info().misses <= misses + 1


def test_an_echo_train_has_a_short_summary_and_page_and_is_exported_whole():
    solution = solve(shipped("echo_train"))
    assert solution.check.passed and len(str(solution).splitlines()) < 20
    assert solution.report("page.html").read_text("utf-8").count("<img") < 8
    written = pe.pulses.export(solution, "train.csv", "csv")
    assert written.duration == pytest.approx(8 * 160e-6)
