"""Results over the parameters, by simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from pyomo_ensemble.report.interest import MOST_PANELS, by_interest
from pyomo_ensemble.report.members import centre_of, conditions_of, extent_of, member_at, stage_named
from pyomo_ensemble.report.outcomes import Outcome, end_states_at, figures_at
from pyomo_ensemble.report.panels import add_key, finish, fit_range, name_panels
from pyomo_ensemble.report.playing import play
from pyomo_ensemble.report.style import (
    LIMIT,
    TYPICAL,
    WORST,
    Axis,
    new_figure,
    parameter_axis,
    plain,
    shortened,
    tidy,
)
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import StageRecord

_MOST_MAPS = 6  # in one figure, so that it fits a page
_MOST_DOTS = 20_000  # in a scatter plot; more only overlap, and are slow to draw
_MOST_LISTED = 24  # end states of one system
_MANY_STATES = 40  # past which members are dear, and are drawn more sparsely
_PILOTS = 5  # members whose paths show which states matter
_WIDTH = 9  # inches


def _across(stage: StageRecord, axis: int, count: int) -> np.ndarray:
    is_dear = len(stage.states) > _MANY_STATES
    low, high = extent_of(stage, axis)
    return np.linspace(low, high, max(count // 4, 15) | 1 if is_dear else count)


def _line(stage: StageRecord, axis: int, count: int = 401) -> np.ndarray:
    values = _across(stage, axis, count)
    points = np.tile(centre_of(stage.domain), (len(values), 1))
    points[:, axis] = values
    return points


def _outcomes(
    solution: Design, chain: list[StageRecord], points: np.ndarray
) -> tuple[list[Outcome], list[Outcome]]:
    """The figures, and the end states; if those are many, first the ones that are limited or costed."""
    states = end_states_at(solution, chain, points)
    if len(states) > MOST_PANELS // 2:
        played = play(chain, points[np.linspace(0, len(points) - 1, _PILOTS).astype(int)])
        order = [series.name for series in by_interest(chain, [*played.states.values()])]
        states.sort(key=lambda own: order.index(own.name) if own.name in order else -1)
    return figures_at(solution, chain, points), states


def _scale(solution: Design, stage: StageRecord, axis: int) -> Axis:
    return parameter_axis(solution, stage.domain.names[axis], stage.domain.box[axis])


def _worst_place(stage: StageRecord, outcome: Outcome) -> np.ndarray | None:
    finding = outcome.finding
    return (
        member_at(stage, finding) if finding is not None and finding.place and finding.best is None else None
    )


def _panels(figure: Figure, count: int, columns: int) -> list[Axes]:
    return [figure.add_subplot(-(-count // columns), columns, number + 1) for number in range(count)]


def _draw_curves(
    axes: Axes, stage: StageRecord, axis: int, across: np.ndarray, scale: Axis, outcome: Outcome
) -> None:
    for label, values in outcome.curves.items():
        axes.plot(across * scale.factor, values, label=label or None, color=None if label else TYPICAL)
    fit_range(axes)
    axes.update_datalim([(value * scale.factor, 0) for value in across[[0, -1]]], updatey=False)
    axes.autoscale_view()
    if len(outcome.curves) > 1:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    if outcome.is_margin:
        axes.axhline(0, color=LIMIT, linestyle="--", label="limit")
    if (place := _worst_place(stage, outcome)) is not None and outcome.finding is not None:
        value = outcome.finding.margin if outcome.is_margin else outcome.finding.worst
        axes.plot(place[axis] * scale.factor, value, "X", color=WORST, label="worst member", clip_on=False)
    for _, low, high in stage.domain.bands.values():
        axes.axvspan(low * scale.factor, high * scale.factor, color="0.93", zorder=0)


def _curves(solution: Design, chain: list[StageRecord], axis: int) -> Figure:
    stage = chain[-1]
    points = _line(stage, axis)
    scale = _scale(solution, stage, axis)
    figures, states = _outcomes(solution, chain, points)
    together = [outcome for outcome in states if len(outcome.curves) > 1]
    alone = [replace(outcome, name=f"{outcome.name} at the end") for outcome in states[len(together) :]]
    shown = [*together, *figures, *alone][:MOST_PANELS]
    columns = min(len(shown), 2)
    figure = new_figure(_WIDTH if columns > 1 else 6, 1.4 + 1.8 * -(-len(shown) // columns))
    panels = _panels(figure, len(shown), columns)
    for axes, outcome in zip(panels, shown):
        _draw_curves(axes, stage, axis, points[:, axis], scale, outcome)
    shared = name_panels([(axes, own.name, own.unit) for axes, own in zip(panels, shown)], _WIDTH / 2 - 0.7)
    for number, axes in enumerate(panels):
        finish(axes, scale.title if number >= len(panels) - columns else "")
    conditions = conditions_of(solution, chain, (values for own in states for values in own.curves.values()))
    if len(chain) == len(solution._shown) > 1:
        conditions = f"At the end of {stage.name}; stage= picks another. {conditions}"
    add_key(figure, [f"Names are within {shared}." * bool(shared), conditions])
    return figure


def _one_by_one(states: list[Outcome]) -> list[Outcome]:
    """A map has room for one curve."""
    return [
        Outcome(
            f"{label or own.name} at the end{own.name.partition('populations')[2]}", {"": values}, own.unit
        )
        for own in states
        for label, values in own.curves.items()
    ]


def _fields(solution: Design, chain: list[StageRecord], points: np.ndarray) -> list[Outcome]:
    """The figures; or the end states, where there are none."""
    figures = figures_at(solution, chain, points)
    return (figures or _one_by_one(_outcomes(solution, chain, points)[1]))[:_MOST_MAPS]


def _map_figure(
    solution: Design,
    chain: list[StageRecord],
    axes_of_parameters: Sequence[int],
    fields: list[Outcome],
    draw: Callable[[Axes, Outcome], ScalarMappable],
) -> tuple[Figure, list[str]]:
    """A panel for each field, which `draw` fills in; with the remarks for its key."""
    stage = chain[-1]
    x, y = (_scale(solution, stage, axis) for axis in axes_of_parameters)
    columns = min(len(fields), 2)
    figure = new_figure(_WIDTH + 0.5 if columns > 1 else 7, 0.9 + 3 * -(-len(fields) // columns))
    shared, names = shortened([field.name for field in fields])
    for axes, field, name in zip(_panels(figure, len(fields), columns), fields, names):
        bar = figure.colorbar(draw(axes, field), ax=axes, label=field.unit)
        bar.formatter.set_useOffset(False)
        axes.set(xlabel=x.title, ylabel=y.title)
        axes.set_title(plain(name, 40), loc="left", fontsize="medium")
        if (place := _worst_place(stage, field)) is not None:
            spot = place[list(axes_of_parameters)] * [x.factor, y.factor]
            axes.plot(
                *spot,
                "X",
                color=WORST,
                markeredgecolor="white",
                markersize=9,
                label="worst member",
                clip_on=False,
            )
    return figure, [f"Names are within {shared}." * bool(shared), conditions_of(solution, chain)]


def _two_that_matter(solution: Design, chain: list[StageRecord]) -> list[int]:
    """An offset goes across."""
    stage = chain[-1]
    varying = stage.domain.varying
    if len(varying) > 2:
        lines = [_line(stage, axis, 15) for axis in varying]
        values = np.array([field.curves[""] for field in _fields(solution, chain, np.vstack(lines))])
        moves = np.ptp(np.nan_to_num(values).reshape(len(values), len(varying), -1), axis=2)
        effects = (moves / (moves.max(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
        varying = [varying[n] for n in np.argsort(effects)[-2:]]
    return sorted(varying, key=lambda axis: stage.domain.names[axis] != "omega")


def _maps(solution: Design, chain: list[StageRecord]) -> Figure:
    """Over the two parameters that matter most, with the others at their centres."""
    stage = chain[-1]
    domain = stage.domain
    across, up = _two_that_matter(solution, chain)
    columns = _across(stage, across, 161)
    rows = _across(stage, up, 41)
    points = np.tile(centre_of(domain), (len(rows), len(columns), 1))
    points[..., across] = columns
    points[..., up] = rows[:, None]
    factors = np.array([_scale(solution, stage, axis).factor for axis in (across, up)])
    is_listed = not (domain.intervals[across] and domain.intervals[up])
    has_dots = is_listed and stage.samples.size <= 3000 and len(domain.varying) == 2

    def draw(axes: Axes, field: Outcome) -> ScalarMappable:
        if has_dots:
            spots = stage.samples.points[:, [across, up]] * factors
            axes.plot(*spots.T, ".", color="0.1", markersize=2, label="values that were checked")
        grid = field.curves[""].reshape(len(rows), -1)
        if field.is_margin and np.nanmin(grid, initial=0) < -field.finding.allowed:  # type: ignore[union-attr]
            axes.contour(columns * factors[0], rows * factors[1], grid, [0], colors=LIMIT, linestyles="--")
        return axes.pcolormesh(
            columns * factors[0], rows * factors[1], grid, shading="gouraud", rasterized=True
        )

    fields = _fields(solution, chain, points.reshape(-1, len(domain.names)))
    figure, remarks = _map_figure(solution, chain, (across, up), fields, draw)
    held = [
        _scale(solution, stage, a).say(centre_of(domain)[a]) for a in domain.varying if a not in (across, up)
    ]
    others = ", ".join(held) if len(held) <= 3 else f"the centres of {len(held)} other parameters"
    add_key(figure, [f"At {others}. The worst member is the worst over those too." * bool(held), *remarks])
    return figure


def _member_map(solution: Design, chain: list[StageRecord]) -> Figure:
    """A table's rows, each where it lies: parameters that vary together have no grid between them."""
    stage = chain[-1]
    domain = stage.domain
    points = stage.samples.points[:: -(-stage.samples.size // _MOST_DOTS)]
    places = [domain.names.index(name) for name in ("x", "y", "z") if name in domain.names]
    shown = list(dict.fromkeys([*(axis for axis in places if axis in domain.varying), *domain.varying]))[:2]
    spots = points[:, shown] * [_scale(solution, stage, axis).factor for axis in shown]

    def draw(axes: Axes, field: Outcome) -> ScalarMappable:
        axes.set_aspect("equal" if set(shown) <= set(places) else "auto")
        size = np.clip(3e4 / len(points), 2, 60)
        return axes.scatter(*spots.T, size, field.curves[""], marker="s", linewidths=0, rasterized=True)

    figures, states = _outcomes(solution, chain, points)
    figure, remarks = _map_figure(solution, chain, shown, [*figures, *_one_by_one(states)][:4], draw)
    add_key(figure, remarks)
    return figure


def _end_of_one_system(solution: Design, chain: list[StageRecord]) -> Figure:
    """Bars for what shares a scale, and a list of the rest."""
    states = end_states_at(solution, chain, centre_of(chain[-1].domain)[None])
    together = [outcome for outcome in states if len(outcome.curves) > 1]
    alone = states[len(together) :][:_MOST_LISTED]
    heights = [0.7 + 0.25 * len(own.curves) for own in together] + [0.5 + 0.25 * len(alone)] * bool(alone)
    figure = new_figure(7, 0.4 + sum(heights))
    panels = figure.subplots(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    for axes, outcome in zip(panels, together):
        axes.bar_label(
            axes.barh([*outcome.curves], np.ravel([*outcome.curves.values()])), fmt="%.5g", padding=3
        )
        axes.set_title(outcome.name, loc="left", fontsize="medium")
        axes.invert_yaxis()
        axes.margins(x=0.2)
    shared, names = shortened([outcome.name for outcome in alone])
    for row, (name, outcome) in enumerate(zip(names, alone)):
        panels[-1].text(0.72, row, plain(name, 60), ha="right", va="center", fontsize="small")
        panels[-1].text(
            0.75, row, f"{outcome.curves[''][0]:.6g} {outcome.unit}", va="center", fontsize="small"
        )
    if alone:
        panels[-1].set(ylim=(len(alone) - 0.5, -0.5), title="end state")
        panels[-1].set_axis_off()
    add_key(figure, [f"Names are within {shared}." * bool(shared), conditions_of(solution, chain)])
    return figure


def profile_figure(solution: Design, name: str | None = None) -> Figure:
    chain, stage = stage_named(solution, name)
    varying = stage.domain.varying
    if len(varying) > 1:
        is_listed = not any(stage.domain.intervals[axis] for axis in varying)
        return _member_map(solution, chain) if is_listed else _maps(solution, chain)
    return _curves(solution, chain, varying[0]) if varying else _end_of_one_system(solution, chain)


def comparison_figure(played: Mapping[str, Design]) -> Figure:
    """Each pulse's quality over the offsets at nominal RF, in full and near 1."""
    figure = new_figure(8, 5)
    whole, close = figure.subplots(2, 1, sharex=True)
    for name, solution in played.items():
        chain, stage = stage_named(solution, None)
        axis = stage.domain.names.index("omega")
        points = _line(stage, axis)
        scale = parameter_axis(solution, "omega", stage.domain.box[axis])
        quality = np.fmax.reduce(
            [own.curves[""] for own in figures_at(solution, chain, points) if not own.is_margin]
        )
        whole.plot(points[:, axis] * scale.factor, quality, label=plain(name))
        close.plot(points[:, axis] * scale.factor, np.maximum(1 - quality, 1e-8))
    tidy(whole, y="quality")
    tidy(close, scale.title, "1 − quality")
    close.set_yscale("log")
    figure.legend(loc="outside upper center", ncols=min(len(played), 3), frameon=False)
    return figure
