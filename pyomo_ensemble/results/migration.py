"""Brings the data of an earlier solution file up to the present version."""

from __future__ import annotations

from pyomo_ensemble.common.types import Json
from pyomo_ensemble.results.outcome import Ending, ending_for

# Before version 3, only the solver's message told these from other endings of the same status.
_ENDINGS_BY_MESSAGE = {
    "optimal, in that the objective has stopped improving": Ending.STALLED,
    "could not meet the constraints": Ending.STALLED,
    "stopped, since the objective is good enough": Ending.GOOD_ENOUGH,
    "met a value that is not a number": Ending.UNDEFINED,
}


def _to_version_2(data: Json) -> Json:
    """A stage had no matrices, jump or algebraic variables."""
    none: Json = {"matrices": None, "jump": None, "algebraic": [], "algebra": {"steps": [], "outputs": []}}
    return data | {"stages": [none | stage for stage in data["stages"]]}


def _to_version_3(data: Json) -> Json:
    """A solve had no ending of its own, and no history."""
    solver = data["solver"]
    ending = _ENDINGS_BY_MESSAGE.get(solver["message"], ending_for(solver["status"]))
    return data | {"solver": solver | {"ending": ending.value}, "history": []}


def migrated(data: Json) -> Json:
    for step in (_to_version_2, _to_version_3)[data["version"] - 1 :]:
        data = step(data)
    return data
