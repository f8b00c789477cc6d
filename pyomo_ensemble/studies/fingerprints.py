"""A digest of all that a model says, by which a sweep knows a point that it has solved."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr.numvalue import NumericValue

from pyomo_ensemble.blocks.active import ActiveComponents, active_rows
from pyomo_ensemble.blocks.chances import ChanceRows
from pyomo_ensemble.blocks.deferred.lazy import LazyRows
from pyomo_ensemble.blocks.evaluation import channel_curve
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import stage_of
from pyomo_ensemble.common.types import Expression, Model, Operand
from pyomo_ensemble.controls.base import ControlShape
from pyomo_ensemble.parameters.distributions.samples import Samples
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Recorder
from pyomo_ensemble.tracing.walker import Walker


def _rounded(values: ArrayLike) -> list[str]:
    """To digits that every machine agrees on."""
    return [f"{value:.9e}" for value in np.ravel(np.asarray(values, dtype=float)).tolist()]


def _of_leaf(leaf: Expression) -> object:
    if not leaf.is_variable_type():
        return pyo.value(leaf, exception=False)
    return leaf.name, leaf.value, leaf.bounds, leaf.fixed, str(leaf.domain)


def _of_rule(traced: Traced) -> object:
    flat = traced.flattened()
    return flat.tape, [*map(_of_leaf, flat.externals)]


def _of_argument(value: object) -> object:
    if isinstance(value, Mapping):
        return [(name, _of_argument(entry)) for name, entry in value.items()]
    if isinstance(value, tuple | list):
        return [*map(_of_argument, value)]
    if isinstance(value, NumericValue):
        return pyo.value(value, exception=False)
    return (repr(value), getattr(value, "segments", None)) if isinstance(value, ControlShape) else repr(value)


def _of_stage(stage: StageParts) -> Iterator[object]:
    """All that decides the stage's result, as objects whose repr is the same in every process."""
    arguments = stage.definition.arguments
    population = stage.definition.population
    yield (
        stage.block.name,
        stage.definition.signature,
        stage.definition.started,
        stage.definition.ended,
        stage.previous and stage.previous.block.name,
    )
    yield stage.owner.block.name, arguments.designed and _of_argument(arguments.control)
    for name in (
        "bounds",
        "amplitude",
        "segments",
        "order",
        "slew",
        "zero_ends",
        "continuous",
        "periodic",
        "collocation",
    ):
        yield _of_argument(getattr(arguments, name))
    yield from map(_of_rule, stage.rules)
    yield [(q.kind, repr(q.measure), q.band) for q in stage.quantities]
    yield [(rows.relation.equalities, rows.relation.on_path, rows.relation.band) for rows in stage.relations]
    chances = [rows.probability for rows in stage.relations if isinstance(rows, ChanceRows)]
    mixing = population.domain.mixing
    # Each only where there is one, so that a sweep without it keeps its finished points.
    yield from filter(
        None, [chances, population.noises, stage.is_reversed, mixing is not None and _rounded(mixing)]
    )
    yield stage.definition.matrices and [
        _rounded(part) for part in stage.definition.matrices.to_data().values()
    ]
    yield _rounded(channel_curve(stage).coefficients), _rounded(channel_curve(stage).edges)
    yield [_rounded(values) for values in stage.definition.guessed_states(stage.grid.mesh.nodes).values()]
    yield (
        population.domain.to_data(),
        population.given,
        _rounded(population.rule.points),
        _rounded(population.rule.weights),
    )
    yield [[*map(_rounded, part.rows)] for _, part in population.factors if isinstance(part, Samples)]
    yield [*map(_of_leaf, stage.states.edited() + (stage.coefficients.edited() if stage.basis else []))]


def _of_statements(active: ActiveComponents) -> Iterator[object]:
    recorder = Recorder()
    leaves = []

    def symbol(description: object) -> Operand:
        leaves.append(description)
        return recorder.input(len(leaves))

    walk = Walker(
        lambda leaf: symbol(_of_leaf(leaf)), lambda node: symbol(node.name) if stage_of(node) else None
    )
    rows = active_rows([rows for rows in active.constraints if not isinstance(rows, LazyRows)])
    outputs = [walk(row.expr) for row in rows] + (
        [] if active.objective is None else [walk(active.objective.expr)]
    )
    yield (
        recorder.finish(outputs),
        leaves,
        active.sense,
        [rows.name for rows in active.constraints + active.dynamics],
    )


def fingerprint(model: Model, settings: object) -> str:
    active = ActiveComponents(model)
    digest = hashlib.sha256(repr(settings).encode())
    for part in itertools.chain(_of_statements(active), *map(_of_stage, active.stages)):
        digest.update(repr(part).encode())
    return digest.hexdigest()
