"""Writes one member of a solution into the user's own Pyomo.DAE model."""

from __future__ import annotations

import contextlib
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.types import Component, Json, Model, Variable
from pyomo_ensemble.dae.carrying import MARK
from pyomo_ensemble.dae.clocks import Clock, derivatives_in, rows_of_the_schemes
from pyomo_ensemble.dae.places import Places
from pyomo_ensemble.dae.reading import Reader, Slot, joined
from pyomo_ensemble.dae.source import values_at
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.replay import replay
from pyomo_ensemble.tracing.algebra import Unsolvable, solved, structure_of

_STEP = 1e-5  # of the whole time, over which a derivative that the stage lacks is taken
_JUMP = 1e-6  # of a variable's size, by which its values on the two sides of a time must differ
_CHANGED = 1e-2  # of its terms; an equality that the solution only keeps as a limit may be a little off
_WHERE = "load_into"


def _clocks_of(model: Model, records: Sequence[StageRecord]) -> list[Clock]:
    """The sets in which the model has derivatives, but for those whose points are in the states' names."""
    sets = {id(s): s for d in derivatives_in(model) for s in d.get_continuousset_list()}.values()
    names = {name for record in records for name in record.states}
    clocks = [Clock.of(s) for s in sets if isinstance(s, ContinuousSet)]
    return [clock for clock in clocks if not names.isdisjoint(Places(model, [clock]).series())]


