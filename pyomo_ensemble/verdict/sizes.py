"""How large each figure is in its own model, so that no verdict depends on units."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.resolution.sizes import LEAST_SHARE
from pyomo_ensemble.simulation.records import LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.simulation.simulator import Run, Simulator
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.tape import Tape

_STILL = 1e-4, 1e-3  # of a state's scale: the least motion, for a measure and for a limit
_NUDGE = 1e-4  # the relative step of a first difference
_BEND = 1e-3  # and of a second
_MEMBERS = 16  # in each band, whose paths give the sizes
_TIMES = np.linspace(0, 1, 33)


class Motion:
    """A few members' simulated paths through one stage, and what they say of its rules' sizes."""

    def __init__(self, stage: StageRecord, points: np.ndarray, run: Run, earlier: Motion | None) -> None:
        self.stage = stage
        self.points = points
        self.run = run
        self.history = run.path  # by (state, time, member), since the first stage with these states
        if earlier is not None and set(earlier.stage.states) == set(stage.states):
            order = [earlier.stage.states.index(name) for name in stage.states]
            self.history = np.concatenate([earlier.history[order], run.path], axis=1)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(stage.states) + len(stage.controls)))
        self.directions = np.vstack([np.ones(signs.shape[1]), signs])

    def _values(
        self, tape: Tape, states: np.ndarray, at_end: bool, factors: ArrayLike = 1.0, shifts: ArrayLike = 0.0
    ) -> np.ndarray:
        """By (output, time, member). `factors` multiply the controls, and `shifts` are added."""
        stage = self.stage
        times = np.ones(states.shape[1]) if at_end else _TIMES
        controls = stage.curve(times) * factors + shifts
        return stage.layout.evaluate(
            tape, times, controls, stage.constants, self.points, states, self.run.start
        )

    def _changes(self, tape: Tape, at_end: bool, still: float) -> tuple[np.ndarray, np.ndarray]:
        """By (output, time, member): the change under relative errors in its inputs, and a floor on that."""
        states = self.run.end[:, None] if at_end else self.run.path
        count = len(self.stage.states)
        here = self._values(tape, states, at_end)
        scales = self.stage.sizes[:, None, None]
        ranges = np.maximum(np.ptp(np.nan_to_num(self.history), axis=1, keepdims=True), still * scales)
        sensitivity, floor, curvature = np.zeros((3, *here.shape))
        for direction in self.directions:
            signs = direction[:count, None, None]
            relative = self._values(
                tape, states * (1 + _NUDGE * signs), at_end, 1 + _NUDGE * direction[count:]
            )
            sensitivity = np.fmax(sensitivity, np.abs(relative - here) / _NUDGE)
            shifts = still * self.stage.control_sizes * direction[count:]
            stirred = self._values(tape, states + still * scales * signs, at_end, shifts=shifts)
            floor = np.fmax(floor, np.abs(stirred - here))
            # A square that the design has brought to zero shows its size only by its curvature.
            step = _BEND * ranges * signs
            bent = (self._values(tape, states + step, at_end) + self._values(tape, states - step, at_end)) / 2
            curvature = np.fmax(curvature, np.abs(bent - here) / _BEND**2)
        # A rule with a kink or a narrow feature curves without bound, and so has a cap.
        cap = np.fmax(np.abs(self._values(tape, states + ranges, at_end) - here), floor)
        return sensitivity, np.fmax(floor, LEAST_SHARE * np.fmin(curvature, cap))

    def swing(self, measure: MeasureRecord, covered: np.ndarray) -> float:
        """How far the states can move a member's value: at most over its path, or by their own size."""
        at_end = not measure.is_integral
        along = self._values(measure.tape, self.history if at_end else self.run.path, at_end)[0]
        sensitivity, floor = (part[0].mean(axis=0) for part in self._changes(measure.tape, at_end, _STILL[0]))
        span = np.ptp(along, axis=0)
        by_member = np.fmax(np.fmax(np.fmin(span, sensitivity), LEAST_SHARE * span), floor)
        if measure.is_integral and ((along >= 0).all() or (along <= 0).all()):
            by_member = LEAST_SHARE * by_member  # nothing cancels in it, so its own value is its size
        return float(np.median(np.nan_to_num(by_member, posinf=0.0)[covered]))

    def limit_and_span(self, limit: LimitRecord, covered: np.ndarray) -> tuple[float, float]:
        """The magnitude of the side that is given, and how far the other side moves."""
        at_end = not limit.on_path
        layout = self.stage.layout
        sides = self._values(limit.tape, self.history if at_end else self.run.path, at_end)[..., covered]
        sides = np.nan_to_num(sides, posinf=0.0, neginf=0.0)
        changes = np.nan_to_num(
            np.array(self._changes(limit.tape, at_end, _STILL[1]))[..., covered], posinf=0.0
        )
        span = max(np.ptp(sides[0] - sides[1]), np.median(changes.max(axis=(0, 1))))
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
                        min(nearest[0], len(_TIMES) - 1), nearest[1]
                    ]
                )
            ]
        return float(max(given, default=np.abs(sides[(slice(None), *nearest)]).max())), float(span)


def sizing_members(domain: Domain, rule: Rule) -> np.ndarray:
    """Some of the members in each band, evenly picked."""
    picks = []
    for band in (None, *domain.bands):
        inside = np.flatnonzero(domain.covers(rule.points, band))
        inside = inside if len(inside) else np.arange(rule.size)
        picks.append(inside[np.linspace(0, len(inside) - 1, min(len(inside), _MEMBERS)).astype(int)])
    return rule.points[np.unique(np.concatenate(picks))]


def motions(simulator: Simulator, points: np.ndarray) -> dict[StageRecord, Motion]:
    found: dict[str | None, Motion] = {}
    for stage, run in simulator.run(points, dict.fromkeys(simulator.stages, _TIMES)).items():
        found[stage.name] = Motion(stage, points, run, found.get(stage.previous))
    return {motion.stage: motion for motion in found.values()}
