import re

import independent
import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from problems import INTEGRATOR, effort, solve, solved

import pyomo_ensemble as pe


@pytest.mark.parametrize("name", ["sequence", "robust_inversion", "hager", "qubit_gate", "three_parameters"])
def test_the_page_is_self_contained_for_any_system(name):
    solution = pe.load(solved(name).save("saved.json"))
    page = solution.report("page.html").read_text("utf-8")
    assert page.count('src="data:image/png') == 2 + len(solution.stages) and not re.search(
        "http|<script", re.sub('base64,[^"]*', "", page)
    )
    assert "Check passed" in page and f"{solution.check.objective:.8g}" in page


def test_plots_show_the_simulated_figures():
    solution = solved("sequence")
    figure = solution.plot_profile("store")
    omega, final_z = figure.axes[1].lines[0].get_data()
    assert isinstance(figure, Figure)
    assert final_z == pytest.approx(independent.magnetisation(solution.waveform, omega)[:, 2], abs=1e-5)
    times, amplitude = solution.plot_controls().axes[1].lines[0].get_data()
    assert amplitude == pytest.approx(np.linalg.norm(solution.waveform(times), axis=1))
    assert solution.plot_trajectories().axes[-1].name == "3d"


def test_axes_are_in_the_solutions_units():
    axes = pe.load(solved("inversion_20khz").save("saved.json")).plot_controls().axes[-1]
    assert axes.get_xlabel() == "time (µs)" and axes.get_xlim()[1] == pytest.approx(120)


def test_summaries_give_laboratory_units_and_the_objectives_name():
    solution = solved("inversion_20khz")
    assert "(120 µs)" in str(solution) and " kHz), eps" in solution._repr_html_()
    assert solved("field_map").check["signal"].worst < solved("field_map").check.objective


def test_names_are_escaped():
    m = pyo.ConcreteModel()
    name = r"<script>$\bad{$</script>"
    m.e = pe.Ensemble(k=pe.Uniform(0, 1))
    m.add_component(name, stage := pe.Stage(INTEGRATOR, m.e, duration=1, initial=lambda s: {"x": s.k}))
    m.add_component("<b>" + name, pyo.Objective(expr=stage.terminal(lambda x, s: x.x**2) + effort(stage)))
    solution = solve(m)
    for page in (solution.report("page.html").read_text("utf-8"), solution._repr_html_()):
        assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
