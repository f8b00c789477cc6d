"""What a solution's pulse does, for the header of its file."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.pulses.formats.text import Purpose
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.solution import Solution

_SPIN = ("Mx", "My", "Mz")
_ROTATION = ("q0", "qx", "qy", "qz")
_NEARLY_INVERTED = 160  # degrees; a wide margin, since Mz hardly changes near 180°
_NEARLY_RIGHT = 5  # degrees by which a pulse that is meant as 90° may miss


def _nominal(radians: float) -> float:
    """In whole degrees; what is nearly 90° or 180° is meant as that."""
    degrees = math.degrees(radians)
    if degrees > _NEARLY_INVERTED:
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


def purpose_of(solution: Solution, stages: list[StageRecord]) -> Purpose:
    """From the spin in the middle of the (first) band."""
    domain = stages[0].domain
    last = stages[-1]
    box = domain.box.copy()
    for axis, low, high in list(domain.bands.values())[::-1]:
        box[axis] = low, high
    times = np.array([stages[0].start_time, last.start_time + last.duration])
    offsets = [name for name in (solution.units or {}).get("offsets", ["omega"]) if name in domain.names]
    width = np.ptp(box[domain.names.index(offsets[0])]) if offsets else 0.0
    factor = float(width * np.ptp(times) / (2 * math.pi))
    names = _spin_states(stages)
    if names is None:
        return Purpose(bandwidth_factor=factor)
    states = solution.simulate(times, stage=last.name, **dict(zip(domain.names, box.mean(axis=1))))
    before, after = np.array([states[name] for name in names]).T
    cosine = np.clip(before @ after / (np.linalg.norm(before) * np.linalg.norm(after) or 1.0), -1, 1)
    if names == _SPIN:
        angle = _nominal(math.acos(cosine))
        return Purpose("inversion" if angle == 180 else "excitation", angle, factor)
    angle = _nominal(2 * math.acos(abs(cosine)))
    return Purpose("refocusing" if angle == 180 else "rotation", angle, factor)
