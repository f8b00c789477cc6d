import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, INTEGRATOR, MASS, NORTH, effort, inversion, regulator, solve

import pyomo_ensemble as pe


@pytest.mark.parametrize(
    "dynamics, message",
    [
        (lambda t, x, u, s: {"angle": x.Angle}, "no state 'Angle'.*did you mean 'angle'"),
        (lambda t, x, u, s: {"angle": u.torq}, "no control 'torq'.*did you mean 'torque'"),
        (lambda t, x, u, s: {"angle": s.mass}, "no parameter 'mass'"),
        (lambda t, x, u, s: {"angel": 1}, "no state 'angel'"),
        (lambda t, x, u, s: {}, "no rate for 'angle'"),
        (lambda t, x, u, s: [1], "dictionary"),
        (lambda t, x, u, s: {"angle": math.sin(x.angle)}, r"x\.angle.*math\.sin.*pyo\.sin"),
        (lambda t, x, u, s: {"angle": 1 if x.angle > 0 else 0}, r"x\.angle.*if.*Expr_if"),
        (lambda t, x, u, s: {"angle": max(x.angle, 0)}, "Expr_if"),
        (lambda x, u: {"angle": 1}, r"\(t, x, u, s\)"),
    ],
)
def test_faults_in_the_dynamics(dynamics, message):
    m = pyo.ConcreteModel()
    with pytest.raises(pe.ModelError, match=f"Stage 'swing': the dynamics.*{message}"):
        m.swing = pe.Stage(pe.System(["angle"], ["torque"], dynamics), duration=1, initial={"angle": 0})


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"initial": {"mz": 1}}, "initial has no state 'mz'. The states are Mx, My, Mz; did you mean 'Mz'"),
        ({"final": {"z": 1}}, "final has no state 'z'"),
        ({"initial": NORTH | {"Mz": np.nan}}, "finite"),
        ({"bounds": {"w": (0, 1)}}, "bounds has no name 'w'"),
        ({"bounds": {"u": (1, 0)}}, "bound on u is reversed"),
        ({"bounds": {"Mz": (None, 0.5)}}, "initial value 1 of Mz.*infeasible"),
        ({"guess": {"U": 1}}, "did you mean 'u'"),
        ({"duration": 0}, "duration is 0.*positive"),
        ({"duration": (-1, 2)}, "duration.*positive"),
        ({"duration": (3, 2)}, "duration is reversed"),
        ({"duration": math.inf}, "duration.*finite"),
        ({"amplitude": -1}, "amplitude is -1"),
        ({"segments": 2.5}, "segments is 2.5"),
        ({"collocation": "literal"}, "overdetermined.*Relaxed"),
        ({"segments": 10**9, "order": 8}, "segments is 1,000,000,000, and the limit is 100,000"),
    ],
)
def test_faults_in_a_stage(arguments, message):
    with pytest.raises(pe.ModelError, match=f"Stage 'pulse'.*{message}"):
        inversion(**arguments)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: pe.Uniform(1, -1), "reversed"),
        (lambda: pe.Uniform(0, math.inf), "finite"),
        (lambda: pe.Normal(0, 0), "positive"),
        (lambda: pe.Samples([1, 2], [1, -1]), "not negative"),
        (lambda: pe.Bands(a=pe.Uniform(0, 2), b=pe.Uniform(1, 3)), "overlap"),
        (lambda: pe.CVaR(1), "Max"),
        (lambda: pe.Ensemble(k=(0, 1)), "Uniform"),
        (
            lambda: pe.Ensemble(**dict.fromkeys("abcdefgh", pe.Uniform(0, 1, 99))),
            "10,000,000,000,000,000 members.*MAX_GB",
        ),
        (lambda: pe.Ensemble(k=pe.Uniform(0, 1, 10**9)), "1,000,000,000, and the limit is 20,000"),
        (lambda: pe.System(("x", "x"), (), print), "twice"),
        (lambda: pe.Stage(INTEGRATOR, duration=1, initial={}).terminal(print), "Add it to a ConcreteModel"),
        (lambda: solve(regulator(), "nonesuch"), "pyomo ensemble solvers"),
        (lambda: solve(regulator(), starts=0), "starts"),
    ],
)
def test_other_faults(make, message):
    with pytest.raises(pe.EnsembleError, match=message):
        make()


