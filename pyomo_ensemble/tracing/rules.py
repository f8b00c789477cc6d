"""Runs a user's rule once on placeholders, and keeps what it computes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace, is_number, number
from pyomo_ensemble.common.types import Expression, Operand, UserRule
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker

_KINDS = {"x": "state", "x0": "state", "xT": "state", "u": "control", "s": "parameter"}


@dataclass(frozen=True)
class Signature:
    """A traced rule reads (t, controls, parameters, states, start states, its externals)."""

    controls: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    states: tuple[str, ...] = ()

    def span(self, argument: str) -> range:
        groups = {"t": 1, "u": len(self.controls), "s": len(self.parameters), "x": len(self.states)}
        groups["x0"] = groups["x"]
        name = "x" if argument == "xT" else argument
        start = sum(list(groups.values())[: list(groups).index(name)])
        return range(start, start + groups[name])

    @property
    def size(self) -> int:
        return self.span("x0").stop


@dataclass(eq=False)
class Source:
    """What a user's rule returned, in Pyomo's own terms, with its placeholders by their input's position."""

    where: str
    placeholders: dict[int, Expression]
    expressions: list[Expression]


@dataclass
class Traced:
    """`externals` are the model's own variables, mutable parameters and named expressions that it reads."""

    tape: Tape
    signature: Signature
    externals: list[Expression]
    with_algebraic: Traced | None = None  # the same, reading the algebraic variables as externals
    source: Source | None = None

    def reads(self, *arguments: str) -> bool:
        return any(not self.tape.reads.isdisjoint(self.signature.span(name)) for name in arguments)

    @property
    def as_written(self) -> Traced:
        """Before any algebraic variable was eliminated."""
        return self if self.with_algebraic is None else self.with_algebraic

    def __len__(self) -> int:
        return len(self.tape)

    def flattened(self, where: str = "A named expression in a rule") -> Traced:
        """With each named expression replaced by what it holds at present."""
        if not any(node.is_named_expression_type() for node in self.externals):
            return self
        recorder = Recorder()
        size = self.signature.size
        leaves: list[Expression] = []

        def leaf(node: Expression) -> Operand:
            return _external(where, node, leaves, recorder, size)

        walk = Walker(leaf, partial(_require_usable, where))
        inputs = [*map(recorder.input, range(size)), *map(walk, self.externals)]
        return Traced(recorder.finish(self.tape(inputs)), self.signature, leaves)

    @property
    def leaves(self) -> list[Expression]:
        """The variables and mutable parameters that it reads at present."""
        return self.flattened().externals


def _external(
    where: str, node: Expression, externals: list[Expression], recorder: Recorder, first: int
) -> Operand:
    if not node.is_component_type() and not hasattr(node, "parent_component"):
        return float(pyo.value(node))  # a unit
    _require_usable(where, node)
    externals.append(node)
    return recorder.input(first + len(externals) - 1)


def trace(
    where: str,
    rule: UserRule,
    arguments: Sequence[str],
    signature: Signature,
    outputs: Callable[..., Iterable[object]] = lambda result: [result],
    shared: Mapping[str, Mapping[str, Expression]] | None = None,
    only: str | None = None,
) -> Traced:
    """`outputs` takes what the rule returns to a list; `shared` adds Pyomo objects to arguments by name.

    A rule that reads `only` one name gets no other, which with many such rules saves much time.
    """
    require_arguments(where, rule, arguments)
    placeholders: dict[int, Expression] = {}

    def placeholder(position: int, name: str) -> Expression:
        variable = pyo.Var(name=name)
        placeholders[position] = variable
        variable.construct()
        return variable

    def argument(name: str) -> Expression:
        if name == "t":
            return placeholder(0, "t")
        kind = _KINDS[name]
        listed = zip(signature.span(name), getattr(signature, kind + "s"))
        values = {
            entry: placeholder(position, f"{name}.{entry}")
            for position, entry in listed
            if only in (None, entry)
        }
        return Namespace(where, kind, values | dict((shared or {}).get(name, {})))

    try:
        results = [_scalar(where, value) for value in outputs(rule(*map(argument, arguments)))]
    except (TypeError, PyomoException) as error:
        raise _explained(where, error) from error

    recorder = Recorder()
    externals: list[Expression] = []
    positions = {id(variable): position for position, variable in placeholders.items()}

    def leaf(node: Expression) -> Operand:
        if id(node) in positions:
            return recorder.input(positions[id(node)])
        return _external(where, node, externals, recorder, signature.size)

    def named(node: Expression) -> Operand:
        # One that is on a model may change later, and so stays an input.
        return None if node.parent_component() is None or node.parent_block() is None else leaf(node)

    walk = Walker(leaf, named)
    tape = recorder.finish([walk(result) for result in results])
    traced = Traced(tape, signature, externals, source=Source(where, placeholders, results))
    traced.flattened(where)  # names at once what cannot stand in a rule
    return traced


