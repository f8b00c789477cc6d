"""Finds the limits on a control that the search can keep exactly, and so needs no rows for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred.lazy import LazyRows
from pyomo_ensemble.blocks.deferred.private import array_index_of
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.common.inputs import is_pyomo
from pyomo_ensemble.common.types import Component
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.tape import Tape


@dataclass
class Ball:
    """The norm of some channels' coefficients is at most `radius`, for each basis function."""

    stage: StageParts
    channels: list[int]
    radius: float


def _as_balls(rows: RelationRows) -> list[Ball] | None:
    """A path limit such as u² + v² <= 1, however it is written."""
    relation = rows.relation
    stage = rows.relation.stage
    traced = relation.differences()
    span = stage.definition.signature.span("u")
    if (
        not relation.on_path
        or any(relation.equalities)
        or traced.reads("t", "x", "s")
        or any(map(is_free, traced.leaves))
    ):
        return None
    binding = stage.definition.bind([traced])
    random = np.random.default_rng(0)
    balls = []
    for part in range(len(traced)):
        tape = binding.tape((traced, False)).select([part])
        channels = [n for n, position in enumerate(span) if position in tape.reads]

        def excess(points: np.ndarray, tape: Tape = tape) -> np.ndarray:
            return tape.evaluate([0.0, *points.T, *binding.constants()])[0]

        directions = random.normal(size=(16, len(span))) * np.isin(range(len(span)), channels)
        if len(channels) < 2:
            return None
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        size = stage.grid.trial.control_sizes[channels].max()
        centre, outer = excess(np.array([0 * directions[0], size * directions[0]]))
        with np.errstate(all="ignore"):
            share = centre / (centre - outer)
            for radius in (size * np.sqrt(share), size * share):  # a limit on the square, or on the norm
                on_edge = np.abs(excess(radius * directions)).max() < 1e-9 * -centre
                if on_edge and (excess(radius * directions * random.random((16, 1))) < 0).all():
                    balls.append(Ball(stage, channels, float(radius)))
                    break
            else:
                return None
    return balls


def _fits(ball: Ball, taken: list[Ball], edited: set[int]) -> bool:
    """Whether no other limit on these channels can bind within the ball."""
    stage = ball.stage
    names = ball.stage.definition.signature.controls
    sides = np.array([stage.owner.definition.arguments.present_bounds(names[n]) for n in ball.channels])
    others = {n for other in taken if other.stage.owner is stage.owner for n in other.channels}
    return bool((sides * [-1, 1] >= ball.radius).all()) and (others | edited).isdisjoint(ball.channels)


class Drives:
    """`kept` are the constraints that `balls` and `zero_ends` stand for."""

    def __init__(self, active: ActiveComponents) -> None:
        self.balls: list[Ball] = []
        self.zero_ends: list[StageParts] = []
        self.kept: list[Component] = []
        in_force = {id(rows) for rows in active.constraints if isinstance(rows, LazyRows) and rows.intact()}
        for stage in active.stages:
            is_as_designed = not stage.definition.polar and stage.definition.arguments.replay is None
            if isinstance(stage.basis, SplineBasis) and is_as_designed:
                self._add_stage(stage, active.relations(stage), in_force)

    def _add_stage(self, stage: StageParts, relations: Iterable[RelationRows], in_force: set[int]) -> None:
        """`in_force` has the ids of the constraints that are active and as they were built."""
        variable = stage.coefficients
        limits = stage.definition.arguments.norm_limits
        edited = {variable.position(array_index_of(entry))[0] for entry in variable.edited()}
        zero_ends = stage.block.component("zero_ends")
        if id(zero_ends) in in_force and not edited:
            self.zero_ends.append(stage)
            self.kept.append(zero_ends)
        varies = any(is_pyomo(limit) and not limit.is_fixed() for limit in limits.values())
        amplitude_limit = stage.block.component("amplitude_limit")
        if id(amplitude_limit) in in_force and not varies:
            number = stage.definition.signature.controls.index
            balls = [
                Ball(stage, list(map(number, names)), pyo.value(limit)) for names, limit in limits.items()
            ]
            self._take(amplitude_limit, balls, edited)
        for rows in relations:
            self._take(rows, _as_balls(rows), edited)

    def _take(self, rows: Component, balls: list[Ball] | None, edited: set[int]) -> None:
        if balls and all(_fits(ball, self.balls + balls[:n], edited) for n, ball in enumerate(balls)):
            self.balls += balls
            self.kept.append(rows)
