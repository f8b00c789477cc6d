"""A chain's controls, states and limits over time, for some members, as pictures need them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.simulation.records import LimitRecord, StageRecord
from pyomo_ensemble.simulation.simulator import Simulator
from pyomo_ensemble.spectral.mesh import merge
from pyomo_ensemble.tracing.tape import Tape

ACCURACY = 1e-7  # finer than a picture shows, also where a fidelity is near 1
_TIMES = 600  # over a whole chain, at the least
_INSIDE = 1e-9  # of a piece, so that each side of a jump gets its own value
_JITTER = 1e-3
_SAME = 1e-10


@dataclass
class Bound:
    """One side of a limit, by time, and NaN where it does not apply. `side` is 0 for an equality."""

    limit: LimitRecord
    values: np.ndarray
    side: int


@dataclass
class Series:
    """By (time, member), and NaN in a stage that lacks it."""

    name: str
    values: np.ndarray
    bounds: list[Bound] = field(default_factory=list)


@dataclass
class Played:
    """What is limited without being a control or a state has a series of its own, named after the limit."""

    times: np.ndarray
    controls: dict[str, Series] = field(default_factory=dict)
    states: dict[str, Series] = field(default_factory=dict)
    of_controls: dict[str, Series] = field(default_factory=dict)
    of_states: dict[str, Series] = field(default_factory=dict)


def fractions_in(stage: StageRecord, share: float) -> np.ndarray:
    """By (piece, sample): both ends of each, so that steps are drawn as steps."""
    edges = merge(stage.curve.edges, stage.mesh.edges)
    count = max(_TIMES * share, 2 * len(stage.mesh.nodes)) // (len(edges) - 1) + 2
    return edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(_INSIDE, 1 - _INSIDE, int(count))


class _Player:
    """Fills in one stage's rows of what is played."""

    def __init__(self, played: Played, rows: slice, stage: StageRecord, points: np.ndarray) -> None:
        self.played = played
        self.rows = rows
        self.stage = stage
        self.points = points
        self.probe: list[Operand] = []
        self.marks: dict[str, float] = {}  # each series' value at the probe
        self.banded: set[str] = set()

    def series(self, group: dict[str, Series], name: str, values: np.ndarray) -> Series:
        if name not in group:
            group[name] = Series(name, np.full((len(self.played.times), len(self.points)), np.nan))
        group[name].values[self.rows] = values
        return group[name]

    def _is_given(self, side: Tape) -> bool:
        """Whether it is the same for every control and member."""
        layout = self.stage.layout
        return all(n == 0 or layout.first_constant <= n < layout.first_parameter for n in side.reads)

    def _mark(self, fraction: float, controls: np.ndarray, states: np.ndarray) -> None:
        """Disturbs one point, so that only the same quantities agree there, and not those that run alike."""
        stage = self.stage
        random = np.random.default_rng(0)

        def disturbed(values: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
            return values + _JITTER * (np.abs(values) + _JITTER * sizes) * random.uniform(1, 2, len(values))

        point = disturbed(controls, 1.0), stage.constants, self.points[:1]
        own = disturbed(states, stage.sizes)
        self.probe = stage.layout.inputs(fraction, *point, own, disturbed(own, stage.sizes))
        marks = [*point[0], *own, *np.ravel(stage.algebra.evaluate(self.probe))]
        self.marks = dict(zip(stage.controls + stage.states + stage.algebraic, marks))

    def _home_of(self, limit: LimitRecord, quantity: np.ndarray, fraction: float) -> Series | None:
        """The series that holds this quantity. One of a single time is not worth a series of its own.

        A band's limit gets one with that band's members alone. It is in force at the `fraction`.
        """
        played = self.played
        of_members = self.stage.reads_members(limit.tape)
        further = played.of_states if of_members else played.of_controls
        known = (played.states if of_members else played.controls) | further
        band = f", in {limit.band}" if of_members and limit.band is not None else ""
        sides = limit.tape.evaluate([fraction, *self.probe[1:]])
        mark = float(np.ravel(self._parted(limit, *sides)[0])[0])
        same = [name for name, own in self.marks.items() if math.isclose(own, mark, rel_tol=_SAME)]
        plain = [name for name in same if name in known and name not in self.banded]
        label = limit.label.removeprefix(f"{self.stage.name}: ")
        name = next((name for name in plain if label.endswith(name)), plain[0] if plain else label) + band
        if name in same:
            return known[name]
        if not (limit.on_path or plain):
            return None
        while name in self.marks:
            name += "′"
        self.marks[name] = mark
        self.banded |= {name} if band else set()
        inside = self.stage.domain.in_band(self.points, limit.band if band else None)
        return self.series(further, name, np.where(inside, quantity, np.nan))

    def _parted(
        self, limit: LimitRecord, left: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The quantity, its bound, and 1 if that is an upper one."""
        if self._is_given(limit.tape.select([1])):
            return left, right, 1
        if self._is_given(limit.tape.select([0])):
            return right, left, -1
        return left - right, np.zeros_like(left), 1

    def add_limit(self, limit: LimitRecord, sides: np.ndarray, fractions: np.ndarray) -> None:
        """`sides` are by (side, time, member)."""
        quantity, bound, side = self._parted(limit, *sides)
        in_force = self.stage.is_in_force(limit, fractions)
        is_its_time = np.arange(len(fractions)) == np.abs(fractions - limit.time).argmin()
        applies = in_force if limit.on_path else is_its_time
        if not applies.any():
            return
        quantity = np.where(in_force[:, None], quantity, np.nan)
        middle = len(fractions) // 2
        fraction = fractions[middle if in_force[middle] else in_force.argmax()]
        values = np.full(len(self.played.times), np.nan)
        values[self.rows] = np.where(applies & np.isfinite(bound[:, 0]), bound[:, 0], np.nan)
        if (home := self._home_of(limit, quantity, fraction)) is not None:
            home.bounds.append(Bound(limit, values, 0 if limit.is_equality else side))

    def play(self, pieces: np.ndarray, path: np.ndarray | None, start: np.ndarray | None) -> None:
        """Without a `path`, only the controls and their limits."""
        stage = self.stage
        fractions = pieces.ravel()
        controls = stage.controls_at(pieces).reshape(len(fractions), len(stage.controls))
        states = ((), ()) if path is None else (path, start)
        inputs = stage.layout.inputs(fractions, controls, stage.constants, self.points, *states)  # type: ignore[arg-type]
        for name, values in zip(stage.controls, controls.T):
            self.series(self.played.controls, name, values[:, None])
        if path is not None:
            for name, values in zip(stage.states + stage.algebraic, [*path, *stage.algebra.evaluate(inputs)]):
                self.series(self.played.states, name, values)
        middle = len(fractions) // 2
        self._mark(fractions[middle], controls[middle], stage.sizes if path is None else path[:, middle, 0])
        for limit in stage.limits:
            is_wanted = stage.reads_members(limit.tape) == (path is not None)
            if is_wanted and not limit.is_range and not self._is_given(limit.tape):
                sides = np.broadcast_to(limit.tape.evaluate(inputs), (2, len(fractions), len(self.points)))
                self.add_limit(limit, sides, fractions)


def play(chain: list[StageRecord], points: np.ndarray | None) -> Played:
    """With no members, nothing is simulated: it has the controls, and the limits on those."""
    whole = sum(stage.duration for stage in chain)
    pieces = {stage: fractions_in(stage, stage.duration / whole) for stage in chain}
    played = Played(np.concatenate([s.start_time + s.duration * own.ravel() for s, own in pieces.items()]))
    runs = {}
    if points is not None:
        runs = Simulator(chain, ACCURACY).run(points, {stage: own.ravel() for stage, own in pieces.items()})
    first = 0
    for stage, own in pieces.items():
        members = stage.members.points[:1] if points is None else points
        player = _Player(played, slice(first, first + own.size), stage, members)
        with np.errstate(all="ignore"):
            player.play(own, *((runs[stage].path, runs[stage].start) if runs else (None, None)))
        first += own.size
    return played
