"""Finds a model's stages, and those that are tied to one another."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Model

_PLAIN = "_stages_are_plain_rows"  # an attribute of the model, so that its clones have it too


def is_scaled_copy(model: Model) -> bool:
    """Whether core.scale_model has rewritten its rows, which the stages' rules then no longer describe."""
    return hasattr(model, "component_scaling_factor_map")


def has_plain_rows(model: Model) -> bool:
    """Whether its stages count as ordinary blocks."""
    return is_scaled_copy(model) or hasattr(model, _PLAIN)


@contextmanager
def as_plain_rows(model: Model) -> Iterator[None]:
    """For a solver that calls others on copies of the model, which must be neither checked nor refined."""
    setattr(model, _PLAIN, True)
    try:
        yield
    finally:
        delattr(model, _PLAIN)


def stages_of(model: Model, active: bool | None = True) -> list[StageParts]:
    """The model's stages, each after the ones it depends on. A model with plain rows has none."""
    if has_plain_rows(model):
        return []
    blocks = model.block_data_objects(active=active)
    found = dict.fromkeys(block._parts for block in blocks if "_parts" in block.__dict__)
    ordered: dict[StageParts, None] = {}

    def add(stage: StageParts | None) -> None:
        if stage is not None and stage in found and stage not in ordered:
            add(stage.previous)
            add(None if stage.owner is stage else stage.owner)
            ordered[stage] = None

    for stage in found:
        add(stage)
    return list(ordered)


def tied_groups(stages: list[StageParts]) -> list[set[StageParts]]:
    """The stages that follow one another or share a control. Their rows read each other's variables."""
    groups: list[set[StageParts]] = []
    for stage in stages:
        tied = [group for group in groups if stage.previous in group or stage.owner in group]
        groups = [group for group in groups if group not in tied] + [{stage}.union(*tied)]
    return groups


def with_ancestors(stage: StageParts) -> list[StageParts]:
    """The stage, and then those that it follows."""
    return [stage] if stage.previous is None else [stage, *with_ancestors(stage.previous)]
