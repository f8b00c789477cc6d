"""The controls over time, with their limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pyomo_ensemble.controls.channels import gradient_axis, paired
from pyomo_ensemble.report.panels import add_key, draw_bounds, finish, name_panels
from pyomo_ensemble.report.playing import Bound, Played, Series, play
from pyomo_ensemble.report.style import (
    LONG_NAME,
    Axis,
    frequency_axis,
    mark_joints,
    new_figure,
    plain,
    shortened,
    tidy,
    time_axis,
    unit_of,
)
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import StageRecord

_MOST_ROWS = 6  # of controls that have a panel each; any more share them
_MOST_IN_A_LEGEND = 5  # in one column
_WIDTH = 8  # inches
_ROW_HEIGHT = 1.35  # inches


def _draw_polar(
    amplitude_axes: Axes,
    phase_axes: Axes,
    times: np.ndarray,
    field: np.ndarray,
    strength: Axis,
    bounds: Sequence[Bound],
    name: str = "",
) -> None:
    amplitude_axes.plot(times, np.abs(field) * strength.factor, color="0.15")
    amplitude_axes.update_datalim([(times[0], 0)])
    draw_bounds(amplitude_axes, times, bounds, strength.factor)
    amplitude_axes.set_ylim(0, 1.1 * amplitude_axes.dataLim.y1 or 1)
    tidy(amplitude_axes, y=Axis(plain(name, LONG_NAME) or "amplitude", unit=strength.unit).title)
    phase = np.where(np.abs(field) > 1e-4 * np.abs(field).max(), np.degrees(np.angle(field)).round(3), np.nan)

    def from_cut(cut: int) -> tuple[int, np.ndarray, np.ndarray]:
        degrees = (phase - cut) % 360 + cut
        return cut, degrees, np.flatnonzero(np.abs(np.diff(degrees)) > 270) + 1

    # The circle is cut where the curve crosses least.
    cut, degrees, wraps = min(map(from_cut, (0, -180, -90, -270)), key=lambda found: len(found[2]))
    phase_axes.plot(np.insert(times, wraps, np.nan), np.insert(degrees, wraps, np.nan), color="0.15")
    phase_axes.set(ylim=(cut - 15, cut + 375), yticks=range(cut, cut + 361, 90))
    tidy(phase_axes, y="phase (°)")


@dataclass
class _Layout:
    """One chain's panels. Each row's series share a scale. Each channel has x + iy, and its limits."""

    played: Played
    rows: list[list[Series]]
    channels: dict[str, tuple[np.ndarray, list[Bound]]]

    @property
    def count(self) -> int:
        """One channel's amplitude and phase lie above each other, and those of several side by side."""
        return max(len(self.rows) + len(self.channels) + (len(self.channels) == 1), 1)


def _take_bounds(limited: dict[str, Series], values: np.ndarray) -> list[Bound]:
    """Those of each limited quantity that is this one. Such a quantity then needs no panel."""
    same = [
        name
        for name, series in limited.items()
        if np.allclose(
            series.values[:, 0], np.where(np.isnan(series.values[:, 0]), np.nan, values), equal_nan=True
        )
    ]
    return [bound for name in same for bound in limited.pop(name).bounds]


