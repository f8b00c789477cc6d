"""Results over the parameters, by simulation."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.report.style import new_figure, parameter_axis, plain, tidy
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import MeasureRecord, StageRecord
from pyomo_ensemble.simulation.simulator import Simulator

_MOST_PANELS = 6  # in one figure, so that it fits a page
_MOST_DOTS = 20_000  # in a scatter plot; more only overlap, and are slow to draw


def centre_of(domain: Domain) -> np.ndarray:
    centre = domain.box.mean(axis=1)
    for axis, low, high in list(domain.bands.values())[::-1]:
        centre[axis] = (low + high) / 2
    return centre


def stage_named(solution: Design, name: str | None) -> tuple[list[StageRecord], StageRecord]:
    """The chain up to a stage, and the stage; by default the last of the first chain."""
    chain = solution._chain(name) if name else solution._chains()[0]
    chain = chain[: [stage.name for stage in chain].index(name) + 1] if name else chain
    return chain, chain[-1]


def _results(
    chain: list[StageRecord], points: np.ndarray
) -> tuple[dict[MeasureRecord, np.ndarray], np.ndarray]:
    """The last stage's measures that differ among members, NaN outside their bands; and its end states."""
    stage = chain[-1]
    simulator = Simulator(chain, 1e-7)
    run = simulator.run(points, {})[stage]
    measures = {
        m: np.where(
            stage.domain.in_band(points, m.band), simulator.measure_values(stage, m, points, run), np.nan
        )
        for m in stage.measures
        if stage.reads_members(m.tape)
    }
    return measures, run.end


def _across(domain: Domain, axis: int, count: int) -> np.ndarray:
    low, high = domain.box[axis]
    return np.linspace(low, high, count)


def _line(stage: StageRecord, axis: int, count: int = 401) -> np.ndarray:
    points = np.tile(centre_of(stage.domain), (count, 1))
    points[:, axis] = _across(stage.domain, axis, count)
    return points


def _curves(solution: Design, chain: list[StageRecord], axis: int) -> Figure:
    stage = chain[-1]
    points = _line(stage, axis)
    scale = parameter_axis(solution, stage.domain.names[axis], stage.domain.box[axis])
    measures, end = _results(chain, points)
    shown = list(measures.items())[:_MOST_PANELS]
    figure = new_figure(9 if shown else 6, max(3.2, 1.5 * len(shown)))
    grid = figure.add_gridspec(len(shown) or 1, 1 + bool(shown))
    across = points[:, axis] * scale.factor
    states = figure.add_subplot(grid[:, 0])
    for name, values in list(zip(stage.states, end))[:10]:
        states.plot(across, values, label=plain(name))
    states.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(end), 5), frameon=False)
    for _, low, high in stage.domain.bands.values():
        states.axvspan(low * scale.factor, high * scale.factor, color="0.93", zorder=0)
    tidy(states, scale.title, "end state")
    for row, (measure, values) in enumerate(shown):
        axes = figure.add_subplot(grid[row, 1])
        axes.plot(across, values, color="0.15")
        tidy(axes, scale.title if row == len(shown) - 1 else "", plain(measure.label))
    return figure


def _maps(solution: Design, chain: list[StageRecord]) -> Figure:
    """Over the two parameters that matter most, with the others at their centres."""
    stage = chain[-1]
    domain = chain[-1].domain

    def effect(axis: int) -> float:
        measures, end = _results(chain, _line(stage, axis, 15))
        return float(
            np.nan_to_num(np.ptp(list(measures.values()) or end / stage.sizes[:, None], axis=1)).max()
        )

    across, up = sorted(
        sorted(domain.varying, key=effect)[-2:] if len(domain.varying) > 2 else domain.varying,
        key=lambda a: domain.names[a] != "omega",
    )
    columns = _across(domain, across, 161)
    rows = _across(domain, up, 41)
    points = np.tile(centre_of(domain), (len(rows), len(columns), 1))
    points[..., across] = columns
    points[..., up] = rows[:, None]
    measures, end = _results(chain, points.reshape(-1, len(domain.names)))
    fields = list(
        ({m.label: values for m, values in measures.items()} or dict(zip(stage.states, end))).items()
    )[:_MOST_PANELS]
    figure = new_figure(7.5, 0.3 + 3 * len(fields))
    x, y = (parameter_axis(solution, domain.names[axis], domain.box[axis]) for axis in (across, up))
    held = [
        parameter_axis(solution, domain.names[a], domain.box[a]).say(centre_of(domain)[a])
        for a in domain.varying
        if a not in (across, up)
    ]
    for axes, (name, values) in zip(figure.subplots(len(fields), 1, squeeze=False)[:, 0], fields):
        mesh = axes.pcolormesh(
            columns * x.factor,
            rows * y.factor,
            values.reshape(len(rows), -1),
            shading="gouraud",
            rasterized=True,
        )
        figure.colorbar(mesh, ax=axes, label=plain(name)).formatter.set_useOffset(False)
        axes.set(xlabel=x.title, ylabel=y.title)
        axes.set_title("at " + ", ".join(held) if held else "", fontsize="medium")
        if (
            not (domain.intervals[across] and domain.intervals[up])
            and stage.samples.size <= 3000
            and len(domain.varying) == 2
        ):
            spots = stage.samples.points
            axes.set_title("dots mark the values that were checked", fontsize="medium")
            axes.plot(spots[:, across] * x.factor, spots[:, up] * y.factor, ".", color="0.1", markersize=2)
    return figure


