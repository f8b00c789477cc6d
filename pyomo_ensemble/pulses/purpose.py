"""What a solution's pulse does, for the header of its file."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.pulses.far_offsets import spinors
from pyomo_ensemble.pulses.formats.text import Purpose
from pyomo_ensemble.pulses.shape import Shape
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.tracing.calculus import jacobian

_SPIN = ("Mx", "My", "Mz")
_ROTATION = ("q0", "qx", "qy", "qz")
_NEARLY_INVERTED = 160  # degrees; a wide margin, since Mz hardly changes near 180°
_NEARLY_RIGHT = 5  # degrees by which a pulse that is meant as 90° may miss
_NEAR_ITS_AIM = 0.85  # the cosine between an end and an aim, from which on the aim is believed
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


def _angle(solution: Solution, stages: list[StageRecord], point: np.ndarray, names: tuple[str, ...]) -> float:
    """That the objective asks of this member; or else the one that it gets, rounded."""
    last = stages[-1]
    times = np.array([stages[0].start_time, last.start_time + last.duration])
    states = solution.simulate(times, stage=last.name, **dict(zip(last.domain.names, point[0])))
    before, after = np.array([states[name] for name in names]).T
    end = np.array([states[name][1] for name in last.states])
    own = [last.states.index(name) for name in names]
    is_rotation = names == _ROTATION
    if not _is_a_target(last, point, end, own):
        return _guessed(_degrees_between(before, after, is_rotation, has_sign=False))
    aim = _pull(last, point, end, own)
    has_sign = not np.allclose(_pull(last, point, -end, own), -aim)
    return round(_degrees_between(before, aim, is_rotation, has_sign), 3) or 90


def centre_of_rotation(shape: Shape, cycles: float, band: tuple[float, float], turns_over: bool) -> float:
    """As a share of the duration, from the slope of the phase over the band, which is in cycles.

    An instant excitation at c leaves a spin 1 - c to precess; an instant refocusing leaves it 1 - 2c.
    """
    count = int(np.clip(2 * (band[1] - band[0]), _OFFSETS, _MOST_OFFSETS))
    offsets = np.linspace(*band, count)[:, None] + [-1e-3, 1e-3]
    up, down = spinors(cycles * shape.values, shape.widths, offsets.ravel(), np.ones(1))
    signal = (down**2 if turns_over else up.conj() * down).reshape(count, 2)
    slope = np.angle(signal[:, 1] @ signal[:, 0].conj()) / (2 * math.pi * 2e-3)
    return float(np.clip((1 - slope) / (2 if turns_over else 1), 0, 1))


def purpose_of(solution: Solution, stages: list[StageRecord], angle: float | None) -> Purpose:
    """From the spin in the middle of the (first) band, unless the `angle` is given in degrees."""
    domain = stages[0].domain
    box = domain.box.copy()
    for axis, low, high in list(domain.bands.values())[::-1]:
        box[axis] = low, high
    offsets = [name for name in (solution.units or {}).get("offsets", ["omega"]) if name in domain.names]
    sides = box[domain.names.index(offsets[0])] if offsets else np.zeros(2)
    low, high = (sides * sum(stage.duration for stage in stages) / (2 * math.pi)).tolist()
    names = _spin_states(stages)
    if angle is None:
        angle = 90 if names is None else _angle(solution, stages, box.mean(axis=1)[None], names)
    if names == _ROTATION:
        return Purpose("refocusing" if angle == 180 else "rotation", angle, (low, high))
    return Purpose("inversion" if angle == 180 else "excitation", angle, (low, high))
