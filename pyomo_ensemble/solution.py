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
    """A control, with the NLP's `objective` and the independent `check`. It needs no model."""

    def save(self, path: PathLike) -> Path:
        """Writes versioned JSON, atomically."""
        return storage.write(self, path)

    def plot_controls(self) -> Figure:
        """A Matplotlib figure of the controls; of a pair, also their amplitude and phase."""
        from pyomo_ensemble.report.controls import controls_figure

        return controls_figure(self)

    def plot_profile(self, stage: str | None = None) -> Figure:
        """A figure of a stage's results over the parameters: curves for one, heat maps for two."""
        from pyomo_ensemble.report.profiles import profile_figure

        return profile_figure(self, stage)

    def plot_trajectories(self, stage: str | None = None) -> Figure:
        """A figure of a few members' states over time, and on the Bloch sphere for spins."""
        from pyomo_ensemble.report.trajectories import trajectories_figure

        return trajectories_figure(self, stage)

    def report(self, path: PathLike) -> Path:
        """Writes one self-contained HTML page."""
        from pyomo_ensemble.report.page import write_report

        return write_report(self, path)

    def _repr_html_(self) -> str:
        from pyomo_ensemble.report.page import notebook_html

        return notebook_html(self)


def load(path: PathLike) -> Solution:
    """Reads a saved solution. It needs no model, and runs no code from the file."""
    return Solution(**vars(storage.read(path)))