def _layout(chain: list[StageRecord]) -> _Layout:
    played = play(chain, None)
    controls = played.controls
    limited = played.of_controls
    for series in controls.values():
        series.values = np.nan_to_num(series.values)  # a stage that lacks a control leaves it at zero
        of_its_size = _take_bounds(limited, np.abs(series.values[:, 0]))
        series.bounds += [*of_its_size, *(Bound(b.limit, -b.values, -b.side) for b in of_its_size)]
    pairs = paired(list(controls))
    fields = {
        name: controls[x].values[:, 0] + 1j * controls[y].values[:, 0] for name, (x, y) in pairs.items()
    }
    channels = {name: (field, _take_bounds(limited, np.abs(field))) for name, field in fields.items()}
    rows = [[controls[name] for name in controls if name in pair] for pair in pairs.values()]
    rows = [row for row in rows if len(rows) == 1 or any(series.bounds for series in row)]
    lone = [series for name, series in controls.items() if not any(name in pair for pair in pairs.values())]
    if len(lone) > _MOST_ROWS:
        lone.sort(key=lambda series: np.abs(series.values).max())
    together = -(-len(lone) // _MOST_ROWS) or 1
    rows += [lone[first : first + together] for first in range(0, len(lone), together)]
    return _Layout(played, rows + [[series] for series in limited.values()][:_MOST_ROWS], channels)


def _scale_of(solution: Design, layout: _Layout, row: list[Series]) -> Axis:
    name = row[0].name if len(row) == 1 else "control"
    units = {unit_of(solution, series.name) for series in row}
    is_drive = all(series.name in layout.played.controls and not gradient_axis(series.name) for series in row)
    if units != {""} or not is_drive:
        return Axis(name, unit=units.pop() if len(units) == 1 else "")
    return frequency_axis(solution, name, max(float(np.abs(series.values).max()) for series in row))


def _draw_row(axes: Axes, times: np.ndarray, row: list[Series], scale: Axis) -> None:
    lines = [axes.plot(times, series.values[:, 0] * scale.factor)[0] for series in row]
    draw_bounds(axes, times, [bound for series in row for bound in series.bounds], scale.factor)
    if len(row) > 1:
        names = [plain(name, 2 * LONG_NAME) for name in shortened([series.name for series in row])[1]]
        columns = -(-len(row) // _MOST_IN_A_LEGEND)
        axes.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, ncols=columns)


def _draw_chain(part: SubFigure, solution: Design, chain: list[StageRecord], layout: _Layout) -> str:
    """Gives the path that is left off the names."""
    time = time_axis(solution, layout.played.times[-1])
    times = layout.played.times * time.factor
    grid = part.add_gridspec(layout.count, 2)
    named = []
    for number, row in enumerate(layout.rows):
        scale = _scale_of(solution, layout, row)
        _draw_row(axes := part.add_subplot(grid[number, :]), times, row, scale)
        named.append((axes, scale.label, scale.unit))
    shared = name_panels(named, _WIDTH - 1)
    peak = max((float(np.abs(field).max()) for field, _ in layout.channels.values()), default=0.0)
    strength = frequency_axis(solution, "control", peak)
    for number, (name, (field, bounds)) in enumerate(layout.channels.items(), len(layout.rows)):
        is_alone = len(layout.channels) == 1
        places = (grid[number, :], grid[number + 1, :]) if is_alone else (grid[number, 0], grid[number, 1])
        amplitude, phase = map(part.add_subplot, places)
        _draw_polar(amplitude, phase, times, field, strength, bounds, "" if is_alone else f"channel {name}")
    for axes in part.axes or [part.add_subplot(grid[0, :])]:
        place = axes.get_subplotspec()
        finish(axes, time.title if place.is_last_row() else "")
        axes.set_xlim(times[0], times[-1])
        mark_joints(axes, chain, time, place.is_first_row() and not axes.get_title(loc="left"))
    return shared


def controls_figure(solution: Design) -> Figure:
    chains = solution._chains()
    layouts = [*map(_layout, chains)]
    heights = [1.2 + _ROW_HEIGHT * layout.count for layout in layouts]
    figure = new_figure(_WIDTH, sum(heights))
    parts = figure.subfigures(len(chains), 1, squeeze=False, height_ratios=heights)[:, 0]
    shared = set()
    for part, chain, layout in zip(parts, chains, layouts):
        shared.add(_draw_chain(part, solution, chain, layout))
        if len(chains) > 1 and len(chain) == 1:
            part.suptitle(plain(chain[0].name))
    is_bare = not any(layout.played.controls for layout in layouts)
    add_key(
        figure,
        [*(f"Names are within {path}." for path in sorted(shared) if path), "There is no control." * is_bare],
    )
    return figure
