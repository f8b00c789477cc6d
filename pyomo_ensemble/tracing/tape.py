"""Tapes: traced functions as plain data, which replay on numbers, arrays or symbols of any kind."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pyomo_ensemble.common.types import Json, Operand

ARITHMETIC: dict[str, Callable[..., Operand]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_NUMPY: dict[str, Callable[..., Operand]] = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "floor", "ceil", *_TRIGONOMETRIC)},
    **{"a" + name: getattr(np, "arc" + name) for name in _TRIGONOMETRIC},
    "div": np.divide,
    "pow": np.float_power,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "when": lambda condition, value: np.where(condition, value, 0.0),
}
OPERATIONS = tuple(_NUMPY)
_BINARY = {"add", "sub", "mul", "div", "pow", "lt", "le", "eq", "when"}
# By operation: the number that, as that argument, is itself the result, or leaves the other as it is.
_ABSORBING_FIRST = {"mul": 0.0, "div": 0.0, "when": 0.0}
_ABSORBING_SECOND = {"mul": 0.0, "when": 0.0}
_NEUTRAL_FIRST = {"add": 0.0, "mul": 1.0}
_NEUTRAL_SECOND = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0, "pow": 1.0}
_SINGULAR = {"div": 2, "pow": 1, "sqrt": 1, "log": 1, "asin": 1, "acos": 1, "atanh": 1}  # in this argument
_NO_NUMBER = float("nan")  # which equals none

Step = tuple[Any, ...]  # ("input", position), ("const", value), or an operation or a Call with its steps


class Inputs(Protocol):
    """A tape's inputs by position. Only those that it reads need exist."""

    def __getitem__(self, position: int, /) -> Operand: ...


class Function(ABC):
    """An operation of several arguments and results, which arithmetic alone cannot express.

    It is hashable, and its `repr` describes it whole. A `frozen` one has no derivative; any other says in
    `smooth` how it follows from frozen ones.
    """

    kinds: ClassVar[dict[str, type[Function]]] = {}
    frozen: ClassVar[bool] = False
    inside: Tape | None = None  # what it computes on the way, from its results and then its arguments
    arguments: int
    results: int

    def __init_subclass__(cls) -> None:
        Function.kinds[cls.__name__] = cls

    def __call__(self, arguments: Sequence[Operand]) -> list[Operand]:
        symbol = next((value for value in arguments if isinstance(value, Symbol)), None)
        return self.evaluate(arguments) if symbol is None else symbol._call(self, arguments)

    @abstractmethod
    def evaluate(self, arguments: Sequence[Operand]) -> list[Operand]:
        """On numbers or arrays."""

    def smooth(self, arguments: Sequence[Operand]) -> list[Operand]:
        """The same values, in a form whose first two derivatives are right."""
        return self(arguments)

    def to_data(self) -> Json:
        raise NotImplementedError

    @staticmethod
    def from_data(data: Json) -> Function:
        raise ValueError("a traced function has an operation that no file holds")


class Call(NamedTuple):
    function: Function
    result: int


class Symbol:
    """Arithmetic that goes through `apply`, for subclasses that record or emit it."""

    __slots__ = ()
    __array_ufunc__ = None

    def _apply(self, operation: str, arguments: Sequence[Operand]) -> Operand:
        raise NotImplementedError

    def _call(self, function: Function, arguments: Sequence[Operand]) -> list[Operand]:
        raise NotImplementedError

    def __add__(self, other: Operand) -> Operand:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Operand:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Operand:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Operand:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Operand:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Operand:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Operand:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Operand:
        return apply("div", other, self)

    def __neg__(self) -> Operand:
        return apply("neg", self)


def apply(operation: str, first: Operand, second: Operand = None) -> Operand:
    """One operation on numbers, arrays or symbols. Zeros and ones fold away, which keeps sparsity."""
    if isinstance(first, Symbol):
        if second is None:
            return first._apply(operation, (first,))
        if not isinstance(second, Symbol):
            if second == _ABSORBING_SECOND.get(operation, _NO_NUMBER):
                return second
            if second == _NEUTRAL_SECOND.get(operation, _NO_NUMBER):
                return first
            if second == 2 and operation == "pow":
                return first * first
        return first._apply(operation, (first, second))
    if isinstance(second, Symbol):
        if first == _ABSORBING_FIRST.get(operation, _NO_NUMBER):
            return first
        if operation == "when" or first == _NEUTRAL_FIRST.get(operation, _NO_NUMBER):
            return second
        return second._apply(operation, (first, second))
    return _NUMPY[operation](first) if second is None else _NUMPY[operation](first, second)


