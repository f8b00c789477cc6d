"""The kernels of the search: explicit steps and rules at points, each forward and backward.

Each handles the blocks of members from `first` to `last`. The backward ones are exact adjoints.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, VECTOR, Array, Integer, Kernel, dot
from pyomo_ensemble.native.rates import RatesSignature
from pyomo_ensemble.native.tapes import LoadedInputs
from pyomo_ensemble.nlp.search.shared import SharedCode, SharedSignature
from pyomo_ensemble.spectral.tableaus import Tableau
from pyomo_ensemble.tracing.calculus import pulled_back
from pyomo_ensemble.tracing.tape import Tape

_MOST_UNROLLED = 1500  # operations in all stages of a step; more only slows the compiler


@dataclass(frozen=True)
class StepSignature:
    shared: SharedSignature
    rates: RatesSignature
    tableau: Tableau
    is_constant: bool  # the shared values do not change within a step, which thus has one point


@dataclass(frozen=True)
class RuleSignature:
    shared: SharedSignature
    tape: Tape  # the members' own part
    parameters: int
    states: int


def _blocks(k: Kernel) -> Iterator[Integer]:
    return k.range(k.integer("first"), k.integer("last"))


class _Step:
    """One Runge-Kutta step. `x` holds each stage's state, and the rates include the step's width."""

    def __init__(self, k: Kernel, signature: StepSignature) -> None:
        self.k = k
        self.signature = signature
        self.count = len(signature.tableau.weights)
        self.shared = SharedCode(k, signature.shared)
        self.code = signature.rates.code(k)
        self.x = self.code.scratch(self.count)
        self.slopes = self.code.scratch(self.count)
        self.steps = k.integer("steps")
        self.path = k.array("path", VECTOR, 0, self.steps + 1, self.code.size)
        self._parameters = k.array("parameters", VECTOR, 0, signature.rates.parameters)
        rates = signature.rates
        self._unroll = not rates.terms and len(rates.tape.steps) * self.count <= _MOST_UNROLLED

    def stages(self, count: int, reverse: bool = False) -> Iterator[Integer]:
        return self.k.range(count, reverse=reverse, unroll=self._unroll)

    def cases(self, stage: Integer) -> Iterator[int]:
        """Writes code for each stage that this one can be, so that the tableau's zeros still fold."""
        if isinstance(stage, int):
            yield stage
            return
        for rank in range(self.count):
            with self.k.only_if(self.k.at_least(0, (stage - rank) * (stage - rank))):
                yield rank

    def combine(self, target: Array, terms: Sequence[tuple[Operand, Array]]) -> None:
        terms = [(weight, array) for weight, array in terms if weight]
        for n in self.code.states():
            target[n] = dot([weight for weight, _ in terms], [array[n] for _, array in terms])

    def point(self, step: Integer, stage: Integer) -> Integer:
        return step if self.signature.is_constant else step * self.count + stage

    def inputs(self, block: Integer, step: Integer, stage: Integer) -> list[Operand]:
        return [0.0, *self.shared.table[self.point(step, stage)], *self._parameters[block]]

    def run(self, block: Integer, step: Integer, with_last_slope: bool) -> None:
        start = self.path[block, step]
        for stage in self.stages(self.count):
            for rank in self.cases(stage):
                weights = self.signature.tableau.stages[rank]
                self.combine(self.x[rank], [(1.0, start), *zip(weights, self.slopes)])
            with self.k.only_if(self.k.at_least(self.count - (1 if with_last_slope else 2), stage)):
                self.code.evaluate(self.inputs(block, step, stage), self.x[stage], self.slopes[stage])


def advance(k: Kernel, signature: StepSignature) -> None:
    """Fills `path`, by (block, step, state), from `start`."""
    s = _Step(k, signature)
    s.shared.fill()
    for block in _blocks(k):
        s.code.copy(s.path[block, 0], k.array("start", VECTOR, 0, s.code.size)[block])
        for step in k.range(s.steps):
            s.run(block, step, True)
            weights = signature.tableau.weights
            s.combine(s.path[block, step + 1], [(1.0, s.path[block, step]), *zip(weights, s.slopes)])


