"""From a user's call to plain problems: who is a control, what is shared, and what is each member's own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_ensemble.blocks.ensemble import Ensemble
from pyomo_ensemble.blocks.understood import require_understood
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Model, Options, Variable
from pyomo_ensemble.dae.clocks import find_clocks
from pyomo_ensemble.dae.copying import copied
from pyomo_ensemble.dae.description import Description, set_aside_time_steps
from pyomo_ensemble.dae.labels import unit_of
from pyomo_ensemble.dae.members import Tallies, dependent_parameters
from pyomo_ensemble.dae.parameters import mark_uncertain
from pyomo_ensemble.dae.part import Part
from pyomo_ensemble.dae.places import Named, Places
from pyomo_ensemble.dae.problem import Problem, Setting
from pyomo_ensemble.dae.reading import BOUNDS, Slot, Statement, combined, listed
from pyomo_ensemble.dae.rules import sides_of_entry
from pyomo_ensemble.dae.slacks import Costs
from pyomo_ensemble.dae.structure import Roles
from pyomo_ensemble.parameters.distributions.correlated import Correlated
from pyomo_ensemble.parameters.distributions.table import Table
from pyomo_ensemble.tracing.tape import Tape

_UNDERSTOOD = (ContinuousSet, DerivativeVar, Integral)
_CONSISTENT = 1e-6  # of the sides of a statement that holds numbers alone


def value_to_start_from(variable: Variable) -> float:
    """Its own; or else one inside its bounds and away from zero, by which it may divide."""
    if variable.value is not None:
        return float(variable.value)
    low, high = variable.bounds
    if low is not None and high is not None:
        return (low + high) / 2
    if low is not None and low >= 1:
        return 2.0 * low
    return 1.0 if high is None or high > 1 else high - max(abs(high), 1.0)


def _places_in(model: Model, time: Named | None) -> Places:
    given = model.find_component(time) if isinstance(time, str) else time
    if time is not None and not isinstance(given, ContinuousSet):
        raise ModelError(f"from_dae: time is {time!r}. Give a ContinuousSet of the model, or its name.")
    places = Places(model, find_clocks(model, [] if given is None else [given]))
    set_aside_time_steps(places)
    require_understood(model, False, _UNDERSTOOD)
    return places


def _ensemble_of(distributions: Mapping[Any, Any]) -> Ensemble:
    """A joint distribution is this conversion's own copy, and takes the names of the model's values."""
    joint = list(
        {id(law): law for law in distributions.values() if isinstance(law, Correlated | Table)}.values()
    )
    for group in joint:
        group.names = tuple(name for name, law in distributions.items() if law is group)
    single = {name: law for name, law in distributions.items() if not isinstance(law, Correlated | Table)}
    return Ensemble(*joint, **single)


class Plan:
    """`problems` has one for each clock. `points` are the statements of single times, of all clocks."""

    def __init__(
        self,
        model: Model,
        controls: Sequence[Named],
        uncertain: Sequence[tuple[Named, object]],
        time: Named | None,
        settings: Options,
    ) -> None:
        copy, (time, *items) = copied(model, [time, *controls, *(item for item, _ in uncertain)])
        self.places = _places_in(copy, time)
        names, marks, self.notes = mark_uncertain(self.places, items[len(controls) :])
        self.distributions = dict(zip(names, (law for _, law in uncertain)))
        self.units = {
            name: unit_of(entries[0])
            for item in items[len(controls) :]
            for name, entries in self.places.entries("from_dae: an uncertain value", item).items()
        }
        self.ensemble = _ensemble_of(self.distributions) if self.distributions else None
        self.shown: dict[str, str] = {}  # the names by which the user has listed the controls
        self.shared: set[str] = set()  # the variables without time that are listed too
        for item in items[: len(controls)]:
            self._add_control(item)
        self.description = Description(self.places, self.shown, marks)
        self.reader = self.description.reader
        self.objective = None if self.description.objective is None else self.description.objective[1]
        self.dependent = dependent_parameters(self.reader, self.description.points, self.shared)
        self.points = [s for s in self.description.points if s not in self.dependent.values()]
        self.problems = [self._problem(part, settings) for part in self.description.parts]
        self._gather_points()
        self.tallies = self._tallies()
        self.points = [statement for statement in self.points if self._says_something(statement)]
        self.notes += [*self.description.notes, *self._notes()]

    def _add_control(self, item: Named) -> None:
        for shown, entries in self.places.entries("from_dae: a control", item).items():
            place = self.places(entries[0])
            if not entries[0].is_variable_type():
                raise ModelError(
                    f"from_dae: the control {shown} is no variable. Declare it as a Var over time."
                )
            if place.time is None:
                entries[0].unfix()
                self.shared.add(place.name)
            else:
                self.shown[place.name] = shown if len(entries) > 1 else place.name

    def source_of(self, slot: Slot) -> Variable | None:
        """The model's own variable for a design variable, or at the first time for any other."""
        if slot.name not in self.reader.clocks or slot.kind == "integral":
            return self.reader.entries.get(slot) if slot.kind == "design" else None
        (part,) = (part for part in self.description.parts if part.clock is self.reader.clocks[slot.name])
        return part.series.get(slot.name, {}).get(part.clock.first if slot.time is None else slot.time)

    def has_no_value(self, slot: Slot) -> bool:
        return getattr(self.source_of(slot), "value", 0.0) is None

    def typical(self, slot: Slot) -> float:
        if slot.kind == "uncertain" and self.ensemble is not None:
            domain = self.ensemble._population.domain
            return (
                float(domain.box[domain.names.index(slot.name)].mean()) if slot.name in domain.names else 1.0
            )
        source = self.source_of(slot)
        if source is None or (source.value is None and slot.kind != "design"):
            return 1.0
        return value_to_start_from(source)

    def _costs(self) -> Costs:
        objective = self.objective
        stated = self.description.objective
        if objective is not None and stated is not None and stated[0].sense == pyo.maximize:
            objective = combined(objective, lambda value: -value)
        return Costs(objective, {n: t for part in self.description.parts for n, t in part.integrands.items()})

    def _problem(self, part: Part, settings: Options) -> Problem:
        outside = [s.sides for s in self.points] + ([] if self.objective is None else [self.objective])
        controls = [name for name in self.shown if name in part.series]
        roles = Roles(self.reader, part, controls, outside, self._costs())
        roles.algebraic += self.dependent
        roles.equations += self.dependent.values()
        roles.bounds += [bound for slot in self.dependent for bound in self._plain_bounds(slot)]
        setting = Setting(
            self.typical, outside, self.objective is not None, settings.get("slew"), "control" in settings
        )
        return Problem(roles, self.shown, setting)

    def _plain_bounds(self, slot: Slot) -> Iterator[Statement]:
        variable = self.reader.entries[slot]
        for pair in sides_of_entry(variable).values():
            if len((tape := self.reader.tape(pair, None)).reads) == 1:
                yield Statement(BOUNDS + slot.name, self.places(variable).path, False, tape)

    def _gather_points(self) -> None:
        stand_ins = {slot: tape for problem in self.problems for slot, tape in problem.stand_ins.items()}
        self.points += [statement for problem in self.problems for statement in problem.points]
        if stand_ins:
            self.points = [self.reader.rewritten(statement, stand_ins.get) for statement in self.points]
            if self.objective is not None:
                self.objective = self.reader.substituted(self.objective, stand_ins.get)

    def stage_tapes(self) -> Iterator[Tape]:
        """All that the stages' own rules hold."""
        for problem in self.problems:
            roles = problem.roles
            yield from (s.sides for s in (*roles.equations, *roles.limits, *roles.bounds))
            yield from problem.part.integrands.values()
            yield from problem.first_values.values()

    def all_tapes(self) -> list[Tape]:
        objective = [] if self.objective is None else [self.objective]
        return [*self.stage_tapes(), *(statement.sides for statement in self.points), *objective]

    def _is_of_a_member(self, tape: Tape) -> bool:
        controls = {name for problem in self.problems for name in problem.roles.controls}
        slots = self.reader.read(tape)
        return any(s in self.dependent or (s.kind != "design" and s.name not in controls) for s in slots)

    def _tallies(self) -> Tallies:
        in_stages = {slot.name for tape in self.stage_tapes() for slot in self.reader.read(tape, "design")}
        tallies = Tallies(
            self.reader, self.points, self._costs(), self._is_of_a_member, in_stages | self.shared
        )
        if self.ensemble is not None:
            tallies.take_all()
            self.points = tallies.statements
            if self.objective is not None:
                self.objective = self.reader.substituted(self.objective, tallies.values.get)
        return tallies

    def _says_something(self, statement: Statement) -> bool:
        """One that holds numbers alone is true, or else the model is refused."""
        if statement.sides.reads:
            return True
        left, right = statement.sides.evaluate([])
        excess = abs(left - right) if statement.is_equality else left - right
        if not excess <= _CONSISTENT * np.abs([left, right, 1e-3]).max():
            raise ModelError(
                f"from_dae: {statement.name} reads only fixed values, and they miss it by {excess:.3g}. "
                "Change or unfix one of them."
            )
        return False

    def _notes(self) -> Iterator[str]:
        read = {slot.name for tape in self.all_tapes() for slot in self.reader.read(tape, "uncertain")}
        if unread := [name for name in self.distributions if name not in read]:
            yield (
                f"Nothing in the model reads {listed(unread)}, so the design is not robust to it. Where "
                "its number went into a fixed value, call that variable uncertain, or use a Constraint there."
            )
        used = [name for p in self.problems for name in (*p.roles.profiled, *p.roles.controls)]
        yield from self.description.unused_profiles(used)
        for problem in self.problems:
            yield from problem.notes
            yield from _limits_at_samples(problem)


def _limits_at_samples(problem: Problem) -> Iterator[str]:
    """A loop over the times of a set that is not yet discretised says nothing of those between."""
    times: dict[tuple[str, frozenset[str]], set[float | None]] = {}
    for statement in (s for s in problem.points if not s.is_equality and problem.clock.scheme is None):
        slots = problem.reader.read(statement.sides, "point")
        key = statement.path[-1][0], frozenset(slot.name for slot in slots)
        times.setdefault(key, set()).update(slot.time for slot in slots if len({s.time for s in slots}) == 1)
    if names := [name for (name, _), own in times.items() if own >= set(problem.clock.times)]:
        yield (
            f"{listed(names)} holds only at the model's {len(problem.clock.times)} times, and not between. "
            f"For all times, index it by {problem.clock.set.name}, or discretise the model before you add it."
        )
