"""How near a designed pulse came to its specification, and what to relax."""

from __future__ import annotations

import math
from dataclasses import fields

from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.far_offsets import SOUND_MZ
from pyomo_ensemble.pulses.scoring import Profile, profile
from pyomo_ensemble.pulses.specification import Specification
from pyomo_ensemble.solution import Solution

_SOUND_LOSS = 0.01  # of the mean quality, at 90° or more; with a larger one, few would use the pulse
_BINDS = 0.98  # of a limit


def _to_relax(wanted: Specification, found: Profile) -> list[str]:
    advice = ["a longer --duration"]
    if wanted.rf_rms is not None and found.rms > _BINDS * lab.hertz(wanted.rf_rms):
        advice.append("a larger --rf-rms, which it reaches")
    if found.peak > _BINDS * lab.hertz(wanted.rf_max):
        advice.append("a larger --rf-max, which it reaches")
    if wanted.stop_bands or wanted.stop_outside is not None:
        advice.append(
            "a wider gap to the offsets that must stay (this duration needs about "
            f"{with_prefix(2 / found.duration, 'Hz', 2)})"
        )
    if wanted.target == "excitation" and wanted.phase in (None, "fixed"):
        advice.append("--phase linear or free")
    if wanted.constant_amplitude:
        advice.append("no --constant-amplitude")
    if wanted.rf_spread is None:
        advice.append("a smaller --bandwidth")
    else:
        advice.append("a smaller --bandwidth or --rf-spread")
    return advice


def review(wanted: Specification, solution: Solution) -> list[str]:
    """Lines for the summary."""
    found = profile(solution, **{entry.name: getattr(wanted, entry.name) for entry in fields(wanted)})
    lines = [
        f"The quality has a mean of {found.mean:.6f} and a worst of {found.worst:.6f}, at a peak RF of "
        f"{with_prefix(found.peak, 'Hz', 4)} and an RMS of {with_prefix(found.rms, 'Hz', 4)}."
    ]
    if found.delay is not None:
        lines.append(
            f"The phases are those of a delay of {with_prefix(found.delay, 's', 5)} after an ideal pulse."
        )
    if found.outside is not None:
        lines.append(
            f"However far outside, Mz is at least {found.outside:.6f}, in the steps that export writes."
        )
    kept = min(1.0 if value is None else value for value in (found.outside, found.stop_bands))
    turn = wanted._turn
    is_small = 0 < turn < math.pi / 2
    # A loss grows as the square of the angle that is missed, so each flip may miss the same share.
    sound_loss = _SOUND_LOSS * (turn / (math.pi / 2)) ** 2 if is_small else _SOUND_LOSS
    if 1 - found.mean > sound_loss or kept < SOUND_MZ:
        near = f"a mean of {found.mean:.4f}"
        if is_small:
            missed = math.degrees(math.acos(max(min(found.mean, 1), -1))) * (2 if wanted.is_rotation else 1)
            near += f", which misses its {math.degrees(turn):.3g}° by {missed:.2g}°"
        if kept < 1:
            near += f", and Mz down to {kept:.4f} where it should stay"
        lines.append(
            f"WARNING: the specification is not met; the best design has {near}. Allow "
            f"{'; or '.join(_to_relax(wanted, found))}."
        )
    return lines
