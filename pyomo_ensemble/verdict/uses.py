"""Where each rule of a model is read. What a rule takes for granted must hold there, and only there."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.relations import Relation
from pyomo_ensemble.tracing.rules import Traced


@dataclass(frozen=True, eq=False)
class Use:
    """A rule of one stage's inputs: along its path, or at one fraction of it."""

    traced: Traced
    on_path: bool
    time: float = 1.0
    band: str | None = None


def uses_in(active: ActiveComponents, stage: StageParts, relations: list[Relation]) -> list[Use]:
    """A jump reads the end of the stage before it, and so is among that one's."""
    definition = stage.definition
    uses = [
        Use(definition.written_dynamics, True),
        Use(definition.initial, False),
        Use(definition.final, False),
    ]
    if definition.algebraic is not None:
        uses.append(Use(definition.algebraic.solution, True))
    uses += [Use(q.traced, q.is_integral, q.fraction, q.band) for q in stage.quantities]
    uses += [Use(relation.traced, relation.on_path, band=relation.band) for relation in relations]
    jumps = (later.definition.jump for later in active.stages if later.previous is stage)
    return uses + [Use(jump, False) for jump in jumps if jump is not None]


def timing_rules(stage: StageParts) -> list[Traced]:
    """Those that read nothing but the model's own components."""
    return [stage.definition.clock, *(q.time for q in stage.quantities if q.time is not None)]
