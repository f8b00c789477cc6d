"""What a rule says at every time, as cells on which it has one form.

A rule is run on a symbol for the time, once for each of its branches. One that needs a plain number is run at
many times instead, and whatever differs between those is fitted by polynomials.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.dae.clocks import NUDGE, Clock, Stretch
from pyomo_ensemble.dae.instants import OfTime, Probe, Sampled, Timed
from pyomo_ensemble.spectral.mesh import merge, uniform_edges
from pyomo_ensemble.tracing.features import SLIVER
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Recorder, Tape, apply, total

Said = Mapping[str, Tape]  # at one time, by kind: "==", ">=", "<=" or "value"
Rule = Callable[[float | Timed], Said]

FINE_SAMPLES = 10_001  # so that an event as short as 0.01 % of the time is seen, as the check promises
_SCAN = 20_001  # times at which a branch's conditions are looked at
_BISECTION = 1001  # times in each of the rounds that close in on a switch
_MOST_CELLS = 4000  # beyond which the data are too rough to follow
_DEGREE = 7  # of the polynomial in a cell of samples
_FIRST_CELLS = 8
_NARROWEST = 1e-9  # of the whole time; a cell this narrow that does not fit holds a jump
_INSTANT = 1e-5  # of the whole time
_ACCURACY = 1e-8  # of a number's largest size
# More than the polynomial can pass through, so that a misfit shows; and off the edges, where a rule may jump.
_LOCAL = (1 + (1 - 1e-6) * chebyshev.chebpts2(10)) / 2
_Form = tuple[tuple[str, Tape], ...]  # by kind, with the numbers left blank


class Cell(NamedTuple):
    """It lasts until the next one. `numbers` are by (number of the form, power of the time since `begin`)."""

    begin: float
    form: _Form
    numbers: np.ndarray

    @staticmethod
    def of(begin: float, said: Said) -> Cell:
        numbers = [step[1] for tape in said.values() for step in tape.steps if step[0] == "const"]
        return Cell(
            begin, tuple((kind, _blank(tape)) for kind, tape in said.items()), np.array(numbers)[:, None]
        )


def _blank(tape: Tape) -> Tape:
    return Tape(tuple(("const", 0.0) if step[0] == "const" else step for step in tape.steps), tape.outputs)


def _too_rough(name: str) -> ModelError:
    return ModelError(
        f"from_dae: {name} changes too often in time to be followed. Write its data as a pe.Lookup of the "
        "time, or write a pe.Stage."
    )


def _switch(conditions: Sequence[OfTime], time: float, clock: Clock) -> float | None:
    """The first time after this one at which a condition changes."""
    times = np.linspace(time, clock.nudged(clock.last, -1), _SCAN)
    present = [condition(time) for condition in conditions]
    for _ in range(4):
        changed = np.zeros(len(times), dtype=bool)
        for condition, value in zip(conditions, present):
            changed |= condition(times) != value
        if not changed[1:].any():
            return None
        after = 1 + int(changed[1:].argmax())
        switch = float(times[after])
        times = np.linspace(times[after - 1], switch, _BISECTION)
    return switch


def by_branches(name: str, rule: Rule, probe: Probe, clock: Clock) -> list[Cell] | None:
    """None if the rule needs the time as a plain number."""
    cells: list[Cell] = []
    begin: float | None = clock.first
    while begin is not None:
        probe.begin(clock.nudged(begin, 1))
        try:
            said = rule(Timed(probe))
        except Exception:  # whatever else is wrong shows again on a number
            return None
        if probe.is_opaque:
            return None
        if len(cells) > _MOST_CELLS:
            raise _too_rough(name)
        cells.append(Cell.of(begin, said))
        is_last = not probe.conditions or clock.last - begin < 3 * NUDGE * clock.length
        with np.errstate(all="ignore"):
            begin = None if is_last else _switch(probe.conditions, probe.time, clock)
    return cells


class _Samples:
    """A rule's results, each as a cell at its time, in order."""

    def __init__(self, rule: Rule, probe: Probe, times: Iterable[float]) -> None:
        self._rule = rule
        self._probe = probe
        self._times: list[float] = []
        self._cells: list[Cell] = []
        self._largest: dict[_Form, np.ndarray] = {}
        self._forms: dict[_Form, _Form] = {}  # one object for each, so that they are quick to compare
        self._add(times)

    def _add(self, times: Iterable[float]) -> list[Cell]:
        added = []
        for time in times:
            self._probe.begin(time)
            cell = Cell.of(time, self._rule(Sampled.of(self._probe)))
            cell = cell._replace(form=self._forms.setdefault(cell.form, cell.form))
            self._largest[cell.form] = np.maximum(
                self._largest.get(cell.form, 0.0), np.abs(cell.numbers[:, 0])
            )
            place = bisect.bisect(self._times, time)
            self._times.insert(place, time)
            self._cells.insert(place, cell)
            added.append(cell)
        return added

    def fitted(self, begin: float, end: float, is_narrowest: bool) -> Cell | None:
        """None unless one polynomial passes through all samples between. A jump takes the value after it."""
        own = self._add((begin + (end - begin) * _LOCAL).tolist())
        if is_narrowest:
            return own[-1]._replace(begin=begin)
        within = self._cells[
            bisect.bisect(self._times, own[0].begin) - 1 : bisect.bisect(self._times, own[-1].begin)
        ]
        if any(cell.form is not own[0].form for cell in within):
            return None
        values = np.array([cell.numbers[:, 0] for cell in within])
        if (values == values[0]).all():
            return own[0]._replace(begin=begin)
        cell = _through(begin, own, _DEGREE)
        missed = polynomial.polyval(np.array([c.begin for c in within]) - begin, cell.numbers.T).T - values
        return cell if (np.abs(missed) <= _ACCURACY * self._largest[cell.form]).all() else None


