"""The largest settings that are taken. Past each, merely setting the problem up takes minutes."""

from __future__ import annotations

from pyomo_ensemble.common.errors import PastALimit

MOST_ORDER = 1_000  # of a mesh
MOST_DEGREE = 100  # of a control
MOST_SEGMENTS = 100_000  # of a mesh or a control
MOST_PARAMETER_ORDER = 20_000
MOST_RADIANS = 1_000_000  # that a member turns through in one stage
MOST_STARTS = 1_000_000


def require_at_most(what: str, value: float | None, limit: int, remedy: str) -> None:
    if value is not None and value > limit:
        raise PastALimit(f"{what} is {value:,.0f}, and the limit is {limit:,}. {remedy}.")
