"""The solution of nonlinear equations, as an operation of a tape."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ensemble.common.types import Json, Operand
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.tape import Function, Symbol, Tape, apply, choose, total

MOST_STEPS = 200  # of Newton's method; many, as damped steps are short
SETTLED = 1e-11  # a step against the unknowns' sizes, after which Newton's method is at rounding


def solve_linear(rows: list[list[Operand]]) -> list[Operand]:
    """From the rows of [A | b]. Givens rotations need no pivots, which lanes could not choose apart."""
    count = len(rows)
    rows = [list(row) for row in rows]
    for pivot, other in itertools.combinations(range(count), 2):
        top = rows[pivot][pivot]
        below = rows[other][pivot]
        if isinstance(below, Symbol) or below != 0:
            length = apply("sqrt", top * top + below * below)
            cos = top / length
            sin = below / length
            pairs = list(zip(rows[pivot], rows[other]))
            rows[pivot] = [cos * a + sin * b for a, b in pairs]
            rows[other] = [cos * b - sin * a for a, b in pairs]
    solution: list[Operand] = [0.0] * count
    for n in reversed(range(count)):
        known = sum((rows[n][later] * solution[later] for later in range(n + 1, count)), 0.0)
        solution[n] = apply("div", rows[n][-1] - known, rows[n][n])
    return solution


def newton_step(equations: Tape, inputs: Sequence[Operand]) -> list[Operand]:
    """The change of the unknowns, which are the first inputs."""
    count = len(equations)
    slopes = jacobian(equations, tuple(range(count)))(inputs)
    return solve_linear(
        [[*slopes[n * count : (n + 1) * count], -value] for n, value in enumerate(equations(inputs))]
    )


@dataclass(frozen=True)
class Newton(Function):
    """Damped steps from `guess`; NaN where they fail. `equations` reads the unknowns, then the others."""

    equations: Tape
    guess: tuple[float, ...]
    sizes: tuple[float, ...]
    others: int

    @property
    def arguments(self) -> int:  # type: ignore[override]
        return self.others

    @property
    def results(self) -> int:  # type: ignore[override]
        return len(self.guess)

    @cached_property
    def first(self) -> list[float]:
        """The iteration's state: the unknowns, their step, its damping, the residual, and what is left."""
        return [*self.guess, *[0.0] * self.results, 1.0, math.inf, math.inf]

    @cached_property
    def update(self) -> Tape:
        """The next state, from the state and the arguments."""
        count = self.results

        def step(inputs: list[Operand]) -> list[Operand]:
            unknowns = inputs[:count]
            change = inputs[count : 2 * count]
            damping, residual, _ = inputs[2 * count : 2 * count + 3]
            trial = [value + damping * delta for value, delta in zip(unknowns, change)] + inputs[
                2 * count + 3 :
            ]
            new_change = newton_step(self.equations, trial)
            new_residual = total(v * v for v in self.equations(trial))
            ratios = [d / (size + apply("abs", v)) for d, size, v in zip(new_change, self.sizes, trial)]
            left = apply("sqrt", total(ratio * ratio for ratio in ratios))
            improved = apply("lt", new_residual, residual) * apply("lt", left, math.inf)
            better = apply("lt", 0.0, improved + apply("lt", left, SETTLED))
            old = [*unknowns, *change, damping / 2, residual, inputs[2 * count + 2]]
            new = [
                *trial[:count],
                *new_change,
                choose(apply("lt", damping, 0.5), 2 * damping, 1.0),
                new_residual,
                left,
            ]
            return [choose(better, *pair) for pair in zip(new, old)]

        return Tape.record(step, len(self.first) + self.others)

    def finished(self, state: Sequence[Operand]) -> list[Operand]:
        failed = apply("when", 1.0 - apply("lt", state[-1], math.sqrt(SETTLED)), math.nan)
        return [state[n] + state[self.results + n] + failed for n in range(self.results)]

    def evaluate(self, arguments: Sequence[Operand]) -> list[Operand]:
        state: Sequence[Operand] = self.first
        with np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                state = list(self.update.evaluate([*state, *arguments]))
                if not ((state[-1] >= SETTLED) & (state[-3] > SETTLED)).any():
                    break
            return self.finished(state)


class FrozenRoot(Newton):
    frozen = True


class Root(Newton):
    def smooth(self, arguments: Sequence[Operand]) -> list[Operand]:
        # Each Newton step from the solution doubles the number of derivatives that are right.
        unknowns = FrozenRoot(self.equations, self.guess, self.sizes, self.others)(arguments)
        for _ in range(2):
            unknowns = [a + b for a, b in zip(unknowns, newton_step(self.equations, [*unknowns, *arguments]))]
        return unknowns

    def to_data(self) -> Json:
        return {
            "equations": self.equations.to_data(),
            "guess": self.guess,
            "sizes": self.sizes,
            "others": self.others,
        }

    @staticmethod
    def from_data(data: Json) -> Root:
        guess = tuple(map(float, data["guess"]))
        sizes = tuple(map(float, data["sizes"]))
        others = operator.index(data["others"])
        equations = Tape.from_data(data["equations"], len(guess) + others)
        if not 0 < len(equations) == len(guess) == len(sizes):
            raise ValueError("equations do not fit their unknowns")
        return Root(equations, guess, sizes, others)