def _require_usable(where: str, node: Expression) -> None:
    """A component that may not appear in a rule says why in `unfit_for_rules`."""
    component = node.parent_component()
    if reason := getattr(node, "unfit_for_rules", None) or getattr(component, "unfit_for_rules", None):
        raise ModelError(f"{where} uses {node.name}{reason}")


def trace_values(where: str, values: Sequence[Expression], signature: Signature) -> Traced:
    return trace(where, lambda: values, (), signature, list)


def require_arguments(where: str, rule: UserRule, arguments: Sequence[str]) -> None:
    wanted = f"a function of ({', '.join(arguments)})"
    if not callable(rule) or isinstance(rule, NumericValue):
        raise ModelError(f"{where} is {rule}. Give {wanted}.")
    try:
        inspect.signature(rule).bind(*arguments)
    except TypeError:
        raise ModelError(f"{where} takes {inspect.signature(rule)}, but must be {wanted}.") from None
    except ValueError:
        return


def _scalar(where: str, value: object) -> Expression:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, NumericValue):
        return value
    if isinstance(value, complex | np.complexfloating):
        raise ModelError(f"{where} gives the complex number {value}. Use real and imaginary parts as states.")
    if is_number(value):
        return number(f"A value of {where}", value)
    raise ModelError(
        f"{where} gives {value!s:.80} where a number or an expression belongs. Return one value."
    )


def _explained(where: str, error: Exception) -> ModelError:
    text = " ".join(str(error).split())
    if "to bool" in text:
        condition = text.partition("expression (")[2].partition(") to bool")[0]
        return ModelError(
            f"{where} branches on ({condition}) with if, min, max, and or a chained comparison. "
            "The rule runs once, on symbols: use pyo.Expr_if(condition, a, b), "
            "a smooth switch such as pyo.tanh, or (low, value, high) for a range."
        )
    if "Implicit conversion" in text or "must be real number" in text or "ufunc" in text:
        value = text.partition("value (")[2].partition(") to ")[0] or "a symbol"
        return ModelError(
            f"{where} passes {value} to a function that needs a plain number, such as math.sin or float. "
            "Use Pyomo's functions: pyo.sin, pyo.exp, pyo.sqrt and so on."
        )
    return ModelError(f"{where} failed: {text}")


def _is_side(part: object) -> bool:
    return part is None or is_number(part) or isinstance(part, NumericValue)


def _neighbouring_sides(parts: Sequence[Expression]) -> list[tuple[Expression, Expression, bool]]:
    """From (left, right), which is an equality, or (low, value, high). None and infinity are open ends."""
    sides = [None if is_number(part) and np.isinf(part) else part for part in parts]
    return [(a, b, len(sides) == 2) for a, b in zip(sides, sides[1:]) if a is not None and b is not None]


def relation_sides(where: str, relation: Expression) -> list[tuple[Expression, Expression, bool]]:
    """Each part of a relation as (left, right, is an equality), where left <= right."""
    if isinstance(relation, EqualityExpression):
        return [(relation.args[0], relation.args[1], True)]
    if isinstance(relation, InequalityExpression | RangedExpression):
        return [(left, right, False) for left, right in zip(relation.args, relation.args[1:])]
    if isinstance(relation, np.ndarray) and relation.dtype == object:
        relation = list(relation.flat)
    if isinstance(relation, tuple | list) and relation:
        if not all(map(_is_side, relation)):
            return [side for part in relation for side in relation_sides(where, part)]
        if len(relation) <= 3 and (pairs := _neighbouring_sides(relation)):
            return pairs
    raise ModelError(
        f"{where} gives {relation!s:.80}, which is not a relation. Return one such as x.a <= 1, "
        "x.a == x.b or (0, x.a, 1)."
    )
