"""Between Pyomo expressions and tapes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr, relational_expr

from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, Operand, UserRule
from pyomo_ensemble.tracing.spelling import spelt
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import ARITHMETIC, Function, Tape, apply, choose, total


class TapeExpression(numeric_expr.NegationExpression):
    """A tape's one output at some Pyomo arguments. Pyomo itself sees the negation of a negated `meaning`."""

    __slots__ = ("tape", "inputs")

    @staticmethod
    def of(tape: Tape, inputs: Sequence[Expression], meaning: Expression) -> Expression:
        node = TapeExpression((numeric_expr.NegationExpression((meaning,)),))
        node.tape = tape
        node.inputs = tuple(inputs)
        return node

    @property
    def is_opaque(self) -> bool:
        """Whether Pyomo has no meaning for it."""
        meaning = self.args[0].args[0]
        return isinstance(meaning, float) and math.isnan(meaning)

    def __neg__(self) -> Expression:
        """Pyomo's would cancel the negation, and drop the tape with it."""
        return numeric_expr.NegationExpression((self,))

    def create_node_with_local_data(
        self, args: Sequence[Expression], classtype: type | None = None
    ) -> Expression:
        return numeric_expr.NegationExpression(tuple(args))


def in_a_rule(tape: Tape, inputs: Mapping[int, Expression]) -> list[Expression]:
    """A tape's outputs, for a rule to return. Only our own tracing can read them."""
    outputs = []
    for number in range(len(tape)):
        part = tape.select([number])
        read = sorted(part.reads)
        compact = Tape.record(lambda v: part(dict(zip(read, v))), len(read))
        outputs.append(TapeExpression.of(compact, [inputs[n] for n in read], math.nan))
    return outputs


def _unary(node: Expression, value: Operand) -> Operand:
    name = node.getname()
    return apply("log", value) * (1 / math.log(10)) if name == "log10" else apply(name, value)


def _compare(strict: bool, low: Operand, high: Operand) -> Operand:
    return apply("lt" if strict else "le", low, high)


def _extreme(values: Sequence[Expression], sign: float) -> Expression:
    result = values[0]
    for value in values[1:]:
        result = choose(apply("lt", sign * result, sign * value), value, result)
    return result


def _branch(node: Expression, condition: Operand, then: Operand, otherwise: Operand) -> Operand:
    """Any number but 0 counts as true."""
    is_relation = isinstance(node.args[0], relational_expr.RelationalExpression)
    return choose(condition if is_relation else 1.0 - apply("eq", condition, 0.0), then, otherwise)


_HANDLERS: dict[type, Any] = {
    numeric_expr.SumExpression: lambda node, *terms: total(terms),
    numeric_expr.ProductExpression: lambda node, a, b: a * b,
    numeric_expr.DivisionExpression: lambda node, a, b: apply("div", a, b),
    numeric_expr.PowExpression: lambda node, a, b: apply("pow", a, b),
    numeric_expr.NegationExpression: lambda node, a: -a,
    numeric_expr.UnaryFunctionExpression: _unary,
    numeric_expr.Expr_ifExpression: _branch,
    numeric_expr.MaxExpression: lambda node, *values: _extreme(values, 1.0),
    numeric_expr.MinExpression: lambda node, *values: _extreme(values, -1.0),
    relational_expr.EqualityExpression: lambda node, a, b: apply("eq", a, b),
    relational_expr.InequalityExpression: lambda node, a, b: _compare(node.strict, a, b),
    relational_expr.RangedExpression: (
        lambda node, a, b, c: _compare(node.strict[0], a, b) * _compare(node.strict[1], b, c)
    ),
}


def _handler(node: Expression) -> UserRule:
    for kind in type(node).__mro__:
        if kind in _HANDLERS:
            return _HANDLERS.setdefault(type(node), _HANDLERS[kind])
    raise ModelError(
        f"{node.getname()} ({type(node).__name__}) cannot be differentiated or simulated here. "
        "Write it with Pyomo's operators and functions, such as pyo.exp and pyo.Expr_if."
    )


