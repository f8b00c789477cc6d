"""What a rule or a system takes for granted holds wherever it is used, in the check and in `simulate`."""

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import INTEGRATOR, effort, solve
from scipy import sparse

import pyomo_ensemble as pe

POINTS = np.linspace(0, 1, 11)
SQUARE = pe.Lookup(POINTS, POINTS**2, name="square")
X = np.array([[0, 1], [1, 0]])
Z = np.diag([1, -1])


def plant_with(rate):
    return pe.System(("x",), ("u",), lambda t, x, u, s: {"x": u.u + rate(t, x, s)})


@pytest.mark.parametrize("place", ["at", "then", "initial", "objective", "constraint"])
def test_a_table_that_is_left_fails_wherever_it_is_read(place):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 3))
    start = (lambda s: {"x": SQUARE(s.k)}) if place == "initial" else {"x": 0}
    m.s = pe.Stage(INTEGRATOR, m.e, duration=(4, 5), initial=start)
    m.reach = m.s.endpoint(lambda x0, xT, s: xT.x >= 6)
    cost = effort(m.s)
    if place == "at":
        cost += 0.01 * m.s.at(3, lambda x, s: SQUARE(x.x))
    if place == "then":
        jump = m.s.then(lambda x, s: {"x": SQUARE(x.x)})
        m.after = pe.Stage(INTEGRATOR, m.e, duration=1, control=None, initial=jump)
        cost += m.after.terminal(lambda x, s: x.x)
    if place == "objective":
        cost += SQUARE(m.s.duration)
    if place == "constraint":
        m.cap = pyo.Constraint(expr=SQUARE(m.s.duration) <= 100)
    m.cost = pyo.Objective(expr=cost)
    check = solve(m).check
    assert not check.passed and any("leaves a table (square" in cause for cause in check.causes)


def test_a_table_on_a_branch_that_is_not_taken_is_not_left():
    m = pyo.ConcreteModel()
    m.s = pe.Stage(
        plant_with(lambda t, x, s: pyo.Expr_if(t <= 1, SQUARE(t), 1)), duration=2, initial={"x": 0}
    )
    m.cost = pyo.Objective(expr=effort(m.s) + m.s.terminal(lambda x, s: x.x))
    check = solve(m).check
    assert check.passed and check.objective == pytest.approx(1 / 3 + 1 - 1 / 2, abs=1e-4)


def test_a_table_takes_a_vector_of_states():
    plant = pe.System({"c": 2}, ("u",), lambda t, x, u, s: {"c": u.u - SQUARE(x.c)})
    m = pyo.ConcreteModel()
    m.s = pe.Stage(plant, duration=1, initial={"c": [0.1, 0.2]}, control=None)
    assert solve(m).simulate()["c"] == pytest.approx([0.1 / 1.1, 0.2 / 1.2], rel=1e-6)


def test_simulate_warns_where_it_leaves_a_table():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1))
    m.s = pe.Stage(plant_with(lambda t, x, s: SQUARE(s.k)), m.e, duration=1, initial={"x": 0}, control=None)
    solution = solve(m)
    assert solution.simulate(k=0.5)["x"] == pytest.approx(0.25)
    with pytest.warns(UserWarning, match="leaves a table.*k = 3"):
        solution.simulate(k=3)


def test_simulate_does_not_extrapolate_a_free_start():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0.5, 2))
    m.s = pe.Stage(plant_with(lambda t, x, s: 1 - s.k * x.x), m.e, duration=1, initial={})
    m.cycle = m.s.endpoint(lambda x0, xT, s: x0.x == xT.x)
    m.cost = pyo.Objective(expr=effort(m.s))
    solution = solve(m)
    assert solution.simulate(0, k=1.3)["x"] == pytest.approx(1 / 1.3, abs=1e-3)
    with pytest.raises(pe.ModelError, match="not known at 3"):
        solution.simulate(0, k=3)