def _on_numbers(operation: str, *arguments: Operand) -> Operand:
    return _NUMPY[operation](*arguments)


def choose(condition: Operand, then: Operand, otherwise: Operand) -> Operand:
    return apply("when", condition, then) + apply("when", 1.0 - condition, otherwise)


def total(terms: Iterable[Operand]) -> Operand:
    """A pairwise sum, which keeps the graph shallow."""
    level = list(terms) or [0.0]
    while len(level) > 1:
        level = [a + b for a, b in zip(level[::2], level[1::2])] + level[len(level) & ~1 :]
    return level[0]


class Node(Symbol):
    """A value being recorded."""

    __slots__ = ("recorder", "step")

    def __init__(self, recorder: Recorder, step: int) -> None:
        self.recorder = recorder
        self.step = step

    def _apply(self, operation: str, arguments: Sequence[Operand]) -> Node:
        recorder = self.recorder
        return Node(recorder, recorder.intern((operation, *map(recorder.step_of, arguments))))

    def _call(self, function: Function, arguments: Sequence[Operand]) -> list[Operand]:
        recorder = self.recorder
        steps = [*map(self.recorder.step_of, arguments)]
        return [Node(recorder, recorder.intern((Call(function, n), *steps))) for n in range(function.results)]


class Recorder:
    """Collects the steps of a tape, each distinct one once."""

    def __init__(self) -> None:
        self._steps: dict[Step, int] = {}

    def intern(self, step: Step) -> int:
        return self._steps.setdefault(step, len(self._steps))

    def step_of(self, value: Operand) -> int:
        return value.step if value.__class__ is Node else self.intern(("const", float(value)))

    def input(self, position: int) -> Node:
        return Node(self, self.intern(("input", position)))

    def finish(self, outputs: Iterable[Operand]) -> Tape:
        results = [self.step_of(value) for value in outputs]
        return _pruned(list(self._steps), results)


def _pruned(steps: Sequence[Step], outputs: Sequence[int]) -> Tape:
    needed = set(outputs)
    for number in range(len(steps) - 1, -1, -1):
        if number in needed and steps[number][0] not in ("input", "const"):
            needed.update(steps[number][1:])
    if len(needed) == len(steps):
        return Tape(tuple(steps), tuple(outputs))
    renumbered = {old: new for new, old in enumerate(sorted(needed))}
    kept = tuple(
        step if step[0] in ("input", "const") else (step[0], *(renumbered[n] for n in step[1:]))
        for step in (steps[old] for old in renumbered)
    )
    return Tape(kept, tuple(renumbered[number] for number in outputs))


