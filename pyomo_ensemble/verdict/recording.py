"""From a solved stage to the plain data that the simulator plays."""

from __future__ import annotations

import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.evaluation import control_curve
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.relations import Relation, stated_relations
from pyomo_ensemble.common.types import Json, Model
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.simulation.records import LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.tracing.binding import Binding
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Tape


def _jump_of(stage: StageParts) -> Tape | None:
    if stage.definition.jump is None or stage.previous is None:
        return None
    binding = stage.previous.definition.bind([stage.definition.jump], polar=False)
    tape = binding.tape((stage.definition.jump, False))
    layout = binding.layout
    constants = binding.constants().tolist()
    count = layout.channels + layout.parameters + layout.states
    return Tape.record(lambda v: tape([1.0, *v[: layout.channels], *constants, *v[layout.channels :]]), count)


def _table_ranges(record: StageRecord) -> list[LimitRecord]:
    """Limits that keep each argument of a named table within it."""
    tapes = [(record.rates, True), *((limit.tape, limit.on_path) for limit in record.limits)]
    tapes += [(m.tape, m.is_integral) for m in record.measures if m.is_integral or m.time == 1]
    found: dict[tuple[str, Tape, bool], None] = {}
    for tape, on_path in tapes:
        for (table, _), *arguments in tape.calls:
            for axis, step in enumerate(arguments if isinstance(table, Tabulated) and table.name else ()):
                argument = tape.of_steps([step])
                low, high = table.knots[axis][[0, -1]].tolist()
                label = f"{table.name}: argument {axis + 1} from {low:g} to {high:g}"
                # Measured from a width below the table, so that an edge at 0 has a size too.
                sides = Tape.record(
                    lambda v: [
                        high - low,
                        (value := argument(v)[0] + high - 2 * low),
                        value,
                        2 * (high - low),
                    ],
                    max(tape.reads) + 1,
                )
                found |= {(label, sides.select(pair), on_path): None for pair in ([0, 1], [2, 3])}
    return [LimitRecord(label, tape, False, on_path, None, is_range=True) for label, tape, on_path in found]


def _measure_records(stage: StageParts, binding: Binding, labels: dict[int, str]) -> list[MeasureRecord]:
    return [
        MeasureRecord(
            labels.get(id(q.value), q.block.name),
            binding.tape((q.traced, q.is_integral)),
            q.is_integral,
            q.measure,
            q.band,
            time=q.fraction,
        )
        for q in stage.quantities
    ]


def _limit_records(relations: list[Relation], binding: Binding) -> list[LimitRecord]:
    limits = []
    for relation in relations:
        tape = binding.tape((relation.traced, False))
        for part, equal in enumerate(relation.equalities):
            sides = tape.select([2 * part, 2 * part + 1])
            limits.append(LimitRecord(relation.label, sides, equal, relation.on_path, relation.band))
    return limits


def _settings(stage: StageParts) -> Json:
    arguments = stage.definition.arguments
    grid = stage.grid
    if arguments.owner is not None:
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
    }


def record_stage(
    stage: StageParts, relations: list[Relation], labels: dict[int, str], linked: bool
) -> StageRecord:
    """The stage as plain data. `linked` says that the stage before it is recorded too."""
    definition = stage.definition
    arguments = definition.arguments
    algebraic = definition.algebraic
    rules = [
        definition.dynamics,
        definition.initial,
        *(q.traced for q in stage.quantities),
        *(r.traced for r in relations),
        *([] if algebraic is None else [algebraic.solution]),
    ]
    binding = definition.bind(rules, polar=False)
    start_time, duration, _ = definition.clock_values()
    measures = _measure_records(stage, binding, labels)
    limits = _limit_records(relations, binding)
    as_given = stage.block.start.active and stage.block.start.intact()
    started = definition.started if as_given else []
    known = (linked and as_given) or len(started) == len(definition.signature.states)
    record = StageRecord(
        name=stage.block.name,
        ensemble="" if arguments.ensemble is None else arguments.ensemble.name,
        previous=arguments.previous.name if linked else None,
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
        jump=_jump_of(stage) if linked else None,
        algebraic=arguments.system.algebraic,
        algebra=Tape((), ()) if algebraic is None else binding.tape((algebraic.solution, False)),
        started=started,
        initial=binding.tape((definition.initial, False)).select(range(len(started))),
        member_starts=None if known else stage.states.read()[:, 0].copy(),
        measures=measures,
        limits=limits,
        settings=_settings(stage),
    )
    record.control_sizes = stage.grid.trial.control_sizes
    record.limits += _table_ranges(record)
    return record


def measure_labels(model: Model) -> dict[int, str]:
    """The user's names for measures."""
    expressions = [c for c in model.component_objects(pyo.Expression) if not hasattr(c, "body_of")]
    named = [*expressions, *model.component_objects(pyo.Objective, active=True)]
    return {id(entry.expr): entry.name for component in named[::-1] for entry in component.values()}


def relations_in_force(active: ActiveComponents, stage: StageParts) -> list[Relation]:
    prefix = f"{stage.block.name}: " if len(active.stages) > 1 else ""
    variables = [stage.states, *([stage.coefficients] if stage.basis is not None else [])]
    rebounded = {
        f"bounds on {e.index()[0]}" for variable in variables for e in variable.edited() if not e.fixed
    }
    relations = [relation for relation in stated_relations(stage) if relation.label not in rebounded]
    for relation in relations:
        relation.label = prefix + relation.label
    for rows in active.relations(stage):
        if not rows.local_name.startswith("control_bound_"):
            bounded = rows.local_name.removeprefix("bound_on_") if rows.parent_block() is stage.block else ""
            is_bound = bounded in stage.definition.arguments.path_bounds
            rows.relation.label = f"{prefix}bounds on {bounded}" if is_bound else rows.name
            relations.append(rows.relation)
    return relations
