"""Each shipped model against its reference value, by independent simulation."""

import independent
import numpy as np
import pytest
from problems import shipped, solve, solved


def checked(name, tolerance=1e-4):
    solution = solved(name, tolerance)
    assert solution.check.passed, str(solution)
    return solution


def final_z(solution, width=1):
    omega, eps, weights = independent.box((-width, width), (0.9, 1.1), (121, 15))
    values = independent.magnetisation(solution.waveform, omega, eps)[:, 2]
    return weights @ values, values.max()


def test_robust_inversion():
    solution = checked("robust_inversion")
    (mean, worst) = final_z(solution)
    squares = (independent.dense(solution.waveform) ** 2).sum(axis=1)
    assert mean <= -0.9995 and worst <= -0.99 and squares.max() ** 0.5 <= 2 + 1e-6
    assert solution.objective == pytest.approx(
        mean + 1e-4 * np.trapezoid(squares, dx=7.5398 / 4000), abs=1e-5
    )
    assert solution.objective == pytest.approx(-0.99757, abs=1e-5)


def test_inversion_20khz_with_16_starts():
    solution = solve(shipped("inversion_20khz"), starts=16)
    mean, _ = final_z(solution, 2)
    assert solution.check.passed and mean <= -0.997 and solution.objective == pytest.approx(mean, abs=1e-4)
    assert final_z(checked("inversion_20khz"), 2)[0] < -0.99


def test_worst_case_beats_the_design_for_the_mean():
    for_the_mean = shipped("worst_case")
    for_the_mean.del_component("worst_z")
    for_the_mean.cost.expr = for_the_mean.pulse.terminal(lambda x, s: x.Mz)
    assert final_z(checked("worst_case"))[1] < min(-0.999, final_z(solve(for_the_mean))[1])


def stage_qualities(name):
    waveform = checked(name).waveform
    (omega, _, weights) = independent.box((-1, 1))
    state = (0, 0, 1)
    qualities = []
    for stage, target in zip(waveform.stages, ([0, 1, 0], [0, -1, 0], [0, 0, 1])):
        state = independent.magnetisation(waveform.stage(stage), omega, start=state)
        qualities.append(state @ target)
    return np.array(qualities) @ weights, qualities[-1].min()


def test_a_sequence_designed_together_and_apart():
    means, least = stage_qualities("sequence")
    assert means.min() >= 0.99 and least >= 0.97
    means, least = stage_qualities("sequence_apart")
    assert means[0] > 0.99 > means[1] > means[2] and least < 0.9


@pytest.mark.parametrize(
    "name, running, cost, duration",
    [
        ("time_varying", lambda u: 0, -1, None),
        ("time_varying_energy", lambda u: 0.1 * u @ u, -0.794582, 1),
        ("time_varying_fast", lambda u: 0.1, -0.968784, 0.3102),
    ],
)
def test_time_varying_designs(name, running, cost, duration):
    def rates(t, x, u):
        return [*np.cross([u[1], u[0], np.sin(t)], x[:3]), running(u)]

    waveform = checked(name).waveform
    end = independent.integrate(rates, waveform, [0, 0, 1, 0])[1][-1]
    assert end[3] - end[0] == pytest.approx(cost, abs=1e-5)
    assert waveform.duration == pytest.approx(duration, abs=1e-4) if duration else waveform.duration <= 1


def test_oscillators():
    k, weights = independent.gauss(0, 2 * np.pi, 30)

    def rates(t, z, u):
        return np.append(1j * k * z[:-1] + u[0] + 1j * u[1], u @ u)

    end = independent.integrate(rates, checked("oscillators").waveform, np.append(np.ones(30), 0j))[1][-1]
    cost = weights @ np.abs(end[:-1]) ** 2 / 2 + 0.05 * end[-1].real
    assert [cost, checked("oscillators").objective] == pytest.approx([0.132351999961986] * 2, abs=1e-8)


# The last state is the cost.
SINGLE_SYSTEMS = {
    "brachistochrone": (
        lambda t, x, u: [x[2] * np.sin(u[0]), -x[2] * np.cos(u[0]), 9.80665 * np.cos(u[0]), 1],
        [0, 10, 0],
        {0: 10, 1: 5},
        1.801603122453,
        1e-8,
    ),
    "neuron": (lambda t, x, u: [1 + u[0] * np.sin(x[0]), u[0] ** 2], [0], {0: 2 * np.pi}, 0.7404617803, 1e-6),
    "bryson_denham": (lambda t, x, u: [x[1], u[0], u[0] ** 2 / 2], [0, 1], {0: 0, 1: -1}, 40 / 9, 1e-5),
    "van_der_pol": (
        lambda t, x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0], x[0] ** 2 + x[1] ** 2 + u[0] ** 2],
        [1, 0],
        {},
        2.95369916,
        1e-5,
    ),
    "hypersensitive": (
        lambda t, x, u: [u[0] - x[0] ** 3, (x[0] ** 2 + u[0] ** 2) / 2],
        [1],
        {0: 1.5},
        3.3620569,
        1e-5,
    ),
}


