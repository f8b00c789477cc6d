"""The differential equations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, UserRule
from pyomo_ensemble.systems.promises import Promise


class System:
    """Differential equations with named states and controls.

    states, controls: their names. Sizes by name, as in `{"c": 5, "T": 1}`, make vectors.
    dynamics: `dynamics(t, x, u, s)` returns each state's rate by name, written with Pyomo's operators and
        functions. `x`, `u` and `s` give states, controls and the member's parameters by attribute, and `t`
        runs from the start of the first stage.
    algebraic: variables that each member has beside its states, and that rules read as `x.name`.
    equations: `equations(t, x, u, s)` returns one equality for each of those. They must determine them.
    units: labels for the pictures, by the name of a state, control or parameter, or by "time".

    >>> System(["level"], ["feed"], lambda t, x, u, s: {"level": u.feed - s.leak * x.level})
    System(states=('level',), controls=('feed',))
    """

    promises: tuple[Promise, ...] = ()  # of a ready system, which the check holds it to

    def __init__(
        self,
        states: Iterable[str],
        controls: Iterable[str],
        dynamics: Callable[..., Mapping[str, Expression]],
        algebraic: Iterable[str] = (),
        equations: UserRule | None = None,
        *,
        units: Mapping[str, object] | None = None,
    ) -> None:
        self.states = inputs.entries("System: states", states)
        self.controls = inputs.entries("System: controls", controls)
        self.algebraic = inputs.entries("System: algebraic", algebraic)
        self.dynamics = dynamics
        self.equations = equations
        if not isinstance(units, Mapping | None):
            raise ModelError(
                f"System: units is {units!r}. Give them by name, as in {{'T': 'K', 'time': 's'}}."
            )
        self.units = {str(name): str(unit) for name, unit in (units or {}).items()}
        if bool(self.algebraic) != callable(equations):
            raise ModelError("System: algebraic variables and equations(t, x, u, s) go together. Give both.")
        if twice := set(self.algebraic) & {*self.states, *self.controls}:
            raise ModelError(
                f"System: {twice.pop()!r} is algebraic, and a state or a control too. Give each its own name."
            )
        if not self.states:
            raise ModelError("System: states is empty. Name at least one state.")
        if twice := set(self.states) & set(self.controls):
            raise ModelError(
                f"System: {twice.pop()!r} is both a state and a control. Give each its own name."
            )
        if not callable(dynamics):
            raise ModelError(f"System: dynamics is {dynamics!r}. Give a function of (t, x, u, s).")

    def __deepcopy__(self, memo: dict[int, object]) -> System:
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(states={self.states}, controls={self.controls})"


def ordered_rates(where: str, system: System, returned: object) -> list[Expression]:
    rates = inputs.by_name(where, "state", {} if returned is None else returned, system.states)
    if missing := [name for name in system.states if name not in rates]:
        raise ModelError(
            f"{where} gives no rate for {', '.join(map(repr, missing))}. Return one for every state; "
            "a state that does not change has the rate 0."
        )
    return [rates[name] for name in system.states]