def test_a_narrow_feature_in_a_jump_is_seen():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0, 1))
    m.s = pe.Stage(INTEGRATOR, m.e, duration=1, initial={"x": 0})
    kick = m.s.then(lambda x, s: {"x": x.x + 5 * pyo.exp(-(((s.k - 0.3712) / 2e-4) ** 2))})
    m.after = pe.Stage(INTEGRATOR, m.e, duration=1, control=None, initial=kick)
    m.cost = pyo.Objective(expr=effort(m.s) + m.after.terminal(lambda x, s: x.x, pe.Max()))
    check = solve(m).check
    assert check.passed and check.objective == pytest.approx(4.75, abs=1e-3)


def test_any_number_but_zero_is_a_true_condition():
    m = pyo.ConcreteModel()
    m.heaters = pyo.Param(initialize=2, mutable=True)
    plant = plant_with(lambda t, x, s: pyo.Expr_if(m.heaters, 3, 5))
    m.s = pe.Stage(plant, duration=1, initial={"x": 0}, control=None)
    assert solve(m).simulate()["x"] == pytest.approx(3)


def with_root(equation, rate=lambda x: 0):
    return pe.System(
        ("x",),
        ("u",),
        lambda t, x, u, s: {"x": u.u + rate(x)},
        algebraic=["z"],
        equations=lambda t, x, u, s: [equation(x)],
    )


def test_a_root_follows_its_branch_through_eight_orders_of_size():
    m = pyo.ConcreteModel()
    tank = with_root(lambda x: x.z - 1e-14 / x.z == x.x)
    m.s = pe.Stage(tank, duration=1, initial={"x": 1e-3}, final={"x": -1e-3}, guess={"z": 1e-3})
    m.cost = pyo.Objective(expr=1e6 * effort(m.s))
    solution = solve(m)
    assert solution.check.passed and solution.simulate()["z"] == pytest.approx(1e-11, rel=1e-3, abs=0)


@pytest.mark.parametrize("choice", [{"bounds": {"z": (None, 0)}}, {"guess": {"z": -1}}])
def test_a_bound_or_a_guess_picks_the_root(choice):
    m = pyo.ConcreteModel()
    m.s = pe.Stage(with_root(lambda x: x.z**2 == 4, lambda x: x.z), duration=1, initial={"x": 0}, **choice)
    m.cost = pyo.Objective(expr=effort(m.s) + m.s.terminal(lambda x, s: x.x))
    check = solve(m).check
    assert check.passed and check.objective == pytest.approx(-2.25, abs=1e-4)


def test_a_root_that_passes_a_fold_fails():
    m = pyo.ConcreteModel()
    rising = pe.Waveform.from_steps([6], 1, names=("u",))
    folded = with_root(lambda x: x.z**3 - 3 * x.z == x.x)  # the lower branch ends at x = 2
    m.s = pe.Stage(folded, control=rising, initial={"x": -3}, guess={"z": -2})
    check = pe.check(m).check
    assert not check.passed and any("leave the solution that they started on" in c for c in check.causes)


def test_a_norm_that_grows_fails():
    drift, drive = (-1j * (np.kron(np.eye(2), h) - np.kron(h.T, np.eye(2))) for h in (Z / 2, X))
    process = pe.systems.gate(drift, {"drive": drive})  # a Liouvillian in a Hamiltonian's place
    m = pyo.ConcreteModel()
    m.pulse = pe.Stage(process, duration=1, initial=process.identity, amplitude=1)
    m.fidelity = pyo.Objective(expr=m.pulse.terminal(process.fidelity(np.kron(X, X))), sense=pyo.maximize)
    check = solve(m, refine=False).check
    assert not check.passed and any("Hermitian" in cause for cause in check.causes)


def test_a_ket_must_be_normalised_to_give_a_density():
    qubit = pe.systems.lindblad(Z, {"u": X})
    with pytest.raises(pe.ModelError, match="has the norm 1.414"):
        qubit.state([1, 1])
    state = qubit.state(np.sqrt([0.5, 0.5]))
    assert [state["p0"], state["p1"]] == pytest.approx([0.5, 0.5])


def test_a_sparse_collapse_operator_may_come_with_its_rate():
    lower = sparse.csr_array([[0.0, 1.0], [0.0, 0.0]])
    qubit = pe.systems.lindblad(Z, {"u": X}, collapse=[(lower, 0.1)])
    m = pyo.ConcreteModel()
    m.s = pe.Stage(qubit, duration=2, initial=qubit.state([0, 1]), control=None)
    assert solve(m).simulate()["p1"] == pytest.approx(np.exp(-0.2))


