"""Numbers with SI prefixes, for people to read."""

from __future__ import annotations

import math

_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


def with_prefix(value: float, unit: str, digits: int = 6) -> str:
    """125 µs, 15.5 kHz."""
    power = min(max(3 * math.floor(math.log10(abs(value) or 1.0) / 3 + 1e-9), -9), 9)
    return f"{value / 10**power:.{digits}g} {_PREFIXES[power]}{unit}"
