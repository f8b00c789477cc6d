"""The members' states over time: their envelope, the worst one, and the limits. Spins also get a sphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_ensemble.report import members
from pyomo_ensemble.report.interest import MOST_PANELS, by_interest
from pyomo_ensemble.report.panels import add_key, draw_bounds, finish, name_panels
from pyomo_ensemble.report.playing import Played, Series, play
from pyomo_ensemble.report.populations import populations
from pyomo_ensemble.report.sphere import draw_sphere, spin_paths
from pyomo_ensemble.report.style import (
    ENVELOPE,
    LIMIT,
    LONG_NAME,
    TYPICAL,
    WORST,
    mark_joints,
    new_figure,
    parameter_axis,
    plain,
    time_axis,
    unit_of,
)
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord

_MOST_IN_A_COLUMN = 4
_RUNAWAY = 10.0  # times its start and its limits
_MOST_NAMED = 3  # parameters of the worst member, in the legend
_MOST_LIMITS = 12  # whose tightest members are simulated


@dataclass
class Cast:
    """The first point is the typical member. `tightest` has each limit's member, by its label."""

    points: np.ndarray
    worst: int | None
    worst_label: str
    tightest: dict[str, tuple[int, Finding]]


def _worst_label(solution: Design, stage: StageRecord, finding: Finding) -> str:
    domain = stage.domain
    place = [
        parameter_axis(solution, name, domain.box[domain.names.index(name)]).say(value)
        for name, value in finding.place.items()
    ]
    where = ": " + ", ".join(place) if len(place) <= _MOST_NAMED else ""
    return f"worst member for {plain(finding.label, 30)}{where}"


def _cast(solution: Design, chain: list[StageRecord]) -> Cast:
    stage = chain[-1]
    worst = members.worst_finding(solution, chain)
    limits = [f for f in members.findings_of(solution, chain) if f.kind == "constraint" and f.place]
    limits = sorted(limits, key=lambda finding: (finding.margin or 0.0) / finding.allowed)[:_MOST_LIMITS]
    named = [members.member_at(stage, finding) for finding in (*limits, *filter(None, [worst]))]
    return Cast(
        np.vstack([members.typical_member(stage), *named, members.crowd(stage)]),
        None if worst is None else len(named),
        "" if worst is None else _worst_label(solution, stage, worst),
        {finding.label: (number, finding) for number, finding in enumerate(limits, 1)},
    )


def _draw_envelope(axes: Axes, times: np.ndarray, values: np.ndarray, colour: str, label: str | None) -> None:
    low, high = (extreme.reduce(values, axis=1) for extreme in (np.fmin, np.fmax))
    if (high > low).any():
        axes.fill_between(
            times, low, high, color=colour, alpha=0.45 if label else 0.2, linewidth=0, label=label
        )


def _keep_in_view(axes: Axes, series: Series) -> None:
    """A member that runs away must not flatten the start and the limits."""
    given = np.concatenate([series.values[0], *(bound.values for bound in series.bounds)])
    size = np.abs(given[np.isfinite(given)]).max(initial=0.0)
    has_run_away = np.isfinite(series.values[0]).all() and not np.isfinite(series.values[-1]).all()
    if series.bounds and has_run_away and 0 < _RUNAWAY * size < np.abs(axes.get_ylim()).max():
        low, high = (extreme.reduce(series.values, axis=None) for extreme in (np.fmin, np.fmax))
        axes.set_ylim(max(min(low, 0.0), -2 * size), min(max(high, 0.0), 2 * size))


def _draw_series(axes: Axes, played: Played, factor: float, series: Series, cast: Cast) -> None:
    times = played.times * factor
    _draw_envelope(axes, times, series.values, ENVELOPE, "all members")
    is_alone = len(np.unique(cast.points, axis=0)) == 1
    axes.plot(
        times, series.values[:, 0], color=TYPICAL, linewidth=1.2, label=None if is_alone else "typical member"
    )
    if cast.worst is not None:
        axes.plot(times, series.values[:, cast.worst], color=WORST, linewidth=1.2, label=cast.worst_label)
    draw_bounds(axes, times, series.bounds)
    _keep_in_view(axes, series)
    for bound in series.bounds:
        member, finding = cast.tightest.get(bound.limit.label, (0, None))
        if finding is not None and finding.time is not None and bound.limit.on_path:
            row = np.abs(played.times - finding.time).argmin()
            value = series.values[row, member]
            if np.isclose(
                bound.side * (bound.values[row] - value), finding.margin or 0.0, 0.05, 100 * finding.allowed
            ):
                axes.plot(
                    times[row], value, "o", color=LIMIT, fillstyle="none", label="where a limit is tightest"
                )