def test_complex_steps_are_refused_and_not_cut_to_their_real_part():
    with pytest.raises(pe.ModelError, match="complex.*two controls"):
        pe.Waveform.from_steps([1j, 1 + 1j], 1, names=("drive",))


def test_steps_may_be_given_for_a_vector_of_controls():
    plant = pe.System(("x",), {"drive": 2}, lambda t, x, u, s: {"x": u.drive[0] - u.drive[1]})
    m = pyo.ConcreteModel()
    steps = pe.Waveform.from_steps([[3, 1]], 1, names=("drive[0]", "drive[1]"))
    m.s = pe.Stage(plant, control=steps, initial={"x": 0})
    assert solve(m).simulate()["x"] == pytest.approx(2)


def after_a_jump(system, guess, end, jump):
    m = pyo.ConcreteModel()
    m.a = pe.Stage(system, duration=1, initial={"x": 0}, final={"x": end}, guess={"z": guess, "u": end})
    m.b = pe.Stage(system, duration=1, initial=m.a.then(lambda x, s: {"x": x.x + jump}), control=None)
    m.cost = pyo.Objective(expr=effort(m.a))
    return solve(m)


def test_a_root_stays_on_its_branch_across_a_jump_from_near_a_fold():
    solution = after_a_jump(with_root(lambda x: pyo.sin(x.z) == x.x), 3.1, 0.97, -1.87)
    assert solution.check.passed and solution.simulate()["z"] == pytest.approx(np.pi + np.arcsin(0.9))


def test_a_jump_past_the_end_of_a_branch_fails():
    check = after_a_jump(with_root(lambda x: x.z**3 - 3 * x.z == x.x), -1.7, 1, 2).check
    assert [finding.label for finding in check.findings if not finding.passed] == ["b: branch of z"]


@pytest.mark.parametrize(
    "function, steps, guess, roots",
    [
        (pyo.sin, [0.97, -0.9], 3.1, np.pi - np.arcsin([0.97, -0.9])),
        (pyo.exp, [0.05, 5], -3, np.log([0.05, 5])),
    ],
)
def test_a_root_follows_a_step_of_a_played_control(function, steps, guess, roots):
    plant = pe.System(
        ("x",),
        ("u",),
        lambda t, x, u, s: {"x": x.z},
        algebraic=["z"],
        equations=lambda t, x, u, s: [function(x.z) == u.u],
    )
    m = pyo.ConcreteModel()
    played = pe.Waveform.from_steps(steps, 1, names=("u",))
    m.s = pe.Stage(plant, control=played, initial={"x": 0}, guess={"z": guess})
    solution = solve(m)
    assert solution.check.passed and solution.simulate()["x"] == pytest.approx(roots.mean())


@pytest.mark.parametrize("k", [2.01, 2.5, 3, 5, 20])
def test_simulate_warns_beyond_the_end_of_a_branch(k):
    folded = pe.System(
        ("x",),
        ("u",),
        lambda t, x, u, s: {"x": s.k + u.u},
        algebraic=["z"],
        equations=lambda t, x, u, s: [x.z**3 - 3 * x.z == x.x],
    )
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(0.9, 1.1))
    m.s = pe.Stage(folded, m.e, duration=1, initial={"x": 0}, guess={"z": -1.7}, control=None)
    solution = solve(m)
    with pytest.warns(UserWarning, match="z has no value"):
        assert np.isnan(solution.simulate(k=k)["z"])


def test_a_limit_that_no_variable_can_move_is_judged():
    def played_with(energy):
        m = pyo.ConcreteModel()
        m.a = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, bounds={"u": (-0.5, 0.5)})
        steps = pe.Waveform.from_steps([1, 2], 1, names=("u",))  # with an energy of 2.5
        m.b = pe.Stage(INTEGRATOR, initial=m.a, control=steps, energy=energy)
        m.cost = pyo.Objective(expr=-m.b.terminal(lambda x, s: x.x))
        return m

    check = solve(played_with(3)).check
    assert check.passed and check.objective == pytest.approx(-2)
    with pytest.raises(pe.EnsembleError, match="energy_limit"):
        solve(played_with(2.4))