def test_the_setting_moves_the_memory_limit(monkeypatch):
    monkeypatch.setenv("PYOMO_ENSEMBLE_MAX_GB", "0.004")
    m = inversion()
    with pytest.raises(pe.ModelError, match="full model.*'ensemble' solver"):
        solve(m, "pounce")
    monkeypatch.setenv("PYOMO_ENSEMBLE_MAX_GB", "1")
    assert len(m.pulse.x) == 3 * len(m.pulse.nodes) * len(m.spins.members)


def test_faults_in_links_name_both_stages():
    m = pyo.ConcreteModel()
    both = "Stage 'b.*Stage 'first'"
    m.one = pe.Ensemble(k=1)
    m.other = pe.Ensemble(k=2)
    m.first = pe.Stage(DECAY, m.one, duration=1, initial={"x": 1})
    with pytest.raises(pe.ModelError, match=f"{both}.*ensembles differ"):
        m.b1 = pe.Stage(DECAY, m.other, duration=1, initial=m.first)
    with pytest.raises(pe.ModelError, match=f"{both}.*states differ"):
        m.b2 = pe.Stage(MASS, m.one, duration=1, initial=m.first)
    with pytest.raises(pe.ModelError, match="Stage 'b3'.*twice.*Stage 'first'"):
        m.b3 = pe.Stage(DECAY, m.one, duration=1, initial=(m.first, {"x": 0}))
    m.b4 = pe.Stage(DECAY, m.one, duration=1, initial=m.first)
    m.b4.x["x", 0, 0].fix(0)
    with pytest.raises(pe.ModelError, match="Stage 'b4'.*twice.*Stage 'first'"):
        solve(m)


@pytest.mark.parametrize("solver", ["ensemble", "pounce"])
def test_an_invalid_guess_names_the_state_member_and_time(solver):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(-1, 1))
    m.run = pe.Stage(
        pe.System("x", "u", lambda t, x, u, s: {"x": pyo.sqrt(s.k) + u.u}), m.e, duration=1, initial={"x": 0}
    )
    m.cost = pyo.Objective(expr=effort(m.run))
    with pytest.raises(pe.ModelError, match=r"rate of x is not a number.*t = 0 for member 0 \(k = -1\)"):
        solve(m, solver)


@pytest.mark.parametrize("solver", ["ensemble", "pounce"])
def test_faults_in_the_objective(solver):
    m = inversion()
    m.cost.expr = m.pulse.duration
    with pytest.raises(pe.ModelError, match="objective cost is constant"):
        solve(m, solver)
    m.cost.expr = m.pulse.terminal(lambda x, s: x.Mz, pe.Min())
    with pytest.raises(pe.ModelError, match="cost pushes the Min.*wrong way"):
        solve(m, solver)


def test_a_constraint_that_is_not_added_is_not_forgotten():
    m = regulator()
    m.run.path(lambda t, x, u, s: x.x >= 0.9)
    with pytest.raises(pe.ModelError, match="not added to the model"):
        solve(m)


def test_numpy_values_go_wherever_numbers_do():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Uniform(np.float32(0), np.array(0.0), np.int64(2)))
    system = pe.System(
        np.array(["x"]), ["u"], lambda t, x, u, s: {"x": np.float64(1) * u.u + np.array([0.0]) * x.x}
    )
    arguments = {
        "duration": np.array([0.5, 1.0]),
        "bounds": {"u": np.array([-np.inf, 5])},
        "segments": np.int32(3),
    }
    m.run = pe.Stage(
        system,
        m.e,
        initial={"x": np.int64(1)},
        amplitude=np.array(3.0),
        guess={"u": np.float32(1)},
        **arguments,
    )
    m.cost = pyo.Objective(expr=np.float64(1) * m.run.terminal(lambda x, s: x.x**2) + effort(m.run))
    assert solve(m).objective == pytest.approx(0.5, abs=1e-7)
