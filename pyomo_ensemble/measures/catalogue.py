"""The measures by name, as a solution file holds them."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_ensemble.common.types import Json
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.measures.cvar import CVaR
from pyomo_ensemble.measures.extremes import Max, Min
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.measures.variance import Variance

_KINDS: dict[str, Callable[..., Measure]] = {kind.name: kind for kind in (Mean, Variance, Max, Min, CVaR)}


def measure_to_data(measure: Measure) -> Json:
    return {"name": measure.name, **vars(measure)}


def measure_from_data(data: Json) -> Measure:
    return _KINDS[str(data["name"])](**{key: value for key, value in data.items() if key != "name"})
