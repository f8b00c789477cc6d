"""Sample paths of noise. Until a figure needs them, an ensemble has none, and runs without noise."""

from __future__ import annotations

from dataclasses import replace

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.pins import Pins
from pyomo_ensemble.blocks.quantities import root_of
from pyomo_ensemble.blocks.regridding import Change, regrid
from pyomo_ensemble.blocks.stages import stages_of, with_ancestors
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Model


def _longest(stage: StageParts) -> float:
    duration = stage.block.duration
    longest = pyo.value(duration) if duration.is_fixed() else compute_bounds_on_expr(duration)[1]
    if longest is None:
        raise ModelError(f"{stage.where} has noise, so its duration needs an upper bound. Give it one.")
    return float(longest)


def latest_end(stage: StageParts) -> float:
    return sum(map(_longest, with_ancestors(stage)))


def cover_with_paths(stage: StageParts) -> None:
    """Gives the stage's ensemble paths that last as long as any of its stages may."""
    model = root_of(stage.block)
    population = stage.definition.population
    ensemble = stage.definition.arguments.ensemble
    stages = stages_of(model, None)
    own = [other for other in stages if other.definition.population is population]
    followed = {other.previous for other in own}
    horizon = max(latest_end(other) for other in own if other not in followed)
    if horizon == population.sampling.horizon:
        return
    if (reason := Pins(model).ensembles.get(ensemble)) is not None:
        raise ModelError(
            f"{ensemble.name!r} needs new sample paths of its noise, but {reason}. Leave that out."
        )
    sampling = replace(population.sampling, horizon=horizon, extra=None, cells={})
    regrid(stages, Change(samplings={ensemble.name: sampling}), keep_states=False)


def renew_paths(model: Model) -> None:
    """After a duration has changed, or a stage has joined."""
    with_paths = {s.definition.population: s for s in stages_of(model) if s.grid.sampling.horizon}
    for stage in with_paths.values():
        cover_with_paths(stage)
