"""Kets, gates and open systems, against QuTiP."""

import functools

import numpy as np
import pyomo.environ as pyo
import pytest
import qutip
from independent import dense, gauss
from problems import ROOT, inversion, solve
from scipy import sparse

import pyomo_ensemble as pe

LOWER = qutip.destroy(3)
NUMBER = LOWER.dag() * LOWER
DRIFT = [-1.0 * NUMBER * (NUMBER - 1), (NUMBER, "detuning")]
DRIVES = {"I": (LOWER + LOWER.dag()) / 2, "Q": 1j * (LOWER.dag() - LOWER) / 2}
FLIP = qutip.sigmax()
ACCURATE = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6, "normalize_output": False}


def transmon(system, initial, loss, **stage):
    m = pyo.ConcreteModel()
    m.qubits = pe.Ensemble(detuning=pe.Uniform(-0.01, 0.01))
    m.pulse = pe.Stage(system, m.qubits, initial=initial, **{"duration": 16, "amplitude": 1.2, **stage})
    m.loss = pyo.Objective(expr=m.pulse.terminal(loss))
    return m


def propagator(waveform, detuning, extra=0, collapse=None):
    drives = [
        [operator, lambda t, n=n: waveform(min(t, waveform.duration))[n]]
        for n, operator in enumerate(DRIVES.values())
    ]
    hamiltonian = qutip.QobjEvo([DRIFT[0] + detuning * NUMBER + extra, *drives])
    return qutip.propagator(hamiltonian, waveform.duration, collapse, options=ACCURATE)


def mean(function):
    detunings, weights = gauss(-0.01, 0.01, 4)
    return weights @ [function(detuning) for detuning in detunings]


@pytest.mark.parametrize("decay", [0, 0.05])
def test_a_ket_under_a_hamiltonian_that_need_not_be_hermitian(decay):
    extra = -0.5j * decay * NUMBER
    target = qutip.basis(3, 2)
    system = pe.systems.schrodinger([*DRIFT, extra], DRIVES)
    m = transmon(system, system.state(qutip.basis(3, 0)), lambda x, s: 1 - system.fidelity(target)(x, s))
    m.quanta = pyo.Expression(expr=m.pulse.terminal(system.expectation(NUMBER)))
    solution = pe.load(solve(m).save("ket.json"))

    @functools.cache
    def ket(detuning):
        return propagator(solution.waveform, detuning, extra).full()[:, 0]

    assert solution.check.passed and solution.objective < (0.2 if decay else 1e-5)
    assert solution.check.objective == pytest.approx(mean(lambda d: 1 - abs(ket(d)[2]) ** 2), abs=2e-6)
    assert solution.check["quanta"].simulated == pytest.approx(
        mean(lambda d: abs(ket(d)) ** 2 @ range(3)), abs=1e-5
    )
    assert system.ket(solution.simulate(detuning=0.004)) == pytest.approx(ket(0.004), abs=2e-6)


def test_a_robust_gate_on_a_subspace():
    system = pe.systems.gate(DRIFT, DRIVES, subspace=[0, 1])
    m = transmon(system, system.identity, lambda x, s: 1 - system.fidelity(FLIP)(x, s))
    m.leakage = pyo.Expression(expr=m.pulse.terminal(system.leakage()))
    solution = solve(m)

    @functools.cache
    def columns(detuning):
        return propagator(solution.waveform, detuning).full()[:, :2]

    infidelity = mean(lambda d: 1 - abs(np.trace(FLIP.full() @ columns(d)[:2]) / 2) ** 2)
    assert solution.check.passed and infidelity < 1e-6 and solution.objective > -1e-12
    assert solution.check.objective == pytest.approx(infidelity, abs=3e-8)
    assert solution.check["leakage"].simulated == pytest.approx(
        mean(lambda d: (abs(columns(d)[2]) ** 2).mean()), abs=3e-8
    )
    assert system.unitary(solution.simulate(detuning=0.01)) == pytest.approx(columns(0.01), abs=1e-7)


