"""How a rule is read at a time between the nodes, also where that time depends on variables."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.spectral.mesh import Mesh, locate
from pyomo_ensemble.tracing.walker import written_once


@dataclass(frozen=True)
class SegmentReader:
    segment: int
    weights: list[Expression]  # by node of the segment
    is_reached: Expression = True  # the time is not before the segment


def reach_of(fraction: Expression) -> tuple[float, float]:
    """The fractions of a stage between which the variables' bounds keep a time."""
    low, high = compute_bounds_on_expr(fraction)
    return 0.0 if low is None else min(max(low, 0.0), 1.0), 1.0 if high is None else min(max(high, 0.0), 1.0)


def readers_at(mesh: Mesh, fraction: Expression) -> list[SegmentReader]:
    """One for each segment in which the time may lie, in order."""
    if isinstance(fraction, float):
        segment, place = locate(mesh.edges, np.array([fraction]))
        return [SegmentReader(int(segment[0]), mesh.rule.interpolation(place)[0].tolist())]
    first, last = locate(mesh.edges, np.array(reach_of(fraction)))[0].tolist()
    nodes = mesh.rule.nodes.tolist()
    readers = []
    for number in range(first, last + 1):
        begin, end = mesh.edges[number : number + 2].tolist()
        local = 2 * (fraction - begin) / (end - begin) - 1
        # A segment that is not chosen is read at its end, where the rule is defined.
        if number > first:
            local = pyo.Expr_if(fraction >= begin, local, -1.0)
        if number < last:
            local = pyo.Expr_if(fraction >= end, 1.0, local)
        local = written_once(local)
        weights = [written_once(math.prod((local - b) / (a - b) for b in nodes if b != a)) for a in nodes]
        readers.append(SegmentReader(number, weights, fraction >= begin))
    return readers
