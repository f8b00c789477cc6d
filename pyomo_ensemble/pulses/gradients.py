"""A design's gradients on a scanner's raster."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.controls.channels import gradient_axis
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.formats.pulseq import GRADIENT_RASTER

_AXES = ("x", "y", "z")


class Gradients:
    """`given` has the gradient for each unit of a control, or a constant one under its axis."""

    def __init__(self, waveform: Waveform, given: Mapping[str, lab.Quantity], seconds: float) -> None:
        self.times = GRADIENT_RASTER * np.arange(np.ceil(seconds / GRADIENT_RASTER - 1e-6) + 1)
        self.by_axis: dict[str, np.ndarray] = {}  # T/m, at those times
        self._controls: dict[str, np.ndarray] = {}
        self._seconds = seconds
        # Where a control jumps, the corner takes the mean of both sides.
        sides = np.clip(self.times[:, None] / seconds + [-1e-9, 1e-9], 0, 1)
        for key, amount in given.items():
            name, _, axis = key.partition(":")
            scale = lab.tesla_per_metre(amount, f"--gradient {key}")
            if name in waveform.names:
                axis = axis or gradient_axis(name) or "z"
                values = waveform.curve([name])(sides.ravel()).reshape(-1, 2).mean(axis=1)
                self._controls[name] = values
            elif name in _AXES and len(waveform.stages) == 1:
                axis = name
                values = np.ones(len(self.times))
            elif name in _AXES:
                raise ModelError(
                    "A constant gradient is played under one stage, and this pulse has several. Pick "
                    "one with --stage."
                )
            else:
                raise ModelError(
                    f"--gradient names {name!r}, which is neither an axis nor one of the controls "
                    f"{', '.join(waveform.names)}."
                )
            if axis not in _AXES or axis in self.by_axis:
                raise ModelError(
                    f"--gradient {key} needs an axis of its own. Write it as {name}:x, {name}:y or {name}:z."
                )
            self.by_axis[axis] = scale * values

    def as_played(self, steps: int) -> dict[str, np.ndarray]:
        """Each control that is a gradient, in the middles of equal steps."""
        middles = (np.arange(steps) + 0.5) * self._seconds / steps
        return {name: np.interp(middles, self.times, values) for name, values in self._controls.items()}

    def lines(self) -> list[str]:
        return [
            f"The gradient along {axis} needs {1e3 * np.abs(values).max():.4g} mT/m, and "
            f"{np.abs(np.diff(values)).max() / GRADIENT_RASTER:.4g} T/m/s during the pulse."
            for axis, values in self.by_axis.items()
        ]