def _member_map(solution: Design, chain: list[StageRecord]) -> Figure:
    """A table's rows, each where it lies: parameters that vary together have no grid between them."""
    stage = chain[-1]
    domain = chain[-1].domain
    points = stage.samples.points[:: -(-stage.samples.size // _MOST_DOTS)]
    places = [domain.names.index(name) for name in ("x", "y", "z") if name in domain.names]
    across, up = list(dict.fromkeys([*(axis for axis in places if axis in domain.varying), *domain.varying]))[
        :2
    ]
    measures, end = _results(chain, points)
    fields = list(
        ({m.label: values for m, values in measures.items()} | dict(zip(stage.states, end))).items()
    )[:4]
    x, y = (parameter_axis(solution, domain.names[axis], domain.box[axis]) for axis in (across, up))
    rows = -(-len(fields) // 2)
    columns = min(len(fields), 2)
    figure = new_figure(4.6 * columns, 3.7 * rows)
    for number, (name, values) in enumerate(fields, 1):
        axes = figure.add_subplot(rows, columns, number)
        dots = axes.scatter(
            points[:, across] * x.factor,
            points[:, up] * y.factor,
            np.clip(3e4 / len(points), 2, 60),
            values,
            marker="s",
            linewidths=0,
            rasterized=True,
        )
        figure.colorbar(dots, ax=axes, label=plain(name)).formatter.set_useOffset(False)
        axes.set(xlabel=x.title, ylabel=y.title, aspect="equal" if {across, up} <= set(places) else "auto")
    return figure


def profile_figure(solution: Design, name: str | None = None) -> Figure:
    chain, stage = stage_named(solution, name)
    if len(stage.domain.varying) > 1 and not any(
        stage.domain.intervals[axis] for axis in stage.domain.varying
    ):
        return _member_map(solution, chain)
    if len(stage.domain.varying) > 1:
        return _maps(solution, chain)
    if stage.domain.varying:
        return _curves(solution, chain, stage.domain.varying[0])
    figure = new_figure(6, 1 + 0.3 * len(stage.states))
    axes = figure.subplots()
    axes.bar_label(
        axes.barh(
            [plain(state) for state in stage.states], _results(chain, stage.members.points[:1])[1][:, 0]
        ),
        fmt="%.5g",
        padding=3,
    )
    axes.invert_yaxis()
    axes.margins(x=0.2)
    axes.set_xlabel("end state")
    return figure


def comparison_figure(played: Mapping[str, Design]) -> Figure:
    """Each pulse's quality over the offsets at nominal RF, in full and near 1."""
    figure = new_figure(8, 5)
    whole, close = figure.subplots(2, 1, sharex=True)
    for name, solution in played.items():
        chain, stage = stage_named(solution, None)
        axis = stage.domain.names.index("omega")
        points = _line(stage, axis)
        scale = parameter_axis(solution, "omega", stage.domain.box[axis])
        quality = np.fmax.reduce(list(_results(chain, points)[0].values()))
        whole.plot(points[:, axis] * scale.factor, quality, label=plain(name))
        close.plot(points[:, axis] * scale.factor, np.maximum(1 - quality, 1e-8))
    tidy(whole, y="quality")
    tidy(close, scale.title, "1 − quality")
    close.set_yscale("log")
    figure.legend(loc="outside upper center", ncols=min(len(played), 3), frameon=False)
    return figure