def retreat(k: Kernel, signature: StepSignature) -> None:
    """Carries the costate back to `costate`, and adds to the gradient.

    At a step's edge that has a slot, it takes in what `injected` holds, and leaves the costate there.
    """
    s = _Step(k, signature)
    tableau = signature.tableau
    code = s.code
    slot_of = k.array("slot_of", INTEGER, 0)
    injected = k.array("injected", VECTOR, 0, k.integer("slots"), code.size)
    costate = code.scratch()
    weights = code.scratch()
    pushed = s.slopes

    def take_in(block: Integer, edge: Integer) -> None:
        slot = slot_of[edge]
        with k.only_if(k.at_least(slot, 0)):
            for n in code.states():
                summed = costate[n] + injected[block, slot, n]
                costate[n] = summed
                injected[block, slot, n] = summed

    for block in _blocks(k):
        s.combine(costate, [])
        for step in k.range(s.steps, reverse=True):
            take_in(block, step + 1)
            s.run(block, step, False)
            for stage in s.stages(s.count, reverse=True):
                for rank in s.cases(stage):
                    later = [(tableau.stages[j][rank], pushed[j]) for j in range(rank + 1, s.count)]
                    s.combine(weights, [(tableau.weights[rank], costate), *later])
                inputs = s.inputs(block, step, stage)
                carried = signature.shared.carried
                slopes = code.pull_back(inputs, s.x[stage], weights, pushed[stage], carried)
                s.shared.add_pulled(s.point(step, stage), slopes)
            s.combine(costate, [(1.0, costate), *((1.0, part) for part in pushed)])
        take_in(block, 0)
        code.copy(k.array("costate", VECTOR, 0, code.size)[block], costate)
    s.shared.pull_back()


def _rule_inputs(
    k: Kernel, signature: RuleSignature, shared: SharedCode, block: Integer, point: Integer
) -> tuple[list[Operand], Array]:
    parameters = k.array("parameters", VECTOR, 0, signature.parameters)
    path = k.array("path", VECTOR, 0, k.integer("edges"), signature.states)
    return [0.0, *shared.table[point], *parameters[block]], path[block, k.array("edge_of", INTEGER, 0)[point]]


def evaluate(k: Kernel, signature: RuleSignature) -> None:
    """Fills `values`, by (block, point, function)."""
    shared = SharedCode(k, signature.shared)
    values = k.array("values", VECTOR, 0, shared.points, len(signature.tape))
    shared.fill()
    for block in _blocks(k):
        for point in k.range(shared.points):
            inputs, x = _rule_inputs(k, signature, shared, block, point)
            values[block, point] = signature.tape(LoadedInputs(inputs, (x, signature.states)))


def pull_back(k: Kernel, signature: RuleSignature) -> None:
    """For the values weighted by `seeds`: adds to `injected` and to the gradient."""
    shared = SharedCode(k, signature.shared)
    states = signature.states
    seeds = k.array("seeds", VECTOR, 0, shared.points, len(signature.tape))
    injected = k.array("injected", VECTOR, 0, k.integer("slots"), states)
    slot_of = k.array("slot_of", INTEGER, 0)
    first = 1 + len(signature.shared.common) + signature.parameters
    read = sorted(position for position in signature.tape.reads if position >= first)
    tape = pulled_back(signature.tape, first + states, (*read, *signature.shared.carried))
    for block in _blocks(k):
        for point in k.range(shared.points):
            inputs, x = _rule_inputs(k, signature, shared, block, point)
            slopes = tape(LoadedInputs(inputs, (x, states), (seeds[block, point], len(signature.tape))))
            target = injected[block, slot_of[k.array("edge_of", INTEGER, 0)[point]]]
            for position, slope in zip(read, slopes):
                target[position - first] = target[position - first] + slope
            shared.add_pulled(point, slopes[len(read) :])
    shared.pull_back()
