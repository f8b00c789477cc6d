"""The solution of nonlinear equations, as an operation of a tape.

Equations may have several roots, and Newton's method alone lands on any. So a root is followed from a known
one: the arguments move there along a straight line, in steps over which the branch cannot change.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pyomo_ensemble.common.types import Json, Operand
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.conditions import every_step, taken
from pyomo_ensemble.tracing.tape import Function, Node, Symbol, Tape, apply, choose, total

MOST_STEPS = 600  # of Newton's method, in all; a sharp bend in a branch takes two hundred
# Steps against the unknowns themselves. After the last one the error is its square, and so at rounding.
_SETTLED = 1e-8
_NEAR_ENOUGH = 1e-4  # on the way
_LEAST = 1e-6  # of an unknown's size: a smaller value counts as this
_NOISE = 1e-10  # of its size: steps this short may fail to shrink, by rounding alone
_NUDGE = 1e-5  # of the unknowns, over which the change of the slopes is measured
_BATCH = 4096  # points, whose working arrays then stay in the cache
_ANY_CORRECTION = 0.02  # of the unknowns: allowed even where the prediction is that they stay
_GROWTH = 1.001  # of Newton's step, past which it is leaving the branch; down an exponential it stays level
# Factors of the stride along the line, after it has held and after it has not.
_LONGER = 3.0
_SHORTER = 0.25
_SHORTEST = 1e-11  # of the way so far: where a stride must be shorter still, the branch ends


def _triangular(rows: list[list[Operand]]) -> list[list[Operand]]:
    """By Givens rotations, which keep the determinant and need no pivots, which lanes cannot choose."""
    rows = [list(row) for row in rows]
    for pivot, other in itertools.combinations(range(len(rows)), 2):
        top = rows[pivot][pivot]
        below = rows[other][pivot]
        if isinstance(below, Symbol) or below != 0:
            length = apply("sqrt", top * top + below * below)
            cos = apply("div", top, length)
            sin = apply("div", below, length)
            pairs = list(zip(rows[pivot], rows[other]))
            rows[pivot] = [cos * a + sin * b for a, b in pairs]
            rows[other] = [cos * b - sin * a for a, b in pairs]
    return rows


def _sign(value: Operand) -> Operand:
    return apply("lt", 0.0, value) - apply("lt", value, 0.0)


def linear_step(
    equations: Tape, inputs: Sequence[Operand], residuals: Sequence[Operand]
) -> tuple[list[Operand], Operand]:
    """The change of the unknowns, the first inputs, that cancels residuals; and the Jacobian's sign."""
    count = len(equations)
    slopes = jacobian(equations, tuple(range(count)))(inputs)
    rows = _triangular([[*slopes[n * count : (n + 1) * count], -value] for n, value in enumerate(residuals)])
    change: list[Operand] = [0.0] * count
    for n in reversed(range(count)):
        known = sum((rows[n][later] * change[later] for later in range(n + 1, count)), 0.0)
        change[n] = apply("div", rows[n][-1] - known, rows[n][n])
    return change, math.prod(_sign(rows[n][n]) for n in range(count))


def newton_step(equations: Tape, inputs: Sequence[Operand]) -> list[Operand]:
    return linear_step(equations, inputs, equations(inputs))[0]


def _denominators(equations: Tape) -> Tape:
    """Those that depend on the unknowns, and are always in force. A branch cannot cross their zeros."""
    count = len(equations)
    steps = equations.steps
    is_always: list[bool] = []

    def note(inputs: list[Operand]) -> list[Operand]:
        conditions = taken(equations, every_step(equations)(inputs))
        is_always.extend(not isinstance(condition, Node) and condition == 1 for condition in conditions)
        return []

    Tape.record(note, max(equations.reads, default=0) + 1)
    found = []
    for number, (operation, *arguments) in enumerate(steps):
        if operation == "div" and is_always[number]:
            found.append(arguments[1])
        elif operation == "pow" and is_always[number] and steps[arguments[1]][0] == "const":
            found += arguments[:1] if steps[arguments[1]][1] < 0 else []
    return equations.of_steps([n for n in found if min(equations.sources[n], default=count) < count])


@dataclass(frozen=True)
class _Progress:
    """How far a root has been followed, in shares of the line from the known arguments to the wanted."""

    trial: Sequence[Operand]  # Newton's iterate
    base: Sequence[Operand]  # the last root on the way
    slope: Sequence[Operand]  # of the roots by the share, there
    reached: Operand  # the base's share
    aim: Operand  # the trial's
    last_step: Operand
    has_arrived: Operand
    is_going: Operand

    def flat(self) -> list[Operand]:
        scalars = self.reached, self.aim, self.last_step, self.has_arrived, self.is_going
        return [*self.trial, *self.base, *self.slope, *scalars]

    @staticmethod
    def of(state: Sequence[Operand], count: int) -> _Progress:
        trial, base, slope = (state[n * count : (n + 1) * count] for n in range(3))
        return _Progress(trial, base, slope, *state[3 * count : 3 * count + 5])

    def towards(self, aim: Operand, sizes: Sequence[float]) -> _Progress:
        """A correction that is longer than the prediction may lead to another branch."""
        move = [(aim - self.reached) * slope for slope in self.slope]
        trial = [value + step for value, step in zip(self.base, move)]
        return replace(
            self, trial=trial, aim=aim, last_step=_length(move, self.base, sizes) + _ANY_CORRECTION
        )


