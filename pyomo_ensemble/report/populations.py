"""The populations of a quantum system's levels. Its real states are known by the ready systems' names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from pyomo_ensemble.simulation.records import StageRecord

MOST_STARTS = 4  # of a gate, each of which gets a panel
_MOST_LEVELS = 8  # in one panel; those that are fullest at some time
_KET = re.compile(r"(?:re|im)(?P<level>\d+)(?:_(?P<start>\d+))?")
_DENSITY = re.compile(r"(?:p(?P<level>\d+)|(?:re|im)\d+_\d+)(?:_from_(?:p(?P<start>\d+)|(?P<other>\w+)))?")

Populations = dict[str, dict[str, np.ndarray]]  # by the panel's name, and by level


def _by_start(
    names: tuple[str, ...], states: Mapping[str, np.ndarray]
) -> dict[str | None, dict[str, np.ndarray]]:
    """Empty unless all the names are those of kets, or all are those of density matrices."""
    found: dict[str | None, dict[str, np.ndarray]] = defaultdict(dict)
    kets = [*filter(None, map(_KET.fullmatch, names))]
    densities = [*filter(None, map(_DENSITY.fullmatch, names))]
    is_paired = {"im" + name[2:] for name in names} | {"re" + name[2:] for name in names} == set(names)
    if len(kets) == len(names) and is_paired:
        for part in kets:
            levels = found[part["start"]]
            levels[part["level"]] = levels.get(part["level"], 0.0) + states[part[0]] ** 2
    elif len(densities) == len(names) and not all(entry["level"] for entry in densities):
        for entry in (entry for entry in densities if entry["level"] and not entry["other"]):
            found[entry["start"]][entry["level"]] = states[entry[0]]
    # A process numbers its starts within the subspace, and a gate names them by their level.
    if len(kets) != len(names) and None not in found:
        return {f"state {start} of the subspace": levels for start, levels in found.items()}
    return {start and f"|{start}⟩": levels for start, levels in found.items()}


def populations(stage: StageRecord, states: Mapping[str, np.ndarray]) -> Populations:
    """Empty for any other system."""
    panels = {}
    for start, levels in _by_start(stage.states, states).items():
        fullest = sorted(levels, key=lambda level: -np.abs(np.nan_to_num(levels[level])).max())[:_MOST_LEVELS]
        name = "populations" if start is None else f"populations from {start}"
        panels[name] = {f"|{level}⟩": levels[level] for level in sorted(fullest, key=int)}
    return dict(list(panels.items())[:MOST_STARTS])
