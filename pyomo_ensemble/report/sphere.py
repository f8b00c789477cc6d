"""Spins on the Bloch sphere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes


def spin_paths(states: Mapping[str, np.ndarray]) -> np.ndarray | None:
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
