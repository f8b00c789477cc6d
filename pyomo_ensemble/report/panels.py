"""Small panels, each with its own scale, and the limits that are drawn in them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_ensemble.report.playing import Bound
from pyomo_ensemble.report.style import LIMIT, LONG_NAME, plain, shortened, tidy

_FAR = 4.0  # ranges of the curves; to show a limit beyond that would flatten them
_FLAT = 1e-7  # of a value: a smaller range is the integrator's error, and is not magnified
_MARKERS = {1: "v", 0: "X", -1: "^"}
_LETTERS_AN_INCH = 10
_SMALL_LETTERS_AN_INCH = 13
_HANDLE = 8  # letters, for a legend's line and its gaps


def name_panels(panels: Sequence[tuple[Axes, str, str]], inches: float) -> str:
    """From names and units: beside each, or above it if any is long. Gives the path that is left off."""
    shared, names = shortened([name for _, name, _ in panels])
    go_above = any(len(name) > LONG_NAME for name in names)
    for (axes, _, unit), name in zip(panels, names):
        if go_above:
            axes.set_title(
                plain(name, round(_LETTERS_AN_INCH * inches)), loc="left", fontsize="medium", y=1.0
            )
            axes.set_ylabel(unit)
        else:
            axes.set_ylabel(f"{plain(name)}\n({unit})" if unit else plain(name))
    return shared


def fit_range(axes: Axes) -> tuple[float, float]:
    """Of what has been drawn; a constant gets some room."""
    low, high = axes.dataLim.intervaly
    if not np.isfinite([low, high]).all():
        return -1.0, 1.0
    size = max(abs(low), abs(high))
    if high - low <= _FLAT * size or not size:
        room = 0.05 * size or 1.0
        axes.update_datalim([(0, low - room), (0, high + room)], updatex=False)
        axes.autoscale_view()
        return low - room, high + room
    return low, high


def draw_bounds(axes: Axes, times: np.ndarray, bounds: Sequence[Bound], factor: float = 1.0) -> None:
    """After the curves. One that lies far off is named at the panel's edge instead."""
    low, high = fit_range(axes)
    reach = _FAR * (high - low)
    far: dict[bool, float] = {}
    for bound in bounds:
        values = bound.values * factor
        applies = np.flatnonzero(np.isfinite(values))
        if not applies.size:
            continue
        nearest = values[applies][np.abs(values[applies] - (low + high) / 2).argmin()]
        if not low - reach <= nearest <= high + reach:
            far[bool(nearest > high)] = nearest
            continue
        own = slice(applies[0], applies[-1] + 1)
        share = bound.limit.probability
        label = "limit" if share is None else f"limit for {100 * share:g} % of the members"
        if bound.limit.on_path:
            style = "--" if share is None else ":"
            axes.plot(times[own], values[own], style, color=LIMIT, linewidth=1.3, label=label, zorder=1.5)
        else:
            marker = _MARKERS[bound.side]
            axes.plot(
                times[own], values[own], marker, color=LIMIT, label=f"{label} at one time", clip_on=False
            )
    for is_above, value in far.items():
        axes.annotate(
            f"limit {value:.6g} {'↑' if is_above else '↓'}",
            (0.99, 0.98 if is_above else 0.02),
            xycoords="axes fraction",
            ha="right",
            va="top" if is_above else "bottom",
            color=LIMIT,
            fontsize="small",
        )


def finish(axes: Axes, x: str) -> None:
    """Tidies it, and keeps its name. Only a panel that has the label `x` shows the numbers too."""
    tidy(axes, x, axes.get_ylabel())
    axes.tick_params(labelbottom=bool(x))


def add_key(figure: Figure, remarks: Sequence[str]) -> None:
    """One legend below, for what no panel's own legend has; and the remarks above."""
    entries = {
        label: handle
        for axes in figure.axes
        if axes.get_legend() is None
        for handle, label in zip(*axes.get_legend_handles_labels())
    }
    if entries:
        lengths = [max(map(len, label.split("\n"))) + _HANDLE for label in entries]
        widths = {n: sum(max(own) for own in np.array_split(lengths, n)) for n in range(1, len(lengths) + 1)}
        room = figure.get_figwidth() * _SMALL_LETTERS_AN_INCH
        columns = max((n for n, width in widths.items() if width <= room), default=1)
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize="small",
        )
    if said := [plain(remark, 100) for remark in remarks if remark]:
        figure.suptitle("\n".join(said), fontsize="small", color="0.3")
