"""Steps of Dormand and Prince, of order 5. They share nothing with the collocation."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Kernel, dot
from pyomo_ensemble.native.rates import RatesSignature
from pyomo_ensemble.simulation.stepping import PlaySignature, Step, Stepper, write_play
from pyomo_ensemble.spectral.tableaus import DORMAND_PRINCE

# A seventh stage at the step's end estimates the error, and is the next step's first.
_TIMES = np.append(DORMAND_PRINCE.times, 1.0)
_TABLEAU = np.array(
    [[*row, *[0] * (7 - len(row))] for row in (*DORMAND_PRINCE.stages, DORMAND_PRINCE.weights)], dtype=float
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# Shampine's weights of θ²(1 - θ)², which raise the cubic through a step's ends to order 4.
_BULGE = (
    *(-12715105075 / 11282082432, 0.0, 87487479700 / 32700410799, -10690763975 / 1880347072),
    *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
)
_AT_STABILITY_LIMIT = 2.0  # step times eigenvalue; accuracy alone keeps it far lower
_STIFF_STEPS = 100  # at that limit, before a block is handed over
_MOST_STEPS = 20_000_000  # of any kind, before that


class _DormandPrince(Stepper):
    order = 5
    most_steps = 2 * _MOST_STEPS

    def __init__(self, k: Kernel, signature: RatesSignature) -> None:
        super().__init__(k, signature)
        self.slopes = self.code.scratch(7)
        self._first_stage = k.local(INTEGER, 1)
        self._stiff_steps = k.local(SCALAR, 1)

    def begin(self) -> None:
        self._stiff_steps[0] = 0.0

    def resume(self) -> None:
        self._first_stage[0] = 0

    def _write_trial(self, step: Step, stage: Operand) -> None:
        """A branch for each stage, so that one pass over the states sums its slopes."""
        k = self.k
        for number, row in enumerate(_TABLEAU.tolist()):
            with k.only_if(k.at_least(stage, number)), k.only_if(k.at_least(number, stage)):
                factors = {earlier: step.length * weight for earlier, weight in enumerate(row) if weight}
                for n in self.code.states():
                    slopes = [self.slopes[earlier, n] for earlier in factors]
                    self.trial[n] = dot([1.0, *factors.values()], [self.state[n], *slopes])

    def attempt(self, step: Step) -> Operand:
        k = self.k
        for stage in k.range(self._first_stage[0], 7):
            self._write_trial(step, stage)
            self.code.evaluate(self.inputs(step, k.table(_TIMES)[stage]), self.trial, self.slopes[stage])
        self._first_stage[0] = 1
        sums = k.local(VECTOR, 3)
        # The last two stages are at the same time, so they show the rates' largest eigenvalue.
        apart = (_TABLEAU[6] - _TABLEAU[5]).tolist()
        sums[()] = [0.0] * 3
        for n in self.code.states():
            slopes = [self.slopes[stage, n] for stage in range(7)]
            unit = self.unit(n, self.trial[n])
            terms = [dot(_ERROR, slopes) * unit, (slopes[6] - slopes[5]) * unit, dot(apart, slopes) * unit]
            sums[()] = [old + term * term for old, term in zip(sums, terms)]
        error, rate_change, state_change = sums
        self._note_stiffness(step, k.operate("lt", _AT_STABILITY_LIMIT**2 * state_change, rate_change))
        return error * (step.length / self.accuracy) * (step.length / self.accuracy)

    def _note_stiffness(self, step: Step, is_at_limit: Operand) -> None:
        k = self.k
        counts = k.lane_max(is_at_limit) * k.operate("lt", step.length, self.stiff_step)
        self._stiff_steps[0] = self._stiff_steps[0] + counts + _STIFF_STEPS / _MOST_STEPS
        with k.only_if(k.at_least(self._stiff_steps[0], _STIFF_STEPS)):
            k.array("stiff", INTEGER, 0)[step.block] = 1

    def weights(self, step: Step, share: Operand) -> list[Operand]:
        rest = 1.0 - share
        both = share * rest
        to_end = step.length * share * share * (3.0 - 2.0 * share)
        bulge = step.length * both * both
        weights = [to_end * weight + bulge * extra for weight, extra in zip(_TABLEAU[6].tolist(), _BULGE)]
        weights[0] = weights[0] + step.length * both * rest
        weights[6] = weights[6] - step.length * both * share
        return weights

    def accept(self, step: Step) -> None:
        self.code.copy(self.slopes[0], self.slopes[6])


def write(k: Kernel, signature: PlaySignature) -> None:
    write_play(k, signature, _DormandPrince(k, signature.rates))
