"""Pyomo components whose entries are made when something first asks for them.

Writers, `pprint` and other solvers all go through `_data`, and so always get the whole model.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.fbbt.fbbt import _prop_bnds_root_to_leaf_map
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.base.expression import ExpressionData, IndexedExpression, ScalarExpression
from pyomo.core.base.var import IndexedVar, VarData

from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.common.memory import require_memory
from pyomo_ensemble.common.types import ArrayIndex, Bounds, Expression, Index

_dormant = ContextVar("dormant", default=False)
_BYTES_PER_ENTRY = 3000  # a variable, its collocation row and a solver's copies

Entries = Callable[[], Iterable[tuple[Any, Any]]]


@contextmanager
def dormant() -> Iterator[None]:
    """Lazy components show only the entries that exist already."""
    token = _dormant.set(True)
    try:
        yield
    finally:
        _dormant.reset(token)


class Lazy:
    """`made` holds the entries so far; `pending` says that the rest are still to come."""

    pending = False
    made: dict[Any, Any]

    @property
    def _data(self) -> dict[Any, Any]:
        if self.pending and not _dormant.get():
            self.pending = False
            try:
                with PauseGC():
                    self._fill()
            except BaseException:
                self.pending = True
                raise
        return self.made

    @_data.setter
    def _data(self, entries: dict[Any, Any]) -> None:
        self.made = entries

    def _fill(self) -> None:
        raise NotImplementedError

    def reset(self) -> None:
        self.made = {}
        self.pending = True

    def construct(self: Any, data: Any = None) -> None:
        if not self._constructed:
            self._constructed = True
            for anonymous in self._anonymous_sets or ():
                anonymous.construct()
            self.reset()

    def _create_objects_for_deepcopy(self, *arguments: Any) -> Expression:
        with dormant():
            return super()._create_objects_for_deepcopy(*arguments)  # type: ignore[misc]


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


class ArrayVar(Lazy, IndexedVar):
    """A variable by (name, position, ...), whose values live in an array until entries are made.

    Each name's entries hold the value divided by its scale.
    """

    def __init__(
        self,
        *sets: Any,
        scales: np.ndarray,
        limits: Callable[[ArrayIndex], Bounds],
        first_values: Callable[[], np.ndarray],
        per_member: bool = False,
    ) -> None:
        super().__init__(*sets)
        self.axes = sets
        self.scales = scales
        self.limits = limits
        self.per_member = per_member
        self.first_values = first_values
        self.unfit_for_rules = ". Use the rule's own arguments for states." if per_member else None
        self.array: np.ndarray | None = None
        self._given_limits: dict[ArrayIndex, tuple[Expression, Expression]] = {}  # as each entry was made

    def reset(self) -> None:
        super().reset()
        self.array = None
        self._given_limits = {}

    def position(self, index: ArrayIndex) -> tuple[int, ...]:
        return (self.axes[0].ord(index[0]) - 1, *index[1:], *[0] * (self.per_member and len(index) == 2))

    def read(self) -> np.ndarray:
        """The values in the user's units. The array never changes; new values make a new one."""
        if self.array is None:
            self.array = _frozen(self.first_values())
        changed = None
        for index, entry in self.made.items():
            position = self.position(index)
            value = self.array[position] if entry.value is None else entry.value * self.scales[position[0]]
            if value != self.array[position]:
                changed = self.array.copy() if changed is None else changed
                changed[position] = value
        if changed is not None:
            self.array = _frozen(changed)
        return self.array

    def peek(self) -> np.ndarray | None:
        """The values; None if nothing has asked for them yet."""
        return None if self.array is None else self.read()

    def store(self, values: np.ndarray | None) -> None:
        """None puts the first values back. Entries that exist need them at once."""
        if values is None and not self.made:
            self.array = None
            return
        values = self.first_values() if values is None else values
        self.array = _frozen(np.array(values, dtype=float)) if values.flags.writeable else values
        for index, entry in self.made.items():
            if not entry.fixed:
                position = self.position(index)
                entry.set_value(float(self.array[position] / self.scales[position[0]]), skip_validation=True)

    def scaled_limits(self, index: ArrayIndex) -> list[Expression]:
        scale = float(self.scales[self.position(index)[0]])
        return [None if side is None else side / scale for side in self.limits(index)]

    def edited(self) -> list[Expression]:
        """The entries that the user has fixed, or given other bounds or another domain."""
        return [
            entry
            for index, entry in self.made.items()
            if entry.fixed or entry._domain is not pyo.Reals or self._is_rebounded(index, entry)
        ]

    def _is_rebounded(self, index: ArrayIndex, entry: VarData) -> bool:
        given = self._given_limits.get(index)
        if given is not None and given[0] is entry._lb and given[1] is entry._ub:
            return False
        limits = [None if side is None else pyo.value(side) for side in self.scaled_limits(index)]
        return [entry.lb, entry.ub] != limits

    def entry(self, index: ArrayIndex) -> Expression:
        if (entry := self.made.get(index)) is None:
            values = self.read() if self.array is None else self.array
            position = self.position(index)
            entry = VarData(component=self)
            self.made[index] = entry
            entry._index = index
            entry._domain = pyo.Reals
            entry.lower, entry.upper = self.scaled_limits(index)
            self._given_limits[index] = entry._lb, entry._ub
            entry.set_value(float(values[position] / self.scales[position[0]]), skip_validation=True)
        return entry

    def unscaled(self, index: ArrayIndex) -> Expression:
        scale = float(self.scales[self.position(index)[0]])
        return self.entry(index) if scale == 1 else scale * self.entry(index)

    def __getitem__(self, index: Any) -> Expression:
        if self.pending and index.__class__ is tuple and len(index) == len(self.axes):
            plain = isinstance(index[0], str) and all(
                isinstance(part, int | np.integer) for part in index[1:]
            )
            if plain and all(part in axis for part, axis in zip(index, self.axes)):
                index = (index[0], *map(int, index[1:]))
                return self.entry(index)
        return super().__getitem__(index)

    def _fill(self) -> None:
        count = math.prod(map(len, self.axes))
        require_memory(
            f"The full model, with {count:,} values in {self.name},",
            count * _BYTES_PER_ENTRY,
            "Use the 'ensemble' solver, which does not build it, or fewer members or segments",
        )
        self.made = {index: self.entry(index) for index in itertools.product(*self.axes)}


