"""How large each figure is in its own model, so that no verdict depends on units."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.resolution.sizes import LEAST_SHARE, is_residue
from pyomo_ensemble.simulation.floors import TIMES, Runs, fit_floors
from pyomo_ensemble.simulation.records import LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.simulation.simulator import Run, Simulator
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.tape import Tape

_STILL = 1e-4, 1e-3  # of a state's scale: the least motion, for a measure and for a limit
_NUDGE = 1e-4  # the relative step of a first difference
_BEND = 1e-3  # and of a second
_MEMBERS = 16  # in each band, whose paths give the sizes
_SOLVERS_ZERO = 1e-5  # of a state's scale: what a solver leaves of a state that should not move
_ROOM = 100.0  # times what a state reaches, beyond which its scale says nothing of this design
_FADED = 1e-16, 1e-4  # of its largest value: a state that ends between these has faded, and still counts
_RESOLVED = 0.1  # of the tolerance, to which the integrator must find a figure
_MOST_ERROR = 0.01  # of a figure that has faded so
_MOST_PAST = 8 * len(TIMES)  # kept from earlier stages, so that a long chain costs in proportion


def _thinned(history: np.ndarray) -> np.ndarray:
    """By (state, time, member): of a long one, every second time and those of each state's extremes."""
    if history.shape[1] <= _MOST_PAST + 4 * len(history):
        return history
    finite = np.nan_to_num(history, posinf=0.0, neginf=0.0)
    extremes = np.concatenate([finite.argmin(axis=1), finite.argmax(axis=1)])
    return np.concatenate([history[:, ::2], np.take_along_axis(history, extremes[None], axis=1)], axis=1)


