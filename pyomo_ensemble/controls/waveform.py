"""The controls of a chain of stages, exactly as designed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.spectral.curves import Curve


@dataclass(frozen=True, eq=False)
class Part:
    stage: str
    names: tuple[str, ...]
    duration: float
    curve: Curve


class Waveform:
    """A control over time: `waveform(times)` is an array by (time, control), and zero outside its `duration`.

    A solution has one, and `from_steps` makes one. `parts` are its stages. Its `start` is 0, unless the
    design is of a Pyomo.DAE model whose time begins elsewhere.

    >>> Waveform.from_steps([[1, 0], [0, 2]], duration=2)([0.5, 1.5]).tolist()
    [[1.0, 0.0], [0.0, 2.0]]
    """

    def __init__(self, parts: Sequence[Part], start: float = 0.0) -> None:
        self.start = start
        self._parts = tuple(parts)
        self.names = tuple(dict.fromkeys(name for part in parts for name in part.names))
        self.stages = tuple(part.stage for part in parts)
        self.duration = float(sum(part.duration for part in parts))

    @staticmethod
    def from_steps(
        values: ArrayLike, duration: float | Sequence[float] | np.ndarray, names: Sequence[str] = ("u", "v")
    ) -> Waveform:
        """Constant steps.

        values: by (step, control).
        duration: of the whole, or a list with each step's.
        names: of the controls.
        """
        listed = inputs.names_or_entries("Waveform: names", names)
        if np.iscomplexobj(values) and np.imag(values).any():  # type: ignore[arg-type]
            raise ModelError(
                "Waveform: the values are complex. Give the real and imaginary parts as two controls, as in "
                "np.column_stack([values.real, values.imag])."
            )
        steps = np.array(np.real(values) if np.iscomplexobj(values) else values, dtype=float)  # type: ignore[arg-type]
        steps = steps[:, None] if steps.ndim == 1 else steps
        if steps.ndim != 2 or steps.shape[1] != len(listed) or not len(steps) or not np.isfinite(steps).all():
            raise ModelError(
                f"Waveform: give finite values with a row for each step and {len(listed)} columns."
            )
        durations = np.array(duration, dtype=float)
        widths = durations / (len(steps) if durations.ndim == 0 else 1)
        if (
            widths.shape not in ((), (len(steps),))
            or not (np.isfinite(widths) & (widths >= 0)).all()
            or not widths.any()
        ):
            raise ModelError("Waveform: give a positive duration, or one for each step.")
        widths = np.broadcast_to(widths, len(steps))
        ends = np.append(0.0, np.cumsum(widths[widths > 0]))
        whole = float(durations if durations.ndim == 0 else ends[-1])
        return Waveform([Part("steps", listed, whole, Curve(ends / ends[-1], steps[widths > 0, None]))])

    def stage(self, name: str) -> Waveform:
        """The part of the stage with this `name`, moved to the waveform's start."""
        if name not in self.stages:
            raise ModelError(unknown_name("The waveform", "stage", name, self.stages))
        return Waveform([self._parts[self.stages.index(name)]], self.start)

    def curve(self, names: Sequence[str]) -> Curve:
        """The controls of these `names`, as polynomials on times from 0 to 1; zero where absent."""
        terms = max(part.curve.degree for part in self._parts) + 1
        edges = [np.zeros(1)]
        pieces = []
        start = 0.0
        for part in self._parts:
            edges.append((start + part.curve.edges[1:] * part.duration) / self.duration)
            pieces.append(np.zeros((len(part.curve.coefficients), terms, len(names))))
            for column, name in enumerate(names):
                if name in part.names:
                    pieces[-1][:, : part.curve.degree + 1, column] = part.curve.coefficients[
                        ..., part.names.index(name)
                    ]
            start += part.duration
        edges[-1][-1] = 1.0
        return Curve(np.concatenate(edges), np.concatenate(pieces))

    @cached_property
    def _joined(self) -> Curve:
        return self.curve(self.names)

    @property
    def edges(self) -> np.ndarray:
        """The times at which the controls may jump or kink."""
        return self.start + self._joined.edges * self.duration

    def __call__(self, times: ArrayLike) -> np.ndarray:
        fractions = (np.asarray(times, dtype=float).reshape(-1) - self.start) / self.duration
        values = self._joined(np.clip(fractions, 0, 1))
        values[np.abs(fractions - 0.5) > 0.5 + 1e-9] = 0.0
        return values.reshape(*np.shape(times), len(self.names))

    def __deepcopy__(self, memo: dict[int, object]) -> Waveform:
        return self

    def __repr__(self) -> str:
        return f"Waveform(names={self.names}, duration={self.duration:g}, stages={self.stages})"
