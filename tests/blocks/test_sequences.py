import independent
import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, MASS, NORTH, effort, inversion, regulator, shipped, solve

import pyomo_ensemble as pe

both_spaces = pytest.mark.parametrize("solver", ["ensemble", "ipopt"])


@both_spaces
def test_a_shared_pulse_around_a_delay(solver):
    m = pyo.ConcreteModel()
    m.a = pe.Stage(MASS, duration=1, initial={"x": 0, "v": 0}, control=pe.Steps(1))
    m.wait = pe.Stage(MASS, duration=2, initial=m.a, control=None)
    m.b = pe.Stage(MASS, initial=m.wait, control=m.a, final={"x": 8})
    m.cost = pyo.Objective(expr=effort(m.a))
    solution = solve(m, solver)
    assert solution.check.passed and solution.waveform.duration == 4
    assert solution.waveform([0.5, 2, 3.5])[:, 0] == pytest.approx([2, 0, 2], abs=1e-7)


@both_spaces
def test_time_runs_on_through_free_durations(solver):
    clock = pe.System("x", (), lambda t, x, u, s: {"x": t})
    m = pyo.ConcreteModel()
    m.a = pe.Stage(clock, duration=(0.1, 5), initial={"x": 0}, final={"x": 2})
    m.b = pe.Stage(clock, duration=(0.1, 5), initial=m.a, final={"x": 4.5})
    m.cost = pyo.Objective(expr=m.a.duration + m.b.duration)
    assert solve(m, solver).check.passed
    assert [m.a.duration.value, m.b.duration.value] == pytest.approx([2, 1], abs=1e-7)


@both_spaces
def test_a_start_that_depends_on_the_parameters(solver):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 2))
    m.run = pe.Stage(INTEGRATOR, m.e, duration=1, initial=lambda s: {"x": s.k})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x**2) + effort(m.run))
    assert solve(m, solver).check.objective == pytest.approx(1 / 3 + 1 / 2, abs=1e-7)


@both_spaces
def test_end_conditions_on_states_that_all_members_share(solver):
    def rates(t, x, u, s):
        return {"x": x.v, "v": s.gain * u.u, "load": x.v - s.k * x.load}

    cart = pe.System(("x", "v", "load"), "u", rates)
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(1, 2, 12), gain=1)
    m.wait = pe.Stage(cart, m.e, duration=1, initial=dict.fromkeys(cart.states, 0), control=None)
    m.run = pe.Stage(cart, m.e, duration=1, initial=m.wait, final={"x": 1}, segments=4)
    m.rest = m.run.endpoint(lambda x0, xT, s: xT.v == x0.v)
    m.loaded = m.run.endpoint(lambda x0, xT, s: xT.load == 0)
    assert (len(m.run.final), len(m.rest), len(m.loaded)) == (1, 1, 13)
    m.loaded.deactivate()
    m.cost = pyo.Objective(expr=effort(m.run))
    solution = solve(m, solver)
    assert solution.check.passed and solution.check.objective == pytest.approx(12, abs=1e-6)


@both_spaces
def test_a_saved_pulse_is_repaired_by_the_next(solver):
    solve(inversion(price=0.1)).save("first.json")
    first = pe.load("first.json")
    m = pyo.ConcreteModel()
    m.spins = pe.Ensemble(omega=pe.Uniform(-0.5, 0.5))
    m.given = pe.Stage(pe.systems.bloch(), m.spins, initial=NORTH, control=first.waveform)
    m.repair = pe.Stage(
        pe.systems.bloch(), m.spins, duration=3, amplitude=2, initial=m.given, continuous=True, segments=6
    )
    m.cost = pyo.Objective(expr=m.repair.terminal(lambda x, s: x.Mz) + 1e-3 * effort(m.repair))
    waveform = solve(m, solver).waveform
    (omega, _, weights) = independent.box((-0.5, 0.5))
    assert waveform(np.linspace(0, 2.99)) == pytest.approx(first.waveform(np.linspace(0, 2.99)))
    assert waveform(3 - 1e-9) == pytest.approx(waveform(3 + 1e-9), abs=1e-6)
    assert (
        weights @ independent.magnetisation(waveform, omega)[:, 2] < first.check["final_z"].simulated - 0.05
    )


@both_spaces
def test_hardware_limits_hold_at_every_instant(solver):
    solution = solve(inversion(price=0, slew=1.2, zero_ends=True, energy=3, segments=10), solver)
    values = independent.dense(solution.waveform)
    assert solution.check.passed and values[[0, -1]] == pytest.approx(0, abs=1e-8)
    assert 1.1 < np.linalg.norm(np.diff(values, axis=0), axis=1).max() * 4000 / 3 <= 1.2 + 1e-6
    assert np.trapezoid((values**2).sum(axis=1), dx=3 / 4000) == pytest.approx(3, abs=1e-4)


