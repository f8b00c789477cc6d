"""One clock's part of a dynamic model as the problem of a stage: its roles, its start and its controls."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Variable
from pyomo_ensemble.dae.description import fixing
from pyomo_ensemble.dae.holds import Steps, steps_for
from pyomo_ensemble.dae.inputs import is_fixed_throughout
from pyomo_ensemble.dae.part import tie_in
from pyomo_ensemble.dae.reading import BOUNDS, Slot, Statement, listed
from pyomo_ensemble.dae.start import Start
from pyomo_ensemble.dae.structure import Roles
from pyomo_ensemble.dae.timeline import constant, value_at
from pyomo_ensemble.tracing.tape import Tape

Guess = float | Callable[[float], float]
_GUESSED_TIMES = 129  # at which the rule for a control's first values is run


@dataclass(frozen=True)
class Setting:
    """What a part needs to know of the call, and of the rest of the model."""

    typical: Callable[[Slot], float]
    outside: Sequence[Tape]  # the objective, and the statements of no single clock
    has_objective: bool
    slew: object  # the keyword
    has_shape: bool  # the user has chosen that of the controls


class Problem:
    """`first_values` are those of the states that have any. `points` are all that is said of single times."""

    def __init__(self, roles: Roles, shown: Mapping[str, str], setting: Setting) -> None:
        self.roles = roles
        self.reader = roles.reader
        self.part = roles.part
        self.clock = roles.part.clock
        self.setting = setting
        self.shown = shown
        self.notes: list[str] = []
        self.guessed = [name for name in (*roles.steered, *roles.controls) if self._is_only_guessed(name)]
        self._read_throughout = self._points_read_throughout()
        wanted = [slot.name for slot in self._read_throughout]
        self.start = Start(roles, self.guessed, wanted, setting.typical)
        self.final: dict[str, float] = {}
        self.points = [*self.start.points, *self._fixed_later()]
        self.taken_values = self._take_values_as_start()
        self._share_first_controls()
        self.steps = self._steps()
        self.stand_ins = self._stand_ins()
        self.ignored_pins = [name for name in self.start.pinned if self._pin_is_void(name)]
        self._add_first_pins()
        self._note_void_pins()
        self._put_in_points()

    def has_slew(self, name: str) -> bool:
        slew = self.setting.slew
        if isinstance(slew, Mapping):
            shown = self.shown.get(name, name)
            return shown in slew or shown.partition("[")[0] in slew
        return slew is not None

    def _is_only_guessed(self, name: str) -> bool:
        """Fixed at all times. But of two times, both can be pinned if its rate is limited."""
        has_rate = name in self.roles.steered or self.has_slew(name)
        is_pinned = has_rate and len(self.clock.times) == 2
        return (
            name in self.part.series
            and is_fixed_throughout(self.part.series[name], self.clock)
            and not is_pinned
        )

    def _points_read_throughout(self) -> dict[Slot, str]:
        """Values of single times that something reads at all times, each with the name of one such thing."""
        roles = self.roles
        tapes = {s.sides: s.name for s in (*roles.equations, *roles.limits, *roles.bounds)}
        tapes |= {tape: name for name, tape in self.part.integrands.items()}
        found: dict[Slot, str] = {}
        for tape, name in tapes.items():
            if self.reader.clocks_of(tape) - {self.clock}:
                raise ModelError(
                    f"from_dae: {name} holds at all times of {self.clock.set.name}, and reads a variable of "
                    "another clock. Use a variable without time there, and a constraint that ties the two."
                )
            found |= {slot: name for slot in self.reader.read(tape) if slot.kind in ("point", "integral")}
        return found

    def _fixed_later(self) -> Iterator[Statement]:
        """Values that are fixed after the first time. Those of the states' ends go in `final`."""
        roles = self.roles
        names = {*roles.rates, *roles.controls, *(slot.name for slot in roles.algebraic)}
        names -= {*self.guessed, *self.reader.inputs, *roles.profiled}
        for name, entries in self.part.series.items():
            for time, entry in entries.items() if name in names else ():
                is_end = time == self.clock.last and name in roles.rates
                if entry.fixed and is_end and id(entry) not in self.reader.uncertain:
                    self.final[name] = entry.value
                elif entry.fixed and time != self.clock.first:
                    yield fixing(self.reader, entry)

    def _first_entry(self, name: str) -> Variable | None:
        return self.part.series.get(name, {}).get(self.clock.first)

    def _may_choose_the_start(self) -> bool:
        is_bound = any(s.is_equality and self._reads_a_state(s) for s in self.points)
        is_tied = any(map(self.reader.clocks_of, self.setting.outside))
        return self.setting.has_objective or bool(self.final) or is_bound or is_tied

    def _take_values_as_start(self) -> list[str]:
        """As Pyomo's Simulator does, where nothing else could choose it."""
        free = self.start.free
        if self._may_choose_the_start():
            return []
        entries = {name: self._first_entry(name) for name in free}
        values = {name: v.value for name, v in entries.items() if v is not None and v.value is not None}
        if missing := [name for name in free if name not in values]:
            raise ModelError(
                f"from_dae: nothing gives the start of {listed(missing)}, and there is no objective to "
                "choose it by. Fix it at the first time."
            )
        self.start.values |= {name: constant(value)["value"] for name, value in values.items()}
        return free

    def _reads_a_state(self, statement: Statement) -> bool:
        return any(
            slot.name not in self.roles.controls for slot in self.reader.read(statement.sides, "point")
        )

    def _share_first_controls(self) -> None:
        """A control that has become a state is still the same for all members."""
        for name in self.start.free if self.reader.uncertain else ():
            if name in self.roles.steered and self._first_entry(name) is not None:
                self.start.values[name] = self.reader.of_slot(self.start.before(name))

    @property
    def first_values(self) -> dict[str, Tape]:
        return {name: self.start.values[name] for name in self.roles.rates if name in self.start.values}

    def _control_points(self, tape: Tape) -> list[Slot]:
        return [slot for slot in self.reader.read(tape, "point") if slot.name in self.roles.controls]

    def _is_sampled(self) -> bool:
        """Whether the model reads a control at its own times in a way that means nothing for an instant."""
        ends = (self.clock.first, self.clock.last)
        joint = [s.sides for s in self.points if len(self.reader.read(s.sides, "point")) > 1]
        if any(
            s.time not in ends for tape in (*self.setting.outside, *joint) for s in self._control_points(tape)
        ):
            return True
        pins = {slot[1:] for s in self.points if s.is_equality for slot in self._control_points(s.sides)}
        neighbours = zip(self.clock.times, self.clock.times[1:]) if self.clock.scheme else ()
        return any({(name, a), (name, b)} <= pins for a, b in neighbours for name in self.roles.controls)

    def _take_ties(self) -> list[tuple[str, float | None, float | None]]:
        """Out of the points: the equalities that make two values of a control the same."""
        ties = {s: tie for s in self.points if s.is_equality and (tie := tie_in(self.reader, s.sides))}
        held = {s: (a.name, a.time, b.time) for s, (a, b) in ties.items() if a.name in self.roles.controls}
        self.points = [s for s in self.points if s not in held]
        return list(held.values())

    def _steps(self) -> Steps | None:
        controls = self.roles.controls
        if stray := [name for name in self.part.holds if name not in controls or self.setting.has_shape]:
            raise ModelError(
                f"from_dae: a constraint holds {stray[0]} between samples, which only a control without a "
                "shape of your own can be. List it in controls, and leave out the keyword control."
            )
        if not (self.part.holds or self._is_sampled()):
            return None
        if self.setting.has_shape:
            self.notes.append(
                "The model reads its controls at single times, and says nothing of them between. Leave out "
                "control=, to have Steps between those times."
            )
            return None
        ties = self._take_ties()
        tapes = [*self.setting.outside, *(s.sides for s in self.points)]
        return steps_for(
            self.part, controls, ties, {s.time for tape in tapes for s in self._control_points(tape)}
        )

    def _has_a_step(self, name: str, time: float | None) -> bool:
        return self.steps is not None and (name, time) in self.steps.pieces

    def _stand_ins(self) -> dict[Slot, Tape]:
        """For a control's values at times that belong to none of its steps."""
        found = {}
        for name in self.roles.controls if self.steps is not None else ():
            for time in (time for time in self.clock.times if not self._has_a_step(name, time)):
                known = (
                    self.start.values.get(name)
                    if time == self.clock.first and name not in self.guessed
                    else None
                )
                found[Slot("point", name, time)] = known or self.reader.of_slot(Slot("design", name, time))
        return found

    def _pin_is_void(self, name: str) -> bool:
        return not (self.has_slew(name) or self._has_a_step(name, self.clock.first))

    def _add_first_pins(self) -> None:
        """Where a control cannot jump away from its first value, that is its start."""
        read = {slot for tape in self.first_values.values() for slot in self.reader.read(tape)}
        for name in (name for name in self.roles.controls if not self._pin_is_void(name)):
            entry = self._first_entry(name)
            if name in self.start.pinned:
                self.points.append(fixing(self.reader, entry, self.start.values[name]))
            elif self.start.before(name) in read:
                self.points.append(fixing(self.reader, entry, self.reader.of_slot(self.start.before(name))))

    def _note_void_pins(self) -> None:
        if self.ignored_pins and self.steps is None:
            self.notes.append(
                f"The value of {listed(self.ignored_pins)} at t = {self.clock.first:g} counts as the one "
                "before the start, from which a control may jump. To start there, limit its rate with slew=."
            )
        free = [name for name in self.roles.controls if self.steps is None and not self.has_slew(name)]
        pinned = [
            slot.name for s in self.points for slot in self._control_points(s.sides) if slot.name in free
        ]
        if pinned and not self.setting.has_shape:
            self.notes.append(
                f"What is said of {listed(pinned)} at one instant is kept, but has no effect in continuous "
                "time, since a control may jump. Limit its rate with slew=, or use control=pe.Steps(n)."
            )

    def _value_throughout(self, slot: Slot, reader_name: str) -> Tape:
        """For a value of one time: the known start, or with nothing uncertain a variable tied to it."""
        if slot.time == self.clock.first and slot.name in self.start.values:
            return self.start.values[slot.name]
        if self.reader.uncertain or slot.time is None:
            at = "" if slot.time is None else f" at t = {slot.time:g}"
            raise ModelError(
                f"from_dae: {reader_name} holds at all times, and reads {slot.name}{at}, which is not "
                "known from the start. Use a variable without time there, and a constraint that ties it to "
                "that value."
            )
        value = self.reader.of_slot(Slot("design", slot.name, slot.time))
        self.points.append(fixing(self.reader, self.part.series[slot.name][slot.time], value))
        return value

    def _put_in_points(self) -> None:
        values = {slot: self._value_throughout(slot, name) for slot, name in self._read_throughout.items()}
        roles = self.roles
        for statements in (roles.equations, roles.limits, roles.bounds) if values else ():
            statements[:] = [self.reader.rewritten(statement, values.get) for statement in statements]
        integrands = self.part.integrands
        integrands |= {name: self.reader.substituted(tape, values.get) for name, tape in integrands.items()}

    def moment(self, slot: Slot) -> float:
        """At which to read it: on the side of any jump that the model's scheme reads."""
        if slot.time is None:
            return self.clock.last
        if self.steps is not None and (slot.name, slot.time) in self.steps.pieces:
            return self.steps.moment(slot.name, slot.time)
        is_end = slot.time in (self.clock.first, self.clock.last)
        return slot.time if is_end else self.clock.nudged(slot.time, self.side)

    @property
    def side(self) -> int:
        return (self.clock if self.steps is None else self.steps.clock).side

    def bound_on(self, statement: Statement) -> tuple[str, int, float] | None:
        """The variable, the side and the value of a bound that is a plain number."""
        sides = statement.sides
        numbers = [
            (n, sides.steps[step][1])
            for n, step in enumerate(sides.outputs)
            if sides.steps[step][0] == "const"
        ]
        is_plain = bool(numbers) and len(sides.steps) == 2
        return (statement.name.removeprefix(BOUNDS), *numbers[0]) if is_plain else None

    def guess(self) -> dict[str, Guess]:
        """The values that the model holds, for controls, algebraic variables and free starts."""
        slots = [*self.roles.algebraic, *(Slot("now", name) for name in self.start.free)]
        guess: dict[str, Guess] = {slot.name: self.setting.typical(slot) for slot in slots}
        return guess | {
            name: own for name in self.roles.controls if (own := self._control_guess(name)) is not None
        }

    def _control_guess(self, name: str) -> Guess | None:
        """Its steps in a Suffix, its one value, or a line through its values."""
        if name in self.part.profiles:
            return partial(value_at, self.part.profiles[name])
        entries = self.part.series.get(name, {})
        values = {time: entry.value for time, entry in entries.items() if entry.value is not None}
        values = self._by_rule(entries) | values
        if len(values) < max(len(entries) - 1, 2):
            return None
        times = sorted(values)
        is_level = len(set(values.values())) == 1
        return values[times[0]] if is_level else partial(np.interp, xp=times, fp=[values[t] for t in times])

    def _by_rule(self, entries: Mapping[float, Variable]) -> dict[float, float]:
        """Between few times, what the variable's own initialize gives, unless it has been set since."""
        entry = entries.get(self.clock.last)
        rule = (
            None if entry is None or self.clock.scheme else private.rule_of_values(entry.parent_component())
        )
        with contextlib.suppress(Exception):  # it is only a guess
            if entry is not None and rule is not None:
                times = np.linspace(self.clock.first, self.clock.last, _GUESSED_TIMES).tolist()
                indices = (
                    self.reader.places.at_time(entry.parent_component(), entry.index(), t) for t in times
                )
                values = [float(rule(entry.parent_block(), index)) for index in indices]
                return dict(zip(times, values)) if values[-1] == entry.value else {}
        return {}
