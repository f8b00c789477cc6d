"""What the noise that is faster than a path's series would do to the figures.

The design and the check would both miss it. So some paths are played again with a few tones added, whose
frequencies are drawn from the rest of the spectrum, and which carry all of its power.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.parameters.distributions.noise import Noise
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.simulation.records import Checked, LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.simulation.simulator import Simulator
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.tape import Tape, apply, total

_PATHS = 256
_TONES = 8  # the last stands for all that is faster than the stages can follow
_REACH = 8.0  # times the series' highest frequency, at the least, up to which the tones lie
_RADIANS_A_NODE = 2.0  # more than a mesh resolves, and so more than its system turns
# A tone that meets a resonance is rare and strong, and saturates a figure. A faint one shows its full pull.
_FAINT = 0.1
_STRENGTHS = (0.0, 1.0, -1.0, _FAINT, -_FAINT)
_ACCURACY = 1e-2  # of the tolerance


def _tones(noise: Noise, horizon: float, fastest: float, random: np.random.Generator) -> np.ndarray:
    """By (path, tone, part): the amplitude, the frequency and the phase."""
    lowest = math.pi * (noise.width - 0.5) / horizon
    edges = np.geomspace(lowest, max(_REACH * lowest, fastest), _TONES)
    angles = np.arctan(edges * noise.correlation_time)  # in which the power is uniform
    powers = np.diff(angles, append=math.pi / 2) / (math.pi / 2)
    levels = (random.permuted(np.tile(np.arange(_PATHS), (_TONES, 1)), axis=1).T + 0.5) / _PATHS
    frequencies = np.tan(angles[:-1] + np.diff(angles) * levels[:, :-1]) / noise.correlation_time
    frequencies = np.column_stack([frequencies, edges[-1] * (1 + levels[:, -1] / 4)])
    phases = random.uniform(0, 2 * math.pi, frequencies.shape)
    return np.stack(np.broadcast_arrays(noise.size * np.sqrt(2 * powers), frequencies, phases), axis=-1)


def _hearing(tape: Tape, first: int, domain: Domain, noises: int, clock: tuple[float, float]) -> Tape:
    """With the tones as further parameters. `first` is the first parameter's position.

    The time is the clock's start, plus its duration times the first input.
    """
    last = first + len(domain.names)
    more = 3 * _TONES * noises

    def compose(inputs: list[Operand]) -> list[Operand]:
        time = clock[0] + clock[1] * inputs[0]
        own = [*inputs[:last], *inputs[last + more :]]
        for number, axis in enumerate(domain.noisy[:noises]):  # each noise's constant mode
            parts = inputs[last + 3 * _TONES * number :][: 3 * _TONES]
            own[first + axis] += total(
                size * apply("cos", rate * time + phase)
                for size, rate, phase in zip(parts[::3], parts[1::3], parts[2::3])
            )
        return tape(own)

    return Tape.record(compose, max(last, max(tape.reads, default=0) + 1) + more)


def _with_tones(stage: StageRecord, before: StageRecord | None, noises: int) -> StageRecord:
    domain = stage.domain
    more = 3 * _TONES * noises

    def tape(own: Tape) -> Tape:
        return _hearing(own, stage.layout.first_parameter, domain, noises, (stage.start_time, stage.duration))

    jump = stage.jump
    if jump is not None and before is not None:
        jump = _hearing(jump, len(before.controls), domain, noises, (stage.start_time, 0.0))
    return replace(
        stage,
        domain=Domain(
            (*domain.names, *(f"~{number}" for number in range(more))),
            np.pad(domain.box, ((0, more), (0, 0))),
            (*domain.intervals, *[()] * more),
            domain.bands,
        ),
        members=Rule(np.pad(stage.members.points, ((0, 0), (0, more))), stage.members.weights),
        rates=tape(stage.rates),
        initial=tape(stage.initial),
        algebra=tape(stage.algebra),
        jump=jump,
        measures=[replace(measure, tape=tape(measure.tape)) for measure in stage.measures],
        limits=[replace(own, tape=tape(own.tape)) for own in stage.limits if own.probability is not None],
    )


class FastNoise:
    """`values` are by figure, and then by (strength of the tones, path)."""

    def __init__(self, simulator: Simulator, population: Population, tolerance: float) -> None:
        stages = simulator.stages
        noises = population.noises.values()
        self.rule = population.scores().rule(_PATHS, population.seed + 1, None)
        self.domain = population.domain
        fastest = max(_RADIANS_A_NODE * len(stage.mesh.nodes) / stage.duration for stage in stages)
        random = np.random.default_rng(0)
        tones = np.hstack([_tones(noise, population.sampling.horizon, fastest, random) for noise in noises])
        points = [
            np.hstack([self.rule.points, (tones * [strength, 1, 1]).reshape(_PATHS, -1)])
            for strength in _STRENGTHS
        ]
        by_name: dict[str | None, StageRecord] = {stage.name: stage for stage in stages}
        heard = [_with_tones(stage, by_name.get(stage.previous), len(noises)) for stage in stages]
        found = Simulator(heard, _ACCURACY * _FAINT**2 * tolerance, simulator.threads).sample(
            np.vstack(points)
        )
        self.values: dict[Checked, np.ndarray] = {}
        for stage, own in zip(stages, heard):
            chances = [limit for limit in stage.limits if limit.probability is not None]
            for key, twin in zip([*stage.measures, *chances], [*own.measures, *own.limits]):
                if twin in found.values:
                    self.values[key] = found.values[twin].reshape(len(_STRENGTHS), _PATHS)  # type: ignore[index]

    def effect_on(self, measure: MeasureRecord) -> float:
        """How far it would move the measure."""
        weights = self.domain.weights(self.rule, measure.band)
        both = np.tile(weights / 2, 2)
        values = self.values[measure]
        without = measure.measure.of(np.tile(values[0], 2), both, both > 0)
        full, faint = (
            measure.measure.of(own.ravel(), both, both > 0) - without for own in (values[1:3], values[3:])
        )
        return float(np.nan_to_num(np.maximum(abs(full), abs(faint) / _FAINT**2), nan=np.inf))

    def shifts_of(self, limit: LimitRecord) -> tuple[np.ndarray, float]:
        """What it adds to the excess, for each of some paths; and the size of that."""
        values = self.values[limit][:, self.domain.in_band(self.rule.points, limit.band)]
        shifts = np.nan_to_num(values[1:] - values[0], posinf=0.0, neginf=0.0)
        size = max(np.sqrt(np.mean(shifts[:2] ** 2)), np.sqrt(np.mean(shifts[2:] ** 2)) / _FAINT)
        return shifts[:2].ravel(), float(size)


def fast_noise_cause(label: str, population: Population) -> str:
    names = " or ".join(f"{name!r} (modes={noise.modes})" for name, noise in population.noises.items())
    return (
        f"{label} feels changes of the noise that are faster than its sample paths hold. Raise the modes of "
        f"{names}; or write very fast noise as a rate."
    )
