"""A record over correlated parameters, restated in their own values for whoever gets the solution."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.tape import Tape


def _reading_values(tape: Tape, domain: Domain, first: int) -> Tape:
    """`first` is the position of the first parameter."""
    last = first + len(domain.names)

    def compose(inputs: list[Operand]) -> list[Operand]:
        return tape([*inputs[:first], *domain.mixed(inputs[first:last], is_inverse=True), *inputs[last:]])

    return Tape.record(compose, max(last, max(tape.reads, default=0) + 1))


def _unmixed(record: StageRecord, before: StageRecord | None) -> StageRecord:
    domain = record.domain

    def tape(own: Tape) -> Tape:
        return _reading_values(own, domain, record.layout.first_parameter)

    def rule(own: Rule) -> Rule:
        return Rule(domain.values_of(own.points), own.weights)

    jump = record.jump
    restated = replace(
        record,
        domain=replace(domain, mixing=None),
        members=rule(record.members),
        rates=tape(record.rates),
        initial=tape(record.initial),
        algebra=tape(record.algebra),
        jump=None if jump is None or before is None else _reading_values(jump, domain, len(before.controls)),
        measures=[replace(measure, tape=tape(measure.tape)) for measure in record.measures],
        limits=[replace(limit, tape=tape(limit.tape)) for limit in record.limits],
    )
    assert domain.mixing is not None
    restated.settings = record.settings | {"mixing": domain.mixing.tolist()}
    restated.samples = rule(record.samples)
    return restated


def unmixed(records: list[StageRecord]) -> list[StageRecord]:
    by_name: dict[str | None, StageRecord] = {record.name: record for record in records}
    return [r if r.domain.mixing is None else _unmixed(r, by_name.get(r.previous)) for r in records]
