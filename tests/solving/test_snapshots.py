import numpy as np
import pyomo.environ as pyo
import pytest
from problems import inversion, regulator, solve

import pyomo_ensemble as pe
from pyomo_ensemble.solving.snapshots import Snapshot


def test_states_that_were_not_yet_computed_are_so_again():
    m = regulator(guess={"u": 0.1})
    before = Snapshot.of(m)
    solve(m)
    before.restore(m)
    assert m.run._parts.values.states is None and m.run._parts.is_guess
    assert m.run.state_at(1.0)["x"] == pytest.approx(1.1) and len(m.run.nodes) == len(regulator().run.nodes)
    with pytest.raises(pe.ModelError, match="no costates yet"):
        m.run.costate_at(0.5)


@pytest.mark.parametrize("solver", ["ensemble", "ipopt"])
def test_a_solve_that_loads_nothing_leaves_the_states(solver):
    m = regulator(guess={"u": 0.1})
    results = pyo.SolverFactory(solver).solve(m, load_solutions=False, options={"quiet": True})
    assert m.run.state_at(1.0)["x"] == pytest.approx(1.1)
    m.solutions.load_from(results)
    assert m.run.state_at(1.0)["x"] == pytest.approx(0.5)


def test_grid_values_and_multipliers_come_back_and_go_to_a_copy():
    def build():
        m = inversion(amplitude=1.2)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    def held(m):
        duals = {row.name: value for row, value in m.dual.items()}
        return pyo.value(m.cost), duals, m.pulse.costate_at(1.0, omega=0.2), len(m.pulse.functions)

    m = build()
    solve(m, refine=False)
    before = held(m)
    snapshot = Snapshot.of(m)
    solve(m, tolerance=1e-7, max_refinements=1)
    assert held(m) != before and np.abs(list(before[1].values())).max() > 0
    for target in (m, build()):
        snapshot.restore(target)
        assert held(target) == before


def test_edits_of_coefficients_outlast_a_finer_mesh():
    m = pyo.ConcreteModel()
    system = pe.System(("x", "clock"), "u", lambda t, x, u, s: {"x": u.u + pyo.cos(90 * x.clock), "clock": 1})
    m.run = pe.Stage(system, duration=1, initial={"x": 1, "clock": 0}, control=pe.Steps(4))
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: x.x**2 + u.u**2))
    m.run.coefficient["u", 0].fix(0.25)
    m.run.coefficient["u", 1].domain = pyo.NonNegativeReals
    solution = solve(m, tolerance=1e-8)
    assert solution.check.passed and solution.settings["run"]["segments"] > solution.history[0]["segments"]
    assert m.run.coefficient["u", 1].domain is pyo.NonNegativeReals
    assert solution.waveform([0.1, 0.3])[:, 0] == pytest.approx([0.25, 0], abs=1e-6)
