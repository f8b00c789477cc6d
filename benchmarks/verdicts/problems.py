"""Random problems as plain data. All are stated with sizes near 1; `scales` are the units of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import numpy as np
from pyomo.core.expr.numvalue import NumericValue
from scipy import stats
from scipy.stats.distributions import rv_frozen

FAMILIES = ("linear", "pendulum", "van der Pol", "reactor") * 2 + ("stiff",)
MEASURES = ("mean", "mean", "max", "cvar", "variance")
LEVEL = 0.8  # of CVaR
PRICE = 0.02  # of effort and of time

Value = float | np.ndarray | NumericValue  # the judge computes with NumPy, and the model with Pyomo
Law = rv_frozen | np.ndarray  # a distribution, or equally likely values
_Choice = TypeVar("_Choice")


@dataclass
class Problem:
    """Two states from rest, one control, and parameters near 1: a gain, a stiffness and a damping."""

    family: str
    numbers: np.ndarray
    laws: list[Law]
    resonance: tuple[float, float] | None  # the centre and width of a peak over the first parameter
    kick: tuple[float, float] | None  # the same, of a disturbance in time
    feature_in: str  # "rates", "cost" or "limit"
    measure: str
    on_path: bool  # whether the miss is integrated
    limit: str | None  # "path", "bounds", "end" or "energy"
    durations: list[float]
    is_free: bool
    control: str
    scales: np.ndarray  # of the two states, the control and time

    def peak(self, f: ModuleType, t: Value, p: Sequence[Value], where: str) -> Value:
        """Up to 1 at the narrow feature, and 0 elsewhere. `f` is NumPy or Pyomo."""
        if where != self.feature_in or not (self.resonance or self.kick):
            return 0
        (centre, width), value = (self.resonance, p[0]) if self.resonance else (self.kick, t)
        return f.exp(-(((value - centre) / width) ** 2))

    def rates(
        self, f: ModuleType, t: Value, x: Value, y: Value, u: Value, p: Sequence[Value]
    ) -> tuple[Value, Value]:
        gain, stiffness, damping = [*p, 1, 1][:3]
        a, b, c = self.numbers.tolist()
        peak = self.peak(f, t, p, "rates")
        push = gain * u + 0.05 * peak / self.kick[1] if self.kick else gain * u * (1 + peak)
        if self.family == "linear":
            return a * y - 0.3 * damping * x, push - b * stiffness * x - c * y
        if self.family == "pendulum":
            return y, push - a * stiffness * f.sin(x) - c * damping * y
        if self.family == "van der Pol":
            return y, push - a * stiffness * x + 0.5 * c * damping * (1 - x**2) * y
        if self.family == "reactor":
            return a * stiffness * y * f.exp(0.3 * x) / (1 + x**2) - c * damping * x, push - b * y
        return y - c * damping * x - 0.3 * stiffness * x**3, 10 ** (3 * a + 1.5) * (push - y)

    def miss(self, f: ModuleType, t: Value, x: Value, y: Value, p: Sequence[Value]) -> Value:
        return (x - 1) ** 2 * (1 + 3 * self.peak(f, t, p, "cost")) + 0.1 * y**2

    def limited(self, f: ModuleType, t: Value, x: Value, p: Sequence[Value]) -> Value:
        """Must be at most `CEILING`, which it is under no control."""
        return x * (1 + 0.5 * self.peak(f, t, p, "limit"))


CEILING = 0.8  # of the first state: below its target of 1, so that the limit can bind
MOST_ENERGY = 0.6  # where the limit is on energy
MOST_CONTROL = 2.0  # in size, in every problem


def _law(random: np.random.Generator, bounded: bool) -> Law:
    spread = random.uniform(0.05, 0.3)
    laws = [
        stats.uniform(1 - spread, 2 * spread),
        stats.uniform(1 - spread, 2 * spread),
        stats.beta(2, 3, 1 - spread, 2 * spread),
        stats.norm(1, spread / 3),
        stats.lognorm(spread / 3),
        1 + spread * random.uniform(-1, 1, 7),
    ]
    return laws[random.integers(3 if bounded else len(laws))]


def draw(seed: int) -> Problem:
    random = np.random.default_rng(seed)

    def pick(*choices: _Choice) -> _Choice:
        return choices[random.integers(len(choices))]

    feature = pick(None, None, "parameter", "time")
    on_path = pick(False, True)
    laws = [_law(random, feature == "parameter" and n == 0) for n in range(pick(1, 1, 1, 2, 2, 3))]
    durations = random.uniform(1, 2.5, pick(1, 1, 2)).tolist()
    limit = pick(None, "path", "bounds", "end", "energy")
    places = ["rates"]
    if on_path or feature != "time":
        places.append("cost")
    if limit == "path":
        places.append("limit")
    resonance = None
    kick = None
    if feature == "parameter":
        low, high = laws[0].support()
        resonance = low + (high - low) * random.uniform(0.2, 0.8), (high - low) * random.uniform(0.01, 0.04)
    if feature == "time":
        kick = durations[0] * random.uniform(0.1, 0.45), durations[0] * random.uniform(0.001, 0.01)
    return Problem(
        family=pick(*FAMILIES),
        numbers=random.uniform(0.5, 1.5, 3),
        laws=laws,
        resonance=resonance,
        kick=kick,
        feature_in=pick(*places),
        measure=pick(*MEASURES),
        on_path=on_path,
        limit=limit,
        durations=durations,
        is_free=pick(False, False, False, True),
        control=pick("Spline", "Spline", "Steps"),
        scales=10 ** random.uniform(-6, 6, 4) if pick(False, True) else np.ones(4),
    )
