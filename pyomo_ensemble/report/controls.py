"""The controls over time."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.report.style import Axis, frequency_axis, mark_joints, new_figure, plain, tidy, time_axis
from pyomo_ensemble.results.design import Design


def dense_samples(waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of every piece, so that steps are drawn as steps."""
    edges = waveform.edges
    fractions = np.linspace(1e-9, 1 - 1e-9, max(2, 1500 // len(edges)))
    times = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
    return times, waveform(times)


def _draw_polar(
    amplitude_axes: Axes, phase_axes: Axes, times: np.ndarray, field: np.ndarray, strength: Axis
) -> None:
    amplitude_axes.plot(times, np.abs(field) * strength.factor, color="0.15")
    amplitude_axes.set_ylim(0, 1.1 * np.abs(field).max() * strength.factor or 1)
    tidy(amplitude_axes, y=Axis("amplitude", unit=strength.unit).title)
    phase = np.where(np.abs(field) > 1e-4 * np.abs(field).max(), np.degrees(np.angle(field)).round(3), np.nan)

    def from_cut(cut: int) -> tuple[int, np.ndarray, np.ndarray]:
        degrees = (phase - cut) % 360 + cut
        return cut, degrees, np.flatnonzero(np.abs(np.diff(degrees)) > 270) + 1

    # The circle is cut where the curve crosses least.
    cut, degrees, wraps = min(map(from_cut, (0, -180, -90, -270)), key=lambda found: len(found[2]))
    phase_axes.plot(np.insert(times, wraps, np.nan), np.insert(degrees, wraps, np.nan), color="0.15")
    phase_axes.set(ylim=(cut - 15, cut + 375), yticks=range(cut, cut + 361, 90))
    tidy(phase_axes, y="phase (°)")


def controls_figure(solution: Design) -> Figure:
    chains = solution._chains()
    waveforms = [solution.waveform_of(chain[-1].name) for chain in chains]
    pairs = [{"v", "u"} == set(w.names) or w.names in (("I", "Q"), ("x", "y")) for w in waveforms]
    figure = new_figure(8, sum(5.2 if pair else 2.8 for pair in pairs))
    parts = figure.subfigures(
        len(chains), 1, squeeze=False, height_ratios=[5.2 if pair else 2.8 for pair in pairs]
    )
    for part, chain, waveform, is_pair in zip(parts[:, 0], chains, waveforms, pairs):
        rows = part.subplots(3 if is_pair else 1, 1, sharex=True, squeeze=False)[:, 0]
        (times, values), time = dense_samples(waveform), time_axis(solution, waveform.duration)
        times = (times + chain[0].start_time) * time.factor
        strength = frequency_axis(solution, "control", float(np.abs(values).max(initial=0.0)))
        for name, column in zip(waveform.names, values.T):
            rows[0].plot(times, column * strength.factor, label=plain(name))
        if waveform.names:
            rows[0].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        tidy(rows[0], y=strength.title)
        if is_pair:
            field = values @ ([1j, 1] if waveform.names[0] == "u" else [1, 1j])
            _draw_polar(rows[1], rows[2], times, field, strength)
        for axes in rows:
            mark_joints(axes, chain, time, axes is rows[0])
        rows[-1].set(xlabel=time.title, xlim=(times[0], times[-1]))
        if len(chains) > 1 and len(chain) == 1:
            rows[0].set_title(plain(chain[0].name))
    return figure
