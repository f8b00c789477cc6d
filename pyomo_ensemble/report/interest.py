"""Which of many quantities a reader wants to see first."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.report.playing import Series
from pyomo_ensemble.simulation.records import StageRecord

MOST_PANELS = 8  # in one figure, so that it fits a page


def _costed(chain: list[StageRecord]) -> dict[str, int]:
    """The states that measures read, each with the fewest states that are read beside it."""
    counts: dict[str, int] = {}
    for stage in chain:
        first = stage.layout.first_state
        for tape in [
            *(m.tape for m in stage.measures),
            *(own.tape for own in stage.limits if not own.on_path),
        ]:
            read = [name for n, name in enumerate(stage.states) if first + n in tape.reads]
            counts |= {name: min(len(read), counts.get(name, len(read))) for name in read}
    return counts


def _nearness(series: Series) -> float:
    """Its least distance to a limit, in ranges of its own. A bound of zero only says that it is positive."""
    span = np.nanmax(series.values) - np.nanmin(series.values)
    gaps = [
        np.nanmin(np.abs(series.values - bound.values[:, None]), initial=np.inf)
        for bound in series.bounds
        if np.nan_to_num(bound.values).any() or "bounds" not in bound.limit.label
    ]
    return min(gaps, default=np.inf) / span if span > 0 else np.inf


def by_interest(chain: list[StageRecord], candidates: list[Series]) -> list[Series]:
    """Those near a limit come first, then those that are costed, then those that move most for their size."""
    costed = _costed(chain)

    def rank(series: Series) -> tuple[float, ...]:
        values = np.nan_to_num(series.values)
        nearness = _nearness(series) if np.isfinite(series.values).any() else np.inf
        motion = np.ptp(values) / (np.abs(values).max() or 1.0)
        return nearness > 1, costed.get(series.name, np.inf), nearness, -motion

    ranked = sorted(candidates, key=rank)
    # No crowd of like limits, as along a tube, may push out all that is costed.
    limited = [series for series in ranked if not rank(series)[0]]
    first = sorted(limited, key=_nearness)[: MOST_PANELS // 2]
    first += [s for s in ranked if s.name in costed and not any(s is other for other in first)][
        : MOST_PANELS // 4
    ]
    return first + [series for series in ranked if not any(series is other for other in first)]
