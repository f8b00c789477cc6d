"""What a model's rules say at every time.

A rule is ordinary Python, and gets the time as a number. So the rules are run at many times, and whatever
differs between those is fitted by polynomials, on cells that are halved until they fit.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.spectral.mesh import halved, split
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Recorder, Tape, apply, total

Key = tuple[str, str]  # a name, and "==", ">=", "<=" or "integrand"
_Sample = tuple[Tape | None, list[float]]  # at one time: the form, if there is one, and its numbers
_DEGREE = 7  # of the polynomial in each cell
_SAMPLES = 10  # in each cell: more than the polynomial can pass through, so that a misfit shows
_CELLS = (2, 32)  # the fewest and the most at first
_ENTRIES = 30_000  # at first there are as many cells as build this many entries, which Pyomo is slow to do
_MOST_CELLS = 600  # beyond which the data are too rough to follow
_NARROWEST = 1e-7  # of the whole time; a cell this narrow that does not fit holds a jump
_INSIDE = 1 - 1e-4  # keeps samples off a cell's edges, where a rule may jump
_ACCURACY = 1e-8  # of a number's largest size
_LOCAL = _INSIDE * chebyshev.chebpts2(_SAMPLES)


def _form(tape: Tape) -> tuple[Tape, list[float]]:
    """The tape with its numbers left blank, and those numbers."""
    numbers = [step[1] for step in tape.steps if step[0] == "const"]
    return Tape(
        tuple(("const", 0.0) if step[0] == "const" else step for step in tape.steps), tape.outputs
    ), numbers


def _numbers_of(form: Tape, by_cell: list[list[_Sample]]) -> np.ndarray:
    """By (number, cell, sample). Cells of another form repeat this one's first sample."""
    filler = next(samples[:1] for samples in by_cell if samples[0][0] == form) * _SAMPLES
    own = [samples if samples[0][0] == form else filler for samples in by_cell]
    return np.moveaxis(np.array([[numbers for _, numbers in samples] for samples in own]), 2, 0)


class Timeline:
    """`sample(times)` adds those times to the model, and gives each key's tape by time."""

    def __init__(
        self,
        sample: Callable[[list[float]], dict[Key, dict[float | None, Tape]]],
        own_times: Sequence[float],
        entries_per_time: int,
    ) -> None:
        self._forms: dict[Key, dict[float | None, tuple[Tape, list[float]]]] = defaultdict(dict)
        self._length = own_times[-1] - own_times[0]
        count = int(np.clip(_ENTRIES / _SAMPLES / max(entries_per_time, 1), *_CELLS))
        edges = split(np.array(own_times), np.ceil(count * np.diff(own_times) / self._length - 1e-9))
        waiting = np.column_stack([edges[:-1], edges[1:]])
        done = np.zeros((0, 2))
        while len(waiting):
            for key, tapes in sample(self._times(waiting).ravel().tolist()).items():
                self._forms[key] |= {time: _form(tape) for time, tape in tapes.items()}
            self.varying = [
                key for key in self._forms if not self._is_constant(key, np.vstack([done, waiting]))
            ]
            rough = {key: [not self._fits(key, cell) for cell in waiting] for key in self.varying}
            marked = np.any([[False] * len(waiting), *rough.values()], axis=0)
            marked &= np.diff(waiting)[:, 0] > _NARROWEST * self._length
            done = np.vstack([done, waiting[~marked]])
            waiting = halved(waiting[marked])
            if len(waiting) and len(done) + len(waiting) > _MOST_CELLS + len(own_times):
                raise ModelError(
                    f"from_dae: {max(rough, key=lambda key: sum(rough[key]))[0]} changes too often in "
                    "time to be followed. "
                    "Write its data as a pe.Lookup of the time, or write a pe.Stage."
                )
        self._cells = done[np.argsort(done[:, 0])]

    @staticmethod
    def _times(cells: np.ndarray) -> np.ndarray:
        return cells[..., :1] + np.diff(cells) * (_LOCAL + 1) / 2

    @property
    def sampled(self) -> list[Key]:
        return list(self._forms)

    def _is_constant(self, key: Key, cells: np.ndarray) -> bool:
        samples = list(self._forms[key].values())
        return len(samples) >= _SAMPLES * len(cells) and all(sample == samples[0] for sample in samples)

    def _in_cell(self, key: Key, cell: np.ndarray) -> list[_Sample]:
        return [self._forms[key].get(time, (None, [])) for time in self._times(cell).tolist()]

    def _fits(self, key: Key, cell: np.ndarray) -> bool:
        samples = self._in_cell(key, cell)
        form = samples[0][0]
        if any(other != form for other, _ in samples):
            return False
        if form is None or not samples[0][1]:
            return True
        values = np.array([numbers for _, numbers in samples])
        missed = np.abs(values - chebyshev.chebval(_LOCAL, chebyshev.chebfit(_LOCAL, values, _DEGREE)).T)
        if (missed <= _ACCURACY * np.abs(values).max(axis=0)).all():
            return True
        largest = np.abs([numbers for other, numbers in self._forms[key].values() if other == form]).max(
            axis=0
        )
        return bool((missed <= _ACCURACY * largest).all())

    def _table(self, by_cell: np.ndarray, time: Operand) -> Operand:
        """From values by (cell, sample)."""
        if (by_cell == by_cell.flat[0]).all():
            return float(by_cell.flat[0])
        powers = np.polynomial.polynomial.polyfit((_LOCAL + 1) / 2, (by_cell - by_cell[:, :1]).T, _DEGREE).T
        powers[:, 0] += by_cell[:, 0]
        coefficients = powers / np.diff(self._cells) ** np.arange(_DEGREE + 1)
        return Tabulated("", [self._cells[:, 0].copy()], np.vstack([coefficients[:1], coefficients]))([time])[
            0
        ]

    def _smooth_samples(self, key: Key, cell: np.ndarray) -> list[_Sample]:
        """A cell too narrow to halve holds a jump, and takes the value after it."""
        samples = self._in_cell(key, cell)
        if key in self.varying and not self._fits(key, cell):
            return samples[-1:] * _SAMPLES
        return samples

    def tape(self, key: Key) -> Tape:
        """At any time, which is input 0. A limit that is absent for a while reads 0 <= 1 there."""
        recorder = Recorder()
        by_cell = [self._smooth_samples(key, cell) for cell in self._cells]
        forms = [samples[0][0] for samples in by_cell]
        time = recorder.input(0)
        parts = []
        for form in dict.fromkeys(forms):
            if form is None and key[1] == "==":
                raise ModelError(
                    f"from_dae: the equality {key[0]} holds for only part of the time. Give it a form "
                    "for all "
                    "times, or write the phases as stages."
                )
            outputs: list[Operand] = [0.0, 1.0]
            if form is not None:
                numbers = _numbers_of(form, by_cell)
                outputs = self._filled(form, [self._table(column, time) for column in numbers], recorder)
            active = self._table(
                np.repeat([[float(other == form)] for other in forms], _SAMPLES, axis=1), time
            )
            parts.append([apply("when", active, output) for output in outputs])
        return recorder.finish(total(terms) for terms in zip(*parts))

    @staticmethod
    def _filled(form: Tape, numbers: list[Operand], recorder: Recorder) -> list[Operand]:
        ranks = itertools.count(1)
        steps = tuple(("input", -next(ranks)) if step[0] == "const" else step for step in form.steps)
        inputs = {n: recorder.input(n) for n in form.reads} | {
            -n: value for n, value in enumerate(numbers, 1)
        }
        return Tape(steps, form.outputs)(inputs)