@both_spaces
@pytest.mark.parametrize("degree", [0, 2])
def test_constant_amplitude_with_free_phase(solver, degree):
    solution = solve(inversion(control=pe.Phase(degree), segments=8, price=0, duration=2.5), solver)
    omega, _, weights = independent.box((-0.5, 0.5))
    assert np.linalg.norm(independent.dense(solution.waveform), axis=1) == pytest.approx(2, abs=1e-10)
    assert weights @ independent.magnetisation(solution.waveform, omega)[:, 2] == pytest.approx(
        solution.objective, abs=1e-4
    )
    assert solution.objective < -0.95


@pytest.mark.parametrize("solver", ["ensemble", "ipopt", "pounce"])
def test_hagers_costate_and_the_controls_ends(solver):
    m = shipped("hager")
    times = np.linspace(0, 1, 23)
    solution = solve(m, solver)
    assert solution.check.objective == pytest.approx(np.tanh(1) / 2, abs=1e-8)
    assert m.run.costate_at(times)["x"] == pytest.approx(np.sinh(1 - times) / np.cosh(1), abs=1e-6)
    control = -(np.tanh(1 - times) + 0.5) * np.cosh(1 - times) / np.cosh(1)
    assert solution.waveform(times)[:, 0] == pytest.approx(control, abs=1e-6)


def test_states_and_costates_between_members():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1, 10), start=pe.Uniform(1, 2, 1))
    m.run = pe.Stage(DECAY, m.e, duration=2, initial=lambda s: {"x": s.start}, bounds={"u": (0, 1)})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x))
    solution = solve(m)
    times = np.array([[0.123], [1.9]])
    k = np.array([0.05, 0.777])
    for states in (m.run.state_at, solution.simulate):
        assert states(times, k=k, start=1.3)["x"] == pytest.approx(1.3 * np.exp(-k * times), abs=1e-6)
    assert m.run.costate_at(times, k=k, start=1.3)["x"] == pytest.approx(np.exp(k * (times - 2)), abs=1e-5)


def test_problem_2_approaches_the_optimum():
    relaxed = {"segments": 1, "control": pe.Lagrange(), "collocation": pe.Relaxed(c=1, alpha=3)}
    costs = [solve(regulator(order=order, **relaxed)).objective for order in (4, 8, 16)]
    # A residual of norm δ on [-1, 1] moves the end by √2 δ at most, for free.
    assert costs == pytest.approx([(1 - 2**0.5 / order**2) ** 2 / 2 for order in (4, 8, 16)], abs=1e-6)


@pytest.mark.parametrize("solver", ["ensemble", "ipopt", "pounce"])
def test_si_units_solve_like_the_dimensionless_twin(solver):
    rate = 1e5
    mesh = {"segments": 8, "order": 5}
    twin = solve(inversion(pe.Uniform(-0.5, 0.5, 5), **mesh))
    si = inversion(
        pe.Uniform(-0.5 * rate, 0.5 * rate, 5),
        price=1e-2 / rate,
        duration=3 / rate,
        amplitude=2 * rate,
        **mesh,
    )
    solution = solve(si, solver)
    assert solution.check.passed and solution.objective == pytest.approx(twin.objective, abs=1e-6)


@both_spaces
@pytest.mark.parametrize("length, time", [(1e-6, 1e-5), (1e7, 1e3)])
def test_least_time_at_any_scale(solver, length, time):
    m = pyo.ConcreteModel()
    rest = {"x": 0, "v": 0}
    m.run = pe.Stage(
        MASS,
        duration=(0.1 * time, 10 * time),
        initial=rest,
        final=rest | {"x": length},
        amplitude=length / time**2,
        control=pe.Steps(),
    )
    m.cost = pyo.Objective(expr=m.run.duration)
    solution = solve(m, solver)
    assert solution.waveform.duration / time == pytest.approx(2, abs=1e-5) and solution.check.passed
    assert m.run.x["x", m.run.nodes.last()].value / length == pytest.approx(1)
    m.run.duration.fix(3 * time)
    assert pyo.value(m.run.duration) == pytest.approx(3 * time) and m.run.duration.ub == pytest.approx(
        10 * time
    )


def test_an_earlier_solution_is_a_guess():
    first = solve(inversion())
    assert pyo.value(inversion(guess=first).cost) == pytest.approx(first.objective, abs=1e-4)