def _through(begin: float, samples: Sequence[Cell], degree: int) -> Cell:
    """Polynomials through samples of one form."""
    offsets = np.array([sample.begin for sample in samples]) - begin
    width = np.abs(offsets).max() or 1.0
    values = np.array([sample.numbers[:, 0] for sample in samples])
    if (values == values[0]).all():
        return samples[0]._replace(begin=begin)
    powers = polynomial.polyfit(offsets / width, values - values[0], degree).T
    powers[:, 0] += values[0]
    return Cell(begin, samples[0].form, powers / width ** np.arange(degree + 1))


def by_samples(name: str, rule: Rule, probe: Probe, clock: Clock, count: int) -> list[Cell]:
    """On cells that are halved until they fit `count` even samples, and ten of their own."""
    samples = _Samples(rule, probe, (clock.first + clock.length * (np.arange(count) + 0.5) / count).tolist())
    edges = merge(np.array(clock.edges), clock.first + clock.length * uniform_edges(_FIRST_CELLS))
    waiting = list(itertools.pairwise(edges.tolist()))[::-1]
    cells: list[Cell] = []
    while waiting:
        begin, end = waiting.pop()
        if (cell := samples.fitted(begin, end, end - begin < _NARROWEST * clock.length)) is None:
            waiting += [((begin + end) / 2, end), (begin, (begin + end) / 2)]
        elif len(cells) > _MOST_CELLS + len(edges):
            raise _too_rough(name)
        else:
            cells.append(cell)
    return cells


def _interpolated(stretch: Stretch, by_time: Mapping[float, Said]) -> list[Cell]:
    """The polynomial through its nodes' data; or steps, where those differ in form."""
    samples = [Cell.of(node, by_time[node]) for node in stretch.nodes]
    if all(sample.form == samples[0].form for sample in samples):
        return [_through(stretch.begin, samples, len(samples) - 1)]
    return [sample._replace(begin=step.begin) for sample, step in zip(samples, stretch.steps())]


def held(by_time: Mapping[float, Said], clock: Clock) -> list[Cell]:
    """Data at every inner node, as the scheme holds them. An end that has none takes its neighbour's."""
    ends = {clock.first: by_time[min(by_time)], clock.last: by_time[max(by_time)]}
    filled = {**ends, **by_time}
    return [cell for element in clock.elements for cell in _interpolated(element, filled)]