@dataclass(frozen=True)
class Tape:
    """A function from a flat list of inputs to a list of outputs."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @staticmethod
    def record(function: Callable[[list[Operand]], Iterable[Operand]], inputs: int) -> Tape:
        recorder = Recorder()
        return recorder.finish(function([recorder.input(n) for n in range(inputs)]))

    def __deepcopy__(self, memo: dict[int, object]) -> Tape:
        return self

    def __len__(self) -> int:
        return len(self.outputs)

    def __call__(
        self,
        inputs: Inputs,
        operate: Callable[..., Operand] = apply,
        call: Callable[[Function, list[Operand]], list[Operand]] = Function.__call__,
    ) -> list[Operand]:
        values: list[Operand] = []
        called: dict[Step, list[Operand]] = {}
        for step in self.steps:
            if step[0] == "input":
                values.append(inputs[step[1]])
            elif step[0] == "const":
                values.append(step[1])
            elif step[0].__class__ is Call:
                key = (step[0].function, *step[1:])
                if key not in called:
                    called[key] = call(key[0], [values[number] for number in step[1:]])
                values.append(called[key][step[0].result])
            elif len(step) == 2:
                values.append(operate(step[0], values[step[1]]))
            else:
                values.append(operate(step[0], values[step[1]], values[step[2]]))
        return [values[number] for number in self.outputs]

    def evaluate(self, inputs: Sequence[Operand]) -> np.ndarray:
        """The outputs on broadcast arrays, stacked on the first axis. Invalid operations give NaN."""
        shapes = {getattr(value, "shape", ()) for value in inputs}
        values = np.empty((len(self), *np.broadcast_shapes(*shapes)))
        with np.errstate(all="ignore"):
            for row, output in enumerate(self(inputs, _on_numbers)):
                values[row] = output
        return values

    @cached_property
    def reads(self) -> frozenset[int]:
        """The positions of the inputs that the outputs depend on."""
        return frozenset(step[1] for step in self.steps if step[0] == "input")

    @cached_property
    def calls(self) -> list[Step]:
        return [step for step in self.steps if step[0].__class__ is Call]

    @cached_property
    def sources(self) -> list[frozenset[int]]:
        """By step: the positions of the inputs that it depends on."""
        sources: list[frozenset[int]] = []
        for operation, *arguments in self.steps:
            if operation in ("input", "const"):
                sources.append(frozenset(arguments if operation == "input" else ()))
            else:
                sources.append(frozenset().union(*(sources[number] for number in arguments)))
        return sources

    @cached_property
    def curved_steps(self) -> list[int]:
        """The steps that no polynomial of low degree describes, and that may thus hold a narrow feature."""

        def is_curved(step: Step) -> bool:
            if step[0] == "div":
                return self.steps[step[2]][0] != "const"
            return step[0] not in ("input", "const", *ARITHMETIC)

        return [number for number, step in enumerate(self.steps) if is_curved(step)]

    def is_curved_in(self, positions: Iterable[int]) -> bool:
        wanted = set(positions)
        return any(not wanted.isdisjoint(self.sources[number]) for number in self.curved_steps)

    def may_be_singular_in(self, positions: Iterable[int]) -> bool:
        """Whether these inputs reach a denominator, or the argument of a root, a power or a logarithm."""
        wanted = set(positions)
        arguments = (step[_SINGULAR[step[0]]] for step in self.steps if step[0] in _SINGULAR)
        return any(not wanted.isdisjoint(self.sources[number]) for number in arguments)

    def of_steps(self, steps: Sequence[int]) -> Tape:
        """The tape with these steps as its outputs."""
        return _pruned(self.steps, steps)

    def select(self, outputs: Iterable[int]) -> Tape:
        return _pruned(self.steps, [self.outputs[number] for number in outputs])

    def to_data(self) -> Json:
        functions = list(dict.fromkeys(step[0].function for step in self.calls))
        steps = [
            ["call", functions.index(first.function), first.result, *rest]
            if isinstance(first, Call)
            else [first, *rest]
            for first, *rest in self.steps
        ]
        listed = [{"kind": type(function).__name__, **function.to_data()} for function in functions]
        return {"steps": steps, "outputs": list(self.outputs)} | ({"functions": listed} if listed else {})

    @staticmethod
    def from_data(data: Json, inputs: int) -> Tape:
        """Read a tape from a file. Only known operations on earlier steps pass, as it may be compiled."""

        def below(number: object, limit: int) -> int:
            if type(number) is not int or not 0 <= number < limit:
                raise ValueError(f"a traced function refers to {number!r}, which it does not have")
            return number

        steps: list[Step] = []
        functions = [Function.kinds[entry["kind"]].from_data(entry) for entry in data.get("functions", ())]
        for operation, *arguments in data["steps"]:
            if operation == "call":
                function = functions[below(arguments[0], len(functions))]
                if len(arguments) != 2 + function.arguments:
                    raise ValueError("a traced function has the wrong number of arguments")
                call = Call(function, below(arguments[1], function.results))
                steps.append((call, *(below(number, len(steps)) for number in arguments[2:])))
                continue
            if operation not in (*_NUMPY, "input", "const") or len(arguments) != 1 + (operation in _BINARY):
                raise ValueError(f"a traced function has the unknown operation {operation!r}")
            if operation == "const":
                steps.append((operation, float(arguments[0])))
            else:
                limit = inputs if operation == "input" else len(steps)
                steps.append((operation, *(below(number, limit) for number in arguments)))
        return Tape(tuple(steps), tuple(below(number, len(steps)) for number in data["outputs"]))
