"""What a solution's pulse does, for the header of its file."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ensemble.pulses.far_offsets import spinors
from pyomo_ensemble.pulses.formats.text import Purpose, Scanner
from pyomo_ensemble.pulses.shape import Shape
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.tracing.calculus import jacobian

_SPIN = ("Mx", "My", "Mz")
_ROTATION = ("q0", "qx", "qy", "qz")
_NEARLY_INVERTED = 160  # degrees; a wide margin, since Mz hardly changes near 180°
_NEARLY_RIGHT = 5  # degrees by which a pulse that is meant as 90° may miss
_NEAR_ITS_AIM = 0.85  # the cosine between an end and an aim, from which on the aim is believed
_ALONG = 0.95  # the cosine from which on a spin counts as lying along z
_ASIDE = 1e-3  # cycles, over which the phase's slope is taken
_OFFSETS = 33  # across the band, at the least, over which the phase's slope is averaged
_MOST_OFFSETS = 257


def _guessed(degrees: float) -> float:
    """In whole degrees; what is nearly 90° or 180° is meant as that."""
    if abs(degrees - 180) < 180 - _NEARLY_INVERTED:
        return 180
    if abs(degrees - 90) < _NEARLY_RIGHT:
        return 90
    return round(degrees) or 90


def _spin_states(stages: list[StageRecord]) -> tuple[str, ...] | None:
    """Those of a spin or of a rotation, if every stage has them."""
    for names in (_SPIN, _ROTATION):
        if all(set(names) <= set(stage.states) for stage in stages):
            return names
    return None


def _pull(stage: StageRecord, point: np.ndarray, end: np.ndarray, own: list[int]) -> np.ndarray:
    """The direction among the `own` states in which the objective would move this member's end; or zeros."""
    positions = tuple(stage.layout.first_state + state for state in own)
    given = stage.layout.inputs(1.0, stage.curve(np.ones(1)), stage.constants, point, end)
    pull = np.zeros(len(own))
    for measure in stage.measures:
        if not measure.is_integral and measure.time == 1 and stage.domain.in_band(point, measure.band)[0]:
            pull -= measure.pull * np.nan_to_num(jacobian(measure.tape, positions).evaluate(given)).ravel()
    return pull / (np.linalg.norm(pull) or 1.0)


def _is_a_target(stage: StageRecord, point: np.ndarray, end: np.ndarray, own: list[int]) -> bool:
    """Whether the pull lies near the end, and stays once it is reached. A mere residual's does not."""
    aim = _pull(stage, point, end, own)
    reached = end.copy()
    reached[own] = aim
    is_near = aim @ end[own] > _NEAR_ITS_AIM * np.linalg.norm(end[own])
    return bool(is_near and np.allclose(_pull(stage, point, reached, own), aim, atol=1e-6))


def _degrees_between(before: np.ndarray, after: np.ndarray, is_rotation: bool, has_sign: bool) -> float:
    cosine = np.clip(before @ after / (np.linalg.norm(before) * np.linalg.norm(after) or 1.0), -1, 1)
    if is_rotation:
        return math.degrees(2 * math.acos(cosine if has_sign else abs(cosine)))
    return math.degrees(math.acos(cosine))


@dataclass(frozen=True)
class Intent:
    """What the model says of its pulse. An `angle` in degrees that it does not say is read off the shape."""

    band: tuple[float, float]  # the offsets in Hz, times the duration
    angle: float | None = None
    is_rotation: bool = False  # it serves any start
    starts_across: bool = False  # in the transverse plane, so that it refocuses or flips back


def _of_a_spin(solution: Solution, stages: list[StageRecord], point: np.ndarray, intent: Intent) -> Intent:
    """With the angle that the objective asks of this member, where that is a flip angle."""
    names = _spin_states(stages)
    if names is None:
        return intent
    last = stages[-1]
    times = np.array([stages[0].start_time, last.start_time + last.duration])
    states = solution.simulate(times, stage=last.name, **dict(zip(last.domain.names, point[0])))
    before = np.array([states[name][0] for name in names])
    end = np.array([states[name][1] for name in last.states])
    own = [last.states.index(name) for name in names]
    is_rotation = names == _ROTATION
    starts_across = not is_rotation and abs(before[2]) < _ALONG * np.linalg.norm(before)
    intent = replace(intent, is_rotation=is_rotation, starts_across=bool(starts_across))
    if not _is_a_target(last, point, end, own):
        turn = _guessed(_degrees_between(before, end[own], True, has_sign=False)) if is_rotation else None
        return replace(intent, angle=turn)
    aim = _pull(last, point, end, own)
    if starts_across and abs(aim[2]) < _ALONG:
        return intent
    has_sign = not np.allclose(_pull(last, point, -end, own), -aim)
    return replace(intent, angle=round(_degrees_between(before, aim, is_rotation, has_sign), 3) or None)


def intent_of(solution: Solution, stages: list[StageRecord], angle: float | None) -> Intent:
    """From the spin in the middle of the (first) band. An `angle` that is given stands."""
    domain = stages[0].domain
    box = domain.box.copy()
    for axis, low, high in list(domain.bands.values())[::-1]:
        box[axis] = low, high
    offsets = [name for name in (solution.units or {}).get("offsets", ["omega"]) if name in domain.names]
    sides = box[domain.names.index(offsets[0])] if offsets else np.zeros(2)
    low, high = (sides * sum(stage.duration for stage in stages) / (2 * math.pi)).tolist()
    intent = _of_a_spin(solution, stages, box.mean(axis=1)[None], Intent((low, high)))
    return intent if angle is None else replace(intent, angle=angle)


def _centre(up: np.ndarray, down: np.ndarray, angle: float, starts_across: bool) -> float:
    """As a share of the duration, from the spinors by (offset, side), a little to each side of each offset.

    An instant excitation at c leaves a spin 1 - c to precess, and a refocusing 1 - 2c. A flip back follows c.
    """

    def slope(signal: np.ndarray) -> float:
        return float(np.angle(signal[:, 1] @ signal[:, 0].conj())) / (4 * math.pi * _ASIDE)

    if math.cos(math.radians(angle)) < -_ALONG:
        centre = (1 - slope(down**2)) / 2
    else:
        centre = -slope(up * down) if starts_across else 1 - slope(up.conj() * down)
    return min(max(centre, 0.0), 1.0)


def purpose_of(intent: Intent, shape: Shape, cycles: float, sign: float, scanner: Scanner) -> Purpose:
    """For one channel's shape, whose duration times peak is `cycles`. A `sign` of -1 has conjugated it."""
    low, high = intent.band
    count = int(np.clip(2 * (high - low), _OFFSETS, _MOST_OFFSETS)) | 1
    offsets = sign * np.linspace(low, high, count)[:, None] + [-_ASIDE, _ASIDE]
    parts = spinors(cycles * shape.values, shape.widths, offsets.ravel(), np.ones(1))
    up, down = (part.reshape(count, 2) for part in parts)
    tipped = 2 * math.degrees(math.asin(min(np.abs(down[count // 2]).mean(), 1.0)))
    angle = intent.angle or _guessed(tipped)
    if intent.is_rotation:
        kind = "refocusing" if angle == 180 else "rotation"
    else:
        kind = "excitation" if angle != 180 else "refocusing" if intent.starts_across else "inversion"
    return Purpose(kind, angle, intent.band, _centre(up, down, angle, intent.starts_across), cycles, scanner)
