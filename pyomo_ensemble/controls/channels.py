"""Which controls are the x and y of one RF channel, and which are gradients, as their names say."""

from __future__ import annotations

import re
from collections.abc import Sequence

Channels = dict[str, tuple[str, str]]  # by name: the controls along x and along y, or "" for none
_PARTS = (
    ("real", "imag"),
    ("re", "im"),
    ("Re", "Im"),
    ("v", "u"),
    ("I", "Q"),
    ("i", "q"),
    ("x", "y"),
    ("X", "Y"),
)
_GRADIENT = re.compile(r"(g|grad|gradient)_?([xyz]?)", re.IGNORECASE)


def gradient_axis(name: str) -> str | None:
    """Of a control named as g, gx or grad_z."""
    found = _GRADIENT.fullmatch(name)
    return (found[2].lower() or "z") if found else None


def paired(names: Sequence[str]) -> Channels:
    """Controls whose names differ only as re0 and im0, I1 and Q1, or hx and hy do."""
    free = [name for name in names if not gradient_axis(name)]
    channels = {}
    for x, y in _PARTS:
        for name in list(free):
            for place in (found.start() for found in re.finditer(x, name)):
                before = name[:place]
                after = name[place + len(x) :]
                is_affix = not before[-1:].isalpha() or not after[:1].isalpha()
                if is_affix and name in free and before + y + after in free:
                    channels[name] = (
                        re.sub(r"[\W_]+", "_", before + after).strip("_") or x + y,
                        before + y + after,
                    )
                    free.remove(name)
                    free.remove(before + y + after)
    labels = [label for label, _ in channels.values()]
    ordered = [(name, *channels[name]) for name in names if name in channels]
    return {label if labels.count(label) == 1 else x: (x, y) for x, label, y in ordered}


def rf_channels(names: Sequence[str]) -> Channels:
    """As `paired`; but one or two controls are always a channel, with the first along x unless it is u."""
    if len(names) > 2:
        lone = [name for name in names if not gradient_axis(name)]
        return paired(names) or (rf_channels(lone) if len(lone) <= 2 else {})
    if not names:
        return {}
    return {"rf": ("v", "u") if set(names) <= {"u", "v"} else (names[0], (*names, "")[1])}