@pytest.mark.parametrize("name", SINGLE_SYSTEMS)
def test_single_systems(name):
    rates, start, ends, cost, accuracy = SINGLE_SYSTEMS[name]
    path = independent.integrate(rates, checked(name, 1e-5).waveform, [*start, 0], 30)[1]
    assert path[-1, -1] == pytest.approx(cost, abs=accuracy)
    assert path[-1, list(ends)] == pytest.approx(list(ends.values()), abs=accuracy)
    assert name != "bryson_denham" or path[:, 0].max() <= 0.1 + 1e-6
    assert name != "van_der_pol" or path[:, 1].min() >= -0.4 - 4e-6


@pytest.mark.parametrize("solver", ["ipopt", "pounce"])
@pytest.mark.parametrize("name, accuracy", [("brachistochrone", 1e-7), ("rope", 1e-4), ("van_der_pol", 1e-4)])
def test_full_space_solvers_find_the_same_optimum(name, accuracy, solver):
    solution = solve(shipped(name), solver)
    assert solution.check.passed
    assert solution.check.objective == pytest.approx(checked(name).check.objective, abs=accuracy)


def test_neuron_slowed_to_8():
    m = shipped("neuron")
    m.cycle.duration = 8
    assert solve(m).check.objective == pytest.approx(0.6557087516, abs=1e-6)


@pytest.mark.parametrize("duration, guess, starts, least", [(5, 1, 1, 0.4139), (10, 2, 4, 0.414)])
def test_rope(duration, guess, starts, least):
    def rates(t, x, u):
        return [-u[0] * x[1], u[0] * x[0] - x[1] - x[2], x[1] - x[2] - u[1] * x[3], u[1] * x[2]]

    m = shipped("rope")
    m.pulse.duration = duration
    for coefficient in m.pulse.coefficient.values():
        coefficient.value = guess
    # About half of all seeded starts find the optimum. With this seed, three do, so rounding cannot decide.
    solution = solve(m, starts=starts, workers=1, seed=5)
    assert starts == 1 or solution.starts[0] < 0.41  # the constant guess alone stalls
    reached = independent.integrate(rates, solution.waveform, [1, 0, 0, 0])[1][-1, 3]
    assert solution.check.passed and least <= reached <= 2**0.5 - 1
    # At T = 10 the optimum is within 1e-6 of the limit, nearer than the NLP's own error.
    assert solution.objective == pytest.approx(reached, abs=1e-5)


def test_the_epidemics_limit_holds_for_every_rate():
    xi = np.linspace(0.1, 0.6, 301)

    def rates(t, x, u):
        S, E, I = x.reshape(3, -1)
        new = (1 - u[0]) * 0.727 * S * I
        return np.r_[-new, new - xi * E, xi * E - 0.303 * I]

    path = independent.integrate(
        rates, checked("epidemic").waveform, np.repeat([1 - 1e-5, 1e-5, 0], 301), 40
    )[1]
    assert 0.0199 < path[:, -301:].max() <= 0.02 * (1 + 1e-4)


def test_neurons_spike_together():
    omega = np.linspace(0.9, 1.1, 21)
    path = independent.integrate(
        lambda t, x, u: omega + u[0] * np.sin(x), checked("neuron_ensemble").waveform, 0 * omega
    )[1]
    assert np.abs(path[-1] - 2 * np.pi).max() < 0.1


def test_bands():
    waveform = checked("bands").waveform
    assert independent.magnetisation(waveform, np.linspace(-0.5, 0.5))[:, 2].max() < -0.999
    assert independent.magnetisation(waveform, np.linspace(2, 3, 200))[:, 2].min() > 0.999 - 1e-4


def test_wide_inversion():
    omega, _, weights = independent.box((-5, 5), counts=(301, 1))
    assert -weights @ independent.magnetisation(checked("wide_inversion").waveform, omega)[:, 2] >= 0.983


@pytest.mark.parametrize(
    "name, least",
    [
        ("two_spins", 0.75),
        ("qubit_gate", 0.999),
        ("three_parameters", 0.97),
        ("six_parameters", 0.98),
        ("field_map", 0.999),
        ("inversion_limits", 0.99),
    ],
)
def test_models_without_a_reference_pass_the_check(name, least):
    solution = checked(name)
    assert abs(solution.check.objective) > least
    assert max(settings["members"] for settings in solution.settings.values()) < 2000


def test_the_universal_rotation_builds():
    """Solving it takes minutes, and is a benchmark."""
    m = shipped("universal_rotation")
    assert m.pulse.duration.value == pytest.approx(2 * np.pi * 20e3 * 600e-6)
    assert sorted({m.spins.parameter["eps", n] for n in m.spins.members}) == [0.95, 1, 1.05]
