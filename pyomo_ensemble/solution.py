"""What a solve delivers: a design, with its file and its pictures."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.results import storage
from pyomo_ensemble.results.design import Design

if TYPE_CHECKING:  # Matplotlib is slow to import, so the pictures load on use
    from matplotlib.figure import Figure


class Solution(Design):
    """A control with its checked figures, as `solve`, `check` and `load` give it. It needs no model.

    check: the verdict, and a finding by name for each figure and limit.
    waveform: the control, as a function of time.
    objective, maximise: the solver's own value, and its sense. `check.objective` is the simulated one.
    solver, history, starts, notes: how the solve ended, its attempts, each start's objective, and remarks.
    variables, units: the values of the model's own variables, and its laboratory units.

    >>> m = pyo.ConcreteModel()
    >>> m.tanks = pe.Ensemble(gain=pe.Uniform(1, 2))
    >>> tank = pe.System(["level"], ["feed"], lambda t, x, u, s: {"level": s.gain * u.feed})
    >>> m.fill = pe.Stage(tank, m.tanks, duration=1, initial={"level": 0}, bounds={"level": (None, 3)})
    >>> m.cost = pyo.Objective(expr=m.fill.integral(lambda t, x, u, s: (u.feed - 1) ** 2))
    >>> solution = pe.solve(m, options={"quiet": True})
    >>> brim = solution.check["bounds on level"]
    >>> round(brim.margin, 3), brim.place
    (1.0, {'gain': 2.0})
    >>> solution.to_frame([0.5], gain=[1, 2]).round(3)
       time  gain  feed  level
    0   0.5   1.0   1.0    0.5
    1   0.5   2.0   1.0    1.0
    """

    def save(self, path: PathLike) -> Path:
        """Writes versioned JSON to `path`, atomically."""
        return storage.write(self, path)

    def plot_controls(self) -> Figure:
        """A Matplotlib figure of the controls and limits; of a pair, also their amplitude and phase."""
        from pyomo_ensemble.report.controls import controls_figure

        return controls_figure(self)

    def plot_profile(self, stage: str | None = None) -> Figure:
        """A figure of results and margins over the parameters, at the end of `stage` or of the last one."""
        from pyomo_ensemble.report.profiles import profile_figure

        return profile_figure(self, stage)

    def plot_trajectories(self, stage: str | None = None) -> Figure:
        """A figure of the states over time: the envelope, the worst member, and the limits.

        stage: ends the chain with that stage.

        A quantum system shows its populations, and a spin also the Bloch sphere.
        """
        from pyomo_ensemble.report.trajectories import trajectories_figure

        return trajectories_figure(self, stage)

    def report(self, path: PathLike) -> Path:
        """Writes one self-contained HTML page to `path`: the check, the pictures and the history."""
        from pyomo_ensemble.report.page import write_report

        return write_report(self, path)

    def _repr_html_(self) -> str:
        from pyomo_ensemble.report.page import notebook_html

        return notebook_html(self)


def load(path: PathLike) -> Solution:
    """Reads the solution that was saved at `path`. It needs no model, and runs no code from the file."""
    return Solution(**vars(storage.read(path)))
