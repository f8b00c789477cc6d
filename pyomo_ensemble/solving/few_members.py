"""Few first members for a plant. They differ smoothly, and the check says where more are needed."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.evaluation import has_known_start
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.regridding import Change
from pyomo_ensemble.measures.cvar import CVaR
from pyomo_ensemble.parameters.population import Population, Sampling
from pyomo_ensemble.resolution.trial import UNSTABLE

_FIRST_ORDER = (
    1  # two Gauss nodes on each axis, or the first level of a sparse grid; either integrates cubics
)
_MOST_CORNERS = 8  # that stand in for the worst members, until the check has found those
_SAVING = 2.0  # times fewer members, which pays for the further rounds


def _suits(stage: StageParts) -> bool:
    """A tail needs many. So does a start that is free, or put right by feedback, to be interpolated."""
    has_tail = any(isinstance(quantity.measure, CVaR) for quantity in stage.quantities)
    trial = stage.grid.trial
    return trial.forgets and has_known_start(stage) and not (trial.growth > UNSTABLE or has_tail)


def _small_sampling(population: Population, has_worst_cases: bool) -> Sampling:
    present = population.sampling
    orders = {name: min(order, _FIRST_ORDER) for name, order in present.orders.items()} | population.given
    small = replace(present, orders=orders, is_few=True)
    if has_worst_cases and 2 ** len(population.domain.varying) <= _MOST_CORNERS:
        return replace(small, extra=population.corners())
    return small


def few_members(active: ActiveComponents) -> Change:
    """For the ensembles whose members are left to us, and that no solve has refined yet."""
    by_population: dict[Population, list[StageParts]] = {}
    for stage in active.stages:
        by_population.setdefault(stage.definition.population, []).append(stage)
    samplings = {}
    for population, stages in by_population.items():
        ensemble = stages[0].definition.arguments.ensemble
        is_ours = population.grid is None and len(population.domain.varying) > 1
        is_ours &= all(stage.previous is None or stage.previous in stages for stage in stages)
        if not (is_ours and all(stage.is_guess and _suits(stage) for stage in stages)):
            continue
        has_extremes = any(quantity.measure.side for stage in stages for quantity in stage.quantities)
        small = _small_sampling(population, has_extremes or any(map(active.limits_states_of, stages)))
        pays = _SAVING * population.rule_for(small).size <= population.rule.size
        if pays and ensemble not in Pins(active.model).ensembles:
            samplings[ensemble.name] = small
    return Change(samplings=samplings)
