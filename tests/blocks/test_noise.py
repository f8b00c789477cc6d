import math
import pickle

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from problems import effort, shipped, solve
from scipy.stats import norm

import pyomo_ensemble as pe

X = np.array([[0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1])
TURN = math.acos(-0.25)
PULSES = {  # (length over π, phase), and 1,000 times the average infidelity under each noise
    "plain": ([(1, 0)], 10.332, 10.223),
    "CORPSE": ([(7 / 3, 0), (5 / 3, math.pi), (1 / 3, 0)], 10.929, 11.626),
    "short CORPSE": ([(1 / 3, math.pi), (5 / 3, 0), (1 / 3, math.pi)], 7.560, 8.237),
    "BB1": ([(1, 0), (1, TURN), (2, 3 * TURN), (1, TURN)], 29.31, 29.58),
}
NOISES = (pe.Telegraph, pe.OrnsteinUhlenbeck)
PUSHED = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u + s.eta})
SPIN = pe.systems.bloch(offset="eta")


def variance_of_integral(size, correlation_time, duration):
    span = duration / correlation_time
    return 2 * (size * correlation_time) ** 2 * (span - 1 + math.exp(-span))


@pytest.mark.parametrize("kind", [0, 1], ids=["telegraph", "gaussian"])
@pytest.mark.parametrize("name", PULSES)
def test_known_pulses_for_a_not_gate(name, kind):
    steps, *expected = PULSES[name]
    lengths, phases = np.transpose(steps)
    pulse = pe.Waveform.from_steps(
        np.column_stack([np.cos(phases), np.sin(phases)]), math.pi * lengths, ("x", "y")
    )
    qubit = pe.systems.gate((Z / 2, "eta"), {"x": X / 2, "y": Y / 2})
    m = pyo.ConcreteModel()
    m.bath = pe.Ensemble(eta=NOISES[kind](0.125, 15))
    m.gate = pe.Stage(qubit, m.bath, control=pulse, initial=qubit.identity)
    m.fidelity = pyo.Expression(expr=m.gate.terminal(qubit.fidelity(X)))
    check = pe.check(m).check
    assert check.passed and (1 - check["fidelity"].simulated) / 1.5e-3 == pytest.approx(
        expected[kind], rel=2e-4
    )


def test_the_designed_gate_and_its_file(tmp_path):
    solution = pe.load(solve(shipped("noisy_gate")).save("s.json"))
    assert solution.check.passed and solution.stages == ("gate",)
    assert (1 - solution.check.objective) / 1.5e-3 < 6.084
    assert "gate" in solution.report("page.html").read_text("utf-8")
    with pytest.warns(UserWarning, match="one run with the noise 'eta' at zero"):
        solution.simulate()


def pushed(noise, system=PUSHED, **static):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(eta=noise, **static)
    m.run = pe.Stage(system, m.e, duration=2, initial={"x": 0}, control=pe.Steps(2))
    return m


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("solver", ["ensemble", "pounce"])
def test_added_noise_beside_a_static_parameter(noise, solver):
    system = pe.System(("x",), ("u",), lambda t, x, u, s: {"x": s.b * u.u + s.eta})
    m = pushed(noise(0.3, 0.5), system, b=pe.Uniform(0.7, 1.3))
    m.spread = pyo.Expression(expr=m.run.terminal(lambda x, s: x.x, pe.Variance()))
    m.miss = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.x - 1) ** 2))
    solution = solve(pickle.loads(cloudpickle.dumps(m.clone())), solver)
    assert solution.check.passed
    assert solution.objective == pytest.approx(0.03 / 1.03 + variance_of_integral(0.3, 0.5, 2), rel=1e-6)