def _choice(condition: Operand, then: _Progress, otherwise: _Progress) -> _Progress:
    state = [a if a is b else choose(condition, a, b) for a, b in zip(then.flat(), otherwise.flat())]
    return _Progress.of(state, len(then.trial))


def _length(change: Sequence[Operand], values: Sequence[Operand], floors: Sequence[float]) -> Operand:
    ratios = [
        apply("div", step, floor + apply("abs", value)) for step, value, floor in zip(change, values, floors)
    ]
    return apply("sqrt", total(ratio * ratio for ratio in ratios))


def _any(first: Operand, second: Operand) -> Operand:
    return apply("lt", 0.0, first + second)


@dataclass(frozen=True)
class _Way:
    """From the root `known`, at the arguments `origin`, to the arguments `wanted`. Any residual fades too."""

    equations: Tape
    sizes: Sequence[float]
    known: Sequence[Operand]
    origin: Sequence[Operand]
    wanted: Sequence[Operand]

    def first(self) -> _Progress:
        """Along the tangent, as far as the equations' slopes stay like those at the known root."""
        count = len(self.known)
        here = [*self.known, *self.origin]
        moves = [end - begin for begin, end in zip(self.origin, self.wanted)]
        by_arguments = jacobian(self.equations, tuple(range(count, len(here))))(here)
        pushes = [
            total([residual, *(a * b for a, b in zip(by_arguments[n * len(moves) :], moves))])
            for n, residual in enumerate(self.equations(here))
        ]
        tangent = linear_step(self.equations, here, pushes)[0]
        slope = [apply("when", apply("lt", apply("abs", part), math.inf), part) for part in tangent]
        bend = self._bend(slope)
        aim = choose(apply("lt", 1.0, bend) * apply("lt", bend, math.inf), apply("div", 1.0, bend), 1.0)
        return _Progress(self.known, self.known, slope, 0.0, 0.0, math.inf, 0.0, 1.0).towards(aim, self.sizes)

    def _bend(self, change: Sequence[Operand]) -> Operand:
        """By how many times their own size the slopes would change, if the unknowns made this change."""
        count = len(self.known)
        here = [*self.known, *self.origin]
        length = _length(change, self.known, self.sizes)
        share = apply("div", _NUDGE, length)
        nearby = [*(value + share * step for value, step in zip(self.known, change)), *self.origin]
        slopes = jacobian(self.equations, tuple(range(count)))
        changes = [new - old for new, old in zip(slopes(nearby), slopes(here))]
        pushes = [total(a * b for a, b in zip(changes[n * count :], change)) for n in range(count)]
        return _length(linear_step(self.equations, here, pushes)[0], self.known, self.sizes) / _NUDGE

    def _newton(self, now: _Progress) -> tuple[list[Operand], Operand]:
        """Its step, and whether the iterate is on the known root's side of every fold and pole."""
        here = [*self.known, *self.origin]
        rest = 1.0 - now.aim
        there = [*now.trial, *(rest * begin + now.aim * end for begin, end in zip(self.origin, self.wanted))]
        residuals = [new - rest * old for new, old in zip(self.equations(there), self.equations(here))]
        change, sign = linear_step(self.equations, there, residuals)
        denominators = _denominators(self.equations)
        signs = [sign * linear_step(self.equations, here, residuals)[1]]
        signs += [new * _sign(old) for new, old in zip(denominators(there), denominators(here))]
        return change, math.prod(apply("le", 0.0, product) for product in signs)

    def next(self, now: _Progress) -> _Progress:
        change, is_on_branch = self._newton(now)
        improved = [value + step for value, step in zip(now.trial, change)]
        step = _length(change, now.base, self.sizes)
        left = _length(change, now.trial, [_LEAST * size for size in self.sizes])
        is_last = apply("eq", now.aim, 1.0)
        shrinks = apply("lt", step, _GROWTH * now.last_step)
        is_noise = apply("le", 0.9 * now.last_step, step) * apply("lt", step, _NOISE)
        is_close = _any(apply("lt", left, choose(is_last, _SETTLED, _NEAR_ENOUGH)), is_noise) * is_on_branch
        stride = now.aim - now.reached
        slope = [(new - old) / stride for new, old in zip(improved, now.base)]
        further = now.aim + _LONGER * stride
        onward = replace(now, base=improved, slope=slope, reached=now.aim)
        onward = onward.towards(choose(apply("lt", further, 1.0), further, 1.0), self.sizes)
        arrived = replace(now, trial=improved, has_arrived=1.0, is_going=0.0)
        back = now.towards(now.reached + _SHORTER * stride, self.sizes)
        back = replace(back, is_going=apply("lt", _SHORTEST * now.reached + 1e-40, stride))
        iterating = _choice(shrinks * is_on_branch, replace(now, trial=improved, last_step=step), back)
        return _choice(now.is_going, _choice(is_close, _choice(is_last, arrived, onward), iterating), now)


