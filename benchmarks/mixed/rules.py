"""A problem's formulas, without units. The model runs them on Pyomo's expressions, and the twin on arrays.

`x` lists the states and then the algebraic variable, `u` the controls, and `s` is the pair (p, q).
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from benchmarks.mixed.problems import ROOT, TABLE_EDGE, Figure, Limit, Structure

Value = Any  # a number, an array or a Pyomo expression
Values = Sequence[Value]

TABLE_POINTS = np.linspace(-TABLE_EDGE, TABLE_EDGE, 13)
TABLE_VALUES = 1 + 0.5 * np.tanh(TABLE_POINTS)
ROOT_DRIFT = 1.5  # so fast that a guess ends up nearer to the other root


class Maths(Protocol):
    def sin(self, value: Value) -> Value: ...

    def cos(self, value: Value) -> Value: ...

    def read(self, place: str, argument: Value) -> Value:
        """The table of this place."""

    def read_if(self, condition: Value, factor: Value, place: str, argument: Value) -> Value:
        """A multiple of the table where the condition holds, and zero elsewhere."""


class Rules:
    def __init__(self, structure: Structure, numbers: Mapping[str, Value], design: Value, maths: Maths):
        self.structure = structure
        self.numbers = numbers
        self.design = design
        self.maths = maths
        self.tables = dict(structure.tables)

    def tabulated(self, place: str, value: Value, p: Value = 0.0) -> Value:
        """A small term that is not negative. Unless it is shifted, it keeps to its table where it counts.

        It leaves the table on the branch that is not taken, and in the band that does not read it.
        """
        if place not in self.tables:
            return 0.0
        wave = self.maths.sin(value)
        shift = self.numbers[f"shift_{place}"]
        if self.tables[place] == "branch":
            return self.maths.read_if(wave <= 0, -0.1 * wave**3, place, wave + 1.4 + shift)
        if self.tables[place] == "band":
            return 0.1 * self.maths.read(place, 0.5 * wave + 1.5 * p + 1 + shift)
        return 0.1 * self.maths.read(place, wave + shift)

    def frequency(self, value: Value, s: Values) -> Value:
        spread = self.numbers["spread"] * s[0]
        return self.numbers["frequency"] + spread + 0.3 * self.design + self.tabulated("dynamics", value)

    def gain(self, s: Values) -> Value:
        return self.numbers["gain"] * (1 + 0.1 * s[1])

    def rates(self, x: Values, u: Values, s: Values) -> list[Value]:
        """Of the system by hand: a pendulum, and a charge that no parameter affects."""
        drag = self.numbers["drag"]
        force = self.gain(s) * u[0] + (0.3 * self.maths.sin(x[ROOT]) if self.structure.algebraic else 0.0)
        rates = [
            x[1] - drag * x[0] + 0.5 * sum(u[1:]),
            force - self.frequency(x[0], s) * self.maths.sin(x[0]) - drag * x[1],
            u[0] - 0.5 * x[-1 - bool(self.structure.algebraic)],
        ]
        return rates[: len(self.structure.states)]

    def centre(self, t: Value, x: Values) -> Value:
        """The algebraic variable's distance from this, or the square of that distance, is `excursion`."""
        drift = ROOT_DRIFT * self.structure.branch * t if self.structure.algebraic == "guess" else 0.0
        return 0.4 * self.maths.sin(x[1]) + drift

    def excursion(self, x: Values) -> Value:
        return 1 + self.numbers["drag"] * self.maths.sin(x[0]) + self.tabulated("equations", x[1])

    def start(self, s: Values) -> list[Value]:
        offset = 0.05 * s[0] + self.tabulated("initial", self.numbers["knob"] + s[0])
        angle = self.numbers["start"] + offset
        cos = self.maths.cos(angle)
        sin = self.maths.sin(angle)
        if self.structure.system == "schrodinger":
            return [cos, sin, 0.0, 0.0]
        if self.structure.system == "lindblad":
            return [cos**2, sin**2, cos * sin, 0.0]
        return [-self.numbers["start"], 0.3 + offset, 0.8][: len(self.structure.states)]

    def jump(self, x: Values, s: Values) -> dict[int, Value]:
        """By state that changes. A ket is turned, and a density matrix has its bit flipped by chance."""
        share = self.numbers["kick"] + self.tabulated("jump", x[0])
        if self.structure.system == "schrodinger":
            cos = self.maths.cos(share)
            sin = self.maths.sin(share)
            return {n: cos * x[n] + (-1) ** n * sin * x[n ^ 1] for n in range(4)}
        if self.structure.system == "lindblad":
            moved = share * (x[1] - x[0])
            return {0: x[0] + moved, 1: x[1] - moved, 3: (1 - 2 * share) * x[3]}
        return {1: share + (0.05 * s[0] - 0.7) * x[1]}

    def effort(self, x: Values, u: Values, s: Values) -> Value:
        return 0.3 * (x[0] - self.numbers["target"]) ** 2 + self.numbers["price"] * sum(v**2 for v in u)

    def miss(self, x: Values, u: Values, s: Values) -> Value:
        return (x[0] - self.numbers["target"]) ** 2 + self.tabulated("terminal", x[1], s[0])

    def waypoint(self, x: Values, u: Values, s: Values) -> Value:
        return 0.5 * (x[1] - self.numbers["knob"]) ** 2 + self.tabulated("at", x[0], s[0])

    def exposure(self, x: Values, u: Values, s: Values) -> Value:
        return 0.2 * x[1] ** 2 + 0.02 * x[-1] ** 2 + self.tabulated("integral", x[0], s[0])

    def watched(self, x: Values, u: Values, s: Values) -> Value:
        return x[1] + 0.3 * x[0]

    def figure(self, figure: Figure, x: Values, u: Values, s: Values) -> Value:
        return sign_of(figure) * getattr(self, figure.rule)(x, u, s)

    def path(self, x: Values, u: Values, s: Values) -> Value:
        return x[1] + 0.5 * x[0] + 0.1 * u[0] + self.tabulated("path", x[0], s[0])

    def endpoint(self, start: Values, end: Values, s: Values) -> Value:
        return end[0] - 0.5 * start[1] + self.tabulated("endpoint", end[1], s[0])

    def own(self, watched: Value) -> Value:
        return watched + self.tabulated("constraint", watched)

    def offset(self, limit: Limit, t: Value) -> Value:
        """What a bound or a final value adds to its number."""
        if limit.kind == "final":
            return self.tabulated("final", self.numbers["knob"])
        return 0.1 * self.maths.sin(2 * t) + self.tabulated("bound", 3 * t) if limit.varies else 0.0

    def costs(self, figures: Mapping[str, Value], durations: Values) -> list[Value]:
        """The terms of the objective, apart from the figures themselves."""
        miss = next(figure for figure in self.structure.figures if figure.name == "miss")
        free = [duration for duration, stage in zip(durations, self.structure.stages) if stage.free_duration]
        return [
            0.05 * sum(free),
            0.1 * self.design**2,
            self.tabulated("objective", sign_of(miss) * figures["miss"]),
        ]

    def objective(self, figures: Mapping[str, Value], durations: Values) -> Value:
        terms = [sign_of(f) * figures[f.name] for f in self.structure.figures if f.name != "watched"]
        return sum(terms) + sum(self.costs(figures, durations))


def sign_of(figure: Figure) -> int:
    """A cost that is measured by its least value is negated, and then maximised."""
    return -1 if figure.measure == "Min" and figure.name != "watched" else 1
