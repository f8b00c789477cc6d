"""The ways in which a ready system's coefficient may be given."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TypeAlias

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Expression

# A number or Pyomo expression, a parameter's name, or a function of (t, s).
Coefficient: TypeAlias = float | Expression | str | Callable[[Expression, Namespace], Expression]


class DefaultParameter(str):
    """A parameter's usual name, with the value to take where the ensemble does not have it."""

    value: float

    def __new__(cls, name: str, value: float = 0.0) -> DefaultParameter:
        usual = super().__new__(cls, name)
        usual.value = value
        return usual


def evaluate(given: Coefficient, t: Expression, s: Namespace) -> Expression:
    if isinstance(given, str):
        return given.value if isinstance(given, DefaultParameter) and given not in s else s[given]
    if not inputs.is_function(given) or hasattr(given, "full"):
        return given
    try:
        inspect.signature(given).bind(t, s)
    except TypeError:
        raise ModelError(
            f"A coefficient takes {inspect.signature(given)}, but must be a function of (t, s)."
        ) from None
    return given(t, s)


def require_usual_names(s: Namespace, *coefficients: Coefficient) -> None:
    """A default must not hide a misspelt parameter."""
    names = {name.lower(): name for name in s.__values__}
    for usual in (c for c in coefficients if isinstance(c, DefaultParameter) and c not in s):
        for near in (usual, *_SYNONYMS.get(usual, ())):
            if near in names and not any(names[near] == c for c in coefficients if isinstance(c, str)):
                raise ModelError(
                    f"The ensemble has the parameter {names[near]!r}, "
                    f"where this system reads {str(usual)!r}. Rename it, or give its name to the system, "
                    "as in bloch(offset='...', scale='...')."
                )


_SYNONYMS = {
    "omega": ("offset", "w", "omgea", "delta", "detuning", "b0"),
    "eps": ("epsilon", "scale", "rf", "b1"),
}
