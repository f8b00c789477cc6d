"""The differential equations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, Given


class System:
    """An ODE with named states and controls.

    `dynamics(t, x, u, s)` returns each state's rate by name, written with Pyomo's operators and
    functions. `x`, `u` and `s` give states, controls and the member's parameters by attribute, and
    `t` runs from the start of the first stage.
    """

    def __init__(
        self, states: Iterable[str], controls: Iterable[str], dynamics: Callable[..., Mapping[str, Any]]
    ) -> None:
        self.states = inputs.names("System: states", states)
        self.controls = inputs.names("System: controls", controls)
        self.dynamics = dynamics
        if not self.states:
            raise ModelError("System: states is empty. Name at least one state.")
        for name in set(self.states) & set(self.controls):
            raise ModelError(f"System: {name!r} is both a state and a control. Give each its own name.")
        if not callable(dynamics):
            raise ModelError(f"System: dynamics is {dynamics!r}. Give a function of (t, x, u, s).")

    def __deepcopy__(self, memo: dict[int, object]) -> System:
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(states={self.states}, controls={self.controls})"


def ordered_rates(where: str, system: System, returned: Given) -> list[Expression]:
    rates = inputs.by_name(where, "state", {} if returned is None else returned, system.states)
    if missing := [name for name in system.states if name not in rates]:
        raise ModelError(
            f"{where} gives no rate for {', '.join(map(repr, missing))}. Return one for every state; "
            "a state that does not change has the rate 0."
        )
    return [rates[name] for name in system.states]
