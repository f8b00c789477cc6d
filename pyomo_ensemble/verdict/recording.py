"""From a solved stage to the plain data that the simulator plays."""

from __future__ import annotations

from collections.abc import Iterator

import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.chances import ChanceRows
from pyomo_ensemble.blocks.evaluation import control_curve
from pyomo_ensemble.blocks.noise.averaging import averaged_in
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Json, Model, Operand
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.simulation.records import LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.simulation.relief import Relief
from pyomo_ensemble.systems.promises import Promise
from pyomo_ensemble.tracing.conditions import table_ranges
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Tape
from pyomo_ensemble.verdict.causes import table_cause
from pyomo_ensemble.verdict.hierarchy import deepened
from pyomo_ensemble.verdict.ledger import Key, argument_key
from pyomo_ensemble.verdict.limits import StatedLimit, stated_limits
from pyomo_ensemble.verdict.uses import uses_in


def measure_labels(model: Model) -> dict[int, str]:
    """The user's names for measures."""
    expressions = [c for c in model.component_objects(pyo.Expression) if not hasattr(c, "body_of")]
    named = [*expressions, *model.component_objects(pyo.Objective, active=True)]
    return {id(entry.expr): entry.name for component in named[::-1] for entry in component.values()}


def _jump_of(stage: StageParts) -> Tape | None:
    if stage.definition.jump is None or stage.previous is None:
        return None
    return stage.previous.definition.bind([stage.definition.jump], polar=False).at_the_end(
        stage.definition.jump
    )


def _settings(stage: StageParts) -> Json:
    arguments = stage.definition.arguments
    grid = stage.grid
    if arguments.replay is not None:
        control = f"replayed from {arguments.owner.name}"
    elif arguments.owner is not None:
        control = f"shared with {arguments.owner.name}"
    elif isinstance(arguments.control, Waveform):
        control = "fixed waveform"
    else:
        control = repr(arguments.control)
    amplitude = arguments.norm_limits.get(stage.definition.signature.controls)
    return {
        "segments": grid.mesh.segments,
        "order": grid.mesh.order,
        "members": grid.members.size,
        "parameter_orders": dict(grid.sampling.orders),
        "control": control,
        "amplitude": None if amplitude is None else float(pyo.value(amplitude)),
    } | ({"units": dict(arguments.system.units)} if arguments.system.units else {})


