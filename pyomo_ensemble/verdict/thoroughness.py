"""How closely a check looks: in full for what is delivered, or roughly to steer the refinement of a plant."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.verdict.cubature import least_points

_SPARSE_GROWTH = 5  # of a sparse grid's points, from one level to the next
_SAVING = 3.0  # times fewer points, for which a rough check is worth having
_QUICK = 5e6  # vector operations, which take less time than the rest of any check
_STEPS = (128, 2000)  # explicit ones; past that, implicit steps cost as much as this many
_STABLE = 3.3  # e-foldings in an explicit step
_EVALUATIONS = 6  # of the rates, in one step
_PER_STATE = 8  # vector operations beside the rates, in one evaluation


@dataclass(frozen=True)
class Thoroughness:
    is_full: bool  # its grid has a floor that does not depend on the design's
    density: float  # of that grid, against the design's or the one that the dynamics call for
    peaks: (
        int  # that are climbed for a limit or an extreme, as the highest on the grid may not be the highest
    )
    accuracy: float  # of the integrator's steps, against the tolerance


FULL = Thoroughness(is_full=True, density=1.3, peaks=24, accuracy=1e-4)
ROUGH = Thoroughness(is_full=False, density=1.0, peaks=4, accuracy=1e-2)


def _points(population: Population, thoroughness: Thoroughness) -> float:
    """An estimate."""
    orders = population.check_orders(thoroughness.density, thoroughness.is_full)
    grid = math.prod(order + 1 for order in orders.values())
    if len(population.domain.varying) > 3:
        grid = min(grid, _SPARSE_GROWTH * population.rule.size)
    return max(grid, least_points(len(population.continuous)) * thoroughness.is_full)


def rough_check_pays(stages: list[StageParts]) -> bool:
    populations = {stage.definition.population for stage in stages}
    full, rough = (sum(_points(population, how) for population in populations) for how in (FULL, ROUGH))
    return (
        any(stage.grid.trial.forgets for stage in stages)
        and full > _SAVING * rough
        and full_check_work(stages) > _QUICK
    )


def full_check_work(stages: list[StageParts]) -> float:
    """In vector operations."""
    work = 0.0
    for stage in stages:
        definition = stage.definition
        steps = min(max(stage.grid.trial.fastest / _STABLE, _STEPS[0]), _STEPS[1])
        each = len(definition.dynamics.tape.steps) + _PER_STATE * len(definition.signature.states)
        work += _points(definition.population, FULL) / LANES * steps * _EVALUATIONS * each
    return work