@dataclass(frozen=True)
class _Member:
    """One stage at the model's times, by name: on the side that the scheme reads, and on the other."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    others: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]

    @property
    def switches(self) -> list[float]:
        """The times at which anything jumps."""
        jumps = [np.abs(self.others[n] - own) > _JUMP * np.abs(own).max() for n, own in self.values.items()]
        return self.times[np.any(jumps, axis=0)].tolist()


def _member(record: StageRecord, timing: Json, point: np.ndarray, clock: Clock) -> _Member:
    times = np.array(clock.times)
    slack = 1e-9 * record.duration
    if clock.first < record.start_time - slack or clock.last > record.start_time + record.duration + slack:
        raise ModelError(
            f"{_WHERE}: {clock.set.name} runs from {clock.first:g} to {clock.last:g}, and the solution from "
            f"{record.start_time:g} to {record.start_time + record.duration:g}. Give the model that it is of."
        )
    side = timing.get("side", -1) if clock.scheme is None else clock.side
    beside = times + side * _STEP * record.duration
    beside = np.where((beside < clock.first) | (beside > clock.last), 2 * times - beside, beside)
    fractions = np.clip((np.append(times, beside) - record.start_time) / record.duration, 0, 1)
    here, there = np.split(replay([record], point, {record: fractions})[record].path[..., 0], 2, axis=1)
    values = values_at(record, timing, point, times, here, side)
    plain = values_at(record, {}, point, times, here, side)
    moved = values_at(record, {}, point, beside, there, side)
    slopes = {name: (moved[name] - plain[name]) / (beside - times) for name in values}
    return _Member(times, values, values_at(record, timing, point, times, here, -side), slopes)


def _misses(row: Component, share: float) -> bool:
    """By more than its variables would move it, if each were off by this share."""
    body = pyo.value(row.body, exception=False)
    if body is None or body == row.ub:
        return False
    variables = list(identify_variables(row.body))
    with contextlib.suppress(ArithmeticError, ValueError, DifferentiationException):
        slopes = differentiate(row.body, wrt_list=variables)
        return abs(body - row.ub) > share * sum(abs(slope * v.value) for slope, v in zip(slopes, variables))
    return share == _JUMP


def _solve(places: Places, rows: Sequence[Component], unknowns: Sequence[Variable], time: float) -> None:
    """Gives those unknowns that the rows determine their values, starting from the present ones."""
    reader = Reader(places, {})
    equations = joined(reader.tape([row.body - row.ub], time) for row in rows)
    positions = [reader.position(Slot("now", places(variable).name)) for variable in unknowns]
    found = structure_of(equations, positions)
    pairs = found.pairs + found.shared_pairs
    values = [pyo.value(reader.entries.get(slot, 0.0), exception=False) or 0.0 for slot in reader.slots]
    with contextlib.suppress(Unsolvable):
        square = equations.select(row for row, _ in pairs)
        roots = (
            solved(square, [positions[n] for _, n in pairs], values).unknowns.evaluate(values)
            if pairs
            else ()
        )
        for (_, n), root in zip(pairs, roots):
            unknowns[n].set_value(
                float(root) if np.isfinite(root) else unknowns[n].value, skip_validation=True
            )


class _Loader:
    """Nothing is written until all is known."""

    def __init__(self, model: Model, records: Sequence[StageRecord]) -> None:
        self.model = model
        self.is_unchanged = True  # as far as is known
        self.places = Places(model, _clocks_of(model, records))
        self.series = self.places.series()
        self.timeless: dict[str, Variable] = {
            self.places(v).name: v for v in self.places.variables() if self.places(v).time is None
        }
        schemes = {id(rows) for rows, _ in rows_of_the_schemes(model)}
        self.equalities: dict[float | None, list[Component]] = defaultdict(list)  # by time
        for row in model.component_data_objects(pyo.Constraint, active=True):
            if row.equality and id(row.parent_component()) not in schemes:
                self.equalities[self._time_of(row)].append(row)

    def _time_of(self, row: Component) -> float | None:
        """Its own; or for a row from a loop, the one time that it reads."""
        if (time := self.places(row).time) is not None:
            return time
        times = {self.places(variable).time for variable in identify_variables(row.body)} - {None}
        return times.pop() if len(times) == 1 else None

    def entries_of(self, name: str) -> Mapping[float, Variable]:
        """Of a state, a control or an algebraic variable; none for one that only the stage has."""
        if name in self.series or name in self.timeless or name.endswith("'") or MARK in name:
            return self.series.get(name, {})
        component = self.model.find_component(name)
        if component is not None and component.ctype.__name__ in ("Integral", "Expression"):
            return {}
        (entries,) = self.places.entries(f"{_WHERE}: the solution is not of this model", name).values()
        return {time: entry for entry in entries if (time := self.places(entry).time) is not None}

    def clock_of(self, record: StageRecord) -> Clock:
        """Raises unless the model has all that the stage has."""
        if record.states[0] not in self.series or record.previous is not None:
            raise ModelError(
                f"{_WHERE}: the model has no variable {record.states[0]} over time. Give the Pyomo.DAE model "
                "that went into from_dae, and not the one that came out."
            )
        for name in record.states + record.controls + record.algebraic:
            self.entries_of(name)
        clock = self.places(next(iter(self.series[record.states[0]].values()))).clock
        assert clock is not None
        return clock

    def parameter(self, name: str) -> list[Component]:
        """Its entries; or its number, for an entry of a Param that is not mutable."""
        found = self.model.find_component(name.replace(":", "*")) if name not in self.series else None
        if inputs.is_number(found):
            return [float(found)]
        if isinstance(found, pyo.Param) and found.is_indexed() and not found.mutable:
            return list(found.values())
        (entries,) = self.places.entries(_WHERE, name).values()
        return list(entries)

    def set_parameter(self, name: str, value: float) -> None:
        for entry in self.parameter(name):
            if hasattr(entry, "is_constant") and not entry.is_constant():
                entry.set_value(value)
            elif pyo.value(entry) != value:
                self._warn(f"{name} is not mutable, so the model's own constraints keep its old value.")

    def write_design(self, values: Mapping[str, float | None]) -> None:
        by_name = {variable.name: variable for variable in self.timeless.values()}
        for name, value in values.items():
            # Earlier releases wrote an index of one part as a tuple.
            if (variable := by_name.get(re.sub(r"\[\(([^()]*),\)\]", r"[\1]", name))) is not None:
                variable.set_value(value, skip_validation=True)

    def write(self, record: StageRecord, member: _Member) -> None:
        """A value that the user has fixed stays, unless it was only a control's guess."""
        for name, column in member.values.items():
            entries = self.entries_of(name)
            is_guess = name in record.controls or (
                name in record.states and all(v.fixed for v in entries.values())
            )
            for time, value in zip(member.times.tolist(), column.tolist()):
                entry = entries.get(time) if entries else self.timeless.get(name)
                if entry is not None and (is_guess or not entry.fixed) and math.isfinite(value):
                    entry.set_value(value, skip_validation=True)

    def settle(self, record: StageRecord, member: _Member) -> None:
        """At an end, a switch or an element's edge, the model's own entries may have data of their own."""
        clock = self.clock_of(record)
        special = {*member.switches, clock.first, clock.last} | set(clock.times) - clock.nodes
        usual = [time for time in clock.times if time not in special]
        self._warn_of_changes(self.equalities[usual[-1]] if usual else [])
        for time in special if self.is_unchanged else ():
            entries = (self.entries_of(name).get(time) for name in record.algebraic)
            if any(_misses(row, _JUMP) for row in self.equalities[time]):
                _solve(
                    self.places,
                    self.equalities[time],
                    [v for v in entries if v is not None and not v.fixed],
                    time,
                )

    def _warn_of_changes(self, rows: Sequence[Component]) -> None:
        if broken := [row.name for row in rows if _misses(row, _CHANGED)]:
            self._warn(f"{broken[0]} does not hold for this solution. Has the model changed since from_dae?")

    def _warn(self, message: str) -> None:
        """Of a model that is no longer the member's; once."""
        if self.is_unchanged:
            warnings.warn(f"{_WHERE}: {message}", stacklevel=2)
        self.is_unchanged = False

    def write_other_derivatives(self, record: StageRecord, member: _Member) -> None:
        """Those that no constraint reads, of controls and algebraic variables."""
        entries = {name: self.entries_of(name) for name in member.values}
        names = {self.places(next(iter(own.values()))).name: name for name, own in entries.items() if own}
        clock = self.clock_of(record)
        for derivative in derivatives_in(self.model):
            sets = derivative.get_continuousset_list()
            for index, entry in derivative.items() if len(sets) == 1 and sets[0] is clock.set else ():
                place = self.places(entry)
                of = derivative.get_state_var()[index]
                if place.name in names or entry.fixed:
                    continue
                if (name := names.get(self.places(of).name)) is not None:
                    entry.set_value(
                        float(member.slopes[name][clock.times.index(place.time)]), skip_validation=True
                    )
                elif of.fixed:
                    entry.set_value(0.0, skip_validation=True)

    def _value_of(self, slot: Slot, now: float | None, parameters: Mapping[str, float]) -> float | None:
        if slot.kind in ("time", "uncertain"):
            return now if slot.kind == "time" else parameters[slot.name]
        if slot.name in self.series:
            time = now if slot.kind == "now" else slot.time
            return None if time is None else self.series[slot.name][time].value
        return pyo.value(self.timeless.get(slot.name, self.model.find_component(slot.name)), exception=False)

    def derive(self, derived: Json, parameters: Mapping[str, float]) -> None:
        """A variable that no stage has, from the values that have been written."""
        name = derived["name"]
        entries = self.series[name] if name in self.series else {None: self.timeless[name]}
        for time, variable in entries.items():
            values = [self._value_of(Slot(*slot), time, parameters) for slot in derived["reads"]]
            if None not in values and not variable.fixed:
                variable.set_value(float(derived["tape"].evaluate(values)[0]), skip_validation=True)


