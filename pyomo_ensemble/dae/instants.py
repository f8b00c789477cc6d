"""Times that can be given to a user's rule in place of a number, to learn how it depends on time.

As an index, each stands for one time that was added to the model. In arithmetic it is any time.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partialmethod

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import OPERATIONS, apply

OfTime = Callable[[Operand], Operand]  # on numbers, arrays and symbols
_PYTHONS = {
    "add": "__add__",
    "sub": "__sub__",
    "mul": "__mul__",
    "div": "__truediv__",
    "pow": "__pow__",
    "lt": "__lt__",
    "le": "__le__",
    "eq": "__eq__",
}
_REFLECTED = {"lt": "__gt__", "le": "__ge__", "eq": "__eq__"}
_NUMPYS: dict[str, Callable[..., object]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "remainder": operator.mod,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "absolute": abs,
    "floor": math.floor,
    "ceil": math.ceil,
}


@dataclass
class Probe:
    """What one run of a rule has done with the time. Its result holds until a condition changes."""

    stand_in: float
    time: float = 0.0
    conditions: list[OfTime] = field(default_factory=list)
    is_used: bool = False  # as more than an index
    is_opaque: bool = False  # it was turned into a plain number

    def begin(self, time: float) -> None:
        self.time = time
        self.conditions = []
        self.is_used = False
        self.is_opaque = False


class Sampled(float):
    """A plain number, but for its use as an index."""

    stand_in: float

    @staticmethod
    def of(probe: Probe) -> Sampled:
        time = Sampled(probe.time)
        time.stand_in = probe.stand_in
        return time

    def __hash__(self) -> int:
        return hash(self.stand_in)

    def __eq__(self, other: object) -> bool:
        return other is self or other == self.stand_in or other == float(self)


def _function_of(value: object) -> OfTime | None:
    """None for anything that a Pyomo model may change."""
    if isinstance(value, Timed):
        return value.function
    if isinstance(value, numbers.Real) or (isinstance(value, NumericValue) and value.is_constant()):
        number = float(pyo.value(value))
        return lambda time: number
    return None


def _itself(time: Operand) -> Operand:
    return time


class Timed(NumericValue):
    """A function of time, which Pyomo takes for a parameter. Python may branch on it, and that is noted."""

    __slots__ = ("probe", "function")

    def __init__(self, probe: Probe, function: OfTime = _itself) -> None:
        self.probe = probe
        self.function = function

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def __repr__(self) -> str:
        return "t"

    __str__ = __repr__

    def __hash__(self) -> int:
        return hash(self.probe.stand_in if self.function is _itself else float(self))

    def _derived(self, function: OfTime) -> Timed:
        self.probe.is_used = True
        return Timed(self.probe, function)

    def _decided(self, condition: OfTime) -> float:
        self.probe.is_used = True
        self.probe.conditions.append(condition)
        return float(condition(self.probe.time))

    def __float__(self) -> float:
        self.probe.is_used = True
        self.probe.is_opaque = True
        return float(self.function(self.probe.time))

    def __call__(self, exception: bool = True) -> float:
        return float(self)

    value = property(__float__)

    def _binary(self, operation: str, is_reflected: bool, other: object) -> Operand:
        theirs = _function_of(other)
        if theirs is None:
            self.probe.is_used |= isinstance(other, NumericValue)
            name = _PYTHONS[operation]
            name = _REFLECTED.get(operation, "__r" + name[2:]) if is_reflected else name
            return getattr(super(), name)(other) if isinstance(other, NumericValue) else NotImplemented
        first, second = (theirs, self.function) if is_reflected else (self.function, theirs)

        def result(time: Operand) -> Operand:
            return apply(operation, first(time), second(time))

        return bool(self._decided(result)) if operation in _REFLECTED else self._derived(result)

    __add__ = partialmethod(_binary, "add", False)
    __radd__ = partialmethod(_binary, "add", True)
    __sub__ = partialmethod(_binary, "sub", False)
    __rsub__ = partialmethod(_binary, "sub", True)
    __mul__ = partialmethod(_binary, "mul", False)
    __rmul__ = partialmethod(_binary, "mul", True)
    __truediv__ = partialmethod(_binary, "div", False)
    __rtruediv__ = partialmethod(_binary, "div", True)
    __pow__ = partialmethod(_binary, "pow", False)
    __rpow__ = partialmethod(_binary, "pow", True)
    __lt__ = partialmethod(_binary, "lt", False)
    __gt__ = partialmethod(_binary, "lt", True)
    __le__ = partialmethod(_binary, "le", False)
    __ge__ = partialmethod(_binary, "le", True)
    __iadd__ = __add__
    __isub__ = __sub__
    __imul__ = __mul__
    __itruediv__ = __truediv__
    __ipow__ = __pow__

    def __eq__(self, other: object) -> object:  # type: ignore[override]
        """The time is any other only for an instant, of which the model's own entries tell."""
        if self.function is _itself and (number := _function_of(other)) and not isinstance(other, Timed):
            return number(0.0) == self.probe.stand_in
        return other is self or self._binary("eq", False, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return self != 0

    def _unary(self, operation: str) -> Timed:
        return self._derived(lambda time: apply(operation, self.function(time)))

    __neg__ = partialmethod(_unary, "neg")
    __abs__ = partialmethod(_unary, "abs")

    def __floor__(self) -> int:
        return int(self._decided(self._unary("floor").function))

    def __ceil__(self) -> int:
        return int(self._decided(self._unary("ceil").function))

    def __int__(self) -> int:
        return math.floor(self) if self >= 0 else math.ceil(self)

    def __round__(self, digits: int | None = None) -> float:
        return math.floor(self + 0.5) if digits is None else round(float(self), digits)

    def __floordiv__(self, other: float) -> float:
        return float(math.floor(self / other))

    def __mod__(self, other: float) -> Timed:
        return self - other * (self // other)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return np.array(float(self))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: object) -> object:
        if method == "__call__" and not keywords and not any(isinstance(v, np.ndarray) for v in inputs):
            if ufunc.__name__ in _NUMPYS:
                return _NUMPYS[ufunc.__name__](
                    *(v.item() if isinstance(v, np.generic) else v for v in inputs)
                )
            if ufunc.__name__ in OPERATIONS:
                return self._unary(ufunc.__name__)
        return getattr(ufunc, method)(*_as_numbers(inputs), **keywords)

    def __array_function__(
        self, function: Callable[..., object], types: object, inputs: Sequence[object], keywords: dict
    ) -> object:
        if function is np.interp and len(inputs) == 3 and not keywords:
            knots, values = np.array(inputs[1:], dtype=float)
            if (np.diff(knots) > 0).all():
                slopes = np.pad(np.diff(values) / np.diff(knots), 1)
                line = Tabulated("", [knots], np.column_stack([np.append(values[0], values), slopes]))
                return self._derived(lambda time: line([self.function(time)])[0])
        return function(*_as_numbers(inputs), **keywords)


def _as_numbers(values: Sequence[object]) -> list[object]:
    return [float(value) if isinstance(value, Timed) else value for value in values]
