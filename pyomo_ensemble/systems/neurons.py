"""Oscillating neurons, reduced to their phase."""

from __future__ import annotations

from collections.abc import Callable

import pyomo.environ as pyo

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.systems.coefficients import Coefficient, DefaultParameter, evaluate, require_usual_names
from pyomo_ensemble.systems.system import System

_OMEGA = DefaultParameter("omega", 1.0)


def neuron(
    response: Callable[[Expression], Expression] = pyo.sin,
    *,
    frequency: Coefficient = _OMEGA,
    gain: Coefficient = 1.0,
) -> System:
    """theta' = frequency + gain × response(theta) × I, with a spike at each multiple of 2π.

    `response` is the phase response curve. `frequency` and `gain` are numbers, parameters' names or
    functions of (t, s); the frequency is by default the parameter `omega`, or 1 where there is none.
    """
    if not callable(response):
        raise ModelError(f"neuron: response is {response!r}. Give a function of the phase, such as pyo.sin.")

    def dynamics(t: Expression, x: Namespace, u: Namespace, s: Namespace) -> dict[str, Expression]:
        require_usual_names(s, frequency, gain)
        return {"theta": evaluate(frequency, t, s) + evaluate(gain, t, s) * response(x.theta) * u.I}

    return System(("theta",), ("I",), dynamics)
