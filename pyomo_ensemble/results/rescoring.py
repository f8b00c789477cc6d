"""A solution's figures for a changed control, such as the steps of an exported file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Simulator, by_ensemble
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.tracing.tape import Tape


@dataclass
class Score:
    objective: float | None
    measures: dict[str, float]
    excess: dict[str, float]  # by which each limit on the states is broken, over its size


def _stretched(tape: Tape, factor: float) -> Tape:
    return Tape.record(
        lambda values: [factor * output for output in tape(values)], max(tape.reads, default=0) + 1
    )


def _playing(stage: StageRecord, curve: Curve, stretch: float) -> StageRecord:
    measures = [replace(m, tape=_stretched(m.tape, stretch)) if m.is_integral else m for m in stage.measures]
    changed = replace(stage, curve=curve, rates=_stretched(stage.rates, stretch), measures=measures)
    changed.samples = stage.samples
    return changed


def rescore(solution: Design, curves: Mapping[str, Curve], stretch: float = 1.0) -> Score:
    """With these stages' controls replaced, and their durations multiplied by `stretch`."""
    own = [curves.get(stage.averages or stage.name) for stage in solution._records]
    stages = [s if curve is None else _playing(s, curve, stretch) for s, curve in zip(solution._records, own)]
    values = {}
    excess: dict[str, float] = {}
    for group in by_ensemble(stages):
        rule = group[0].samples
        domain = group[0].domain
        sample = Simulator(group).sample(rule.points)
        for stage in group:
            for m in stage.measures:
                weights = domain.weights(rule, m.band)
                covered = domain.covers(rule.points, m.band)
                values[m] = m.measure.of(sample.values[m], weights, covered)
            for limit in (
                limit for limit in stage.limits if limit in sample.values and limit.probability is None
            ):
                worst = sample.values[limit][domain.covers(rule.points, limit.band)].max()
                excess[limit.label] = max(excess.get(limit.label, 0.0), worst / (limit.size or 1.0))
    ordered = [np.float64(values[m]) for stage in stages for m in stage.measures]
    tape = solution._objective_tape
    objective = None if tape is None else float(tape.evaluate(ordered)[0])
    return Score(objective, {measure.label: value for measure, value in values.items()}, excess)
