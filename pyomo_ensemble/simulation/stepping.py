"""The kernel that plays blocks of members in adaptive steps of any method, and watches rules on the way."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Array, Kernel, dot
from pyomo_ensemble.native.rates import RatesSignature
from pyomo_ensemble.native.tapes import LoadedInputs, write_tape
from pyomo_ensemble.tracing.tape import Tape, choose

_FIRST_STEP = 1e-3  # of the stage; short, since a step that is too short soon grows
_SHORTEST_SHARE = 1e-14  # of the time since the last stop; a shorter step is lost in its rounding
_SHORTEST_STEP = 1e-24  # of the stage, just after a stop
_GROWTH = (0.2, 5.0)  # of one step over the last
_SLACK = 1e-6  # of a step, by which it may be longer than wanted, for the rounding of the time
_SAFETY = 0.9  # of the step that would just meet the accuracy
_HUGE_ERROR = 1e12  # stands for that of a step that has failed


@dataclass(frozen=True)
class PlaySignature:
    """`watched` reads (time, channels, constants, parameters, states, start states): `states` of each."""

    rates: RatesSignature
    watched: Tape = Tape((), ())
    states: int = 0

    @property
    def watched_states(self) -> list[int]:
        return [n for n in range(self.states) if self.rates.first_state + n in self.watched.reads]


@dataclass(frozen=True)
class Step:
    block: Operand
    piece: Operand  # of the control
    time: Operand
    length: Operand


def _channels(k: Kernel, count: int, piece: Operand, time: Operand) -> list[Operand]:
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


class Stepper(ABC):
    """One method. Within a step, the state is its start plus a weighted sum of `slopes`."""

    order: int  # of its error estimate in the step's length
    most_steps: int  # between two stops, after which the members that hold the others up are given up
    slopes: Array  # by (slope, state)

    def __init__(self, k: Kernel, signature: RatesSignature) -> None:
        self.k = k
        self.signature = signature
        self.code = signature.code(k)
        self.state = self.code.scratch()
        self.trial = self.code.scratch()
        self.floors = k.array("floors", SCALAR, 0)
        self.accuracy, self.longest, self.stiff_step = k.array("settings", SCALAR, 3)
        self.constants = k.array("constants", SCALAR, signature.constants)
        self.parameters = k.array("parameters", VECTOR, 0, signature.parameters)

    def inputs(self, step: Step, share: Operand) -> list[Operand]:
        """Those before the states, at this share of the step."""
        time = step.time + step.length * share
        channels = _channels(self.k, self.signature.channels, step.piece, time)
        return [time, *channels, *self.constants, *self.parameters[step.block]]

    def unit(self, n: Operand, end: Operand) -> Operand:
        """Over a state's size. The step's end counts too, so that a state can leave zero under any floor."""
        k = self.k
        largest = k.operate("at_least", k.operate("abs", self.state[n]), k.operate("abs", end))
        return 1.0 / (self.floors[n] + largest)

    @abstractmethod
    def begin(self) -> None:
        """Before a block's first step."""

    @abstractmethod
    def resume(self) -> None:
        """After a stop, at which the rates may jump."""

    @abstractmethod
    def attempt(self, step: Step) -> Operand:
        """Leaves the step's end in `trial`. Gives the square of each member's error over what is allowed."""

    @abstractmethod
    def weights(self, step: Step, share: Operand) -> Sequence[Operand]:
        """Of the slopes, at this share of the step."""

    @abstractmethod
    def accept(self, step: Step) -> None:
        """After the states have moved to the step's end."""


class _Watcher:
    """Keeps the largest values of a tape in each cell of times, which it reads between the steps' ends."""

    def __init__(self, k: Kernel, signature: PlaySignature, stepper: Stepper, start: Array) -> None:
        self.k = k
        self.signature = signature
        self.stepper = stepper
        self.start = start
        self.looks = k.integer("looks")
        self.inputs = k.array("look_inputs", SCALAR, 0, 1 + signature.rates.channels)
        self.cell_of = k.array("cell_of", INTEGER, 0)
        self.peaks = k.array("peaks", VECTOR, 0, k.integer("cells"), len(signature.watched))
        self.next = k.local(INTEGER, 1)

    def watch(self, step: Step, end: Operand, failed: Operand) -> None:
        k = self.k
        stepper = self.stepper
        tape = self.signature.watched
        if not len(tape):
            return
        count = self.signature.states
        read = k.array("watched_states", INTEGER, 0)
        states = stepper.code.scratch()
        values = k.local(VECTOR, len(tape))
        with k.repeat() as done:
            look = self.next[0]
            k.leave(done, k.at_least(look, self.looks))
            time = self.inputs[look, 0]
            k.leave(done, k.at_least(0.0, k.operate("le", time, end)))
            weights = stepper.weights(step, (time - step.time) / step.length)
            for rank in k.range(len(self.signature.watched_states)):
                n = read[rank]
                slopes = [stepper.slopes[slope, n] for slope in range(len(weights))]
                states[n] = stepper.state[n] + failed + dot(weights, slopes)
            shared = [*self.inputs[look], *stepper.constants, *stepper.parameters[step.block]]
            write_tape(
                k, tape, LoadedInputs(shared, (states, count), (self.start[step.block], count)), values
            )
            peaks = self.peaks[step.block, self.cell_of[look]]
            for number in k.range(len(tape)):
                peaks[number] = k.operate("max_or_nan", peaks[number], values[number])
            self.next[0] = look + 1


