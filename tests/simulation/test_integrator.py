"""The integrator on its own, beside closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from pyomo_ensemble.simulation.integrator import Watched, integrate
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.tape import Tape, apply

NO_CONTROL = Curve(np.array([0.0, 1.0]), np.zeros((1, 1, 0)))
END = np.ones(1)


def played(rates, parameters, start, times=END, **more):
    """`rates` reads the time, one parameter and the states."""
    start = np.repeat(np.array(start, dtype=float)[:, None], len(parameters), axis=1)
    tape = Tape.record(lambda v: rates(v[0], v[1], v[2:]), 2 + len(start))
    more = {"sizes": np.ones(len(start))} | more
    return integrate(tape, NO_CONTROL, [], np.array([parameters], dtype=float), start, times, **more)


@pytest.mark.parametrize("speed", [1.0, 1e3, 1e5, 1e9, 1e14])
def test_a_fast_state_is_right_between_the_steps(speed):
    """It follows sin 7t at any stiffness, where an implicit step could be as long as the stage."""

    def rates(t, k, x):
        return [k * (apply("sin", 7.0 * t) - x[0]) + 7.0 * apply("cos", 7.0 * t)]

    looks = np.linspace(0.01, 1, 500)
    gap = Tape.record(lambda v: [v[2], -v[2]], 4)
    watched = Watched(gap, 1, looks[:, None].copy(), np.arange(len(looks)))
    peaks = played(rates, [speed], [1.0], accuracy=1e-8, watched=watched).peaks[..., 0]
    exact = np.sin(7 * looks) + np.exp(-speed * looks)
    assert peaks[:, 0] == pytest.approx(exact, abs=5e-7) and (peaks[:, 1] == -peaks[:, 0]).all()


def robertson(t, k, x):
    slow, fast, back = k * x[0], 3e7 * x[1] * x[1], 1e4 * x[1] * x[2]
    return [400.0 * rate for rate in (back - slow, slow - back - fast, fast)]


def test_robertsons_reactions_match_scipy_for_every_member():
    speeds = np.linspace(0.02, 0.06, 11)
    times = np.array([1e-4, 0.1, 1.0])
    path = played(robertson, speeds, [1, 0, 0], times, sizes=[1, 1e-5, 1]).path
    for member, k in list(enumerate(speeds))[::5]:
        exact = solve_ivp(
            lambda t, x, k=k: robertson(t, k, x), (0, 1), [1, 0, 0], "Radau", times, rtol=1e-11, atol=1e-16
        )
        assert path[..., member] == pytest.approx(exact.y.T, rel=1e-8, abs=1e-11)


def test_factors_that_fill_in_match_the_exponential():
    random = np.random.default_rng(0)
    links = 1e4 * random.uniform(0, 1, (40, 40)) ** 3 * (random.random((40, 40)) < 0.08)
    matrix = links - np.diag(links.sum(axis=0) + 0.5)

    def rates(t, k, x):
        return [k * sum((a * value for a, value in zip(row.tolist(), x)), 0.0) for row in matrix]

    path = played(rates, [1.0, 3.0], np.ones(40)).path
    assert pytest.approx(np.array([expm(k * matrix).sum(axis=1) for k in (1, 3)]), abs=1e-7) == path[0].T


def test_stiff_matrices_act_on_each_column():
    matrix = np.array([[-1e7, 2e7, 0], [1, -3, 2], [0, -4, -1.0]])
    row, column = np.nonzero(matrix)
    matrices = Matrices(3, 2, 1, 0 * row, row, column, matrix[row, column])
    start = np.array([[1.0], [2], [0], [0], [1], [-1]])
    coefficient = Tape.record(lambda v: [v[1]], 2)
    path = integrate(
        coefficient, NO_CONTROL, [], np.full((1, 1), 0.5), start, END, sizes=np.ones(6), matrices=matrices
    ).path
    assert pytest.approx(expm(0.5 * matrix) @ start.reshape(2, 3).T, abs=1e-8) == path.reshape(2, 3).T


def test_a_stiff_member_that_blows_up_spares_the_others_and_its_limit_shows_it():
    def rates(t, k, x):
        return [k * x[1] * x[1], 1e7 * (x[0] - x[1])]

    looks = np.linspace(0, 1, 11)[:, None].copy()
    watched = Watched(Tape.record(lambda v: [v[2]], 6), 2, looks, np.zeros(11, dtype=np.int64))
    path, peaks = played(rates, [0.5, 2.0, -1.0], [1, 1], watched=watched)
    assert path[0, 0] == pytest.approx([2, np.nan, 0.5], rel=1e-6, nan_ok=True)
    assert peaks[0, 0] == pytest.approx([2, np.nan, 1], rel=1e-6, nan_ok=True)


def test_a_root_at_zero_does_not_stop_the_implicit_steps():
    def rates(t, k, x):
        return [0.0 * x[0], k * (1.0 + apply("sqrt", x[0]) - x[1])]

    assert played(rates, [1e8], [0, 0]).path[0, :, 0] == pytest.approx([0, 1], abs=1e-9)
