"""The steps of controls that a model holds between samples, or reads only at its own times."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ensemble.dae.clocks import NUDGE, Clock, Stretch
from pyomo_ensemble.dae.part import Hold, Part


class _Classes:
    """Things that are known to be equal."""

    def __init__(self) -> None:
        self._parents: dict[Hashable, Hashable] = {}

    def __call__(self, item: Hashable) -> Hashable:
        while item in self._parents:
            item = self._parents[item]
        return item

    def join(self, first: Hashable, second: Hashable) -> None:
        if self(first) != self(second):
            self._parents[self(first)] = self(second)


@dataclass(frozen=True)
class Steps:
    """All controls are constant between `edges`."""

    clock: Clock
    edges: np.ndarray
    pieces: dict[tuple[str, float], int]  # that each control's value at one of the model's times is of
    ties: list[tuple[str, int, int]]  # pieces of one control that are the same

    def moment(self, name: str, time: float) -> float:
        """At which the control has its value of that time: as near to it as can be."""
        begin, end = self.edges[self.pieces[name, time] :][:2].tolist()
        near = [time] if time in (self.clock.first, self.clock.last) else []
        near += [self.clock.nudged(time, side * self.clock.side) for side in (1, -1)]
        return next((moment for moment in near if begin <= moment <= end), (begin + end) / 2)


def _cells(clock: Clock, holds: Iterable[Hold]) -> list[Stretch]:
    """The scheme's own steps, cut where a hold begins or ends."""
    cuts = sorted({time for hold in holds for time in hold[:2]})
    margin = NUDGE * clock.length
    cells = []
    for step in (step for element in clock.elements for step in element.steps()):
        inner = [time for time in cuts if step.begin + margin < time < step.end - margin]
        cells += [Stretch(*ends, step.nodes) for ends in itertools.pairwise([step.begin, *inner, step.end])]
    return cells


def _classes_of(
    cells: Sequence[Stretch], holds: Sequence[Hold], ties: Iterable[tuple[Hashable, Hashable]]
) -> _Classes:
    """Of one control's cells, and of its values at the model's times."""
    classes = _Classes()
    for cell in cells:
        middle = (cell.begin + cell.end) / 2
        classes.join(cell, next((h.anchor for h in holds if h.begin < middle < h.end), cell.nodes[0]))
    for first, second in ties:
        classes.join(first, second)
    return classes


def _pieces_of(
    clock: Clock, edges: np.ndarray, labels: Sequence[Hashable], classes: _Classes
) -> dict[float, int]:
    """By the model's own time: the nearest of one control's pieces that has its value there."""
    found = {}
    for time in clock.times:
        near = clock.nudged(time, clock.side)
        if own := [piece for piece, label in enumerate(labels) if label == classes(time)]:
            found[time] = min(own, key=lambda n: max(edges[n] - near, near - edges[n + 1]))
    return found


def _alike(labels: Sequence[Hashable]) -> list[tuple[int, int]]:
    """Pairs that join all pieces of one label."""
    by_label: dict[Hashable, list[int]] = {}
    for piece, label in enumerate(labels):
        by_label.setdefault(label, []).append(piece)
    return [pair for own in by_label.values() for pair in itertools.pairwise(own)]


def _firsts(labels: Sequence[Hashable]) -> list[int]:
    return [n for n in range(len(labels)) if not n or labels[n] != labels[n - 1]]


def steps_for(
    part: Part,
    controls: Sequence[str],
    ties: Sequence[tuple[str, Hashable, Hashable]],
    read: Collection[float | None],
) -> Steps:
    """`ties` make two values of a control the same, and `read` are the times at which the model reads any."""
    clock = part.clock
    if clock.scheme is None and clock.first in read and clock.last not in read:
        clock = replace(clock, scheme="FORWARD Difference")
    cells = _cells(clock, itertools.chain(*part.holds.values()))
    classes = {
        name: _classes_of(cells, part.holds.get(name, []), (tie[1:] for tie in ties if tie[0] == name))
        for name in controls
    }
    firsts = [cells[n] for n in _firsts(list(zip(*(map(own, cells) for own in classes.values()))))]
    steps = Steps(clock, np.array([*(cell.begin for cell in firsts), clock.last]), {}, [])
    for name, own in classes.items():
        labels = [*map(own, firsts)]
        steps.ties.extend((name, *pair) for pair in _alike(labels))
        steps.pieces.update(((name, t), n) for t, n in _pieces_of(clock, steps.edges, labels, own).items())
    return steps
