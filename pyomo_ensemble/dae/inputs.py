"""What a dynamic model is given over time: Params, fixed variables, and the steps in a Suffix."""

from __future__ import annotations

import bisect
import math
import numbers
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import pyomo.environ as pyo

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Component, Index, Variable
from pyomo_ensemble.dae.clocks import Clock
from pyomo_ensemble.dae.instants import Timed
from pyomo_ensemble.dae.parameters import rebuild_after
from pyomo_ensemble.dae.places import Places
from pyomo_ensemble.dae.rules import Prober, Time
from pyomo_ensemble.dae.timeline import Cell, Rule, Said, constant, held, tape_of, value_at
from pyomo_ensemble.tracing.tape import Tape


@dataclass(frozen=True)
class Profile:
    """Steps as Pyomo's Simulator takes them: each value holds from its time on."""

    suffix: str
    times: list[float]
    values: list[float]

    def at(self, time: float) -> float:
        return self.values[max(bisect.bisect(self.times, time) - 1, 0)]

    def cells(self, clock: Clock) -> list[Cell]:
        begins = [clock.first, *(time for time in self.times if clock.first < time < clock.last)]
        return [Cell.of(begin, constant(self.at(begin))) for begin in begins]


def _own_indices(places: Places, component: Component) -> dict[str, dict[float, Index]]:
    """Of a component over time: by name, and then by the model's own times."""
    found: dict[str, dict[float, Index]] = defaultdict(dict)
    for index in component.index_set():
        place = places.at(component, index)
        if place.clock is not None and place.time in place.clock.times:
            found[place.name][place.time] = index
    return found


def _names_for(places: Places, key: Component) -> set[str]:
    """Of the series that a key of a Suffix stands for. The Simulator takes any entry for its whole series."""
    if key.is_indexed() and not key.is_reference():
        return set(_own_indices(places, key))
    entries = key.values() if key.is_indexed() else [key]
    return {places(entry).name for entry in entries if places(entry).time is not None}


def profiles_in(places: Places) -> dict[str, Profile]:
    """By the name of each one's variable or Param. Other Suffixes state nothing of the model."""
    found: dict[str, Profile] = {}
    for suffix in places.model.component_objects(pyo.Suffix, active=True):
        for key, steps in suffix.items():
            if isinstance(steps, Mapping) and steps and all(isinstance(t, numbers.Real) for t in steps):
                times = sorted(steps)
                profile = Profile(
                    suffix.name, [*map(float, times)], [float(pyo.value(steps[t])) for t in times]
                )
                if not (names := _names_for(places, key)):
                    raise ModelError(
                        f"from_dae: {suffix.name} gives steps for {key.name}, which has no time. Index it by "
                        "the time, or take it out of the Suffix."
                    )
                found |= dict.fromkeys(names, profile)
    return found


def _value_in(parameter: Component, index: Index) -> float | None:
    try:
        return float(pyo.value(parameter[index]))
    except Exception:  # it has none, or its default's rule fails
        return None


def apply_profiles(places: Places, profiles: Mapping[str, Profile]) -> None:
    """Gives Params their steps at the model's own times, unless a discretised model has read them already."""
    changes = []
    for parameter in places.model.component_objects(pyo.Param, active=True):
        axis = places.axis_of_time(parameter)
        for name, indices in _own_indices(places, parameter).items() if axis and not axis[1].scheme else ():
            steps = [(index, profiles[name].at(time)) for time, index in indices.items() if name in profiles]
            changes += [(parameter, index, v) for index, v in steps if v != _value_in(parameter, index)]

    def change() -> None:
        for parameter, index, value in changes:
            if parameter.mutable:
                parameter[index] = value
            else:
                private.plant(parameter, index, value)

    if changes:
        rebuild_after(places.model, change, changes[0][0].name)


def _passes_through(cells: Sequence[Cell], values: Mapping[float, float], clock: Clock) -> bool:
    """Just before or just after each of the inner times."""
    tape = tape_of(cells, "value", clock)
    size = max(map(abs, values.values()), default=0.0)
    return all(
        any(abs(tape.evaluate([clock.nudged(time, side)])[0] - value) <= 1e-6 * size for side in (-1, 1))
        for time, value in values.items()
        if clock.first < time < clock.last
    )


def _rule_of_param(prober: Prober, parameter: Component, index: Index) -> Rule | None:
    """Its default, or else the rule that gave its values."""
    default = parameter.default()
    rule = private.rule_of(parameter)
    block = parameter.parent_block()

    def said(time: Time) -> Said:
        own = prober.places.at_time(parameter, index, time)
        if default is pyo.Param.NoValue and rule is not None:
            value = rule(block, own)
        elif callable(default) and not hasattr(default, "is_expression_type"):
            value = default(block, *own) if isinstance(own, tuple) else default(block, own)
        else:
            value = default[own] if hasattr(default, "__getitem__") and len(default) > 1 else default
        return prober.said({"value": [value]}, time)

    return None if default is pyo.Param.NoValue and rule is None else said


