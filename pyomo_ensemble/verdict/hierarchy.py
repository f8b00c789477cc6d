"""The check's own moments of a stage under noise: from a deeper hierarchy than the design's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_ensemble.blocks.noise.averaging import Averaged, averaged_in
from pyomo_ensemble.blocks.noise.moments import Moments
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.tracing.binding import Binding
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Tape


def _deeper(system: Averaged) -> Moments:
    moments = system.moments
    noises = moments.definition.population.noises.values()
    return replace(
        moments, levels=tuple(noise.finer(levels) for noise, levels in zip(noises, moments.levels))
    )


def _binding(stage: StageParts, moments: Moments, rules: list[Traced]) -> Binding:
    return stage.definition.bind(rules, polar=False, signature=moments.signature)


def _jump(stage: StageParts, moments: Moments) -> Tape | None:
    before = None if stage.previous is None else averaged_in(stage.previous)
    if stage.previous is None or before is None or stage.definition.jump is None:
        return None
    earlier = _deeper(before)
    arrival = moments.arrival(earlier)
    return _binding(stage.previous, earlier, [arrival]).at_the_end(arrival)


def deepened(stage: StageParts, system: Averaged, record: StageRecord) -> StageRecord:
    """A hidden stage's record, made anew from the rules of the stage that it averages."""
    moments = _deeper(system)
    coefficients, matrices = moments.dynamics
    figures = [*map(moments.mean, system.figures)]
    start = moments.start() if stage.previous is None else Traced(Tape((), ()), moments.signature, [])
    binding = _binding(stage, moments, [coefficients, start, *figures])
    return replace(
        record,
        states=moments.signature.states,
        constants=binding.constants(),
        sizes=np.full(matrices.states, record.sizes.max()),
        rates=binding.tape((coefficients, True)),
        matrices=matrices,
        jump=_jump(stage, moments),
        started=list(range(len(start))),
        initial=binding.tape((start, False)),
        measures=[
            replace(m, tape=binding.tape((own, m.is_integral))) for m, own in zip(record.measures, figures)
        ],
        settings=record.settings | {"averages": moments.definition.block.name},
    )


def with_variances(found: Mapping[Quantity, Finding], labels: Mapping[int, str]) -> list[Finding]:
    """An exact variance is made of two means. If those hold, it takes their place, under the user's name."""
    findings = {id(quantity.value): finding for quantity, finding in found.items()}
    systems = filter(None, map(averaged_in, dict.fromkeys(quantity.stage for quantity in found)))
    for variance, *parts in (entry for system in systems for entry in system.variances):
        mean, square = (findings[id(part)] for part in parts)
        nlp = (square.nlp or 0.0) - (mean.nlp or 0.0) ** 2
        simulated = (square.simulated or 0.0) - (mean.simulated or 0.0) ** 2
        allowed = square.allowed + (2 * abs(mean.simulated or 0.0) + mean.allowed) * mean.allowed
        label = labels.get(id(variance), square.label)
        findings[id(variance)] = Finding(
            label, "variance", abs(simulated - nlp), allowed, nlp, simulated, mean.stage
        )
        if mean.passed and square.passed:
            del findings[id(parts[0])], findings[id(parts[1])]
    return list(findings.values())
