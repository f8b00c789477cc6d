import independent
import numpy as np
import pyomo.environ as pyo
import pytest
import qutip
from problems import NORTH, solve
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import pyomo_ensemble as pe

STEPS = np.random.default_rng(0).normal(size=(5, 2))
PULSE = pe.Waveform.from_steps(STEPS, 2.0)


def played(system, initial, rule=None, waveform=PULSE, **parameters):
    """The end state and the rule's value, by collocation."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(**parameters)
    m.run = pe.Stage(system, m.e, initial=initial, control=waveform, segments=20, order=4)
    value = rule and m.run.terminal(rule)
    solve(m)
    return m.run.state_at(2), value is not None and pyo.value(value)


def test_bloch_with_relaxation_and_a_moving_offset():
    def rates(t, x, u):
        return np.cross([0.9 * u[1], 0.9 * u[0], 0.4 + np.sin(t)], x) - (x - [0, 0, 1]) / [2, 2, 5]

    system = pe.systems.bloch(T1=5, T2="T2", offset=lambda t, s: s.omega + pyo.sin(t))
    end, _ = played(system, NORTH, omega=0.4, eps=0.9, T2=2)
    assert list(end.values()) == pytest.approx(
        independent.integrate(rates, PULSE, [0, 0, 1])[1][-1], abs=1e-9
    )


def test_a_default_does_not_hide_a_misnamed_parameter():
    with pytest.raises(pe.ModelError, match="'Omega'.*'omega'"):
        played(pe.systems.bloch(), NORTH, Omega=1)


def test_bilinear_from_matrices_of_parameters_and_time():
    a, b, c = np.random.default_rng(1).normal(size=(3, 2, 2))
    system = pe.systems.bilinear(
        [a, (b, "k")], {"u": (c, lambda t, s: t), "v": lambda t, s: [[0, s.k], [pyo.cos(t), 0]]}
    )

    def rates(t, x, u):
        return (a + 0.3 * b + u[0] * t * c + u[1] * np.array([[0, 0.3], [np.cos(t), 0]])) @ x

    end, _ = played(system, {"x1": 1, "x2": -1}, k=0.3)
    assert list(end.values()) == pytest.approx(independent.integrate(rates, PULSE, [1, -1])[1][-1], abs=1e-8)


@pytest.mark.parametrize("convert", [lambda q: q, lambda q: q.full()])
def test_lindblad_matches_qutip(convert):
    drift, first, second, observable = (qutip.rand_herm(3, 1, seed=seed) for seed in range(4))
    jumps = [qutip.destroy(3) + 0.3j * qutip.num(3), 0.5 * qutip.num(3)]
    ket = qutip.rand_ket(3, seed=5)
    state = qutip.ket2dm(ket)
    for u, v in STEPS:
        hamiltonian = 0.7 * drift + u * first + v * second
        accuracy = {"atol": 1e-12, "rtol": 1e-11}
        state = qutip.mesolve(
            hamiltonian, state, [0, 0.4], c_ops=[0.2**0.5 * jumps[0], jumps[1]], options=accuracy
        ).states[-1]
    controls = {"u": convert(first), "v": convert(second)}
    system = pe.systems.lindblad(
        (convert(drift), "J"), controls, [(convert(jumps[0]), "rate"), convert(jumps[1])]
    )
    end, value = played(
        system, system.state(convert(ket)), system.expectation(convert(observable)), J=0.7, rate=0.2
    )
    assert system.density_matrix(end) == pytest.approx(state.full(), abs=1e-8)
    assert value == pytest.approx(qutip.expect(observable, state), abs=1e-8)


@pytest.mark.parametrize("phase", [True, False])
def test_gate_matches_matrix_exponentials(phase):
    drift, first, second = (qutip.rand_herm(2, 1, seed=seed).full() for seed in range(3))
    unitary = np.eye(2)
    target = qutip.rand_unitary(2, seed=3).full()
    for u, v in STEPS:
        unitary = expm(-0.4j * (drift + u * first + v * second)) @ unitary
    system = pe.systems.gate(drift, {"u": first, "v": second})
    overlap = np.trace(target.conj().T @ unitary) / 2
    end, value = played(system, system.identity, system.fidelity(target, phase=phase))
    assert system.unitary(end) == pytest.approx(unitary, abs=1e-9)
    assert value == pytest.approx(overlap.real if phase else abs(overlap) ** 2, abs=1e-9)


def test_rotation_matches_scipy():
    system = pe.systems.rotation()
    expected = independent.propagators(PULSE, 0.4, 0.9)[0]
    end, value = played(system, system.identity, system.fidelity("-y", 1.0), omega=0.4, eps=0.9)
    assert list(end.values()) == pytest.approx(expected.as_quat(scalar_first=True), abs=1e-9)
    assert value == pytest.approx(expected.as_quat() @ Rotation.from_rotvec([0, -1, 0]).as_quat(), abs=1e-9)


def test_neuron_with_its_own_response_curve():
    current = pe.Waveform.from_steps(STEPS[:, 0], 2.0, ["I"])
    end, _ = played(
        pe.systems.neuron(lambda theta: 1 - pyo.cos(theta), gain=0.5),
        {"theta": 0},
        waveform=current,
        omega=1.3,
    )
    expected = independent.integrate(lambda t, x, u: 1.3 + 0.5 * (1 - np.cos(x)) * u[0], current, [0])[1][
        -1, 0
    ]
    assert end["theta"] == pytest.approx(expected, abs=1e-9)
