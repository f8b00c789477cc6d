"""A first value for a free final time that has none: one at which the states can reach their ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_ensemble.blocks.evaluation import present_start
from pyomo_ensemble.blocks.sizing import renew_sizes, try_out
from pyomo_ensemble.common.types import Variable
from pyomo_ensemble.dae.problem import Problem
from pyomo_ensemble.dae.reading import solved_for
from pyomo_ensemble.dae.staging import Staging

_GROWTH = 3.0
_TRIES = 12  # which reach half a million times the first value
_FAR_ENOUGH = 0.5  # of the way; from a time that is much too short, a solver makes it zero


def _targets(problem: Problem) -> dict[str, float]:
    """The ends that are fixed, or that an equality gives as a number."""
    targets = dict(problem.final)
    for statement in (s for s in problem.points if s.is_equality and len(s.sides.reads) == 1):
        (slot,) = problem.reader.read(statement.sides)
        solved = solved_for(problem.reader, statement.sides, slot)
        if solved and slot.time == problem.clock.last and slot.name in problem.roles.rates:
            targets[slot.name] = float(solved[1].evaluate([])[0])
    return targets


def _gets_there(staging: Staging, targets: Mapping[str, float]) -> bool:
    parts = staging.stage._parts
    states = [staging.system.states.index(staging.shown(name)) for name in targets]
    start = present_start(parts)[states, 0]
    ways = np.abs(np.array(list(targets.values())) - start)
    return not (np.abs(try_out(parts).end[states, 0] - start) < _FAR_ENOUGH * ways).any()


def stretch(staging: Staging, variables: Sequence[Variable]) -> None:
    """Raises the first of these unbounded variables that brings the ends within reach, if they are not."""
    targets = _targets(staging.problem)
    if not (variables and targets) or _gets_there(staging, targets):
        return
    for variable in variables:
        first = variable.value
        for power in range(1, _TRIES + 1):
            variable.set_value(first * _GROWTH**power)
            if _gets_there(staging, targets):
                renew_sizes(staging.stage.model(), {staging.stage.name: np.zeros(len(staging.system.states))})
                return
        variable.set_value(first)
