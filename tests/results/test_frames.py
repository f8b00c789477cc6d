import numpy as np
import pyomo.environ as pyo
import pytest
from problems import INTEGRATOR, effort, solve

import pyomo_ensemble as pe


def played(system, ensemble, **start):
    m = pyo.ConcreteModel()
    m.e = ensemble
    m.run = pe.Stage(system, m.e, control=pe.Waveform.from_steps([2, 2], 1, system.controls), initial=start)
    return pe.check(m)


def test_a_row_for_each_time_and_member():
    system = pe.System(
        {"c": 2},
        ["u"],
        lambda t, x, u, s: {"c": [s.b * u.u - s.k * x.c[0], 0]},
        ["twice"],
        lambda t, x, u, s: [x.twice == s.n * x.c[0]],
    )
    solution = played(system, pe.Ensemble(k=pe.Uniform(1, 2), b=pe.Uniform(1, 3), n=2), c=[0, 0])
    frame = pe.load(solution.save("s.json")).to_frame([0, 0.25, 1], k=[[1], [2]], b=[1, 2, 3])
    assert list(frame) == ["time", "k", "b", "n", "u", "c[0]", "c[1]", "twice"]
    assert len(frame) == len(frame[["time", "k", "b"]].drop_duplicates()) == 18
    exact = 2 * frame.b * (1 - np.exp(-frame.k * frame.time)) / frame.k
    assert np.allclose(frame["c[0]"], exact) and np.allclose(frame.twice, 2 * exact) and (frame.u == 2).all()
    with pytest.raises(pe.ModelError, match="to_frame needs a value for the parameter 'b'"):
        solution.to_frame([0], k=1)


def test_one_system_through_a_chain():
    m = pyo.ConcreteModel()
    m.go = pe.Stage(INTEGRATOR, duration=1, initial={"x": 0}, final={"x": 1})
    m.wait = pe.Stage(INTEGRATOR, duration=1, initial=m.go, control=None)
    m.cost = pyo.Objective(expr=effort(m.go))
    frame = solve(m).to_frame(times=[0.5, 1.5])
    assert list(frame) == ["time", "u", "x"]
    assert frame.to_numpy() == pytest.approx(np.array([[0.5, 1, 0.5], [1.5, 0, 1]]), abs=1e-6)


def test_no_column_is_lost_to_another_of_its_name():
    system = pe.System(["time"], ["u"], lambda t, x, u, s: {"time": u.u})
    frame = played(system, pe.Ensemble(u=5), time=0).to_frame([0.5])
    assert frame.iloc[0].to_dict() == pytest.approx({"time": 0.5, "u": 5, "u_": 2, "time_": 1})


def test_a_name_is_no_formula_in_a_frames_file():
    name = "=1+1"
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(pe.Table({name: [1, 2]}))
    m.run = pe.Stage(INTEGRATOR, m.e, duration=1, initial={"x": 0}, control=None)
    assert pe.check(m).to_frame([0], **{name: 1}).to_csv(index=False).startswith("time,'=1+1,")