class Recording:
    """A stage's `record`, with what ties that to the model.

    By limit, `answers` are the ledger's entries that it stands for, and `causes` say what to do if an implied
    one is broken.
    """

    def __init__(self, active: ActiveComponents, stage: StageParts, labels: dict[int, str]) -> None:
        definition = stage.definition
        self.stage = stage
        stated = stated_limits(active, stage)
        self.uses = uses_in(active, stage, [limit.relation for limit in stated])
        rules = [definition.dynamics, *(use.traced for use in self.uses)]
        rules += [] if definition.algebraic is None else [definition.algebraic.signs]
        self._binding = definition.bind(rules, polar=False)
        self._tapes: dict[int, Tape] = {}
        self.answers: dict[LimitRecord, list[Key]] = {}
        self.causes: dict[LimitRecord, str] = {}
        self.chances: dict[LimitRecord, ChanceRows] = {}
        self.record = self._record(labels, stage.previous in active.stages)
        if (system := averaged_in(stage)) is not None:
            self.record = deepened(stage, system, self.record)
        self.record.limits += [part for limit in stated for part in self._parts_of(limit)]
        self.record.limits += [*self._table_limits(), *self._promised_limits(len(active.stages) > 1)]
        self.record.control_sizes = stage.grid.trial.control_sizes
        self.record.other_rules = [
            self.tape_of(use.traced) for use in self.uses if use.traced.tape.curved_steps and system is None
        ]

    def tape_of(self, traced: Traced) -> Tape:
        """On the record's inputs."""
        if id(traced) not in self._tapes:
            self._tapes[id(traced)] = self._binding.tape((traced, False))
        return self._tapes[id(traced)]

    def _record(self, labels: dict[int, str], is_linked: bool) -> StageRecord:
        """`is_linked` says that the stage before it is recorded too."""
        stage = self.stage
        definition = stage.definition
        arguments = definition.arguments
        binding = self._binding
        start_time, duration, _ = definition.clock_values()
        as_given = stage.block.start.active and stage.block.start.intact()
        started = definition.started if as_given else []
        is_known = (is_linked and as_given) or len(started) == len(definition.signature.states)
        measures = [
            MeasureRecord(
                labels.get(id(q.value), q.block.name),
                binding.tape((q.traced, True)) if q.is_integral else self.tape_of(q.traced),
                q.is_integral,
                q.measure,
                q.band,
                time=q.fraction,
            )
            for q in stage.quantities
        ]
        return StageRecord(
            name=stage.block.name,
            ensemble="" if arguments.ensemble is None else arguments.ensemble.name,
            previous=arguments.previous.name if is_linked else None,
            states=definition.signature.states,
            controls=definition.signature.controls,
            start_time=start_time,
            duration=duration,
            curve=control_curve(stage),
            mesh=stage.grid.mesh,
            domain=definition.population.domain,
            members=stage.grid.members,
            constants=binding.constants(),
            sizes=stage.grid.trial.state_sizes,
            rates=binding.tape((definition.dynamics, True)),
            matrices=definition.matrices,
            jump=_jump_of(stage) if is_linked else None,
            algebraic=arguments.system.algebraic,
            algebra=Tape((), ())
            if definition.algebraic is None
            else self.tape_of(definition.algebraic.solution),
            started=started,
            initial=self.tape_of(definition.initial).select(range(len(started))),
            member_starts=None if is_known else stage.states.read()[:, 0].copy(),
            measures=measures,
            limits=[],
            settings=_settings(stage),
        )

    def _parts_of(self, stated: StatedLimit) -> Iterator[LimitRecord]:
        relation = stated.relation
        for part, is_equality in enumerate(relation.equalities):
            sides = self.tape_of(relation.traced).select([2 * part, 2 * part + 1])
            limit = LimitRecord(stated.label, sides, is_equality, relation.on_path, relation.band)
            if patches := stated.patches.get(part):
                limit.relief = Relief.of(patches, self.stage.grid.members.points)
            if stated.chance is not None:
                limit.probability = stated.chance.probability
                self.chances[limit] = stated.chance
            self.answers[limit] = stated.answers
            yield limit
        if not relation.equalities:  # every index was skipped, so it states nothing
            nothing = LimitRecord(
                stated.label, Tape((("const", 0.0),), (0, 0)), False, False, None, is_range=True
            )
            self.answers[nothing] = stated.answers
            yield nothing

    def _table_limits(self) -> Iterator[LimitRecord]:
        wanted = {
            (table.label, sides, use.on_path, use.band, 1.0 if use.on_path else use.time): None
            for use in self.uses
            if use.traced.tape.calls or any(leaf.is_expression_type() for leaf in use.traced.externals)
            for table in table_ranges(self.tape_of(use.traced))
            for sides in table.limits()
        }
        for label, sides, on_path, band, time in wanted:
            limit = LimitRecord(label, sides, False, on_path, band, is_range=True, time=time)
            self.causes[limit] = table_cause(label)
            yield limit

    def _promised_sides(self, promise: Promise) -> Tape:
        """A start that is given is read from its rule, so that it needs no simulation."""
        record = self.record
        first = record.layout.first_state
        count = len(record.states)

        def sides(inputs: list[Operand]) -> list[Operand]:
            start = inputs[first + count :]
            for state, value in zip(record.started, record.initial(inputs)):
                start[state] = value
            return [promise.value(inputs[first : first + count] if promise.on_path else start, start), 1.0]

        return Tape.record(sides, first + 2 * count)

    def _promised_limits(self, is_one_of_many: bool) -> Iterator[LimitRecord]:
        definition = self.stage.definition
        for promise in definition.arguments.system.promises:
            key = argument_key(self.stage, "system", promise)
            label = f"{self.record.name}: {promise.label}" if is_one_of_many else promise.label
            is_handed_on = not promise.on_path and definition.previous is not None and definition.jump is None
            # The stage before has answered for a start that it hands on.
            sides = Tape((("const", 1.0),), (0, 0)) if is_handed_on else self._promised_sides(promise)
            is_exact = not promise.on_path and definition.previous is None
            limit = LimitRecord(label, sides, is_exact, promise.on_path, None, is_range=True)
            self.answers[limit] = [key]
            self.causes[limit] = promise.cause
            yield limit
