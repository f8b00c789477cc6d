"""Limits on the control itself. They bind coefficients, and so hold between nodes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.rows.collocation import Rows
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.spectral.mesh import Mesh


def coefficient_limits(plan: Plan, index: tuple[str, int]) -> tuple[Any, Any]:
    return (None, None) if plan.polar else plan.request.bounds.get(index[0], (None, None))


def _within(values: list[Any], limit: Any) -> Any:
    """A bound on the Euclidean norm, as a row of size 1."""
    return (
        (-1, values[0] / limit, 1) if len(values) == 1 else sum((value / limit) ** 2 for value in values) <= 1
    )


def amplitude_rows(plan: Plan) -> Rows:
    variable = plan.coefficients
    for n in variable.axes[1]:
        yield n, _within([variable.unscaled((name, n)) for name in variable.axes[0]], plan.request.amplitude)


def _slopes(plan: Plan) -> list[list[tuple[int, float]]]:
    """The coefficients of the derivative, as (function, weight) terms; for steps, from middle to middle."""
    basis: Any = plan.basis
    if isinstance(basis, SplineBasis):
        return [[(n, -1 / gap), (n + 1, 1 / gap)] for n, gap in enumerate(np.diff(basis.anchors).tolist())]
    mesh = Mesh(basis.edges, basis.degree)
    return [
        list(zip(nodes.tolist(), (2 * row / width).tolist()))
        for nodes, width in zip(mesh.node_of, mesh.widths)
        for row in mesh.rule.differentiation
    ]


def slew_rows(plan: Plan) -> Rows:
    variable, duration = plan.coefficients, plan.stage.duration
    for names, limit in plan.request.slew.items():
        if plan.polar:
            names, limit = ("phase",), limit / plan.owner.request.amplitude
        for n, terms in enumerate(_slopes(plan)):
            slopes = [sum(weight * variable.unscaled((name, k)) for k, weight in terms) for name in names]
            yield (*names, n), _within(slopes, limit * duration)


def controls_at(plan: Plan, segment: int, rank: int) -> dict[str, Any]:
    channels = plan.channel_terms(slice(segment, segment + 1 or None))[0][rank]
    if plan.polar:
        channels = [plan.owner.request.amplitude * function(channels[0]) for function in (pyo.cos, pyo.sin)]
    return dict(zip(plan.signature.controls, channels))


def zero_end_rows(plan: Plan) -> Rows:
    variable = plan.coefficients
    for name in variable.axes[0]:
        for end, n in {"start": 0, "end": len(variable.axes[1]) - 1}.items():
            if end == "start" or n:
                yield (name, end), variable.entry((name, n)) == 0


def continuity_rows(plan: Plan) -> Rows:
    previous: Any = plan.previous
    if plan.polar and previous.polar:
        # Two rows on one phase would be dependent.
        yield (
            "phase",
            plan.channel_terms(slice(1))[0][0][0] == previous.channel_terms(slice(-1, None))[0][-1][0],
        )
        return
    before, sizes = controls_at(previous, -1, -1), plan.pilot.control_sizes.tolist()
    for (name, value), size in zip(controls_at(plan, 0, 0).items(), sizes):
        if name in before:
            jump = (value - before[name]) / size
            yield name, abs(jump) < 1e-9 if isinstance(jump, float) else jump == 0
