"""An RF pulse as constant steps."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.pulses import units as lab


@dataclass(eq=False)
class Shape:
    """An RF pulse in constant steps, as `read_shape` gives it.

    values: x + iy with a peak of 1, so phase 0 is +x.
    widths: each step's share of the duration.
    duration, peak: in seconds and Hz, or None where the file does not state them.
    title, format, header: as the file has them.
    reading: how the file was read, in words.
    gradient: by step, in any unit, where the file has one that varies.
    """

    values: np.ndarray
    widths: np.ndarray
    duration: float | None = None
    peak: float | None = None
    title: str = ""
    format: str = ""
    header: dict[str, str] = field(default_factory=dict)
    reading: str = ""
    gradient: np.ndarray | None = None

    @property
    def integral_factor(self) -> float:
        """The size of the mean."""
        return float(abs(self.widths @ self.values))

    @property
    def degrees(self) -> np.ndarray:
        """Phases from 0 to 360, rounded so that none prints as 360."""
        return np.degrees(np.angle(self.values)).round(4) % 360 + 0.0

    def scale(
        self, duration: lab.Quantity | None = None, rf_max: lab.Quantity | None = None
    ) -> tuple[float, float]:
        """The seconds and the peak in Hz. `duration` and `rf_max` override the header."""
        seconds = self.duration if duration is None else lab.positive(lab.seconds, duration, "The duration")
        peak = self.peak if rf_max is None else lab.positive(lab.hertz, rf_max, "The peak RF")
        if cycles := float(self.header.get("CYCLES", 0)):  # a pattern of tip angles fixes the product
            stated_seconds = seconds
            if not seconds:
                seconds = peak and cycles / peak
            if not peak:
                peak = stated_seconds and cycles / stated_seconds
        if seconds is None or peak is None:
            missing = {"--duration": seconds, "--rf-max": peak}
            flags = " and ".join(flag for flag, value in missing.items() if value is None)
            lacks = flags.replace("--rf-max", "peak RF").replace("--", "")
            raise ModelError(f"The shape {self.title!r} does not state its {lacks}. Give {flags}.")
        return seconds, peak

    def waveform(
        self, units: lab.Units, duration: lab.Quantity | None = None, rf_max: lab.Quantity | None = None
    ) -> Waveform:
        """The controls u and v in a model's `units`, for `guess=` or `control=`.

        `duration` and `rf_max` override the header.
        """
        seconds, peak = self.scale(duration, lab.as_frequency(rf_max, "The peak RF", units.nucleus))
        field_ = self.values * peak / units.reference_hz
        lengths = self.widths * 2 * np.pi * units.reference_hz * seconds
        return Waveform.from_steps(np.column_stack([field_.imag, field_.real]), lengths)
