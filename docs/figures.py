"""Solves the paper's examples, prints their figures, and draws the manual's pictures.

python docs/figures.py
"""

from __future__ import annotations

import runpy
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_ensemble as pe
from pyomo_ensemble.report.members import crowd
from pyomo_ensemble.report.panels import add_key, draw_bounds
from pyomo_ensemble.report.playing import play
from pyomo_ensemble.report.sphere import draw_sphere
from pyomo_ensemble.report.style import ENVELOPE, TYPICAL, new_figure, save_figure, tidy

HERE = Path(__file__).parent


def model(name: str) -> Any:
    return runpy.run_path(str(HERE.parent / "models" / f"{name}.py"))["model"]


@cache
def solved(name: str, starts: int = 1) -> pe.Solution:
    print(f"\n{name}")
    solution = pe.solve(model(name), starts=starts)
    if not solution.check.passed:
        raise SystemExit(f"{name} failed its check, and is not drawn.")
    return solution


def draw_controls(axes: Any, name: str, title: str) -> None:
    waveform = solved(name).waveform
    times = np.linspace(0, waveform.duration, 2000)
    axes.plot(times, waveform(times), label=waveform.names)
    axes.set(title=title, xlim=(0, waveform.duration))
    tidy(axes, "time", "control")


def inversion() -> Any:
    figure = new_figure(9, 3)
    left, right = figure.subplots(1, 2)
    draw_controls(left, "robust_inversion", "The pulse")
    left.legend(frameon=False, loc="lower right")
    omega, eps = np.meshgrid(np.linspace(-1, 1, 121), np.linspace(0.9, 1.1, 41))
    final_z = solved("robust_inversion").simulate(omega=omega, eps=eps)["Mz"]
    figure.colorbar(right.pcolormesh(omega, eps, final_z, shading="gouraud", vmin=-1), ax=right)
    right.set(title="Final Mz, simulated", xlabel="offset ω", ylabel="RF scale ε")
    return figure


def plant() -> Any:
    solution = solved("cstr")
    chain = solution._chain()
    played = play(chain, crowd(chain[0]))
    outlet = "fs.tank.control_volume.properties_out"
    shown = {
        "Heat duty (kW)": (play(chain, None).controls["fs.tank.heat_duty"], 1e-3, (0, 100)),
        "Ester (mol/m³)": (played.states[f"{outlet}.conc_mol_comp[EthylAcetate]"], 1, (10, 40)),
        "Temperature (K)": (played.states[f"{outlet}.temperature"], 1, (302, 322)),
    }
    figure = new_figure(9, 3)
    for axes, (title, (series, factor, limits)) in zip(figure.subplots(1, 3), shown.items()):
        values = factor * series.values
        axes.plot(played.times, values.max(axis=1), color=TYPICAL)
        if values.shape[1] > 1:
            low, high = values.min(axis=1), values.max(axis=1)
            axes.fill_between(played.times, low, high, color=ENVELOPE, label="all reactors")
            draw_bounds(axes, played.times, series.bounds)
        axes.set(title=title, ylim=limits, xlim=(0, 3))
        tidy(axes, "time (s)")
    add_key(figure, [])
    return figure


def tanks() -> Any:
    """Of the first example in results.md."""
    names: dict[str, Any] = {}
    exec((HERE / "results.md").read_text("utf-8").split("```python")[1].split("```")[0], names)
    return names["solution"].plot_trajectories()


def sequence() -> Any:
    figure = new_figure(9, 6.5)
    omega = np.linspace(-1, 1, 201)
    goals = {"excite": ("My", 1), "flip": ("My", -1), "store": ("Mz", 1)}
    panels = figure.subplot_mosaic([["apart"] * 3, ["together"] * 3, list(goals)], height_ratios=[1, 1, 1.4])
    for way, name, style in [("apart", "sequence_apart", "--"), ("together", "sequence", "-")]:
        draw_controls(panels[way], name, f"Designed {way}")
        panels[way].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        for stage, (state, sign) in goals.items():
            values = sign * solved(name).simulate(stage=stage, omega=omega)[state]
            panels[stage].plot(omega, values, style, color="0.15", label=way)
            panels[stage].set(title=f"{'−' * (sign < 0)}{state} after {stage}", ylim=(0.68, 1.01))
            tidy(panels[stage], "offset ω")
    panels["excite"].legend(frameon=False)
    return figure


def time_varying() -> Any:
    figure = new_figure(9, 5.5)
    costs = {"time_varying": "0", "time_varying_energy": "0.1 (u² + v²)", "time_varying_fast": "0.1"}
    for column, (name, cost) in enumerate(costs.items(), 1):
        axes = figure.add_subplot(2, 3, column)
        draw_controls(axes, name, f"Running cost {cost}")
        axes.set(xlim=(0, 1), ylim=(-5.3, 5.3))
        states = solved(name).simulate(np.linspace(0, solved(name).waveform.duration, 200)[:, None])
        draw_sphere(
            figure.add_subplot(2, 3, 3 + column, projection="3d"), np.array([*states.values()]), ["C3"]
        )
    figure.axes[0].legend(frameon=False, ncols=2, loc="lower center")
    return figure


def convergence() -> Any:
    orders = (1, 2, 3, 4)
    parameter_orders = (1, 2, 3, 4, 6, 8)
    rows = pe.convergence(model("excitation"), orders, parameter_orders)
    print(f"\nexcitation\n{rows}")
    figure = new_figure(9, 3.2)
    left, right = figure.subplots(1, 2)
    for order in orders:
        own = [row for row in rows if row["order"] == order]
        left.plot(parameter_orders, [1 - row["simulated"] for row in own], "o-", label=f"N = {order}")
        right.plot(parameter_orders, [abs(row["nlp"] - row["simulated"]) for row in own], "o-")
    for axes, label in [(left, "1 − mean Mx, simulated"), (right, "gap from NLP to simulation")]:
        tidy(axes, "order in ω", label)
        axes.set_yscale("log")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    for draw in (inversion, plant, tanks, sequence, time_varying, convergence):
        save_figure(draw(), HERE / "images" / f"{draw.__name__}.png")
    solved("inversion_20khz"), solved("inversion_20khz", 16)