def _point(loader: _Loader, names: Sequence[str], given: Mapping[str, float]) -> np.ndarray:
    for name in (name for name in given if name not in names):
        raise ModelError(unknown_name(_WHERE, "parameter", name, names))
    return np.array(
        [[given[n] if n in given else pyo.value(loader.parameter(n)[0]) for n in names]], dtype=float
    )


def load_into(
    model: Model,
    records: Sequence[StageRecord],
    variables: Mapping[str, float | None],
    source: Json | None,
    parameters: Mapping[str, object],
) -> None:
    """`source` is what `Source.to_data` gave, which the files of earlier releases lack."""
    if not hasattr(model, "component_objects") or not model.is_constructed():
        raise ModelError(
            f"{_WHERE}: the model is {model!r}. Give the Pyomo.DAE model that went into from_dae."
        )
    source = source or {"stages": {}, "derived": []}
    loader = _Loader(model, records)
    clocks = [loader.clock_of(record) for record in records]
    given = {name: inputs.number(f"{_WHERE}: {name}", value) for name, value in parameters.items()}
    point = _point(loader, records[0].domain.names, given)
    members = {r: _member(r, source["stages"].get(r.name, {}), point, c) for r, c in zip(records, clocks)}
    for name, value in given.items():
        loader.set_parameter(name, value)
    loader.write_design(variables)
    for record, member in members.items():
        loader.write(record, member)
        loader.write_other_derivatives(record, member)
        loader.settle(record, member)
    for derived in source["derived"]:
        loader.derive(derived, dict(zip(records[0].domain.names, point[0].tolist())))
