"""The kernel of an adaptive Dormand-Prince 5(4) integrator. It shares nothing with the collocation."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Kernel, dot
from pyomo_ensemble.native.rates import RatesSignature
from pyomo_ensemble.spectral.tableaus import DORMAND_PRINCE

# A seventh stage at the step's end estimates the error, and is the next step's first.
TIMES = np.append(DORMAND_PRINCE.times, 1.0)
TABLEAU = np.array(
    [[*row, *[0] * (6 - len(row))] for row in (*DORMAND_PRINCE.stages, DORMAND_PRINCE.weights)], dtype=float
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_FIRST_STEP = 1e-3  # of the stage; short, since a step that is too short soon grows
_SHORTEST_STEP = 1e-14  # of the stage; a shorter one is lost in the rounding of the time
_MOST_STEPS = 20_000_000
_AT_STABILITY_LIMIT = 2.0  # step times eigenvalue; accuracy alone keeps it far lower
_STIFF_STEPS = 100  # at that limit, before a block is handed over


def write_channels(k: Kernel, count: int, piece: Operand, time: Operand) -> list[Operand]:
    """The controls, by Clenshaw's recurrence."""
    terms = k.integer("terms")
    edges = k.array("edges", SCALAR, 0)
    coefficients = k.array("coefficients", SCALAR, 0, terms, count)
    recurrence = k.local(SCALAR, count, 2)
    local = 2.0 * (time - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1.0
    recurrence[()] = [[0.0, 0.0]] * count
    for degree in k.range(terms, reverse=True):
        for channel in range(count):
            last, before = recurrence[channel]
            recurrence[channel] = [coefficients[piece, degree, channel] + 2.0 * local * last - before, last]
    return [recurrence[channel, 0] - local * recurrence[channel, 1] for channel in range(count)]


class _Stepper:
    def __init__(self, k: Kernel, signature: RatesSignature) -> None:
        self.k = k
        self.signature = signature
        self.code = signature.code(k)
        self.state = self.code.scratch()
        self.trial = self.code.scratch()
        self.slopes = self.code.scratch(7)
        self.accuracy, self.longest, self.stiff_step = k.array("settings", SCALAR, 3)

    def try_step(
        self, block: Operand, piece: Operand, now: Operand, h: Operand, first_stage: Operand
    ) -> None:
        """Leaves the step's end in `trial`."""
        k = self.k
        code = self.code
        signature = self.signature
        trial = self.trial
        tableau = k.array("tableau", SCALAR, 7, 6)
        offsets = k.array("offsets", SCALAR, 7)
        constants = k.array("constants", SCALAR, signature.constants)
        parameters = k.array("parameters", VECTOR, 0, signature.parameters)
        for stage in k.range(first_stage, 7):
            code.copy(trial, self.state)
            for earlier in k.range(stage):
                factor = h * tableau[stage, earlier]
                for n in code.states():
                    trial[n] = trial[n] + factor * self.slopes[earlier, n]
            time = now + h * offsets[stage]
            shared = [
                time,
                *write_channels(k, signature.channels, piece, time),
                *constants,
                *parameters[block],
            ]
            code.evaluate(shared, trial, self.slopes[stage])

    def judge(self, h: Operand) -> tuple[Operand, Operand, Operand]:
        """By member: the squared error over what is allowed, whether it is alive, and whether it is stiff."""
        k = self.k
        floors = self.k.array("floors", SCALAR, 0)
        sums = self.k.local(VECTOR, 4)
        # The last two stages are at the same time, so they show the rates' largest eigenvalue.
        apart = (TABLEAU[6] - TABLEAU[5]).tolist()
        sums[()] = [0.0] * 4
        for n in self.code.states():
            slopes = [self.slopes[stage, n] for stage in range(7)]
            # The step's end counts too, so that a state can leave zero under any floor.
            largest = k.operate("max", k.operate("abs", self.state[n]), k.operate("abs", self.trial[n]))
            unit = 1.0 / (floors[n] + largest)
            terms = [dot(_ERROR, slopes) * unit, (slopes[6] - slopes[5]) * unit, dot(apart, slopes) * unit]
            sums[()] = [
                old + new for old, new in zip(sums, [*(term * term for term in terms), self.state[n]])
            ]
        error, rate_change, state_change, total = sums
        stiff = k.operate("lt", _AT_STABILITY_LIMIT**2 * state_change, rate_change)
        return error * (h / self.accuracy) * (h / self.accuracy), k.operate("eq", total, total), stiff


def write(k: Kernel, signature: RatesSignature) -> None:
    """Fills `path` by (block, slot, state). A stiff block is marked in `stiff`, and left unfinished."""
    s = _Stepper(k, signature)
    code = s.code
    times = k.array("times", SCALAR, 0)
    piece_of, slot_of, marks = (k.array(name, INTEGER, 0) for name in ("piece_of", "slot_of", "stiff"))
    start = k.array("start", VECTOR, 0, code.size)
    path = k.array("path", VECTOR, 0, k.integer("kept"), code.size)
    now, step, stiff_steps = (k.local(SCALAR, 1) for _ in range(3))
    count = k.local(INTEGER, 1)
    first_stage = k.local(INTEGER, 1)
    for block in k.range(k.integer("first"), k.integer("last")):
        code.copy(s.state, start[block])
        code.copy(path[block, 0], s.state)
        step[0] = _FIRST_STEP
        count[0] = 0
        stiff_steps[0] = 0.0
        for interval in k.range(k.integer("intervals")):
            now[0] = times[interval]
            end = times[interval + 1]
            first_stage[0] = 0
            with k.repeat() as arrived:
                for condition in (k.at_least(now[0], end), k.at_least(marks[block], 1), k.is_set("alarm")):
                    k.leave(arrived, condition)
                h = k.operate("min", k.operate("min", step[0], s.longest), end - now[0])
                s.try_step(block, piece_of[interval], now[0], h, first_stage[0])
                square, alive, stiff = s.judge(h)
                # A step that turns a live member into NaN is too long; one already NaN has no say.
                worst = k.lane_max(k.operate("when", alive, k.operate("min", square, 1e12)))
                hopeless = k.operate("le", h, _SHORTEST_STEP) * k.operate("lt", 1.0, worst)
                growth = k.operate(
                    "min", 5.0, k.operate("max", 0.2, 0.9 * k.operate("pow", worst + 1e-30, -0.1))
                )
                # Being cut short by the interval's end is no reason to shorten the next step.
                cut_short = k.operate("lt", h, step[0]) * k.operate("le", worst, 1.0)
                step[0] = k.operate("max", k.operate("max", h * growth, cut_short * step[0]), _SHORTEST_STEP)
                with k.only_if(k.at_least(1.0, worst * (1.0 - hopeless))):
                    failed = k.operate("when", hopeless * (1.0 - k.operate("le", square, 1.0)), float("nan"))
                    for n in code.states():
                        s.state[n] = s.trial[n] + failed
                        s.slopes[0, n] = s.slopes[6, n]
                    now[0] = now[0] + h
                count[0] = count[0] + 1
                first_stage[0] = 1
                stiff_steps[0] = stiff_steps[0] + k.lane_max(stiff) * k.operate("lt", h, s.stiff_step)
                for too_many in (k.at_least(stiff_steps[0], _STIFF_STEPS), k.at_least(count[0], _MOST_STEPS)):
                    with k.only_if(too_many):
                        marks[block] = 1
            code.copy(path[block, slot_of[interval + 1]], s.state)