class Walker:
    """Replays Pyomo expressions on symbols or numbers.

    `leaf` gives the value of a variable or a mutable parameter. `named` may stand in for a named
    expression, whose body is then never built. Pyomo's own visitor takes longer to set up than most of
    these expressions take to walk.
    """

    def __init__(
        self,
        leaf: Callable[[Expression], Operand],
        named: Callable[[Expression], Operand | None] = lambda node: None,
        takes_tapes: bool = True,
    ) -> None:
        self._leaf = leaf
        self._named = named
        self._takes_tapes = takes_tapes
        self._seen: dict[int, tuple[Expression, Operand]] = {}

    def __call__(self, expression: Expression) -> Expression:
        require_time()
        # Each open node, with its arguments that are left and the values of the others. Sums can nest deeply.
        stack: list[tuple[Expression, Iterator[Expression], list[Operand]]] = [(None, iter([expression]), [])]
        while True:
            node, children, values = stack[-1]
            for child in children:
                if (value := self._known(node, child)) is None:
                    stack.append((child, iter(self._arguments_of(child)), []))
                    break
                values.append(value)
            else:
                if node is None:
                    return values[0]
                stack.pop()
                stack[-1][2].append(self._combined(node, values))

    def _known(self, parent: Expression, child: Expression) -> Operand | None:
        """None if it has to be walked."""
        if child is None:
            raise ModelError(f"{parent.name} has no value. Give it one before it is used.")
        if child.__class__ in native_types:
            return float(child)
        if (seen := self._seen.get(id(child))) is not None:
            return seen[1]
        if not child.is_expression_type():
            value = float(pyo.value(child)) if child.is_constant() else self._leaf(child)
        elif not child.is_named_expression_type() or (value := self._named(child)) is None:
            return None
        self._seen[id(child)] = child, value
        return value

    def _arguments_of(self, node: Expression) -> Sequence[Expression]:
        return node.inputs if node.__class__ is TapeExpression and self._takes_tapes else node.args

    def _combined(self, node: Expression, values: list[Expression]) -> Expression:
        if node.__class__ is TapeExpression and self._takes_tapes:
            value = node.tape(values)[0]
        else:
            value = values[0] if node.is_named_expression_type() else _handler(node)(node, *values)
        # The node is kept so that its id is not given to another.
        self._seen[id(node)] = node, value
        return value


_PYOMO: dict[str, UserRule] = {
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "abs": abs,
    "lt": lambda a, b: pyo.Expr_if(a < b, 1, 0),
    "le": lambda a, b: pyo.Expr_if(a <= b, 1, 0),
    "eq": lambda a, b: pyo.Expr_if(a == b, 1, 0),
    "when": lambda condition, value: pyo.Expr_if(condition >= 0.5, value, 0),
}


def _operate(operation: str, *arguments: Expression) -> Expression:
    if operation in ARITHMETIC:
        return ARITHMETIC[operation](*arguments)
    if all(argument.__class__ is float for argument in arguments):
        return float(apply(operation, *arguments))
    return (_PYOMO.get(operation) or getattr(pyo, operation))(*arguments)


def _call(function: Function, arguments: list[Expression]) -> list[Expression]:
    if all(argument.__class__ is float for argument in arguments):
        return [float(value) for value in function(arguments)]
    if not isinstance(function, Tabulated):
        raise ModelError(
            "A start that solves nonlinear equations in Pyomo components cannot be written out for another "
            "solver. Use the solver 'ensemble', or give the start directly."
        )
    return [spelt(function, arguments, _PyomoNotation())]


def written_once(value: Expression) -> Expression:
    """Pyomo's writers repeat an expression wherever it is used, unless it is a named one."""
    if value.__class__ is float or not value.is_expression_type() or value.is_named_expression_type():
        return value
    named = pyo.Expression(expr=value)
    named.construct()
    return named


class _PyomoNotation:
    operate = staticmethod(_operate)
    once = staticmethod(written_once)

    def branch(self, value: Expression, knot: float, below: Expression, otherwise: Expression) -> Expression:
        if value.__class__ is float:
            return below if value < knot else otherwise
        return pyo.Expr_if(value < knot, below, otherwise)

    def total(self, terms: Sequence[Expression]) -> Expression:
        return sum(terms)


def to_pyomo(tape: Tape, inputs: Sequence[Expression]) -> list[Expression]:
    """A tape's outputs as Pyomo expressions. Numbers among the inputs are plain floats."""
    return tape(inputs, _operate, _call)
