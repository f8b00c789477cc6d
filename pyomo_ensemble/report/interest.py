"""Which of many quantities a reader wants to see first."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.report.playing import Series
from pyomo_ensemble.simulation.records import StageRecord

MOST_PANELS = 8  # in one figure, so that it fits a page
_NEAR = 2.0  # of a quantity's ranges, from its limit
_STILL = 1e-6  # of its size


def _costed(chain: list[StageRecord]) -> dict[str, int]:
    """The states that measures read, each with the fewest states that are read beside it."""
    counts: dict[str, int] = {}
    for stage in chain:
        first = stage.layout.first_state
        for measure in stage.measures:
            read = [name for n, name in enumerate(stage.states) if first + n in measure.tape.reads]
            counts |= {name: min(len(read), counts.get(name, len(read))) for name in read}
    return counts


def _nearness(series: Series) -> float:
    """Its least distance to a limit, in ranges of its own. A bound of zero only says that it is positive."""
    span = np.fmax.reduce(series.values, axis=None) - np.fmin.reduce(series.values, axis=None)
    gaps = [
        np.nanmin(np.abs(series.values - bound.values[:, None]), initial=np.inf)
        for bound in series.bounds
        if np.nan_to_num(bound.values).any() or "bounds" not in bound.limit.label
    ]
    return min(gaps, default=np.inf) / span if span > 0 else np.inf


def by_interest(chain: list[StageRecord], candidates: list[Series]) -> list[Series]:
    """Those near a limit come first, then those that are costed, then other limited ones, then the states."""
    costed = _costed(chain)
    algebraic = {name for stage in chain for name in stage.algebraic}
    nearness = [_nearness(series) for series in candidates]

    def rank(number: int) -> tuple[float, ...]:
        series = candidates[number]
        values = np.nan_to_num(series.values)
        motion = np.ptp(values) / (np.abs(values).max() or 1.0)
        is_still = motion < _STILL
        return is_still, costed.get(series.name, np.inf), not series.bounds, series.name in algebraic, -motion

    numbers = range(len(candidates))
    near = sorted((n for n in numbers if nearness[n] <= _NEAR), key=nearness.__getitem__)
    ranked = sorted(numbers, key=rank)
    # No crowd of like limits, as along a tube, may push out all that is costed.
    dear = [n for n in ranked if candidates[n].name in costed][: MOST_PANELS // 4]
    return [candidates[n] for n in dict.fromkeys([*near[: MOST_PANELS // 2], *dear, *near, *ranked])]
