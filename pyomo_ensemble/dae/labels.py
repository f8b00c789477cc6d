"""The units that a Pyomo model gives its variables, as labels for pictures."""

from __future__ import annotations

import re

from pyomo_ensemble.common.types import Component

_POWERS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# IDAES states these in base units.
_DERIVED = {"kg·m²/s²": "J", "kg·m²/s³": "W", "kg/m/s²": "Pa", "kg·m/s²": "N", "kg·m²/mol/s²": "J/mol"}


def _label(units: object) -> str:
    if units is None or str(units) == "dimensionless":
        return ""
    text = re.sub(r"\*\*(-?\d+)(?![.\d])", lambda power: power[1].translate(_POWERS), str(units))
    label = text.replace("**", "^").replace("*", "·")
    return _DERIVED.get(label, label)


def unit_of(entry: Component | None) -> str:
    """Empty where it has none."""
    return _label(entry.get_units()) if hasattr(entry, "get_units") else ""  # type: ignore[union-attr]


def unit_of_time(clock: Component) -> str:
    """An IDAES flowsheet states it."""
    return _label(getattr(clock.parent_block(), "time_units", None))