class Motion:
    """A few members' simulated paths through one stage, and what they say of its rules' sizes."""

    def __init__(self, stage: StageRecord, points: np.ndarray, run: Run, earlier: Motion | None) -> None:
        self.stage = stage
        self.points = points
        self.run = run
        self._controls = stage.curve(TIMES)
        self.history = run.path  # by (state, time, member), since the first stage with these states
        if earlier is not None and set(earlier.stage.states) == set(stage.states):
            order = [earlier.stage.states.index(name) for name in stage.states]
            self.history = np.concatenate([_thinned(earlier.history[order]), run.path], axis=1)
        reached = np.abs(np.nan_to_num(self.history, posinf=0.0, neginf=0.0)).max(axis=(1, 2))
        # A state that does not move has no size of its own, and only then does the solver's scale stand in.
        is_still = reached < _SOLVERS_ZERO * stage.sizes
        self.sizes = np.where(is_still, stage.sizes, np.clip(stage.sizes, reached, _ROOM * reached))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(stage.states) + len(stage.controls)))
        self.directions = np.vstack([np.ones(signs.shape[1]), signs])
        self._known_variants: dict[tuple[bool, float], list[list[Operand]]] = {}

    def _inputs(
        self, states: np.ndarray, at_end: bool, factors: ArrayLike = 1.0, shifts: ArrayLike = 0.0
    ) -> list[Operand]:
        """`factors` multiply the controls, and `shifts` are added."""
        stage = self.stage
        times = np.ones(states.shape[1]) if at_end else TIMES
        controls = (self._controls[-1:].repeat(len(times), axis=0) if at_end else self._controls) * factors
        return stage.layout.inputs(
            times, controls + shifts, stage.constants, self.points, states, self.run.start
        )

    def _values(self, tape: Tape, states: np.ndarray, at_end: bool, factors: ArrayLike = 1.0) -> np.ndarray:
        """By (output, time, member)."""
        return tape.evaluate(self._inputs(states, at_end, factors))

    def _variants(self, at_end: bool, still: float) -> list[list[Operand]]:
        """The inputs as they are, and a whole range further; then four changes along each direction."""
        states = self.run.end[:, None] if at_end else self.run.path
        count = len(self.stage.states)
        scales = self.sizes[:, None, None]
        ranges = np.maximum(np.ptp(np.nan_to_num(self.history), axis=1, keepdims=True), still * scales)
        variants = [self._inputs(states, at_end), self._inputs(states + ranges, at_end)]
        for direction in self.directions:
            signs = direction[:count, None, None]
            shifts = still * self.stage.control_sizes * direction[count:]
            variants += [
                self._inputs(states * (1 + _NUDGE * signs), at_end, 1 + _NUDGE * direction[count:]),
                self._inputs(states + still * scales * signs, at_end, shifts=shifts),
                self._inputs(states + _BEND * ranges * signs, at_end),
                self._inputs(states - _BEND * ranges * signs, at_end),
            ]
        return variants

    def _changes(self, tape: Tape, at_end: bool, still: float) -> tuple[np.ndarray, np.ndarray]:
        """By (output, time, member): the change under relative errors in its inputs, and a floor on that."""
        if (at_end, still) not in self._known_variants:
            self._known_variants[at_end, still] = self._variants(at_end, still)
        variants = self._known_variants[at_end, still]
        shape = (len(variants), 1 if at_end else len(TIMES), len(self.points))
        stacked = [np.zeros(shape)] * len(variants[0])
        for position in tape.reads:
            stacked[position] = np.zeros(shape)
            for values, inputs in zip(stacked[position], variants):
                values[:] = inputs[position]
        here, further, *moved = tape.evaluate(stacked).swapaxes(0, 1)
        relative, stirred, ahead, behind = (np.array(moved[n::4]) for n in range(4))
        sensitivity = np.fmax.reduce(np.abs(relative - here) / _NUDGE, initial=0.0)
        floor = np.fmax.reduce(np.abs(stirred - here), initial=0.0)
        # A square that the design has brought to zero shows its size only by its curvature.
        curvature = np.fmax.reduce(np.abs((ahead + behind) / 2 - here) / _BEND**2, initial=0.0)
        # A rule with a kink or a narrow feature curves without bound, and so has a cap.
        cap = np.fmax(np.abs(further - here), floor)
        return sensitivity, np.fmax(floor, LEAST_SHARE * np.fmin(curvature, cap))

    def has_faded(self, measure: MeasureRecord) -> bool:
        states = self.run.at(measure.time)[:, None]
        return not measure.is_integral and self._reads_faded(measure.tape, states, _FADED[0])

    def _reads_faded(self, tape: Tape, states: np.ndarray, least_share: float) -> bool:
        """Whether all states that it reads have decayed by themselves, and so are small without being zero.

        `states` are those where it is read, by (state, time, member). A state that was steered to zero is
        another matter: what is left of it is the error of a difference.
        """
        stage = self.stage
        read = [n for n, position in enumerate(stage.layout.state_positions) if position in tape.reads]
        if not read or stage.matrices is not None:
            return False
        largest = np.abs(self.history).max(axis=(1, 2))
        shares = np.abs(states).max(axis=(1, 2)) / largest
        has_faded = (least_share < shares) & (shares < _FADED[1])
        if not has_faded[read].all():
            return False
        without = np.where(has_faded[:, None, None], 0.0, self.run.path)
        return not self._values(stage.rates, without, False)[has_faded].any()

    def swing(self, measure: MeasureRecord, covered: np.ndarray, tolerance: float) -> float:
        """How far the states can move a member's value: at most over its path, or by their own size."""
        at_end = not measure.is_integral
        along = self._values(measure.tape, self.history if at_end else self.run.path, at_end)[0]
        sensitivity, floor = (part[0].mean(axis=0) for part in self._changes(measure.tape, at_end, _STILL[0]))
        span = np.ptp(along, axis=0)
        by_member = np.fmax(np.fmax(np.fmin(span, sensitivity), LEAST_SHARE * span), floor)
        if self.has_faded(measure):
            moved = self.run.at(measure.time)[:, None] * [[1.0], [1.0 + _NUDGE]]
            change = np.ptp(self._values(measure.tape, moved, True)[0], axis=0) / _NUDGE
            by_member = np.fmin(by_member, change * max(_MOST_ERROR / tolerance, 1.0))
        if measure.is_integral and ((along >= 0).all() or (along <= 0).all()):
            by_member = LEAST_SHARE * by_member  # nothing cancels in it, so its own value is its size
        return float(np.median(np.nan_to_num(by_member, posinf=0.0)[covered]))

    def limit_and_span(self, limit: LimitRecord, covered: np.ndarray) -> tuple[float, float]:
        """The magnitude of the side that is given, and how far the other side moves."""
        at_end = not limit.on_path
        layout = self.stage.layout
        sides = self._values(limit.tape, self.history if at_end else self.run.path, at_end)[..., covered]
        sides = np.nan_to_num(sides, posinf=0.0, neginf=0.0)
        in_force = self.stage.is_in_force(limit, TIMES)
        if in_force.any() and not in_force.all():
            sides = np.where(in_force[:, None], sides, sides[:, in_force][:, :1])
        changes = np.nan_to_num(
            np.array(self._changes(limit.tape, at_end, _STILL[1]))[..., covered], posinf=0.0
        )
        covers = np.ptp(sides[0] - sides[1])
        nearest = np.unravel_index(np.argmax(sides[0] - sides[1]), sides[0].shape)
        moving = {
            *range(1, layout.first_constant),
            *range(layout.first_state, layout.first_state + 2 * layout.states),
        }
        given = [abs(sides[n][nearest]) for n in range(2) if moving.isdisjoint(limit.tape.select([n]).reads)]
        if given and not any(given):  # as in x - 2e-6 <= 0
            rest = self._values(limit.tape, 0 * self.run.path, at_end, 0.0)[..., covered]
            given = [
                abs(
                    np.nan_to_num(rest[0] - rest[1], posinf=0.0, neginf=0.0)[
                        min(nearest[0], len(TIMES) - 1), nearest[1]
                    ]
                )
            ]
        magnitude = float(max(given, default=np.abs(sides[(slice(None), *nearest)]).max()))
        if 0 < LEAST_SHARE * magnitude <= covers:
            # It moves on the scale of its limit, so a solver's scale has nothing to add.
            changes[1] = np.minimum(changes[1], max(covers, magnitude))
        span = max(covers, np.median(changes.max(axis=(0, 1))))
        return self._beside_what_is_read(limit, covered, magnitude, float(span), float(changes[1].max()))

    def _beside_what_is_read(
        self, limit: LimitRecord, covered: np.ndarray, magnitude: float, span: float, floor: float
    ) -> tuple[float, float]:
        """A limit of rounding size is zero; but beside a faded state, only what is left of it counts."""
        states = self.run.path if limit.on_path else self.run.at(limit.time)[:, None]
        if magnitude and self._reads_faded(limit.tape, states, 0.0):
            sides = self._values(limit.tape, states, not limit.on_path)[..., covered]
            own = float(np.abs(np.nan_to_num(sides, posinf=0.0, neginf=0.0)).max())
            return magnitude, min(span, own)
        return 0.0 if is_residue(magnitude, floor / _STILL[1]) else magnitude, span


