"""Steps of Radau IIA, of order 5, for stiff members: L-stable, with sparse factors of fixed pattern.

As in Hairer and Wanner's RADAU5, a simplified Newton iteration needs one real and one complex factorisation.
So an error in the Jacobian can slow a step, but not falsify it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import SCALAR, VECTOR, Array, Kernel, dot
from pyomo_ensemble.native.rates import RatesSignature
from pyomo_ensemble.native.sparse import Blocks, ComplexNumbers, Factors
from pyomo_ensemble.simulation.stepping import PlaySignature, Step, Stepper, write_play
from pyomo_ensemble.tracing.tape import apply, choose

_TIMES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
# By (power, stage): the cubics that are 0 at the step's start, and 1 at one stage alone.
_CUBICS = np.linalg.inv(polynomial.polyvander(np.append(0.0, _TIMES), 3))[:, 1:]
# The cubic's defect at these shares is the error. The first sees a kink before the first stage, and the
# second how far a stiff state is off between the stages, where limits are read.
_PROBES = np.array([0.0, 0.85])
_PROBE_VALUES = polynomial.polyval(_PROBES, _CUBICS).T.copy()
_PROBE_SLOPES = polynomial.polyval(_PROBES, polynomial.polyder(_CUBICS)).T.copy()
_MOST_ITERATIONS = 7  # a shorter step is quicker than more
_SLOW_ITERATIONS = 3  # after which the factors are renewed
_SAME_LENGTH = 1e-6  # the share by which a step may differ from the last, and keep its factors
_FURTHEST_GUESS = 6.0  # of the last step's length, over which its cubic still guesses the next one's stages
_ROOM = 20.0  # times the accuracy, for an estimate that is two orders lower than the method
_FINEST_ACCURACY = 1e-12  # below this, Newton's steps are lost in rounding


def _modes() -> tuple[float, complex, list[list[float]], list[list[float]]]:
    """The tableau's real and complex eigenvalue, and the real matrices to its modes and back."""
    tableau = np.linalg.inv(polynomial.polyval(_TIMES, polynomial.polyder(_CUBICS)).T)
    values, vectors = np.linalg.eig(tableau)
    _, real, upper = np.argsort(values.imag)
    back = np.column_stack([vectors[:, real].real, vectors[:, upper].real, -vectors[:, upper].imag])
    return float(values[real].real), complex(values[upper]), np.linalg.inv(back).tolist(), back.tolist()


_REAL, _COMPLEX, _TO_MODES, _FROM_MODES = _modes()


def _cubics_at(share: Operand) -> list[Operand]:
    return [
        share * (first + share * (second + share * third)) for _, first, second, third in _CUBICS.T.tolist()
    ]