def _draw_populations(axes: Axes, times: np.ndarray, levels: dict[str, np.ndarray], cast: Cast) -> None:
    for number, (level, values) in enumerate(levels.items()):
        _draw_envelope(axes, times, values, f"C{number}", None)
        axes.plot(times, values[:, 0], color=f"C{number}", linewidth=1.3, label=level)
        if cast.worst is not None:
            axes.plot(times, values[:, cast.worst], ":", color=f"C{number}", linewidth=1.3)
    axes.legend(
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        ncols=1 + len(levels) // 6,
    )


def _draw_spins(axes: Axes, paths: np.ndarray, cast: Cast) -> None:
    shown = {0: TYPICAL} | ({} if cast.worst is None else {cast.worst: WORST})
    draw_sphere(axes, paths[..., list(shown)], list(shown.values()))
    axes.plot(*paths[:, -1], ".", color=ENVELOPE, markersize=4, zorder=1)


def _grid(figure: Figure, count: int, columns: int, has_sphere: bool) -> list[Axes]:
    """The sphere comes last."""
    rows = -(-count // columns)
    grid = figure.add_gridspec(rows, columns + has_sphere, width_ratios=[1.3] * columns + [1] * has_sphere)
    panels = [figure.add_subplot(grid[divmod(number, columns)]) for number in range(count)]
    return panels + [figure.add_subplot(grid[:, -1], projection="3d") for _ in range(has_sphere)]


def trajectories_figure(solution: Design, name: str | None = None) -> Figure:
    chain, stage = members.stage_named(solution, name)
    cast = _cast(solution, chain)
    played = play(chain, cast.points)
    states = {name: series.values for name, series in played.states.items()}
    levels = populations(stage, states)
    candidates = [s for s in (*played.states.values(), *played.of_states.values()) if s.bounds or not levels]
    room = MOST_PANELS - len(levels)
    shown = candidates if len(candidates) <= room else by_interest(chain, candidates)[:room]
    spins = spin_paths(states)
    count = len(levels) + len(shown)
    columns = 2 if count > _MOST_IN_A_COLUMN and spins is None else 1
    is_tall = levels or any(len(series.name) > LONG_NAME for series in shown)
    width = 8 if columns == 1 and spins is None else 9.5
    figure = new_figure(width, max(3.2, 1.5 + (1.6 if is_tall else 1.25) * -(-count // columns)))
    panels = _grid(figure, count, columns, spins is not None)
    time = time_axis(solution, played.times[-1])
    for axes, own in zip(panels, levels.values()):
        _draw_populations(axes, played.times * time.factor, own, cast)
    for axes, series in zip(panels[len(levels) :], shown):
        _draw_series(axes, played, time.factor, series, cast)
    names = [*levels, *(series.name for series in shown)]
    inches = width / (columns + 0.8 * (spins is not None)) - 0.7
    shared = name_panels(
        [
            (axes, name, unit_of(solution, name.partition(", in ")[0], chain))
            for axes, name in zip(panels, names)
        ],
        inches,
    )
    for number, axes in enumerate(panels[:count]):
        finish(axes, time.title if number >= count - columns else "")
        axes.set_xlim(*played.times[[0, -1]] * time.factor)
        mark_joints(axes, chain, time, number < columns and not axes.get_title(loc="left"))
    if spins is not None:
        _draw_spins(panels[-1], spins, cast)
    dotted = levels and cast.worst is not None
    remarks = [
        f"{len(shown)} of {len(candidates)} quantities: first those that are limited or costed."
        * (len(shown) < len(candidates)),
        f"Names are within {shared}." * bool(shared),
        f"Shaded: all members. Dotted: the {cast.worst_label}." * bool(dotted),
        members.conditions_of(solution, chain, (states[name][-1] for name in stage.states)),
    ]
    add_key(figure, remarks)
    return figure
