"""What a stepped pulse does to spins outside a band, however far out."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.parameters.domain import Domain

OUTSIDE = ("below", "above")  # the bands that stand for all offsets outside, in a design
SOUND_MZ = 0.99
_RESOLUTION = 1e-4  # of Mz: a smaller loss is not looked for
_PER_RIPPLE = 6  # offsets in each 1/duration, the narrowest that a pulse can make
_CHUNK = 4096  # offsets at most in one pass, after which the bound is looked at again
_PEAKS_REFINED = 12  # dips in each pass, since the deepest sample need not lie in the deepest dip
_MOST_WORK = 4e8  # rotations, past which the bound itself is the answer


def rf_scales(domain: Domain) -> np.ndarray:
    low, high = domain.box[domain.names.index("eps")] if "eps" in domain.names else (1.0, 1.0)
    return np.unique(np.linspace(low, high, 3))


def spinors(
    field: np.ndarray, lengths: np.ndarray, offsets: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Their two parts from +z, by (RF scale, offset). Each step is an exact rotation."""
    up = np.ones((len(scales), len(offsets)), dtype=complex)
    down = np.zeros_like(up)
    for value, length in zip(field, lengths):
        drive = value * scales[:, None]
        rate = np.sqrt(np.abs(drive) ** 2 + offsets**2) + 1e-300
        sine = np.sin(math.pi * length * rate) / rate
        a = np.cos(math.pi * length * rate) - 1j * offsets * sine
        b = -1j * drive * sine
        next_up = a * up - b.conj() * down
        down = b * up + a.conj() * down
        up = next_up
    return up, down


def _kept(field: np.ndarray, lengths: np.ndarray, offsets: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Mz from +z, by offset, at the worst RF scale."""
    return (1 - 2 * np.abs(spinors(field, lengths, offsets, scales)[1]) ** 2).min(axis=0)


def worst_outside(
    field: np.ndarray, lengths: np.ndarray, edges: tuple[float, float], scales: np.ndarray
) -> tuple[float, float]:
    """The least Mz below the first edge or above the second, and its offset. All is in Hz and seconds.

    A spin keeps its angle to the field except at a jump, which at the offset f turns the field by at most
    jump / f. So the sum of the jumps tells how far out anything worse can lie.
    """
    jumps = scales.max() * np.abs(np.diff(field, prepend=0, append=0)).sum()
    spacing = 1 / (_PER_RIPPLE * lengths.sum())
    worst = (1.0, edges[1])
    work = 0.0
    for edge, direction in zip(edges, (-1, 1)):
        count = 256
        while edge * direction < jumps / math.acos(max(min(worst[0], 1 - _RESOLUTION), -1)):
            if work > _MOST_WORK and edge * direction > 0:
                worst = min(worst, (math.cos(min(jumps / abs(edge), math.pi)), edge))
                break
            steps = np.arange(count)
            kept = _kept(field, lengths, edge + direction * spacing * steps, scales)
            dips = steps[(kept <= np.roll(kept, 1)) & (kept <= np.roll(kept, -1)) | (steps == 0)]
            near = dips[np.argsort(kept[dips])[:_PEAKS_REFINED], None] + np.linspace(-1, 1, 21)
            offsets = edge + direction * spacing * near.clip(0).ravel()
            worst = min(worst, *zip(_kept(field, lengths, offsets, scales).tolist(), offsets.tolist()))
            edge = edge + direction * spacing * (count - 1)
            work = work + count * len(field) * len(scales)
            count = min(2 * count, _CHUNK)
    return worst
