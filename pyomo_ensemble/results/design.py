"""A control with its figures, which can be played without the model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.inputs import with_vectors
from pyomo_ensemble.common.tables import Rows
from pyomo_ensemble.common.types import Json, Model
from pyomo_ensemble.controls.waveform import Part, Waveform
from pyomo_ensemble.dae.loading import load_into
from pyomo_ensemble.parameters.domain import Domain, broadcast_points
from pyomo_ensemble.results.findings import MOST_ALIKE, Check, pattern_of, time_in
from pyomo_ensemble.results.frames import long_frame
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.replay import replay
from pyomo_ensemble.tracing.tape import Tape

if TYPE_CHECKING:  # pandas is slow to import, so it loads on use
    from pandas import DataFrame


def _warn_of_missing_noise(domain: Domain, given: Container[str]) -> None:
    if missing := [
        domain.names[n] for n in domain.noisy if "~" not in domain.names[n] and domain.names[n] not in given
    ]:
        warnings.warn(
            f"simulate: this is one run with the noise {missing[0]!r} at zero, and no mean over it. Pass the "
            "value at which to hold it.",
            stacklevel=3,
        )


def _warn_of_gaps(record: StageRecord, values: dict[str, np.ndarray]) -> None:
    lacking = [name for name in record.states + record.algebraic if not np.isfinite(values[name]).all()]
    if lacking:
        warnings.warn(
            f"simulate: in Stage {record.name!r}, {lacking[0]} has no value for some of these times and "
            "parameters: a state runs away, a rule is undefined, or an algebraic variable's branch ends.",
            stacklevel=3,
        )


@dataclass(eq=False, repr=False)
class Design:
    """A control, with the NLP's `objective` and the independent `check`. It needs no model."""

    objective: float | None
    check: Check
    solver: Outcome
    _records: list[StageRecord]
    _objective_tape: Tape | None
    maximise: bool = False
    variables: dict[str, float | None] = field(default_factory=dict)  # the model's own, by name
    units: Json | None = None
    starts: list[float | None] = field(default_factory=list)  # each start's simulated objective
    notes: list[str] = field(default_factory=list)
    history: Rows = field(default_factory=Rows)  # a row for each attempt
    _source: Json | None = None  # how `from_dae` read the model, for `load_into`

    @property
    def _shown(self) -> list[StageRecord]:
        """The user's own stages."""
        return [record for record in self._records if record.averages is None]

    @property
    def stages(self) -> tuple[str, ...]:
        return tuple(record.name for record in self._shown)

    @property
    def settings(self) -> dict[str, dict[str, Any]]:
        """Each stage's duration, mesh, members and control."""
        return {record.name: {"duration": record.duration, **record.settings} for record in self._shown}

    def _chain(self, stage: str | None = None) -> list[StageRecord]:
        """From the first stage through `stage` to the last that follows without a fork."""
        by_name = {record.name: record for record in self._shown}
        if stage is not None and stage not in by_name:
            raise ModelError(unknown_name("The solution", "stage", stage, by_name))
        chain = [by_name[stage or self.stages[0]]]
        while chain[0].previous is not None:
            chain.insert(0, by_name[chain[0].previous])
        while len(following := [r for r in self._records if r.previous == chain[-1].name]) == 1:
            chain += following
        return chain

    def _chains(self) -> list[list[StageRecord]]:
        followed = {record.previous for record in self._records}
        return [self._chain(name) for name in self.stages if name not in followed]

    def waveform_of(self, stage: str) -> Waveform:
        """The controls of the chain that holds this stage."""
        chain = self._chain(stage)
        return Waveform([Part(r.name, r.controls, r.duration, r.curve) for r in chain], chain[0].start_time)

    @property
    def waveform(self) -> Waveform:
        """The controls of the chain of stages."""
        ends = [chain[-1].name for chain in self._chains()]
        waveforms = [self.waveform_of(name) for name in ends]
        times = np.linspace(0, 1, 257)
        samples = [(w.start, w.duration, w(w.start + times * w.duration).tolist()) for w in waveforms]
        if not ends or any(sample != samples[0] for sample in samples):
            raise ModelError(
                f"The solution has {len(ends)} chains of stages with different controls, ending in "
                f"{', '.join(ends) or 'none'}. Choose one: solution.waveform_of(name), or --stage."
            )
        return waveforms[0]

    def _chain_up_to(self, stage: str | None) -> list[StageRecord]:
        if stage:
            chain = self._chain(stage)
            return chain[: [record.name for record in chain].index(stage) + 1]
        ends = [chain[-1].name for chain in self._chains()]
        if len(ends) > 1:
            warnings.warn(
                f"simulate: the solution has chains that end in {', '.join(ends)}, and this is the first. "
                "Choose one with stage=.",
                stacklevel=3,
            )
        return self._chain(ends[0])

    def simulate(
        self, times: ArrayLike | None = None, /, *, stage: str | None = None, **parameters: ArrayLike
    ) -> dict[str, np.ndarray]:
        """Each state and algebraic variable by name, from integrating the control.

        times: by default the end. They are broadcast with the parameters.
        stage: ends the chain with that stage. A state is NaN in a stage that lacks it.
        parameters: a value or an array for each that varies.

        It warns where a table is left, or a plant is too unstable to replay.
        """
        chain = self._chain_up_to(stage)
        _warn_of_missing_noise(chain[0].domain, parameters)
        starts = np.array([record.start_time for record in chain])
        end = starts[-1] + chain[-1].duration
        points, times = broadcast_points(
            "simulate", chain[0].domain, parameters, end if times is None else times
        )
        slack = 1e-9 * max(abs(starts[0]), abs(end))
        if not ((times >= starts[0] - slack) & (times <= end + slack)).all():
            raise ModelError(f"simulate: the stages cover times from {starts[0]:g} to {end:g}. Stay within.")
        distinct, member = np.unique(points, axis=0, return_inverse=True)
        owner = np.clip(np.searchsorted(starts, times.ravel(), side="right") - 1, 0, None)
        wanted = {
            record: np.unique(
                np.clip((times.ravel()[owner == n] - starts[n]) / record.duration, 0, 1), return_inverse=True
            )
            for n, record in enumerate(chain)
        }
        runs = replay(chain, distinct, {record: pair[0] for record, pair in wanted.items()})
        states = {name: np.full(times.size, np.nan) for r in chain for name in r.states + r.algebraic}
        for n, record in enumerate(chain):
            fractions = wanted[record][0]
            paths = runs[record].path
            algebraic = record.layout.evaluate(
                record.algebra, fractions, record.curve(fractions), record.constants, distinct, paths
            )
            for name, path in zip(record.states + record.algebraic, [*paths, *algebraic]):
                states[name][owner == n] = path[wanted[record][1], member.ravel()[owner == n]]
            _warn_of_gaps(record, {name: values[owner == n] for name, values in states.items()})
        return with_vectors({name: values.reshape(times.shape)[()] for name, values in states.items()})

    def to_frame(self, times: ArrayLike, *, stage: str | None = None, **parameters: ArrayLike) -> DataFrame:
        """A long pandas frame: a row for each time and member, with `time`, parameters, controls and states.

        times: at which to simulate.
        stage: ends the chain with that stage.
        parameters: a value or an array for each that varies. They are broadcast against each other.
        """
        chain = self._chain_up_to(stage)
        domain = chain[0].domain
        instants = np.ravel(times)
        points, _ = broadcast_points("to_frame", domain, parameters, 0.0)
        members = {name: values for name, values in zip(domain.names, points.T) if name in parameters}
        states = self.simulate(instants[:, None], stage=chain[-1].name, **members)
        waveform = Waveform(
            [Part(r.name, r.controls, r.duration, r.curve) for r in chain], chain[0].start_time
        )
        columns = [
            ("time", instants.astype(float)[:, None]),
            *((name, values) for name, values in zip(domain.names, points.T) if "~" not in name),
            *zip(waveform.names, waveform(instants).T[..., None]),
            *((name, values) for name, values in states.items() if np.ndim(values) == 2),
        ]
        return long_frame(columns, (len(instants), len(points)))

    def load_into(self, model: Model, /, **parameters: float) -> None:
        """Writes one member into a Pyomo.DAE model, at that model's own times.

        model: the one that went into `from_dae`. Its states, derivatives, algebraic variables, controls and
            design variables all get values.
        parameters: the member's, which are set too. One that is left out keeps the model's value.
        """
        load_into(model, self._records, self.variables, self._source, parameters)

    def _alike(self) -> list[list[StageRecord]]:
        """The stages one by one; but in a long train, together if they last as long and play alike."""
        records = self._shown
        if len(records) <= 2 * MOST_ALIKE:
            return [[record] for record in records]
        groups: dict[object, list[StageRecord]] = {}
        for record in records:
            kind = record.ensemble, record.controls, record.settings["control"]
            groups.setdefault((kind, f"{record.duration:.8g}"), []).append(record)
        if len(groups) > 2 * MOST_ALIKE:
            groups = {}
            for record in records:
                groups.setdefault(pattern_of(record.settings["control"]), []).append(record)
        return list(groups.values())

    def _describe(self, group: list[StageRecord]) -> str:
        def span(values: Iterable[float], shown: Callable[[float], str] = str) -> str:
            ordered = sorted(values)
            return " to ".join(dict.fromkeys([shown(ordered[0]), shown(ordered[-1])]))

        first = group[0]
        name = (
            f"{len(group)} stages, {first.name!r} to {group[-1].name!r}"
            if group[1:]
            else f"Stage {first.name!r}"
        )
        duration = span((record.duration for record in group), lambda time: time_in(self.units, time, 8))
        segments, order, members = (
            span(r.settings[key] for r in group) for key in ("segments", "order", "members")
        )
        return (
            f"{name}: duration {duration}, {segments} segments of order {order}, "
            f"{members} {'member' if members == '1' else 'members'}, control {first.settings['control']}"
        )

    def __str__(self) -> str:
        stages = [self._describe(group) for group in self._alike()]
        return "\n".join([str(self.solver), *stages, self.check.summary(self.units), *self.notes])

    def __repr__(self) -> str:
        figures = f"objective={self.objective}, simulated={self.check.objective}, passed={self.check.passed}"
        return f"{type(self).__name__}({figures})"