class LazyRows(Lazy, IndexedConstraint):
    """Constraints from a function that yields (index, relation)."""

    def __init__(self, entries: Entries, doc: str | None = None) -> None:
        super().__init__(pyo.Any, doc=doc)
        self.entries = entries
        self.relations: dict[Index, Expression] = {}  # as they were made

    def _fill(self) -> None:
        made = {}
        for index, relation in self.entries():
            require_time()
            if isinstance(relation, bool | np.bool_):
                if relation:
                    continue
                relation = pyo.Constraint.Infeasible
            index = index[0] if isinstance(index, tuple) and len(index) == 1 else index
            row = ConstraintData(component=self)
            made[index] = row
            row._index = index
            row._active = self._active
            row.set_value(relation)
        self.made = made
        self.relations = {index: row.expr for index, row in made.items()}

    def deactivate(self) -> None:
        if self.pending:
            self._active = False
        else:
            super().deactivate()

    def activate(self) -> None:
        if self.pending:
            self._active = True
        else:
            super().activate()

    @property
    def switched_on(self) -> bool:
        """Whether it is active by the user's choice, whether or not anything uses it."""
        return self._active

    def withdrawn(self) -> list[Index]:
        """The rows that the user has deactivated, deleted or changed."""
        if self.pending:
            return []
        rows = ((index, self.made.get(index), made) for index, made in self.relations.items())
        return [index for index, row, made in rows if row is None or not row.active or row.expr is not made]

    def intact(self) -> bool:
        """Whether every row is as it was made."""
        return self.pending or (len(self.made) == len(self.relations) and not self.withdrawn())


class Term(ExpressionData):
    """A named expression that stays itself in a larger one.

    Pyomo's in-place operators would take its body, which belongs to one grid and hides what it measures.
    """

    __slots__ = ()

    def __iadd__(self, other: Expression) -> Expression:
        return self + other

    def __isub__(self, other: Expression) -> Expression:
        return self - other

    def __imul__(self, other: Expression) -> Expression:
        return self * other

    def __itruediv__(self, other: Expression) -> Expression:
        return self / other

    def __ipow__(self, other: Expression) -> Expression:
        return self**other

    def create_node_with_local_data(
        self, values: Sequence[Expression], classtype: type | None = None
    ) -> Expression:
        return self if values[0] is self._arg else super().create_node_with_local_data(values, ExpressionData)


class DeferredData(Term):
    """A named expression whose body is built on first use."""

    __slots__ = ()
    unfit_for_rules = (
        ", a measure of the ensemble. Use a Var of your own in the rule, "
        "and a constraint that sets it equal to the measure."
    )
    _body = ExpressionData.__dict__["_arg"]

    @property
    def _arg(self) -> Expression:
        if self._body is None and not _dormant.get() and self._component is not None:
            self._body = self.parent_component().body_of(self._index)
        return self._body

    @_arg.setter
    def _arg(self, body: Expression) -> None:
        self._body = body

    def __getstate__(self) -> Expression:
        with dormant():
            return super().__getstate__()


class DeferredExpression(DeferredData, ScalarExpression):
    def __init__(self, body_of: Callable[[None], Any]) -> None:
        ScalarExpression.__init__(self)
        self.body_of = body_of

    def reset(self) -> None:
        self._body = None


class LazyExpressions(Lazy, IndexedExpression):
    """Named expressions over sets, from a function of the index."""

    def __init__(self, *sets: Any, body_of: Callable[[Any], Any], kind: type = Term) -> None:
        super().__init__(*sets)
        self.body_of = body_of
        self.kind = kind

    def entry(self, index: Index) -> Expression:
        if (entry := self.made.get(index)) is None:
            body = None if self.kind is DeferredData else self.body_of(index)
            entry = self.kind(expr=body, component=self)
            self.made[index] = entry
            entry._index = index
        return entry

    def __getitem__(self, index: Index) -> Expression:
        parts = index if index.__class__ is tuple else (index,)
        if self.pending and all(isinstance(part, str | int) for part in parts) and index in self.index_set():
            return self.entry(index)
        return super().__getitem__(index)

    def _fill(self) -> None:
        self.made = {index: self.entry(index) for index in self.index_set()}


# Bound tightening, as in GDPopt, looks a node up by its exact class, and warns of each that it lacks.
_prop_bnds_root_to_leaf_map.update(
    dict.fromkeys((Term, DeferredData, DeferredExpression), _prop_bnds_root_to_leaf_map[ExpressionData])
)
