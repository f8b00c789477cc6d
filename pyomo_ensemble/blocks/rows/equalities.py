"""Where a path equality gets its rows.

A control can meet only as many rows as it has coefficients. With one at every node, a problem that has a
solution would be infeasible. The check looks between the rows, and refinement gives the control more pieces.
"""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.spectral.mesh import locate
from pyomo_ensemble.tracing.tape import Tape


def _relative_degree(stage: StageParts, equality: Tape) -> int | None:
    """How often it must be differentiated in time before a control appears, if one ever does."""
    controls = set(stage.definition.signature.span("u"))
    states = stage.definition.signature.span("x")
    rates = stage.definition.rates.tape
    read = set(equality.reads)
    for degree in range(len(states) + 1):
        if read & controls:
            return degree
        read = read.union(*(rates.sources[step] for n, step in zip(states, rates.outputs) if n in read))
    return None


def steered_points(stage: StageParts, equality: Tape) -> np.ndarray | None:
    """By (segment, node of the segment): the nodes at which the control's spline interpolates best."""
    basis = stage.basis
    mesh = stage.grid.mesh
    if not isinstance(basis, SplineBasis) or (degree := _relative_degree(stage, equality)) is None:
        return None
    # What the equality sees is the control integrated that often: a smoother spline, with its start given.
    wanted = SplineBasis(basis.edges, basis.degree + degree).anchors[degree:]
    segment, local = locate(mesh.edges, wanted)
    if basis.degree == 0 and not degree:
        ranks = 1 + np.abs(local[:, None] - mesh.rule.nodes[1:-1]).argmin(axis=1) if mesh.order > 1 else 0
    else:
        ranks = np.abs(local[:, None] - mesh.rule.nodes).argmin(axis=1)
    chosen = np.zeros(mesh.points.shape, dtype=bool)
    chosen[segment, ranks] = True
    chosen[0, 0] &= not degree
    return chosen
