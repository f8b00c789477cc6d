"""Few first members for a plant. They differ smoothly, and the check says where more are needed."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.chances import ChanceRows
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
    has_tail |= any(isinstance(rows, ChanceRows) for rows in stage.relations)
    trial = stage.grid.trial
    return trial.forgets and has_known_start(stage) and not (trial.growth > UNSTABLE or has_tail)


def _small_sampling(population: Population, has_worst_cases: bool) -> Sampling:
    present = population.sampling
    orders = {name: min(order, _FIRST_ORDER) for name, order in present.orders.items()} | population.given
    small = replace(present, orders=orders, is_few=True)
    if has_worst_cases and 2 ** len(population.domain.varying) <= _MOST_CORNERS:
        return replace(small, extra=population.corners())
    return small


def _sampling_for(active: ActiveComponents, stages: list[StageParts]) -> Sampling | None:
    """For the stages of one ensemble, if its members are left to us and no solve has refined them yet."""
    population = stages[0].definition.population
    if (
        population.grid is not None
        or population.is_sampled(population.sampling)
        or len(population.domain.varying) < 2
    ):
        return None
    if not all(stage.is_guess and stage.previous in (None, *stages) and _suits(stage) for stage in stages):
        return None
    has_extremes = any(quantity.measure.side for stage in stages for quantity in stage.quantities)
    small = _small_sampling(population, has_extremes or any(map(active.limits_states_of, stages)))
    pays = _SAVING * population.rule_for(small).size <= population.rule.size
    return (
        small
        if pays and stages[0].definition.arguments.ensemble not in Pins(active.model).ensembles
        else None
    )


def few_members(active: ActiveComponents) -> Change:
    by_population: dict[Population, list[StageParts]] = {}
    for stage in active.stages:
        by_population.setdefault(stage.definition.population, []).append(stage)
    samplings = {}
    for stages in by_population.values():
        if (small := _sampling_for(active, stages)) is not None:
            samplings[stages[0].definition.arguments.ensemble.name] = small
    return Change(samplings=samplings)
