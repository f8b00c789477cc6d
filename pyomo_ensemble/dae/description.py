"""Everything that a dynamic model states, read from a copy of it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import partial

import pyomo.environ as pyo
from pyomo.core.expr.compare import compare_expressions
from pyomo.dae import Integral

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Component, Variable
from pyomo_ensemble.dae.clocks import Clock, derivatives_in, rows_of_the_schemes
from pyomo_ensemble.dae.inputs import Inputs, apply_profiles, profiles_in
from pyomo_ensemble.dae.part import Entry, Part
from pyomo_ensemble.dae.places import Places
from pyomo_ensemble.dae.reading import BOUNDS, FIXED, Reader, Slot, Statement, joined, listed
from pyomo_ensemble.dae.rules import Family, Prober, Sides, Time, name_of, sides_of_entry
from pyomo_ensemble.dae.sorting import Sorter
from pyomo_ensemble.dae.timeline import constant, tape_of
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.tape import Tape


def set_aside_time_steps(places: Places) -> None:
    """Takes out the equations by which Pyomo has discretised the time."""
    for rows, along in list(rows_of_the_schemes(places.model)):
        if any(other is clock.set for other in along for clock in places.clocks):
            if off := [row.name for row in rows.values() if not row.active]:
                raise ModelError(
                    f"from_dae: {off[0]} is deactivated, so its state may jump there. Activate it, or write "
                    "the jump between two stages."
                )
            rows.parent_block().del_component(rows)


def fixed_value(reader: Reader, variable: Variable) -> Tape:
    """A number, or the uncertain parameter that stands for it."""
    name = reader.uncertain.get(id(variable))
    return (
        constant(present_value(variable))["value"]
        if name is None
        else reader.of_slot(Slot("uncertain", name))
    )


def fixing(reader: Reader, variable: Variable, value: Tape | None = None) -> Statement:
    place = reader.places(variable)
    point = reader.of_slot(Slot("point", place.name, place.time))
    return Statement(
        FIXED + place.name, place.path, True, joined([point, value or fixed_value(reader, variable)])
    )


def _require_integrals_as_built(places: Places) -> None:
    """An integrand is read from its rule. Once the time is discretised, Pyomo would not run that again."""
    sets = [clock.set for clock in places.clocks if clock.scheme]
    for integral in places.model.component_objects(pyo.Expression, active=True):
        if isinstance(integral, Integral) and any(integral.get_continuousset() is time for time in sets):
            rule = private.rule_of(integral)
            assert rule is not None
            for index, entry in integral.items():
                if not compare_expressions(entry.expr, rule(integral.parent_block(), index)):
                    raise ModelError(
                        f"from_dae: the rule of {entry.name} no longer gives what the model holds, since "
                        "something that it reads has changed. Make that a mutable Param, or build it again."
                    )


def _integrand(integral: Component, time: Time) -> Sides:
    return {"value": [private.integrand(integral, time)]}


class Description:
    """A part for each clock. `points` are the statements of no clock or of several."""

    def __init__(
        self, places: Places, controls: Collection[str], uncertain: Mapping[int | str, Label]
    ) -> None:
        self.places = places
        self.model = places.model
        self.reader = Reader(places, uncertain)
        self.notes: list[str] = []
        self.points: list[Statement] = []
        self._profiles = profiles_in(places)
        apply_profiles(places, self._profiles)
        self.parts = self._parts()
        _require_integrals_as_built(places)
        probers = [Prober(self.reader, part.clock) for part in self.parts]
        self.inputs = [Inputs(prober, self._profiles) for prober in probers]
        for part, inputs in zip(self.parts, self.inputs):
            inputs.take_fixed_variables(part.series, part.derivatives, controls)
        self._switched_off = self._deactivated()
        self.entries = list(self._own_entries())
        self.objective = self._objective()
        by_clock = self._entries_by_clock()
        for rows, _ in list(rows_of_the_schemes(self.model)):
            if places.axis_of_time(rows) is not None:
                rows.deactivate()  # their rules speak of the user's own model
        for part, inputs in zip(self.parts, self.inputs):
            self._fill(part, inputs, by_clock[part.clock], controls)

    def _parts(self) -> list[Part]:
        parts = {clock: Part(clock, {}, {}) for clock in self.places.clocks}
        for name, entries in self.places.series().items():
            clock = self.places(next(iter(entries.values()))).clock
            assert clock is not None
            parts[clock].series[name] = entries
            self.reader.clocks[name] = clock
        for derivative in derivatives_in(self.model):
            self._add_derivative(derivative, parts)
        for rows, _ in rows_of_the_schemes(self.model):
            for place in map(self.places, rows.values()):
                if place.clock is not None:
                    parts[place.clock].of_the_scheme.add(place.name)
        return list(parts.values())

    def _add_derivative(self, derivative: Component, parts: Mapping[Clock, Part]) -> None:
        sets = derivative.get_continuousset_list()
        order = sum(along is clock.set for along in sets for clock in parts)
        if 0 < order < len(sets):
            raise ModelError(
                f"from_dae: {derivative.name} is a mixed derivative. Use a variable for the one in space."
            )
        for index, entry in derivative.items():
            place = self.places(entry)
            if place.clock is not None and order:
                of = self.places.at(derivative.get_state_var(), index)
                if derivative.get_state_var().is_reference():
                    of = self.places(derivative.get_state_var()[index])
                parts[place.clock].derivatives[place.name] = of.name, order
            elif place.clock is not None:
                parts[place.clock].in_space.add(place.name)

    def _deactivated(self) -> set[str]:
        """Constraints that are off at all of the model's own times, and so at those to come."""
        rows = self.model.component_data_objects(pyo.Constraint)
        active = {id(row) for row in self.model.component_data_objects(pyo.Constraint, active=True)}
        names: dict[bool, set[str]] = defaultdict(set)
        for row in rows:
            names[id(row) in active].add(self.places(row).name)
        return names[False] - names[True]

    def _objective(self) -> tuple[Component, Tape] | None:
        objectives = list(self.model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ModelError(
                f"from_dae: the model has several active objectives: {names}. Deactivate all but one."
            )
        tape = self.reader.tape([objectives[0].expr], None) if objectives else None
        return (objectives[0], tape) if tape is not None and tape.reads else None

    def _is_given(self, name: str) -> bool:
        return name in self.reader.given or name in self.reader.inputs or name in self.reader.uncertain

    def _states_something(self, entry: Component) -> bool:
        place = self.places(entry)
        if not entry.is_variable_type():
            part = next((part for part in self.parts if part.clock is place.clock), None)
            # The equations for space are the same at every time.
            return (
                part is None
                or place.name not in part.of_the_scheme
                or place.time in (part.clock.first, part.clock.last)
            )
        if place.time is None or self._is_given(place.name):
            return place.time is None and not entry.fixed
        if not entry.is_continuous():
            raise ModelError(
                f"from_dae: {place.name} is discrete and varies in time. Relax it to its bounds."
            )
        return True

    def _own_entries(self) -> Iterator[Entry]:
        """A design variable keeps its own bounds, unless they are uncertain."""
        rows = self.model.component_data_objects(pyo.Constraint, active=True)
        for entry in filter(self._states_something, [*rows, *self.places.variables()]):
            place = self.places(entry)
            for kind, sides in sides_of_entry(entry).items():
                tape = self.reader.tape(sides, place.time)
                if (
                    place.time is not None
                    or not entry.is_variable_type()
                    or self.reader.read(tape, "uncertain")
                ):
                    yield Entry(name_of(entry, place), place.path, kind, place.time, tape, sides)
                    self.reader.clocks.update(
                        {} if place.clock is None else {name_of(entry, place): place.clock}
                    )

    def _known_at_start(self, slot: Slot) -> Tape | None:
        if slot.kind != "point" or slot.time != self.reader.clocks[slot.name].first:
            return None
        entry = self.reader.entries[slot]
        return fixed_value(self.reader, entry) if entry.fixed and id(entry) in self.reader.uncertain else None

    def _entries_by_clock(self) -> dict[Clock, list[Entry]]:
        by_clock: dict[Clock, list[Entry]] = defaultdict(list)
        for entry in self.entries:
            if entry.time is not None:
                by_clock[self.reader.clocks[entry.name]].append(entry)
                continue
            # What ties a variable to an uncertain start is said of that value.
            timeless = (
                self.reader.substituted(entry.tape, self._known_at_start)
                if self.reader.uncertain
                else entry.tape
            )
            clocks = self.reader.clocks_of(timeless)
            if len(clocks) == 1 and self.reader.read(entry.tape, "point"):
                by_clock[clocks.pop()].append(entry)
            else:
                self.points.append(entry.statement(timeless))
        return by_clock

    def _fill(self, part: Part, inputs: Inputs, entries: list[Entry], controls: Collection[str]) -> None:
        prober = inputs.prober
        reader = self.reader
        inputs.plant_params()
        prober.add_entries()
        families = prober.constraints()
        series = self.places.series()
        reader.clocks |= {name: part.clock for name, own in series.items() if prober.probe.stand_in in own}
        inputs.require_fixed_alike(series)
        families += [f for f in prober.bounds_and_blocks() if not self._is_given(f.name.removeprefix(BOUNDS))]
        sorter = Sorter(prober, part)
        sorter.sort(entries, families, self._switched_off)
        for slot in [slot for slot in reader.slots if slot.kind == "integral"]:
            if reader.clocks[slot.name] is part.clock:
                integral = reader.entries[slot]
                sorter.add_integrand(
                    Family(slot.name, self.places(integral).path, partial(_integrand, integral))
                )
        prober.tidy()
        for name, tape in inputs.equations.items():
            path = self.places(next(iter(part.series[name].values()))).path
            part.always.append(
                Statement(FIXED + name, path, True, joined([reader.of_slot(Slot("now", name)), tape]))
            )
        self._add_profiles(part, inputs)
        if part.unlike_their_rules:
            self.notes.append(
                f"Between the model's own times, the rule of {listed(part.unlike_their_rules)} gives other "
                "data than at any of them, as a Param's default would. The rule counts. If you set values "
                "time by time, discretise the model before you do."
            )
        if prober.coarse:
            self.notes.append(
                f"The rules of {listed(prober.coarse)} need the time as a plain number, and were run at "
                f"{min(prober.coarse.values())} times; a shorter event would be missed. Use Pyomo's or "
                "NumPy's functions of the time, and not math's."
            )

    def _add_profiles(self, part: Part, inputs: Inputs) -> None:
        for name, profile in self._profiles.items():
            if name in part.series and not self._is_given(name):
                part.profiles[name] = tape_of(profile.cells(part.clock), "value", part.clock)

    def unused_profiles(self, used: Collection[str]) -> list[str]:
        """A note for each, where the model says something else."""
        taken = {*used, *(name for inputs in self.inputs for name in inputs.used_profiles)}
        return [
            f"The steps in {profile.suffix} are not used for {name}, which the model itself determines."
            for name, profile in self._profiles.items()
            if name not in taken
        ]
