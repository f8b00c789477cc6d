"""Which of a dynamic model's variables are states, algebraic variables and controls."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.dae.description import BOUNDS, Description, Statement
from pyomo_ensemble.dae.reading import Reader, Slot, difference, joined
from pyomo_ensemble.tracing.algebra import structure_of

_MOST_NAMED = 8


class Roles:
    """`rates` gives the slot of each state's derivative. `equations` determine the `algebraic` slots."""

    def __init__(self, description: Description, controls: Sequence[str]) -> None:
        self.reader = description.reader
        statements = [s for s in description.always if not s.name.startswith(BOUNDS)]
        for statement in statements:
            _require_no_single_time(self.reader, statement)
        used = _used_variables(description, statements)
        self.rates = _rates(description, used)
        # A control with a derivative in use is a state, and that derivative steers it.
        self.controls = [self._steering(name) for name in controls]
        self._require_in_use(controls, used)
        self.algebraic = self._algebraic(used)
        self.equations = [s for s in statements if s.is_equality]
        self.limits = [s for s in statements if not s.is_equality]
        self._match()
        self.points = list(description.points)
        self._add_dependent_parameters()

    def _steering(self, name: str) -> str:
        return self._steering(self.rates[name]) if name in self.rates else name

    def _require_in_use(self, controls: Sequence[str], used: Collection[str]) -> None:
        for name, steering in zip(controls, self.controls):
            if steering not in used and steering not in self.rates.values():
                raise ModelError(
                    f"from_dae: the control {name} is in no constraint and not in the objective."
                )

    def _algebraic(self, used: Collection[str]) -> list[Slot]:
        """Variables and derivatives that are neither states nor controls."""
        names = dict.fromkeys([*used, *self.rates.values()])
        return [Slot("now", name) for name in names if name not in (*self.rates, *self.controls)]

    def _match(self) -> None:
        """Pairs equations with unknowns. An equation that is left over becomes a limit on the controls."""
        found = structure_of(
            joined(difference(s.sides) for s in self.equations), [*map(self.reader.position, self.algebraic)]
        )
        spare = [self.equations[n] for n in found.spare_equations]
        # Any of the undetermined ones may be the spare one, and a derivative is the least telling.
        undetermined = [self.algebraic[n].name for n in found.undetermined]
        undetermined.sort(key=lambda name: name in self.rates.values())
        loose = ", ".join(undetermined[: len(found.spare_unknowns)])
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
            hint = f" Any of {', '.join(others[:_MOST_NAMED])} would do in its place." if others else ""
            raise ModelError(
                f"from_dae: no equation determines {loose}. List it in controls, or fix it at all "
                f"times.{hint}"
            )
        self.limits += spare
        self.equations = [s for s in self.equations if not any(s is other for other in spare)]

    def _add_dependent_parameters(self) -> None:
        """A variable without time that an equality ties to uncertain values differs among members."""
        for _ in range(len(self.points)):
            for statement in (s for s in self.points if s.is_equality):
                slots = self.reader.read(statement.sides)
                unknown = [slot for slot in slots if slot.kind != "uncertain" and slot not in self.algebraic]
                if len(unknown) == 1 < len(slots) and unknown[0].kind == "design":
                    self.algebraic += unknown
                    self.equations.append(statement)
                    self.points = [other for other in self.points if other is not statement]
                    break
            else:
                return


def _require_no_single_time(reader: Reader, statement: Statement) -> None:
    slots = reader.read(statement.sides, "point") + reader.read(statement.sides, "integral")
    if slots:
        at = "" if slots[0].time is None else f" at t = {slots[0].time:g}"
        raise ModelError(
            f"from_dae: {statement.name} holds at all times, and reads {slots[0].name}{at}. Use a "
            "variable without a time index there, and a constraint that ties it to that value."
        )


def _used_variables(description: Description, statements: list[Statement]) -> Collection[str]:
    """The names of those over time that anything reads, in the order in which they appear."""
    tapes = [s.sides for s in (*statements, *description.points)] + list(description.integrands.values())
    if description.objective is not None:
        tapes.append(description.objective[1])
    slots = [slot for tape in tapes for slot in description.reader.read(tape)]
    return dict.fromkeys(slot.name for slot in slots if slot.kind in ("now", "point"))


def _rates(description: Description, used: Collection[str]) -> dict[str, str]:
    """By state: the name of its derivative. A higher derivative brings the lower ones as states."""
    named = {of: name for name, of in description.derivatives.items()}
    rates: dict[str, str] = {}
    for variable, order in (of for name, of in description.derivatives.items() if name in used):
        chain = [variable, *(named.get((variable, n), variable + "'" * n) for n in range(1, order + 1))]
        rates |= dict(itertools.pairwise(chain))
    if not rates:
        raise ModelError("from_dae: no constraint uses a DerivativeVar, so the model has no dynamics.")
    return rates
