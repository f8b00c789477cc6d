"""Which of a dynamic model's variables are states, algebraic variables and controls."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Sequence

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.dae.part import Part, tie_in
from pyomo_ensemble.dae.reading import BOUNDS, FIXED, Reader, Slot, Statement, difference, joined, listed
from pyomo_ensemble.dae.slacks import Costs, slack_of, through_results
from pyomo_ensemble.tracing.algebra import Structure, structure_of
from pyomo_ensemble.tracing.tape import Tape


class Roles:
    """`rates` gives the name of each state's derivative. `equations` determine the `algebraic` slots.

    `outside` are the statements and the objective that belong to no single clock.
    """

    def __init__(
        self, reader: Reader, part: Part, controls: Sequence[str], outside: Sequence[Tape], costs: Costs
    ) -> None:
        self.reader = reader
        self.part = part
        self.costs = costs
        self.bounds, self.limits, self.equations = _by_kind(part.always)
        self.slacks: list[str] = []
        self.profiled: list[str] = []  # the variables that a Suffix gives
        self._others = [*outside, *(s.sides for s in part.points), *part.integrands.values()]
        self.idle = self._idle_equations()
        self.equations = [s for s in self.equations if s not in self.idle.values()]
        used = self._used_variables()
        self.rates = _rates(part, used)
        # A control with a derivative in use is a state, and that derivative steers it.
        self.steered = [name for control in controls for name in self._chain(control)[:-1]]
        self.controls = [self._chain(name)[-1] for name in controls]
        self._require_in_use(controls, used)
        names = dict.fromkeys([*used, *self.rates.values()])
        self.algebraic = [Slot("now", name) for name in names if name not in (*self.rates, *self.controls)]
        while self._adopts_one(found := self._structure()):
            pass
        self._match(found)

    def _idle_equations(self) -> dict[str, Statement]:
        """By name: a derivative in space that its scheme leaves free, with the one equation that reads it."""
        tapes = [*(s.sides for s in self.part.always), *self._others]
        reads = Counter(slot.name for tape in tapes for slot in self.reader.read(tape))
        found: dict[str, Statement] = {}
        for statement in (s for s in self.equations if s.name not in self.part.of_the_scheme):
            names = [slot.name for slot in self.reader.read(statement.sides, "now")]
            free = [name for name in names if name in self.part.in_space and reads[name] == 1]
            found |= dict.fromkeys(free[:1], statement)
        return found

    def _limited_derivatives(self) -> list[str]:
        """A bound or a fixed value on one says something of its variable, though nothing reads it."""
        part = self.part
        limited = {s.name.removeprefix(BOUNDS) for s in self.bounds}
        limited |= {name for name in part.derivatives if any(v.fixed for v in part.series[name].values())}
        return [name for name in part.derivatives if name in limited and name not in self.reader.given]

    def _used_variables(self) -> Collection[str]:
        """The names of those over time that anything reads, in the order in which they appear."""
        part = self.part
        tapes = [s.sides for s in (*self.equations, *self.limits)] + self._others
        slots = [slot for tape in tapes for slot in self.reader.read(tape) if slot.kind in ("now", "point")]
        names = [slot.name for slot in slots if self.reader.clocks[slot.name] is part.clock]
        names += self._limited_derivatives()
        for name in names:  # which grows by the heads of chains
            of = part.derivatives.get(name, (None,))[0]
            names += [of] if of in part.derivatives and of not in names else []
        return dict.fromkeys(names)

    def _chain(self, name: str) -> list[str]:
        return [name, *self._chain(self.rates[name])] if name in self.rates else [name]

    def _require_in_use(self, controls: Sequence[str], used: Collection[str]) -> None:
        for name, steering in zip(controls, self.controls):
            if steering not in used and steering not in self.rates.values():
                raise ModelError(
                    f"from_dae: the control {name} is in no constraint and not in the objective."
                )

    def _structure(self) -> Structure:
        equations = joined(difference(s.sides) for s in self.equations)
        return structure_of(equations, [*map(self.reader.position, self.algebraic)])

    def _adopts_one(self, found: Structure) -> bool:
        """Finds a role for a variable that no equation determines, where the model shows one."""
        ties = (tie_in(self.reader, s.sides) for s in self.part.points if s.is_equality)
        held = {*self.part.holds, *(tie[0].name for tie in ties if tie)} if found.undetermined else set()
        for slot in (self.algebraic[n] for n in found.undetermined):
            if slot.name in self.part.profiles:
                self._define(slot, self.part.profiles[slot.name])
                self.profiled.append(slot.name)
                if not self.part.series[slot.name][self.part.clock.first].fixed:
                    self.part.at_start.append(self.equations[-1])
                return True
            if slot.name in held:
                self._as_control(slot)
                return True
        return any(self._adopts_slack(self.algebraic[n]) for n in found.undetermined)

    def _define(self, slot: Slot, value: Tape) -> None:
        path = self.reader.places(next(iter(self.part.series[slot.name].values()))).path
        sides = joined([self.reader.of_slot(slot), value])
        self.equations.append(Statement(FIXED + slot.name, path, True, sides))

    def _as_control(self, slot: Slot) -> None:
        self.algebraic.remove(slot)
        self.controls.append(slot.name)

    def _adopts_slack(self, slot: Slot) -> bool:
        """Each member has its own. For one member alone a control serves, which has no kink."""
        reader = self.reader
        if any(other.name == slot.name for s in self.part.points for other in reader.read(s.sides)):
            return False
        statements = [*self.equations, *self.limits, *self.bounds]
        kept = {**self.rates, **dict.fromkeys(self.controls, "")}  # none of which is a result
        slack = slack_of(reader, slot, *through_results(reader, slot, statements, kept, self.costs))
        if slack is None:
            return False
        self.slacks.append(slot.name)
        if reader.uncertain:
            self._define(slot, slack.value)
            self.limits = [s for s in self.limits if s not in slack.limits]
            self.bounds = [s for s in self.bounds if s not in slack.limits]
        else:
            self._as_control(slot)
        return True

    def _require_equations_in_space(self, loose: str) -> None:
        if loose and self.idle:
            raise ModelError(
                f"from_dae: no equation determines {loose}, since the scheme in space gives "
                f"{listed(self.idle)} none, so that {listed(s.name for s in self.idle.values())} says "
                "nothing there. Use scheme='CENTRAL', skip the balance at both ends of the space, and "
                "write a derivative at an end as the difference of the two outer values."
            )

    def _match(self, found: Structure) -> None:
        """An equation that is left over becomes a limit on the controls."""
        spare = [self.equations[n] for n in found.spare_equations]
        # Any of the undetermined ones may be the spare one, and a derivative is the least telling.
        undetermined = [self.algebraic[n].name for n in found.undetermined]
        undetermined.sort(key=lambda name: name in self.rates.values() or name in self.part.in_space)
        loose = ", ".join(undetermined[: len(found.spare_unknowns)])
        self._require_equations_in_space(loose)
        if spare and (loose or not self.controls):
            idle = f", and no equation for {loose}" if loose else ""
            raise ModelError(
                "from_dae: the model's index is above 1, or it has too many equations. No unknown is "
                f"left for {', '.join(s.name for s in spare)}{idle}. "
                "Fix or free other variables (in a tank, fix the outflow and free the volume), or "
                "differentiate those equations in time."
            )
        if loose:
            others = undetermined[len(found.spare_unknowns) :]
            hint = f" Any of {listed(others)} would do in its place." if others else ""
            raise ModelError(
                f"from_dae: no equation determines {loose}. List it in controls, or fix it at all "
                f"times.{hint}{' All members share a control.' if self.reader.uncertain else ''}"
            )
        self.limits += spare
        self.equations = [s for s in self.equations if s not in spare]


def _by_kind(statements: Sequence[Statement]) -> tuple[list[Statement], list[Statement], list[Statement]]:
    """The variables' bounds, the other limits, and the equalities."""
    bounds = [s for s in statements if s.name.startswith(BOUNDS)]
    limits = [s for s in statements if not s.is_equality and not s.name.startswith(BOUNDS)]
    return bounds, limits, [s for s in statements if s.is_equality]


def _rates(part: Part, used: Collection[str]) -> dict[str, str]:
    """By state: the name of its derivative. A higher derivative brings the lower ones as states."""
    named = {of: name for name, of in part.derivatives.items()}
    rates: dict[str, str] = {}
    for variable, order in (of for name, of in part.derivatives.items() if name in used):
        chain = [variable, *(named.get((variable, n), variable + "'" * n) for n in range(1, order + 1))]
        rates |= dict(itertools.pairwise(chain))
    if not rates:
        raise ModelError(
            f"from_dae: no constraint uses a DerivativeVar in {part.clock.set.name}, so the model has no "
            "dynamics there."
        )
    return rates