@pytest.mark.parametrize("stages", [1, 3])
def test_noise_runs_on_through_a_chain_with_an_echo(stages):
    """The Gaussian phase of a spin that is flipped in an instant at 1, and then left until 2."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(eta=pe.OrnsteinUhlenbeck(1.5, 0.8))
    m.first = pe.Stage(SPIN, m.e, duration=1, control=None, initial={"Mx": 1, "My": 0, "Mz": 0})
    start = m.first.then(lambda x, s: {"My": -x.My})
    for number in range(stages):
        start = pe.Stage(SPIN, m.e, duration=1 / stages, control=None, initial=start)
        m.add_component(f"later{number}", start)
    m.echo = pyo.Expression(expr=start.terminal(lambda x, s: x.Mx))
    phase = 4 * variance_of_integral(1.5, 0.8, 1) - variance_of_integral(1.5, 0.8, 2)
    check = pe.check(m).check
    assert check.passed and check["echo"].simulated == pytest.approx(math.exp(-phase / 2), rel=1e-6)


def test_the_check_does_not_share_the_designs_hierarchy():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(eta=pe.OrnsteinUhlenbeck(1, 5, order=1))
    m.wait = pe.Stage(SPIN, m.e, duration=1.5, control=None, initial={"Mx": 1, "My": 0, "Mz": 0})
    m.left = pyo.Expression(expr=m.wait.terminal(lambda x, s: x.Mx))
    check = pe.check(m).check
    assert not check.passed and any("raise the order of 'eta'" in cause for cause in check.causes)
    assert check["left"].simulated == pytest.approx(math.exp(-variance_of_integral(1, 5, 1.5) / 2), abs=2e-3)


def test_a_figure_that_is_no_polynomial_gets_sample_paths():
    m = pushed(pe.OrnsteinUhlenbeck(0.5, 1))
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: -pyo.cos(x.x - 1)))
    solution = solve(m)
    exact = -math.exp(-variance_of_integral(0.5, 1, 2) / 2)
    assert solution.check.passed and solution.objective == pytest.approx(exact, abs=1e-4)
    assert abs(solution.check.objective - exact) < solution.check["cost"].sampling_error + 1e-6


def test_telegraph_paths_through_nonlinear_dynamics_and_a_chain():
    """y = exp(x) has y' = y eta, which is linear; x is carried in a form that is not."""
    system = pe.System(("z",), ("u",), lambda t, x, u, s: {"z": (u.u + s.eta) * pyo.sqrt(1 + x.z**2)})
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(eta=pe.Telegraph(0.4, 1))
    m.first = pe.Stage(system, m.e, duration=1, initial={"z": 0}, control=None)
    m.early = pyo.Expression(expr=m.first.terminal(lambda x, s: pyo.asinh(x.z) ** 2))
    m.second = pe.Stage(system, m.e, duration=2, initial=m.first, control=pe.Steps(1))
    m.cost = pyo.Objective(expr=m.second.terminal(lambda x, s: (pyo.asinh(x.z) - 1) ** 2))
    solution = solve(m, tolerance=1e-2)
    assert solution.check.passed
    for label, duration in (("early", 1), ("cost", 3)):
        finding = solution.check[label]
        assert abs(finding.simulated - variance_of_integral(0.4, 1, duration)) < finding.sampling_error + 2e-4


def test_a_chance_under_noise():
    m = pushed(pe.OrnsteinUhlenbeck(0.3, 1))
    m.reach = m.run.endpoint(lambda x0, xT, s: xT.x >= 1, probability=0.9)
    m.cost = pyo.Objective(expr=effort(m.run))
    area = 1 + norm.ppf(0.9) * math.sqrt(variance_of_integral(0.3, 1, 2))
    solution = solve(m)
    assert solution.check.passed and solution.objective == pytest.approx(area**2 / 2, rel=0.01)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    "statement",
    [
        lambda m: m.run.terminal(lambda x, s: x.x, pe.Max()),
        lambda m: m.run.path(lambda t, x, u, s: x.x <= 1),
        lambda m: m.add_component(
            "on", pe.Stage(PUSHED, m.e, duration=1, initial=m.run, bounds={"x": (0, 1)})
        ),
        lambda m: m.add_component("on", pe.Stage(PUSHED, m.e, duration=1, initial=m.run, final={"x": 1})),
    ],
)
def test_a_worst_case_over_noise_is_refused(noise, statement):
    with pytest.raises(pe.ModelError, match="worst.*'eta'.*probability="):
        statement(pushed(noise(1, 1)))


def test_a_members_own_states_say_nothing_of_noise():
    m = pushed(pe.Telegraph(1, 1))
    m.end = pyo.Constraint(expr=m.run.x["x", m.run.nodes.last(), 0] == 1)
    with pytest.raises(pe.ModelError, match="has noise"):
        solve(m)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("time", [0, -1, math.inf])
def test_a_correlation_time_is_positive(noise, time):
    with pytest.raises(pe.ModelError, match="correlation time"):
        noise(1, time)


def test_a_named_variance_is_in_the_check():
    m = pushed(pe.Telegraph(0.3, 0.5))
    m.spread = pyo.Expression(expr=m.run.terminal(lambda x, s: x.x, pe.Variance()))
    m.miss = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.x - 1) ** 2))
    check = solve(m).check
    assert check["spread"].simulated == pytest.approx(variance_of_integral(0.3, 0.5, 2), rel=1e-6)
    assert [finding.label for finding in check.findings] == ["miss", "miss", "spread"]


RINGING = pe.System(("x", "y"), (), lambda t, x, u, s: {"x": 30 * x.y, "y": s.eta - 30 * x.x})
DRAGGED = pe.System(("x",), (), lambda t, x, u, s: {"x": -((s.eta * x.x) ** 2)})


@pytest.mark.parametrize(
    "system, correlation_time, start, rule",
    [
        (RINGING, 0.5, {"x": 0, "y": 0}, lambda x, s: pyo.cos(5 * x.x)),  # 0.930, and the series gives 0.996
        (DRAGGED, 5e-4, {"x": 1}, lambda x, s: x.x),  # 0.286, and the series gives 0.984
    ],
    ids=["at a resonance", "through its square"],
)
def test_noise_that_is_faster_than_the_paths_does_not_pass(system, correlation_time, start, rule):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(eta=pe.OrnsteinUhlenbeck(0.5, correlation_time))
    m.run = pe.Stage(system, m.e, duration=10, initial=start, control=None)
    m.left = pyo.Expression(expr=m.run.terminal(rule))
    m.mostly = m.run.endpoint(lambda x0, xT, s: rule(xT, s) >= 0.9, probability=0.95)
    check = pe.check(m, tolerance=1e-2).check
    assert not check["left"].passed and not check["mostly"].passed
    assert sum("Raise the modes of 'eta'" in cause for cause in check.causes) == 2