def sizing_members(domain: Domain, rule: Rule) -> np.ndarray:
    """Some of the members in each band, evenly picked."""
    picks = []
    for band in (None, *domain.bands):
        inside = np.flatnonzero(domain.covers(rule.points, band))
        inside = inside if len(inside) else np.arange(rule.size)
        picks.append(inside[np.linspace(0, len(inside) - 1, min(len(inside), _MEMBERS)).astype(int)])
    return rule.points[np.unique(np.concatenate(picks))]


def _figures(simulator: Simulator, points: np.ndarray, runs: Runs) -> np.ndarray:
    """Each member's measures, and its excess over each limit, in one list."""
    found = [np.zeros(0)]
    for stage, run in runs.items():
        found += [simulator.measure_values(stage, measure, points, run) for measure in stage.measures]
        for limit in (limit for limit in stage.limits if stage.reads_members(limit.tape)):
            times = TIMES if limit.on_path else np.array([limit.time])
            states = run.path if limit.on_path else run.at(limit.time)
            inputs = stage.layout.inputs(
                times, stage.curve(times), stage.constants, points, states, run.start
            )
            left, right = limit.tape.evaluate(inputs)
            found.append((left - right).max(axis=0))
    return np.concatenate(found)


def motions(simulator: Simulator, points: np.ndarray, tolerance: float) -> dict[StageRecord, Motion]:
    """It also fits the simulator's floors to these members."""
    runs = fit_floors(simulator, points, partial(_figures, simulator, points), _RESOLVED * tolerance)
    found: dict[str | None, Motion] = {}
    for stage, run in runs.items():
        found[stage.name] = Motion(stage, points, run, found.get(stage.previous))
    return {motion.stage: motion for motion in found.values()}