def test_a_gate_under_dissipation():
    system = pe.systems.gate(DRIFT, DRIVES, subspace=[0, 1], collapse=[(LOWER, 0.002)])
    solution = solve(
        transmon(system, system.identity, lambda x, s: 1 - system.fidelity(FLIP)(x, s), duration=8)
    )
    inside = qutip.Qobj(np.eye(3)[:, :2])

    def infidelity(detuning):
        channel = propagator(solution.waveform, detuning, collapse=[0.002**0.5 * LOWER])
        kept = qutip.sprepost(inside.dag(), inside) * channel * qutip.sprepost(inside, inside.dag())
        return 1 - (qutip.to_super(FLIP).dag() * kept).tr().real / 4

    assert solution.check.passed and 0.003 < solution.objective < 0.02
    assert solution.check.objective == pytest.approx(mean(infidelity), abs=1e-7)


def test_a_norm_limit_for_each_drive_and_an_array_as_a_guess():
    x = qutip.sigmax().full() / 2
    y = qutip.sigmay().full() / 2
    one = np.eye(2)
    drives = {
        "I1": np.kron(x, one),
        "Q1": np.kron(y, one),
        "I2": sparse.kron(one, x),
        "Q2": sparse.kron(one, y),
    }
    system = pe.systems.schrodinger(np.zeros((4, 4)), drives)
    m = pyo.ConcreteModel()
    limits = {("I1", "Q1"): 0.6, ("I2", "Q2"): 0.3}
    guess = {"I1": np.array([0.1, 0.2, 0.3]), "I2": [0.1]}
    m.pulse = pe.Stage(
        system,
        duration=3,
        initial=system.state([1, 0, 0, 0]),
        amplitude=limits,
        guess=guess,
        control=pe.Steps(6),
    )
    assert pe.check(m).waveform([0.5, 1.5, 2.5])[:, 0] == pytest.approx([0.1, 0.2, 0.3])
    m.both = pyo.Objective(expr=m.pulse.terminal(system.fidelity([0, 0, 0, 1])), sense=pyo.maximize)
    solution = solve(m)
    assert solution.check.passed and solution.objective == pytest.approx(
        (np.sin(0.9) * np.sin(0.45)) ** 2, rel=1e-5
    )
    norms = np.linalg.norm(dense(solution.waveform).reshape(-1, 2, 2), axis=2)
    assert norms.max(axis=0) == pytest.approx([0.6, 0.3], rel=1e-6)


@pytest.mark.parametrize("scheme, conserves", [(pe.Gauss(), True), (pe.Lobatto(), False)])
def test_gauss_rows_conserve_the_norm_on_any_mesh(scheme, conserves):
    m = inversion(segments=3, order=2, collocation=scheme)
    solve(m, "ipopt")
    assert (abs(sum(value**2 for value in m.pulse.state_at(3, omega=0.5).values()) - 1) < 1e-8) == conserves


def test_good_enough_stops_early():
    full = solve(inversion(price=0))
    early = solve(inversion(price=0), good_enough=-0.99)
    assert early.check.passed and full.check.objective + 1e-3 < early.check.objective <= -0.99
    assert "good enough" in early.solver.message
    assert "did not reach good_enough" in str(solve(inversion(), good_enough=-2))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: pe.systems.schrodinger(np.eye(3), {"u": np.eye(2)}), "Hamiltonian of u has the shape"),
        (
            lambda: pe.systems.gate([np.eye(2), (np.diag([1, np.nan]), "a")], {}),
            "term 2, has entries that are NaN",
        ),
        (lambda: pe.systems.gate(DRIFT, DRIVES, subspace=[0, 1]).fidelity(np.eye(3)), "subspace of 2 levels"),
        (lambda: pe.systems.gate(DRIFT, DRIVES, subspace=[0, 3]), "levels from 0 to 2"),
        (lambda: pe.systems.gate(sparse.identity(10**5), {}), "20,000,000,000 real states.*GB"),
    ],
)
def test_errors_name_the_term(make, message):
    with pytest.raises(pe.ModelError, match=message):
        make()


def test_a_file_of_format_version_2_opens_whole():
    solution = pe.load(ROOT / "tests" / "results" / "version_2.solution.json")
    ends = solution.simulate(detuning=0.01)
    ket = [ends[f"re{level}"] + 1j * ends[f"im{level}"] for level in range(3)]
    assert solution.check.passed and ket == pytest.approx(
        propagator(solution.waveform, 0.01).full()[:, 0], abs=1e-7
    )
