"""What the pictures must show, read back from their artists."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import DECAY, solve, solved

import pyomo_ensemble as pe

X = np.array([[0, 1], [1, 0]])
UNITS = {"level": "m", "heat": "J", "feed": "m/s", "time": "s", "leak": "1/s"}


def lines(axes, label):
    return [line.get_ydata() for line in axes.lines if line.get_label().startswith(label)]


def panel(figure, name):
    (found,) = (a for a in figure.axes if name in (a.get_ylabel(), a.get_title(loc="left").replace("\n", "")))
    return found


@pytest.fixture(scope="module")
def tank():
    def rates(t, x, u, s):
        return {"twin": u.feed - s.leak * x.twin, "level": u.feed - s.leak * x.level, "heat": 1e5 * u.feed}

    m = pyo.ConcreteModel()
    m.tanks = pe.Ensemble(leak=pe.Uniform(0.5, 1))
    system = pe.System(("twin", "level", "heat"), ("feed",), rates, units=UNITS)
    start = {"twin": 0, "level": 0, "heat": 1e6}
    m.fill = pe.Stage(system, m.tanks, duration=3, initial=start, bounds={"feed": (0, 1.3)})
    m.brim = m.fill.path(lambda t, x, u, s: x.level <= 0.85)
    m.spill = m.fill.path(lambda t, x, u, s: x.level * u.feed <= 2)
    m.full = pyo.Objective(expr=m.fill.terminal(lambda x, s: x.level), sense=pyo.maximize)
    return solve(m)


def test_limits_are_drawn_in_their_own_quantitys_panel(tank):
    assert {round(y[0], 9) for y in lines(panel(tank.plot_controls(), "feed\n(m/s)"), "limit")} == {0, 1.3}
    figure = tank.plot_trajectories()
    assert np.allclose(lines(panel(figure, "level\n(m)"), "limit"), 0.85) and not lines(
        panel(figure, "twin"), "limit"
    )
    assert np.allclose(lines(panel(figure, "spill"), "limit"), 2)
    assert figure.axes[-1].get_xlabel() == "time (s)"


def test_the_envelope_and_the_worst_member(tank):
    axes = panel(tank.plot_trajectories(), "level\n(m)")
    ((times, worst),) = (line.get_data() for line in axes.lines if line.get_label().startswith("worst"))
    assert worst == pytest.approx(tank.simulate(times, leak=1)["level"], abs=1e-5)
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.85, abs=1e-3)


def test_a_profile_gives_each_quantity_its_own_panel(tank):
    figure = tank.plot_profile()
    assert lines(panel(figure, "margin of brim"), "worst")[0] == pytest.approx(0, abs=1e-4)
    leaks, levels = panel(figure, "level at the end").lines[0].get_data()
    assert levels == pytest.approx(tank.simulate(leak=leaks)["level"], abs=1e-5)
    assert (
        panel(figure, "heat at the end").get_ylabel() == "J" and figure.axes[-1].get_xlabel() == "leak (1/s)"
    )


@pytest.mark.parametrize("kind", ["schrodinger", "lindblad", "gate", "open gate"])
def test_a_quantum_system_shows_its_populations(kind):
    collapse = {"collapse": [(np.diag([1, -1]), 0.0)]} if kind == "open gate" else {}
    qubit = getattr(pe.systems, kind.split()[-1])(0 * X, {"drive": X / 2}, **collapse)
    m = pyo.ConcreteModel()
    start = qubit.identity if "gate" in kind else qubit.state([1, 0])
    m.flip = pe.Stage(qubit, control=pe.Waveform.from_steps([1], 2, ["drive"]), initial=start)
    solution = pe.check(m)
    axes = solution.plot_trajectories().axes[0]
    assert lines(axes, "|1⟩")[0] == pytest.approx(np.sin(axes.lines[0].get_xdata() / 2) ** 2, abs=1e-5)
    assert solution.plot_profile().axes[0].patches[1].get_width() == pytest.approx(math.sin(1) ** 2)


def test_of_many_states_the_limited_and_the_costed_come_first():
    system = pe.System(
        {"c": 30}, ["u"], lambda t, x, u, s: {"c": [(30 - n) * u.u - x.c[n] for n in range(30)]}
    )
    m = pyo.ConcreteModel()
    m.run = pe.Stage(system, duration=1, initial={"c": [1] * 30}, bounds={"c[27]": (None, 2)})
    m.cost = pyo.Objective(
        expr=m.run.terminal(lambda x, s: -x.c[29]) + m.run.integral(lambda t, x, u, s: 0.01 * u.u**2)
    )
    assert [axes.get_ylabel() for axes in solve(m).plot_trajectories().axes[:2]] == ["c[27]", "c[29]"]


def test_a_flowsheet_is_legible_and_has_units():
    solution = pe.load(solved("cstr").save("s.json"))
    for figure in solution.plot_profile(), solution.plot_controls(), solution.plot_trajectories():
        figure.draw_without_rendering()
        texts = [
            text for axes in figure.axes for text in (axes._left_title, axes.yaxis.label) if text.get_text()
        ]
        boxes = [part.get_window_extent() for part in (*texts, *figure.legends)]
        page = figure.bbox.padded(2)
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)
    ester = panel(figure, "properties_out.conc_mol_comp[EthylAcetate]")
    assert ester.get_ylabel() == "mol/m³" and lines(ester, "limit at one time") == [18]
    assert panel(figure, "properties_out.temperature").get_ylabel() == "K"


def test_a_correlated_envelope_stays_within_what_was_checked():
    plant = pe.System(["x"], ["u"], lambda t, x, u, s: {"x": (1 + s.a - s.b) * u.u})
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(pe.Correlated({"a": 0, "b": 0}, [[0.01, 0.0099], [0.0099, 0.01]]))
    m.run = pe.Stage(plant, m.e, duration=1, initial={"x": 0}, bounds={"x": (None, 1)}, control=pe.Steps(1))
    m.far = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x), sense=pyo.maximize)
    axes = pe.load(solve(m).save("s.json")).plot_trajectories().axes[0]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1, abs=1e-3)


def test_the_page_shows_how_the_solve_went(tank):
    page = tank.report("page.html").read_text("utf-8")
    assert "How the solve went" in page and "passed, delivered" in page
    assert all(f"{row['simulated']:.8g}" in page for row in tank.history)


def test_a_bands_limit_is_drawn_with_that_bands_members_alone():
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(k=pe.Bands(slow=pe.Uniform(0.1, 0.2), fast=pe.Uniform(4, 5)))
    m.run = pe.Stage(DECAY, m.e, control=pe.Waveform.from_steps([1], 2, ["u"]), initial={"x": 0})
    m.low = m.run.path(lambda t, x, u, s: x.x <= 0.3, band="fast")
    figure = pe.check(m).plot_trajectories()
    assert not lines(panel(figure, "x"), "limit") and np.allclose(
        lines(panel(figure, "x, in fast"), "limit"), 0.3
    )
    assert panel(figure, "x, in fast").collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        0.25, abs=1e-3
    )
