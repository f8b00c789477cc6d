"""A few members' states over time, and spins on the Bloch sphere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from pyomo_ensemble.report.profiles import centre_of, stage_named
from pyomo_ensemble.report.style import mark_joints, new_figure, parameter_axis, plain, tidy, time_axis
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import StageRecord

_MOST_STATES = 8


def _members(solution: Design, stage: StageRecord) -> tuple[np.ndarray, list[str]]:
    """Five along the first parameter, and both ends of the second."""
    domain = stage.domain
    points = []
    labels = []
    if len(domain.varying) > 2 and not any(domain.intervals[axis] for axis in domain.varying):
        rows = np.unique(np.linspace(0, stage.samples.size - 1, 5).astype(int))  # of a table
        return stage.samples.points[rows], [f"member {row + 1}" for row in rows]
    varying = sorted(domain.varying, key=lambda axis: domain.names[axis] != "omega")
    for axis, count in zip(varying, (5 if len(varying) == 1 else 3, 2)):
        spans = domain.intervals[axis] if len(domain.intervals[axis]) > 1 else [domain.box[axis]]
        for value in np.unique(
            [np.linspace(low, high, count if len(spans) == 1 else 2) for low, high in spans]
        ):
            points.append(centre_of(domain))
            points[-1][axis] = value
            labels.append(parameter_axis(solution, domain.names[axis], domain.box[axis]).say(value))
    return np.array(points or [centre_of(domain)]), labels


def _spin_paths(states: dict[str, np.ndarray]) -> np.ndarray | None:
    """By (axis, time, member). A rotation is shown by where it takes +z."""
    if {"Mx", "My", "Mz"} <= set(states):
        return np.array([states["Mx"], states["My"], states["Mz"]])
    if {"q0", "qx", "qy", "qz"} <= set(states):
        w, x, y, z = (states[name] for name in ("q0", "qx", "qy", "qz"))
        return np.array([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x**2 + y**2)])
    return None


def draw_sphere(axes: Axes, paths: np.ndarray, colours: Sequence[str] | np.ndarray) -> None:
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 37))
    surface = np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)
    axes.plot_wireframe(*surface, rstride=6, cstride=6, color="0.85", linewidth=0.5)
    for name, tip in zip("xyz", np.eye(3)):
        reach = 1.45 if name == "x" else 1.15  # x points at the viewer
        axes.plot(*np.outer(tip, [-1, reach]), color="0.5", linewidth=0.7)
        axes.text(*(reach + 0.1) * tip, name, ha="center", va="center")
    for member, colour in enumerate(colours):
        axes.plot(*paths[:, :, member], color=colour, linewidth=1.1)
        axes.plot(*paths[:, -1:, member], "o", color=colour, markersize=5)
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    axes.set_box_aspect((1, 1, 1), zoom=1.25)
    axes.view_init(18, 35)
    axes.set_axis_off()


def _times(chain: list[StageRecord], end: float) -> np.ndarray:
    """Even ones, and every node."""
    edges = np.concatenate([s.start_time + s.duration * s.mesh.nodes for s in chain])
    return np.unique(np.append(np.linspace(chain[0].start_time, end, 600), edges))


def _most_moving(states: dict[str, np.ndarray]) -> list[str]:
    """In the system's order."""
    by_range = sorted(states, key=lambda state: -np.ptp(np.nan_to_num(states[state])))
    return sorted(by_range[:_MOST_STATES], key=list(states).index)


def _colours(stage: StageRecord, count: int) -> Sequence[str] | np.ndarray:
    """Members along one parameter have an order, which a colour map shows."""
    if len(stage.domain.varying) == 1:
        return colormaps["viridis"](np.linspace(0, 0.85, count))
    return [f"C{n}" for n in range(count)]


def _layout(rows: int, has_sphere: bool) -> tuple[Figure, GridSpec]:
    figure = new_figure(9.5 if has_sphere else 8, max(3.0, 1.2 + 1.15 * rows))
    widths = [1.3, 1] if has_sphere else [1]
    return figure, figure.add_gridspec(rows, len(widths), width_ratios=widths)


def trajectories_figure(solution: Design, name: str | None = None) -> Figure:
    """A few members' most changing states over time, beside the Bloch sphere for spins."""
    chain, stage = stage_named(solution, name)
    (points, labels) = _members(solution, stage)
    end = stage.start_time + stage.duration
    times = _times(chain, end)
    states = solution.simulate(times[:, None], stage=stage.name, **dict(zip(stage.domain.names, points.T)))
    states = {name: values for name, values in states.items() if np.ndim(values) == 2}  # not whole vectors
    moving = _most_moving(states)
    spins = _spin_paths(states)
    time = time_axis(solution, end)
    colours = _colours(stage, len(points))
    figure, grid = _layout(len(moving), has_sphere=spins is not None)
    for row, state in enumerate(moving):
        axes = figure.add_subplot(grid[row, 0])
        for member, colour in enumerate(colours):
            label = labels[member] if labels and row == 0 else None
            axes.plot(times * time.factor, states[state][:, member], color=colour, linewidth=1.2, label=label)
        tidy(axes, time.title if state == moving[-1] else "", plain(state))
        axes.set_xlim(times[0] * time.factor, end * time.factor)
        axes.tick_params(labelbottom=state == moving[-1])
        mark_joints(axes, chain, time, row == 0)
    if spins is not None:
        draw_sphere(figure.add_subplot(grid[:, 1], projection="3d"), spins, colours)
    if labels:
        figure.legend(loc="outside lower center", ncols=min(len(labels), 5), frameon=False, fontsize="small")
    if len(moving) < len(states):
        figure.suptitle(f"The {len(moving)} of {len(states)} states that move most", fontsize="medium")
    return figure
