"""Figures that need no screen, and axes in the solution's own units."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import PathLike, write_atomically
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import StageRecord


class Picture(Figure):
    """Shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


def new_figure(width: float, height: float) -> Picture:
    figure = Picture(figsize=(width, height), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def rendered(figure: Figure, format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format)
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike) -> Path:
    format = Path(path).suffix[1:].lower()
    if format not in ("png", "svg", "pdf"):
        raise ModelError(f"{path} does not end in .png, .svg or .pdf. Choose one of those.")
    return write_atomically(path, rendered(figure, format))


def plain(name: str) -> str:
    """A user's name, which Matplotlib must neither typeset as mathematics nor hide from a legend."""
    return ("\u200b" if name.startswith("_") else "") + " ".join(name.split())[:80].replace("$", r"\$")


def tidy(axes: Axes, x: str = "", y: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(axis="x", nbins=7)


@dataclass
class Axis:
    label: str
    factor: float = 1.0
    unit: str = ""

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def say(self, value: float) -> str:
        return f"{self.label} = {value * self.factor + 0.0:.4g} {self.unit}".strip()


def _prefixed(label: str, factor: float, size: float, unit: str) -> Axis:
    number, prefixed = with_prefix(factor * (size or 1.0), unit, 15).split()
    return Axis(label, float(number) / (size or 1.0), prefixed)


def time_axis(solution: Design, duration: float) -> Axis:
    units = solution.units
    return (
        _prefixed("time", 1 / (2 * math.pi * units["reference_hz"]), duration, "s") if units else Axis("time")
    )


def frequency_axis(solution: Design, label: str, size: float) -> Axis:
    return _prefixed(label, solution.units["reference_hz"], size, "Hz") if solution.units else Axis(label)


def parameter_axis(solution: Design, name: str, box: np.ndarray) -> Axis:
    if solution.units and name in solution.units["offsets"]:
        return frequency_axis(
            solution, "offset" if name == "omega" else plain(name), float(np.abs(box).max())
        )
    if name in ("x", "y", "z"):
        return Axis(f"position {name}" if solution.units else name)
    return Axis("RF scale" if solution.units and name == "eps" else plain(name))


_MOST_JOINTS = 10  # stages; the lines and names of more would hide the curves


def mark_joints(axes: Axes, chain: list[StageRecord], time: Axis, named: bool) -> None:
    if len(chain) > _MOST_JOINTS:
        return
    for stage in chain[1:]:
        axes.axvline(stage.start_time * time.factor, color="0.5", linewidth=0.8, linestyle=":")
    for stage in chain if named and len(chain) > 1 else []:
        middle = (stage.start_time + stage.duration / 2) * time.factor
        axes.text(
            middle, 1.02, plain(stage.name), transform=axes.get_xaxis_transform(), ha="center", color="0.3"
        )