@dataclass
class Inputs:
    """For one clock. `equations` give the variables that are fixed at several values, by name."""

    prober: Prober
    profiles: Mapping[str, Profile]
    equations: dict[str, Tape] = field(default_factory=dict)
    described: dict[str, str] = field(default_factory=dict)  # how each input that varies was read
    used_profiles: set[str] = field(default_factory=set)

    @property
    def clock(self) -> Clock:
        return self.prober.clock

    def _from_profile(self, name: str, values: Mapping[float, float]) -> list[Cell] | None:
        if name not in self.profiles:
            return None
        cells = self.profiles[name].cells(self.clock)
        if self.clock.scheme and not _passes_through(cells, values, self.clock):
            return None
        self.described[name] = f"the steps in {self.profiles[name].suffix}"
        self.used_profiles.add(name)
        return cells

    def _from_values(self, name: str, values: Mapping[float, float]) -> list[Cell] | None:
        """None unless they say what it is between their times."""
        acting = {value for time, value in values.items() if time in self.clock.nodes}
        if not self.clock.inner_nodes <= values.keys():
            return None
        if len(set(values.values())) == 1 or (len(acting) == 1 and len(values) > 2):
            return [Cell.of(self.clock.first, constant(acting.pop()))]
        if self.clock.scheme is None:
            return None
        self.described[name] = "held as the scheme holds it"
        return held({time: constant(value) for time, value in values.items()}, self.clock)

    def _cells_of_param(
        self, name: str, parameter: Component, indices: Mapping[float, Index]
    ) -> list[Cell] | None:
        values = {t: v for t, index in indices.items() if (v := _value_in(parameter, index)) is not None}
        if (cells := self._from_profile(name, values)) is not None:
            return cells
        rule = _rule_of_param(self.prober, parameter, next(iter(indices.values())))
        followed = None if rule is None else self.prober.follow([(name, rule)])[name]
        if not isinstance(followed, list) or tape_of(followed, "value", self.clock).reads - {0}:
            return self._from_values(name, values)
        is_edited = self.clock.scheme and not _passes_through(followed, values, self.clock)
        return self._from_values(name, values) if is_edited else followed

    def plant_params(self) -> None:
        """Gives each Param over time its values at the new times; at the stand-in, as a function of time."""
        prober = self.prober
        for parameter in prober.over_time(pyo.Param):
            for name, indices in _own_indices(prober.places, parameter).items():
                own = next(iter(indices.values()))
                if name in prober.reader.uncertain:
                    values = [parameter[own]] * len(prober.new_times)
                elif (cells := self._cells_of_param(name, parameter, indices)) is not None:
                    values = _as_values(tape_of(cells, "value", self.clock), prober)
                else:
                    continue
                for time, value in zip(prober.new_times, values):
                    private.plant(parameter, prober.places.at_time(parameter, own, time), value)

    def _take_fixed(self, name: str, entries: Mapping[float, Variable]) -> None:
        values = {time: entry.value for time, entry in entries.items() if entry.fixed}
        if None in values.values():
            raise ModelError(f"from_dae: {name} is fixed at no value. Give it one.")
        cells = self._from_profile(name, values) or self._from_values(name, values)
        if cells is None:
            raise ModelError(
                f"from_dae: {name} is fixed at values that differ, and nothing says what it is between its "
                "times. Discretise the model first, so that the scheme holds them; or unfix it, and give it "
                "a constraint with a rule of the time."
            )
        tape = tape_of(cells, "value", self.clock)
        if tape.reads:
            self.prober.reader.inputs.add(name)
            self.equations[name] = tape
        else:
            self.prober.reader.given[name] = float(tape.evaluate([])[0])

    def take_fixed_variables(
        self,
        series: Mapping[str, Mapping[float, Variable]],
        derivatives: Mapping[str, tuple[str, int]],
        controls: Collection[str],
    ) -> None:
        """Without a scheme, a state or a derivative that is fixed at its few times is only pinned there."""
        reader = self.prober.reader
        in_chains = {*derivatives, *(name for name, _ in derivatives.values())}
        for name, entries in series.items():
            if name in controls or name in reader.uncertain or not is_fixed_throughout(entries, self.clock):
                continue
            if name not in in_chains or self.clock.scheme:
                self._take_fixed(name, entries)
        self._settle_derivatives(derivatives)

    def _settle_derivatives(self, derivatives: Mapping[str, tuple[str, int]]) -> None:
        """That of a constant is zero. Any other stays a variable, so that its state is one."""
        reader = self.prober.reader
        for name in (
            name for name, (of, _) in derivatives.items() if name in reader.given and of not in reader.given
        ):
            self.equations[name] = constant(reader.given.pop(name))["value"]
            reader.inputs.add(name)
        constants = {*reader.given, *(name for name in reader.uncertain if isinstance(name, str))}
        reader.given |= {name: 0.0 for name, (of, _) in derivatives.items() if of in constants}

    def require_fixed_alike(self, series: Mapping[str, Mapping[float, Variable]]) -> None:
        """The rule of a block over time may fix a variable at the new times too."""
        for name, value in self.prober.reader.given.items():
            new = (series.get(name, {}).get(time) for time in self.prober.new_times)
            for entry in (entry for entry in new if entry is not None and entry.fixed):
                if self.clock.scheme is None and not math.isclose(entry.value, value):
                    raise ModelError(
                        f"from_dae: the rule of its block fixes {name} at values that differ in time. Give "
                        "it a constraint there instead, or discretise the model first."
                    )
                entry.set_value(value, skip_validation=True)


def is_fixed_throughout(entries: Mapping[float, Variable], clock: Clock) -> bool:
    times = clock.nodes if clock.scheme and len(clock.nodes) > 1 else clock.times
    return all(time in entries and entries[time].fixed for time in times)


def _as_values(tape: Tape, prober: Prober) -> list[object]:
    numbers_at = [float(tape.evaluate([time])[0]) for time in prober.new_times]
    return [Timed(prober.probe, partial(value_at, tape)), *numbers_at[1:]] if tape.reads else [*numbers_at]