class _Player:
    def __init__(self, k: Kernel, signature: PlaySignature, stepper: Stepper) -> None:
        self.k = k
        self.stepper = stepper
        self.start = k.array("start", VECTOR, 0, stepper.code.size)
        self.watcher = _Watcher(k, signature, stepper, self.start)
        self.elapsed = k.local(SCALAR, 1)  # since the last stop, where a fast transient needs the digits
        self.wanted = k.local(SCALAR, 1)  # the length of the next step
        self.count = k.local(SCALAR, 1)

    def _alive(self) -> Operand:
        total = self.k.local(VECTOR, 1)
        total[0] = 0.0
        for n in self.stepper.code.states():
            total[0] = total[0] + self.stepper.state[n]
        return self.k.operate("eq", total[0], total[0])

    def _choose_next(self, length: Operand, worst: Operand, shortest: Operand) -> None:
        k = self.k
        growth = _SAFETY * k.operate("pow", worst + 1e-30, -0.5 / self.stepper.order)
        growth = k.operate("min", _GROWTH[1], k.operate("max", _GROWTH[0], growth))
        # Being cut short by a stop is no reason to shorten the next step.
        cut_short = k.operate("lt", length, self.wanted[0]) * k.operate("le", worst, 1.0)
        longer = k.operate("max", length * growth, cut_short * self.wanted[0])
        self.wanted[0] = k.operate("max", longer, shortest)

    def take_step(self, block: Operand, piece: Operand, first: Operand, last: Operand) -> None:
        """Towards the stop `last`, unless its error is too large."""
        k = self.k
        stepper = self.stepper
        elapsed = self.elapsed[0]
        rest = last - first - elapsed
        # Equal steps up to the stop leave no sliver, and let an implicit method keep its factors.
        count = k.operate("ceil", rest / k.operate("min", self.wanted[0], stepper.longest) - _SLACK)
        length = rest / k.operate("max", count, 1.0)
        step = Step(block, piece, first + elapsed, length)
        # A step that turns a live member into NaN is too long; one already NaN has no say.
        squares = k.operate("when", self._alive(), k.operate("min", stepper.attempt(step), _HUGE_ERROR))
        worst = k.lane_max(squares)
        shortest = _SHORTEST_SHARE * elapsed + _SHORTEST_STEP
        is_endless = k.operate("lt", stepper.most_steps, self.count[0])
        self.count[0] = (1.0 - is_endless) * self.count[0] + 1.0
        allowed = choose(is_endless, 0.5 * k.operate("min", worst, 1.0), 1.0)
        is_forced = k.operate("max", is_endless, k.operate("le", self.wanted[0], 2.0 * shortest))
        self._choose_next(length, worst, shortest)
        with k.only_if(k.at_least(1.0, worst * (1.0 - is_forced))):
            failed = k.operate("when", is_forced * k.operate("lt", allowed, squares), math.nan)
            has_arrived = k.operate("le", rest, length)
            self.watcher.watch(step, choose(has_arrived, last, step.time + length), failed)
            for n in stepper.code.states():
                stepper.state[n] = stepper.trial[n] + failed
            stepper.accept(step)
            self.elapsed[0] = choose(has_arrived, last - first, elapsed + length)


def write_play(k: Kernel, signature: PlaySignature, stepper: Stepper) -> None:
    """Fills `path` by (block, slot, state). A stepper may mark a block in `stiff`, which ends the play."""
    player = _Player(k, signature, stepper)
    code = stepper.code
    times = k.array("times", SCALAR, 0)
    piece_of, slot_of, marks = (k.array(name, INTEGER, 0) for name in ("piece_of", "slot_of", "stiff"))
    path = k.array("path", VECTOR, 0, k.integer("kept"), code.size)
    with k.repeat() as ended:
        for block in k.range(k.integer("first"), k.integer("last")):
            code.copy(stepper.state, player.start[block])
            code.copy(path[block, 0], stepper.state)
            player.wanted[0] = _FIRST_STEP
            player.watcher.next[0] = 0
            stepper.begin()
            for interval in k.range(k.integer("intervals")):
                first = times[interval]
                last = times[interval + 1]
                player.elapsed[0] = 0.0
                player.count[0] = 0.0
                stepper.resume()
                with k.repeat() as arrived:
                    k.leave(arrived, k.at_least(player.elapsed[0], last - first))
                    k.leave(ended, k.at_least(marks[block], 1))
                    k.leave(ended, k.is_set("alarm"))
                    player.take_step(block, piece_of[interval], first, last)
                code.copy(path[block, slot_of[interval + 1]], stepper.state)
        k.write(f"br label {ended}")
