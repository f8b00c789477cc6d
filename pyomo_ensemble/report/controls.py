"""The controls over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pyomo_ensemble.controls.channels import Channels, gradient_axis, paired
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.report.style import Axis, frequency_axis, mark_joints, new_figure, plain, tidy, time_axis
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import StageRecord


def dense_samples(waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of every piece, so that steps are drawn as steps."""
    edges = waveform.edges
    fractions = np.linspace(1e-9, 1 - 1e-9, max(2, 1500 // len(edges)))
    times = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
    return times, waveform(times)


def _draw_polar(
    amplitude_axes: Axes,
    phase_axes: Axes,
    times: np.ndarray,
    field: np.ndarray,
    strength: Axis,
    name: str = "",
) -> None:
    amplitude_axes.plot(times, np.abs(field) * strength.factor, color="0.15")
    amplitude_axes.set_ylim(0, 1.1 * np.abs(field).max() * strength.factor or 1)
    tidy(amplitude_axes, y=Axis(plain(name) or "amplitude", unit=strength.unit).title)
    phase = np.where(np.abs(field) > 1e-4 * np.abs(field).max(), np.degrees(np.angle(field)).round(3), np.nan)

    def from_cut(cut: int) -> tuple[int, np.ndarray, np.ndarray]:
        degrees = (phase - cut) % 360 + cut
        return cut, degrees, np.flatnonzero(np.abs(np.diff(degrees)) > 270) + 1

    # The circle is cut where the curve crosses least.
    cut, degrees, wraps = min(map(from_cut, (0, -180, -90, -270)), key=lambda found: len(found[2]))
    phase_axes.plot(np.insert(times, wraps, np.nan), np.insert(degrees, wraps, np.nan), color="0.15")
    phase_axes.set(ylim=(cut - 15, cut + 375), yticks=range(cut, cut + 361, 90))
    tidy(phase_axes, y="phase (°)")


def _draw_lines(
    axes: Axes, times: np.ndarray, columns: dict[str, np.ndarray], names: list[str], scale: Axis
) -> None:
    for name in names:
        axes.plot(times, columns[name] * scale.factor, label=plain(name))
    if names:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    tidy(axes, y=scale.title)


def _groups(waveform: Waveform) -> tuple[Channels, list[list[str]]]:
    """The RF channels, and the rows of controls that are drawn as they are: gradients have their own."""
    channels = paired(waveform.names)
    gradients = [name for name in waveform.names if gradient_axis(name) and len(waveform.names) > 1]
    in_channels = {name for pair in channels.values() for name in pair} if len(channels) > 1 else ()
    others = [name for name in waveform.names if name not in (*gradients, *in_channels)]
    return channels, [names for names in (others, gradients) if names] or ([] if channels else [[]])


def _height(waveform: Waveform) -> float:
    channels, rows = _groups(waveform)
    return 1.0 + 1.8 * len(rows) + (2.4 if len(channels) == 1 else 1.25 * len(channels))


def _draw_chain(part: SubFigure, solution: Design, chain: list[StageRecord], waveform: Waveform) -> Axes:
    """One channel's amplitude and phase lie above each other, and those of several side by side."""
    (channels, rows) = _groups(waveform)
    (times, values) = dense_samples(waveform)
    time = time_axis(solution, waveform.duration)
    columns = dict(zip(waveform.names, values.T))
    times = times * time.factor
    count = len(rows) + len(channels) + (len(channels) == 1)
    grid = part.add_gridspec(count, 2)
    drawn = list[Axes]()

    def strength(names: Sequence[str]) -> Axis:
        return frequency_axis(
            solution, "control", max((float(np.abs(columns[n]).max()) for n in names), default=0.0)
        )

    def new_axes(row: int, column: int | slice = slice(None)) -> Axes:
        drawn.append(axes := part.add_subplot(grid[row, column]))
        axes.set_xlim(times[0], times[-1])
        axes.tick_params(labelbottom=row == count - 1)
        return axes

    for row, names in enumerate(rows):
        are_gradients = len(waveform.names) > 1 and all(map(gradient_axis, names))
        axes = new_axes(count - 1 if are_gradients else row)
        scale = Axis("gradient") if are_gradients else strength(names)
        _draw_lines(axes, times, columns, names, scale)
    first = sum(not (names and all(map(gradient_axis, names))) for names in rows)
    common = strength([name for pair in channels.values() for name in pair])
    for row, (name, (x, y)) in enumerate(channels.items(), first):
        field = columns[x] + 1j * columns[y]
        if len(channels) == 1:
            _draw_polar(new_axes(row), new_axes(row + 1), times, field, common)
        else:
            _draw_polar(new_axes(row, 0), new_axes(row, 1), times, field, common, f"channel {name}")
    for axes in drawn:
        place = axes.get_subplotspec()
        mark_joints(axes, chain, time, place.is_first_row())
        axes.set_xlabel(time.title if place.is_last_row() else "")
    return drawn[0]


def controls_figure(solution: Design) -> Figure:
    chains = solution._chains()
    waveforms = [solution.waveform_of(chain[-1].name) for chain in chains]
    heights = [*map(_height, waveforms)]
    figure = new_figure(8, sum(heights))
    for part, chain, waveform in zip(
        figure.subfigures(len(chains), 1, squeeze=False, height_ratios=heights)[:, 0], chains, waveforms
    ):
        top = _draw_chain(part, solution, chain, waveform)
        if len(chains) > 1 and len(chain) == 1:
            top.set_title(plain(chain[0].name))
    return figure
