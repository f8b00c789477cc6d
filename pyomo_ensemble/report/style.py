"""Figures that need no screen, and axes in the solution's own units."""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Sequence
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

LONG_NAME = 14  # letters; a longer one does not fit beside a small panel
_JOINT = re.compile(r"\.(?=[^\W\d])")  # of a path, and not of a number
TYPICAL = "#1f3b57"
WORST = "#cf222e"
LIMIT = "#9a6700"
ENVELOPE = "#9ecae1"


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


def plain(name: str, width: int = 60) -> str:
    """A user's name, which Matplotlib must neither typeset as mathematics nor hide from a legend.

    Past `width` it is broken into two lines, and past those it loses its middle.
    """
    text = " ".join(name.split())
    if len(text) > 2 * width:
        text = f"{text[: width // 2]}…{text[width // 2 + 1 - 2 * width :]}"
    if len(text) > width:
        joints = [n for n in range(len(text) - width, width + 1) if text[n - 1] in " ._"]
        cut = max(joints, key=lambda n: (text[n - 1] != "_", n), default=width)
        text = f"{text[:cut]}\n{text[cut:]}"
    return ("\u200b" if name.startswith("_") else "") + re.sub(r"\\?\$", r"\\$", text)


def shortened(names: Sequence[str]) -> tuple[str, list[str]]:
    """The path that a flowsheet's long names share, and what is left of each. Other names stay whole."""
    paths = [word for name in names for word in name.split() if len(word) > LONG_NAME and _JOINT.search(word)]
    start = os.path.commonprefix(paths) if len(paths) > 1 else ""
    cut = (
        max((joint.end() for joint in _JOINT.finditer(paths[0]) if joint.end() <= len(start)), default=0)
        if start
        else 0
    )
    shared = start[:cut]
    return shared.rstrip("."), [
        " ".join(word.removeprefix(shared) for word in name.split()) for name in names
    ]


def _tick(value: float, position: int | None) -> str:
    return f"{value + 0.0:.10g}".replace("-", "−")


def tidy(axes: Axes, x: str = "", y: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 7))
    axes.yaxis.set_major_formatter(_tick)  # with no multiplier above the axis, where a title may be
    axes.locator_params(axis="x", nbins=6)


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


def unit_of(solution: Design, name: str, stages: Sequence[StageRecord] = ()) -> str:
    """As the systems of these stages, or of all, state it: for the name, or for its whole vector."""
    tables = (stage.settings.get("units", {}) for stage in stages or solution._shown)
    units = (table.get(name, table.get(name.partition("[")[0])) for table in tables)
    return ", then ".join(map(plain, dict.fromkeys(filter(None, units))))


def time_axis(solution: Design, duration: float) -> Axis:
    if not solution.units:
        return Axis("time", unit=unit_of(solution, "time"))
    return _prefixed("time", 1 / (2 * math.pi * solution.units["reference_hz"]), duration, "s")


def frequency_axis(solution: Design, label: str, size: float) -> Axis:
    return _prefixed(label, solution.units["reference_hz"], size, "Hz") if solution.units else Axis(label)


def parameter_axis(solution: Design, name: str, box: np.ndarray) -> Axis:
    if solution.units and name in solution.units["offsets"]:
        return frequency_axis(
            solution, "offset" if name == "omega" else plain(name), float(np.abs(box).max())
        )
    if unit := unit_of(solution, name):
        return Axis(plain(name, 40), unit=unit)
    if name in ("x", "y", "z"):
        return Axis(f"position {name}" if solution.units else name)
    return Axis("RF scale" if solution.units and name == "eps" else plain(name, 40))


_LETTERS_ACROSS = 55  # of small type, over one panel
_MOST_JOINTS = 10  # stages; the lines and names of more would hide the curves


def mark_joints(axes: Axes, chain: list[StageRecord], time: Axis, named: bool) -> None:
    if len(chain) > _MOST_JOINTS:
        return
    for stage in chain[1:]:
        axes.axvline(stage.start_time * time.factor, color="0.5", linewidth=0.8, linestyle=":")
    whole = sum(stage.duration for stage in chain)
    for stage in chain if named and len(chain) > 1 else []:
        middle = (stage.start_time + stage.duration / 2) * time.factor
        axes.text(
            middle,
            1.02,
            plain(stage.name, max(round(_LETTERS_ACROSS * stage.duration / whole), 4)),
            transform=axes.get_xaxis_transform(),
            ha="center",
            color="0.3",
            fontsize="small",
        )