def bridged(by_time: Mapping[float, Said], clock: Clock) -> list[Cell]:
    """Limits at some of the model's times hold between any two that are neighbours, and nowhere else."""
    cells = []
    for begin, end in itertools.pairwise(clock.times):
        is_covered = begin in by_time and end in by_time
        cells += (
            _interpolated(Stretch(begin, end, (begin, end)), by_time) if is_covered else [Cell.of(begin, {})]
        )
    return cells


def without_instants(cells: Sequence[Cell], clock: Clock) -> list[Cell]:
    """A rule may find a time to within rounding, as by t < 1e-8. No equation begins or ends for that."""
    widths = np.diff([*(cell.begin for cell in cells), clock.last])
    usual = "==" in dict(cells[int(widths.argmax())].form)
    kept = [
        c for c, w in zip(cells, widths) if w > _INSTANT * clock.length or ("==" in dict(c.form)) == usual
    ]
    return [kept[0]._replace(begin=clock.first), *kept[1:]]


def _table(begins: np.ndarray, by_cell: Sequence[np.ndarray], time: Operand, clock: Clock) -> Operand:
    """Its knots lie just early, so that whatever starts at a cell's beginning is within it."""
    powers = np.zeros((len(by_cell), max(map(len, by_cell))))
    for row, own in zip(powers, by_cell):
        row[: len(own)] = own
    powers = powers[:, : 1 + np.flatnonzero(powers.any(axis=0)).max(initial=0)]
    is_new = np.append(True, (powers[1:] != powers[:-1]).any(axis=1) | powers[1:, 1:].any(axis=1))
    if is_new.sum() == 1 and powers.shape[1] == 1:
        return float(powers[0, 0])
    knots = begins[is_new] - SLIVER / 2 * clock.length
    return Tabulated("", [knots], np.vstack([powers[:1], powers[is_new]]))([time])[0]


def _part_of(cell: Cell, kind: str) -> tuple[Tape | None, np.ndarray]:
    """Its form and its numbers for one kind."""
    first = 0
    for own, form in cell.form:
        count = sum(step[0] == "const" for step in form.steps)
        if own == kind:
            return form, cell.numbers[first : first + count]
        first += count
    return None, cell.numbers[:0]


def kinds_in(cells: Iterable[Cell]) -> list[str]:
    return list(dict.fromkeys(kind for cell in cells for kind, _ in cell.form))


def filled(form: Tape, numbers: Sequence[Operand], recorder: Recorder) -> list[Operand]:
    ranks = itertools.count(1)
    steps = tuple(("input", -next(ranks)) if step[0] == "const" else step for step in form.steps)
    inputs = {n: recorder.input(n) for n in form.reads} | {-n: value for n, value in enumerate(numbers, 1)}
    return Tape(steps, form.outputs)(inputs)


def tape_of(cells: Sequence[Cell], kind: str, clock: Clock) -> Tape:
    """At any time, which is input 0. A limit that is absent for a while reads 0 <= 1 there."""
    recorder = Recorder()
    time = recorder.input(0)
    begins = np.array([cell.begin for cell in cells])
    parts = [_part_of(cell, kind) for cell in cells]
    by_form = []
    for form, example in dict(parts[::-1]).items():
        outputs: list[Operand] = [0.0, 1.0]
        is_own = [other == form for other, _ in parts]
        if form is not None:
            # Cells of another form repeat numbers that are harmless in this one.
            numbers = [own if mine else example[:, :1] for mine, (_, own) in zip(is_own, parts)]
            outputs = filled(
                form, [_table(begins, column, time, clock) for column in zip(*numbers)], recorder
            )
        active = _table(begins, list(np.array(is_own, dtype=float)[:, None]), time, clock)
        by_form.append([apply("when", active, output) for output in outputs])
    return recorder.finish(total(terms) for terms in zip(*by_form))


def constant(value: float) -> Said:
    return {"value": Tape((("const", float(value)),), (0,))}


def value_at(tape: Tape, time: Operand) -> Operand:
    """Of a tape that reads the time alone."""
    return tape([time])[0]
