"""Which controls are the x and y of one RF channel, and which are gradients, as their names say."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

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


def _partners(name: str, x: str, y: str) -> Iterator[tuple[str, str]]:
    """Wherever `x` begins or ends a word of the name: a channel's label, and the name with `y` there."""
    for found in re.finditer(x, name):
        before = name[: found.start()]
        after = name[found.end() :]
        if not before[-1:].isalpha() or not after[:1].isalpha():
            label = re.sub(r"[\W_]+", "_", before + after).strip("_")
            yield label or x + y, before + y + after


def paired(names: Sequence[str]) -> Channels:
    """Controls whose names differ only as re0 and im0, I1 and Q1, or hx and hy do."""
    free = [name for name in names if not gradient_axis(name)]
    channels = {}
    for x, y in _PARTS:
        for name in list(free):
            for label, partner in _partners(name, x, y):
                if name in free and partner in free:
                    channels[name] = (label, partner)
                    free.remove(name)
                    free.remove(partner)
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
