"""Sorts a dynamic model into what holds at all times, and what is said of single times."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from pyomo.dae.misc import expand_components

from pyomo_ensemble.blocks.deferred.private import integrand
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Component, Expression, Operand, Variable
from pyomo_ensemble.dae.places import Address, Places
from pyomo_ensemble.dae.reading import Reader, Slot
from pyomo_ensemble.dae.timeline import Key, Timeline
from pyomo_ensemble.tracing.tape import Tape

BOUNDS = "bounds on "  # begins the name of a statement that is a variable's bound
_PROBES = 3  # random points at which two tapes must agree to be the same
_Entries = dict[Key, dict[float | None, Tape]]  # by time, or under None if they have none


@dataclass
class Statement:
    """left <= right or left == right, with the two sides as the tape's outputs."""

    name: str
    path: Address
    is_equality: bool
    sides: Tape


def _sides(
    lower: Expression, body: Expression, upper: Expression, equal: bool
) -> dict[str, list[Expression]]:
    if equal:
        return {"==": [body, upper]}
    pairs = {">=": [lower, body], "<=": [body, upper]}
    return {kind: pair for kind, pair in pairs.items() if pair[0] is not None and pair[1] is not None}


class Description:
    """Works on a copy of the user's model, to which it adds times."""

    def __init__(
        self, places: Places, controls: Collection[str], uncertain: Mapping[int | str, Label]
    ) -> None:
        self.places = places
        self.model = places.model
        self.reader = Reader(places, uncertain)
        self.times = [float(time) for time in places.time]
        self.series = self._series()
        self.derivatives = self._derivatives()
        self._find_given(controls)
        self._addresses: dict[str, Address] = {}
        self._seen: set[int] = set()
        self._switched_off = self._deactivated()
        own = self._read_new_entries()
        self.objective = self._objective()
        self.points = [self._statement(key, tapes[None]) for key, tapes in own.items() if None in tapes]
        self._integrals = [self.reader.entries[slot] for slot in self.reader.slots if slot.kind == "integral"]
        timeline = Timeline(self._sample, self.times, len(own))
        self.integrands = {
            name: timeline.tape((name, kind)) for name, kind in timeline.sampled if kind == "integrand"
        }
        always = {key: timeline.tape(key) for key in timeline.sampled if key[1] != "integrand"}
        self._bounds_set_by_hand(own, always, timeline.varying)
        self.always = [self._statement(key, tape) for key, tape in always.items()]
        self.at_start = self._equalities_at_start(own)
        self._add_exceptions(own, always)

    def variables(self) -> Iterator[Variable]:
        return self.model.component_data_objects((pyo.Var, DerivativeVar), active=True)

    def _series(self) -> dict[str, dict[float, Variable]]:
        """Each variable over time, at the model's own times."""
        series: dict[str, dict[float, Variable]] = defaultdict(dict)
        for variable in self.variables():
            if (place := self.places(variable)).time is not None:
                series[place.name][place.time] = variable
        return series

    def _equalities_at_start(self, own: _Entries) -> set[str]:
        return {name for (name, kind), tapes in own.items() if kind == "==" and self.times[0] in tapes}

    def _statement(self, key: Key, tape: Tape) -> Statement:
        return Statement(key[0], self._addresses[key[0]], key[1] == "==", tape)

    def _derivatives(self) -> dict[str, tuple[str, int]]:
        """By the name of each derivative in time: its variable's name, and its order."""
        found: dict[str, tuple[str, int]] = {}
        for derivative in self.model.component_objects(DerivativeVar, active=True):
            sets = derivative.get_continuousset_list()
            if any(other is not self.places.time for other in sets):
                raise ModelError(
                    f"from_dae: {derivative.name} is a mixed derivative. Use a variable for the one in space."
                )
            for index, entry in derivative.items():
                found[self.places(entry).name] = (
                    self.places(derivative.get_state_var()[index]).name,
                    len(sets),
                )
        return found

    def _find_given(self, controls: Collection[str]) -> None:
        states = {name for name, _ in self.derivatives.values()}
        for name, entries in self.series.items():
            if (
                name in controls
                or name in self.reader.uncertain
                or not all(entry.fixed for entry in entries.values())
            ):
                continue
            values = {entry.value for entry in entries.values()}
            if name in states or name in self.derivatives:
                continue
            if len(values) > 1 or None in values:
                raise ModelError(
                    f"from_dae: {name} is fixed at "
                    f"{'no value' if None in values else 'values that differ'}, and nothing says what "
                    "it is between its times. "
                    "Fix it at one value, or unfix it and give it a constraint with a rule of the time."
                )
            self.reader.given[name] = float(values.pop())

    def _deactivated(self) -> set[str]:
        """Constraints that are off at all of the model's own times, and so at those to come."""
        names: list[set[str]] = [
            {
                self.places(row).name
                for row in self.model.component_data_objects(pyo.Constraint, active=active)
            }
            for active in (None, True)
        ]
        return names[0] - names[1]

    def _objective(self) -> tuple[Component, Tape] | None:
        objectives = list(self.model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ModelError(
                f"from_dae: the model has several active objectives: {names}. Deactivate all but one."
            )
        return (objectives[0], self.reader.tape([objectives[0].expr], None)) if objectives else None

    def _read_new_entries(self) -> _Entries:
        """Constraints and bounds."""
        found: _Entries = defaultdict(dict)
        rows = self.model.component_data_objects(pyo.Constraint, active=True)
        for entry in (
            entry for entry in itertools.chain(rows, self.variables()) if id(entry) not in self._seen
        ):
            self._seen.add(id(entry))
            place = self.places(entry)
            if entry.ctype is pyo.Constraint:
                lower, body, upper = entry.to_bounded_expression()
                name = str(place.name)
                sides = _sides(lower, body, upper, entry.equality)
            elif place.time is not None and place.name not in (*self.reader.given, *self.reader.uncertain):
                if not entry.is_continuous():
                    raise ModelError(
                        f"from_dae: {place.name} is discrete and varies in time. Relax it to its bounds."
                    )
                name = BOUNDS + place.name
                sides = _sides(entry.lower, entry, entry.upper, False)
            else:
                continue
            self._addresses[name] = place.path
            for kind, pair in sides.items() if name not in self._switched_off else ():
                found[name, kind][place.time] = self.reader.tape(pair, place.time)
        return found

    def _sample(self, times: list[float]) -> _Entries:
        for time in times:
            self.places.time.add(time)
        self.places.time.set_changed(True)
        try:
            expand_components(self.model)
            self._require_rules_to_reach_the_copy(times[0])
            found = self._read_new_entries()
            for integral, time in itertools.product(self._integrals, times):
                found[self.places(integral).name, "integrand"][time] = self.reader.tape(
                    [integrand(integral, time)], time
                )
        except (KeyError, ValueError, IndexError) as error:
            if isinstance(error, ModelError):
                raise
            raise ModelError(
                f"from_dae: the model's rules fail at times between its own ({error}). Give each Param over "
                "time a default or a rule, as discretising it would need too."
            ) from error
        return found

    def _require_rules_to_reach_the_copy(self, time: float) -> None:
        """Pyomo skips an entry whose rule reads a missing index, as one on the original model does."""
        for rows in self.model.component_objects(pyo.Constraint, active=True):
            position = self.places.position_of_time(rows)
            if position is None or rows.rule is None or rows.is_reference() or not len(rows):
                continue
            own = next(iter(rows))
            index = (*own[:position], time, *own[position + 1 :]) if isinstance(own, tuple) else time
            try:
                if index not in rows:
                    rows.rule(rows.parent_block(), index)
            except KeyError as error:
                if "indexed component" in str(error):
                    raise ModelError(
                        f"from_dae: the rule of {rows.name} fails between the model's own times "
                        f"({error}). Have it read the model through its first argument, and at its own time."
                    ) from error

    def _bounds_set_by_hand(self, own: _Entries, always: dict[Key, Tape], varying: list[Key]) -> None:
        """What setlb or setub did to all of a variable's times, new times do not inherit."""
        for key in [key for key in {**own, **always} if key[0].startswith(BOUNDS) and key not in varying]:
            tapes = list(own.get(key, {}).values())
            if len(tapes) == len(self.series[key[0].removeprefix(BOUNDS)]) and len(set(tapes)) == 1:
                always[key] = tapes[0]
            elif not tapes:
                del always[key]

    def _agree(self, own: Tape, general: Tape, time: float) -> bool:
        """Just before or just after that time."""
        inputs = list(np.random.default_rng(0).uniform(0.5, 1.0, (len(self.reader.slots), _PROBES)))
        near = np.clip(
            time + 1e-10 * np.ptp(self.times) * np.array([[-1], [1]]), self.times[0], self.times[-1]
        )
        ours, theirs = (tape.evaluate([near, *inputs[1:]]) for tape in (own, general))
        scale = np.abs(np.nan_to_num(ours)).max()
        return bool(np.isclose(ours, theirs, 1e-6, 1e-6 * scale, equal_nan=True).all(axis=(0, 2)).any())

    def _add_exceptions(self, own: _Entries, always: dict[Key, Tape]) -> None:
        """Entries at the model's own times that say something else than those around them."""
        for key, tapes in own.items():
            for time, tape in tapes.items():
                if time is None or (key in always and self._agree(tape, always[key], time)):
                    continue
                if key in always and key[1] == "==" and tape.reads == always[key].reads - {0}:
                    if time not in (self.times[0], self.times[-1]):
                        raise ModelError(
                            f"from_dae: {key[0]} has other data at t = {time:g} than just before and after. "
                            "Give its Param a rule or a default that covers the times between."
                        )
                    continue  # the same equation with other numbers, for an instant
                if time == self.times[0]:
                    self.at_start.discard(key[0])

                def at_point(slot: Slot, symbol: Callable[[Slot], Operand]) -> Operand:
                    return symbol(Slot("point", slot.name, time) if slot.kind == "now" else slot)

                self.points.append(self._statement(key, self.reader.substituted(tape, at_point)))
