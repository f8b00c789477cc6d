"""Limits on the control itself. They bind coefficients, and so hold between nodes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.replay import drives_among, turned
from pyomo_ensemble.blocks.rows.terms import channel_terms
from pyomo_ensemble.common.types import Block, Bounds, Expression, IndexedRows
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.spectral.mesh import Mesh


def coefficient_limits(stage: StageParts, index: tuple[str, int]) -> Bounds:
    return (
        (None, None)
        if stage.definition.polar
        else stage.definition.arguments.bounds.get(index[0], (None, None))
    )


def _within(values: list[Expression], limit: Expression) -> Expression:
    """A bound on the Euclidean norm, as a row of size 1."""
    return (
        (-1, values[0] / limit, 1) if len(values) == 1 else sum((value / limit) ** 2 for value in values) <= 1
    )


def _as_played(stage: StageParts, designed: list[Expression]) -> dict[str, Expression]:
    """By name, from the controls or their coefficients before any replay."""
    names = stage.definition.signature.controls
    if stage.definition.arguments.replay is not None:
        phase, scale = stage.definition.replay_gains
        designed = turned(designed, drives_among(names), scale, pyo.cos(phase), pyo.sin(phase))
    return dict(zip(names, designed))


def _played_coefficients(stage: StageParts) -> list[dict[str, Expression]]:
    """By function and channel."""
    variable = stage.coefficients
    designed = [[variable.unscaled((name, n)) for name in variable.axes[0]] for n in stage.functions]
    return [{"phase": own[0]} if stage.definition.polar else _as_played(stage, own) for own in designed]


def amplitude_rows(stage: StageParts) -> IndexedRows:
    coefficients = _played_coefficients(stage)
    limits = stage.definition.arguments.norm_limits
    for names, limit in limits.items():
        for n, played in enumerate(coefficients):
            index = (names[0], n) if isinstance(stage.definition.arguments.amplitude, Mapping) else n
            yield index, _within([played[name] for name in names], limit)


def slope_hull(mesh: Mesh) -> np.ndarray:
    """By (row, node): values whose hull holds a segment's slope, on -1 to 1.

    They are the slopes at the nodes, and the control points of the cubic between each two. Up to order 4 that
    cubic is the slope itself; above, the check judges the rest.
    """
    slopes = mesh.rule.differentiation
    bends = slopes @ slopes
    thirds = np.diff(mesh.rule.nodes)[:, None] / 3
    if len(slopes) <= 3:  # the slope is a line
        return slopes
    return np.vstack([slopes, slopes[:-1] + thirds * bends[:-1], slopes[1:] - thirds * bends[1:]])


def _slopes(stage: StageParts) -> list[list[tuple[int, float]]]:
    """The coefficients of the derivative, as (function, weight) terms; for steps, from middle to middle."""
    basis: Any = stage.basis
    if isinstance(basis, SplineBasis):
        return [[(n, -1 / gap), (n + 1, 1 / gap)] for n, gap in enumerate(np.diff(basis.anchors).tolist())]
    mesh = Mesh(basis.edges, basis.degree)
    return [
        list(zip(nodes.tolist(), (2 * row / width).tolist()))
        for nodes, width in zip(mesh.node_of, mesh.widths)
        for row in slope_hull(mesh)
    ]


def slew_rows(stage: StageParts) -> IndexedRows:
    coefficients = _played_coefficients(stage)
    duration = stage.block.duration
    for names, limit in stage.definition.arguments.slew.items():
        if stage.definition.polar:
            names = ("phase",)
            limit = limit / stage.owner.definition.arguments.amplitude
            limit = limit / abs(stage.block.replay_scale) if stage.definition.replay_gains else limit
        for n, terms in enumerate(_slopes(stage)):
            slopes = [sum(weight * coefficients[k][name] for k, weight in terms) for name in names]
            yield (*names, n), _within(slopes, limit * duration)


def controls_at(stage: StageParts, segment: int, rank: int) -> dict[str, Expression]:
    channels = channel_terms(stage, slice(segment, segment + 1 or None))[0][rank]
    if stage.definition.polar:
        channels = [
            stage.owner.definition.arguments.amplitude * function(channels[0])
            for function in (pyo.cos, pyo.sin)
        ]
    return _as_played(stage, channels)


def zero_end_rows(stage: StageParts) -> IndexedRows:
    variable = stage.coefficients
    for name in variable.axes[0]:
        for end, n in {"start": 0, "end": len(variable.axes[1]) - 1}.items():
            if end == "start" or n:
                yield (name, end), variable.entry((name, n)) == 0


def continuity_rows(stage: StageParts) -> IndexedRows:
    previous: Block = stage.previous
    if all(own.polar and own.arguments.replay is None for own in (stage.definition, previous.definition)):
        # Two rows on one phase would be dependent.
        yield (
            "phase",
            channel_terms(stage, slice(1))[0][0][0] == channel_terms(previous, slice(-1, None))[0][-1][0],
        )
        return
    before = controls_at(previous, -1, -1)
    sizes = stage.grid.trial.control_sizes.tolist()
    for (name, value), size in zip(controls_at(stage, 0, 0).items(), sizes):
        if name in before:
            jump = (value - before[name]) / size
            yield name, abs(jump) < 1e-9 if isinstance(jump, float) else jump == 0


def periodic_rows(stage: StageParts) -> IndexedRows:
    variable = stage.coefficients
    for name in (
        variable.axes[0] if len(variable.axes[1]) > 1 and not stage.definition.arguments.zero_ends else ()
    ):
        change = variable.entry((name, len(variable.axes[1]) - 1)) - variable.entry((name, 0))
        yield name, (pyo.sin(change / 2) if stage.definition.polar else change) == 0