@dataclass(frozen=True)
class Iteration:
    """`start` gives a state from the arguments, `update` the next from both. Its last entry says: go on."""

    start: Tape
    update: Tape
    count: int

    def finished(self, state: Sequence[Operand]) -> list[Operand]:
        failed = apply("when", 1.0 - state[-2], math.nan)
        return [value + failed for value in state[: self.count]]

    def evaluate(self, arguments: Sequence[Operand]) -> list[Operand]:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        given = np.reshape(
            [np.broadcast_to(value, shape) for value in arguments], (len(arguments), math.prod(shape))
        )
        batches = np.array_split(given, max(given.shape[1] // _BATCH, 1), axis=1)
        state = np.hstack([*map(self._last_state, batches)])
        return self.finished(list(state.reshape(len(state), *shape)))

    def _last_state(self, given: np.ndarray) -> np.ndarray:
        """Both are by (entry, point). Only the points that are still going take each further step."""
        state = self.start.evaluate([*given, np.zeros(given.shape[1])])
        going = np.arange(given.shape[1])
        for _ in range(MOST_STEPS):
            state[:, going] = self.update.evaluate([*state[:, going], *given[:, going]])
            going = going[state[-1, going] > 0]
            if not len(going):
                break
        return state


def _iteration(way_for: Callable[[Sequence[Operand]], _Way], count: int, arguments: int) -> Iteration:
    def update(inputs: list[Operand]) -> list[Operand]:
        return way_for(inputs[len(start) :]).next(_Progress.of(inputs, count)).flat()

    with np.errstate(all="ignore"):
        start = Tape.record(lambda inputs: way_for(inputs).first().flat(), arguments)
        return Iteration(start, Tape.record(update, len(start) + arguments), count)


@dataclass(frozen=True)
class Newton(Function):
    """NaN where the branch ends. `equations` reads the unknowns, then the others.

    `guess` is the root at the arguments `origin`. Without those it is a mere guess, at any arguments.
    """

    equations: Tape
    guess: tuple[float, ...]
    sizes: tuple[float, ...]
    others: int
    origin: tuple[float, ...] | None = None

    @property
    def arguments(self) -> int:  # type: ignore[override]
        return self.others

    @property
    def results(self) -> int:  # type: ignore[override]
        return len(self.guess)

    @property
    def inside(self) -> Tape:  # type: ignore[override]
        return self.equations

    @cached_property
    def iteration(self) -> Iteration:
        return _iteration_of(self.equations, self.guess, self.sizes, self.others, self.origin)

    def evaluate(self, arguments: Sequence[Operand]) -> list[Operand]:
        return self.iteration.evaluate(arguments)

    def followed(self, known: np.ndarray, origin: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The roots at `wanted`, on the branches of the roots `known` at `origin`. All by (entry, ...)."""
        return np.array(
            _from_anywhere(self.equations, self.sizes, self.others).evaluate([*known, *origin, *wanted])
        )


@lru_cache(maxsize=64)
def _iteration_of(
    equations: Tape,
    guess: tuple[float, ...],
    sizes: tuple[float, ...],
    others: int,
    origin: tuple[float, ...] | None,
) -> Iteration:
    def way_for(wanted: Sequence[Operand]) -> _Way:
        return _Way(equations, sizes, guess, wanted if origin is None else origin, wanted)

    return _iteration(way_for, len(guess), others)


@lru_cache(maxsize=64)
def _from_anywhere(equations: Tape, sizes: tuple[float, ...], others: int) -> Iteration:
    count = len(sizes)

    def way_for(given: Sequence[Operand]) -> _Way:
        return _Way(equations, sizes, given[:count], given[count : count + others], given[count + others :])

    return _iteration(way_for, count, count + 2 * others)


class FrozenRoot(Newton):
    frozen = True


class Root(Newton):
    def smooth(self, arguments: Sequence[Operand]) -> list[Operand]:
        # Each Newton step from the solution doubles the number of derivatives that are right.
        unknowns = FrozenRoot(self.equations, self.guess, self.sizes, self.others, self.origin)(arguments)
        for _ in range(2):
            unknowns = [a + b for a, b in zip(unknowns, newton_step(self.equations, [*unknowns, *arguments]))]
        return unknowns

    def to_data(self) -> Json:
        return {
            "equations": self.equations.to_data(),
            "guess": self.guess,
            "sizes": self.sizes,
            "others": self.others,
            "origin": self.origin,
        }

    @staticmethod
    def from_data(data: Json) -> Root:
        guess = tuple(map(float, data["guess"]))
        sizes = tuple(map(float, data["sizes"]))
        others = operator.index(data["others"])
        origin = None if data.get("origin") is None else tuple(map(float, data["origin"]))
        equations = Tape.from_data(data["equations"], len(guess) + others)
        if not 0 < len(equations) == len(guess) == len(sizes) or (
            origin is not None and len(origin) != others
        ):
            raise ValueError("equations do not fit their unknowns")
        return Root(equations, guess, sizes, others, origin)