class _Radau(Stepper):
    """`slopes` are the stages less the step's start."""

    order = 4
    most_steps = 100_000

    def __init__(self, k: Kernel, signature: RatesSignature) -> None:
        super().__init__(k, signature)
        size = self.code.size
        self.accuracy = k.operate("max", self.accuracy, _FINEST_ACCURACY)
        self.slopes = self.code.scratch(3)
        self._rates = self.code.scratch(3)
        self._units = self.code.scratch()
        self._real = Factors(k, Blocks(1), VECTOR)
        self._complex = Factors(k, ComplexNumbers(), VECTOR)
        self._work = k.local(VECTOR, size, 3)  # the real mode, and the complex one
        self._last_length = k.local(SCALAR, 1)  # 0, unless the last attempt was accepted
        self._contraction = k.local(SCALAR, 1)  # of the squares of Newton's steps, when it was last seen
        self._iterations = k.local(SCALAR, 1)  # of the last attempt

    def begin(self) -> None:
        self._last_length[0] = 0.0
        self._contraction[0] = 1.0
        self._iterations[0] = 0.0

    def resume(self) -> None:
        """The last step still gives the best guess there is."""

    def weights(self, step: Step, share: Operand) -> list[Operand]:
        return _cubics_at(share)

    def accept(self, step: Step) -> None:
        self._last_length[0] = step.length

    def _stages_of(self, n: Operand) -> list[Operand]:
        return [self.slopes[stage, n] for stage in range(3)]

    def _guess(self, step: Step) -> None:
        k = self.k
        ratio = step.length / self._last_length[0]
        is_near = k.operate("le", ratio, _FURTHEST_GUESS)
        weights = [_cubics_at(1.0 + ratio * time) for time in _TIMES.tolist()]
        for n in self.code.states():
            last = self._stages_of(n)
            for stage, own in enumerate(weights):
                self.slopes[stage, n] = k.operate("when", is_near, dot(own, last) - last[2])
            self.trial[n] = self.state[n] + self.slopes[1, n]
        self._last_length[0] = 0.0

    def _factorise(self, step: Step) -> None:
        """At the guess of the middle stage. An infinite slope, as of a root at zero, is left out."""
        k = self.k
        slots = self._real.slots
        jacobian = k.local(VECTOR, slots.shape[0])
        self.code.linearise(self.inputs(step, float(_TIMES[1])), self.trial, jacobian)
        self._real.set_to_identity()
        self._complex.set_to_identity()
        for entry in k.range(slots.shape[0]):
            slope = jacobian[entry]
            slope = step.length * apply("when", apply("lt", apply("abs", slope), math.inf), slope)
            for factors, parts in ((self._real, [_REAL]), (self._complex, [_COMPLEX.real, _COMPLEX.imag])):
                target = factors.matrix[slots[entry]]
                target[()] = [old - part * slope for old, part in zip(target, parts)]
        self._real.factorise()
        self._complex.factorise()

    def _solve(self, factors: Factors, first_part: int) -> None:
        for first in self.code.batches():
            factors.solve(self._work.from_row(first), first_part)

    def _evaluate(self, step: Step, share: Operand, weights: Sequence[Operand], rates: Array) -> None:
        for n in self.code.states():
            self.trial[n] = self.state[n] + dot(weights, self._stages_of(n))
        self.code.evaluate(self.inputs(step, share), self.trial, rates)

    def _newton_step(self, step: Step) -> Operand:
        """Gives its square by member, over that of the accuracy."""
        k = self.k
        for stage in k.range(3):
            self._evaluate(step, k.table(_TIMES)[stage], list(k.table(np.eye(3))[stage]), self._rates[stage])
        real, turn, spin = (step.length * part for part in (_REAL, _COMPLEX.real, _COMPLEX.imag))
        for n in self.code.states():
            rates = [dot(row, [self._rates[stage, n] for stage in range(3)]) for row in _TO_MODES]
            moves = [real * rates[0], turn * rates[1] - spin * rates[2], turn * rates[2] + spin * rates[1]]
            self._work[n] = [move - dot(row, self._stages_of(n)) for move, row in zip(moves, _TO_MODES)]
        self._solve(self._real, 0)
        self._solve(self._complex, 1)
        square = k.local(VECTOR, 1)
        square[0] = 0.0
        for n in self.code.states():
            changes = [dot(row, self._work[n]) for row in _FROM_MODES]
            for stage, change in enumerate(changes):
                self.slopes[stage, n] = self.slopes[stage, n] + change
            unit = self.unit(n, self.state[n] + self.slopes[2, n])
            self._units[n] = unit
            square[0] = square[0] + dot(changes, changes) * unit * unit
        return square[0] * (1.0 / (self.accuracy * self.accuracy))

    def _iterate(self, step: Step) -> Operand:
        """Gives the square of what is left of each member's error, over that of the accuracy."""
        k = self.k
        left = k.local(VECTOR, 1)
        last = k.local(SCALAR, 1)
        count = self._iterations
        count[0] = 0.0
        last[0] = 1.0
        # A contraction that is remembered is trusted less and less.
        self._contraction[0] = k.operate("pow", k.operate("max", self._contraction[0], 1e-16), 0.8)
        with k.repeat() as done:
            squares = self._newton_step(step)
            largest = k.lane_max(k.operate("max", squares, 0.0))
            seen = k.operate("min", largest / last[0], 1.0)
            self._contraction[0] = choose(count[0], seen, self._contraction[0])
            last[0] = largest
            count[0] = count[0] + 1.0
            # While the steps halve at least, the rest of them sum to at most twice the next.
            factor = k.operate("min", 4.0 * self._contraction[0], 1.0)
            left[0] = squares * factor
            k.leave(done, k.at_least(1.0, largest * factor))
            k.leave(done, k.at_least(count[0], _MOST_ITERATIONS))
        return left[0]

    def _defects(self, step: Step) -> Operand:
        """The square of the largest error that they cause, by member."""
        k = self.k
        square = k.local(VECTOR, 1)
        square[0] = 0.0
        for probe in k.range(len(_PROBES)):
            self._evaluate(step, k.table(_PROBES)[probe], list(k.table(_PROBE_VALUES)[probe]), self._rates[0])
            weights = list(k.table(_PROBE_SLOPES)[probe])
            for n in self.code.states():
                self._work[n, 0] = step.length * self._rates[0, n] - dot(weights, self._stages_of(n))
            self._solve(self._real, 0)
            for n in self.code.states():
                error = self._work[n, 0] * self._units[n]
                square[0] = k.operate("max_or_nan", square[0], error * error)
        return square[0] * _REAL**2

    def attempt(self, step: Step) -> Operand:
        k = self.k
        is_like = k.operate("lt", k.operate("abs", self._last_length[0] / step.length - 1.0), _SAME_LENGTH)
        is_quick = k.operate("lt", self._iterations[0], _SLOW_ITERATIONS)
        self._guess(step)
        with k.only_if(k.at_least(0.0, is_like * is_quick)):
            self._factorise(step)
        left = self._iterate(step)
        allowed = k.operate("min", _ROOM * self.accuracy, 0.1 * k.operate("pow", self.accuracy, 2 / 3))
        squares = self._defects(step) * (1.0 / (allowed * allowed))
        for n in self.code.states():
            self.trial[n] = self.state[n] + self.slopes[2, n]
        return squares + k.operate("when", k.operate("lt", 1.0, left), 2.0 ** (2 * self.order))


def write(k: Kernel, signature: PlaySignature) -> None:
    write_play(k, signature, _Radau(k, signature.rates))
