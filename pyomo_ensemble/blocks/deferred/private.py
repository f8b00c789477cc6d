"""The private attributes of Pyomo that the rest of the package needs, behind plain functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import Component as PyomoComponent
from pyomo.core.base.initializer import IndexedCallInitializer, InitializerBase, ScalarCallInitializer
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolverResults
from pyomo.opt.results.solution import Solution as PyomoSolution

from pyomo_ensemble.blocks.deferred.lazy import dormant
from pyomo_ensemble.common.types import ArrayIndex, Component, Expression, Index, Options


def index_of(entry: Component) -> Index:
    """The public `index()` would make all of a lazy component's entries."""
    return entry._index


def array_index_of(entry: Component) -> ArrayIndex:
    """`index_of` for an entry of one of a stage's arrays."""
    return entry._index


def algebraic_index_of(entry: Component) -> tuple[int, int, int, int]:
    """`index_of` for an algebraic variable: its number, segment, rank and member."""
    return entry._index


def member_of(entry: Component) -> int:
    """`index_of` for an entry of a component that is indexed by member alone."""
    return entry._index


def is_held(entry: Component) -> bool:
    """Whether its component still holds it. Asking in public would make all of a lazy one's entries."""
    component = entry.parent_component()
    if component is None or component is entry:
        return component is not None
    with dormant():
        return component._data.get(entry._index) is entry


def operate(node: Expression, values: Sequence[float]) -> float:
    """Pyomo's own arithmetic for one node. Its public evaluator would repeat what a rule shares."""
    return node._apply_operation(values)


def fill_parameter(parameter: Component, values: Iterable[tuple[Index, float]]) -> None:
    """Pyomo's check of each index would be most of the time that a large model takes to build."""
    parameter._data.update(values)


def options_in(solver: Component, text: str) -> Options:
    """From 'name=value name=value', as Pyomo's solvers read it."""
    return solver._options_string_to_dict(text)


def solution_by_symbol() -> PyomoSolution:
    solution = PyomoSolution()
    solution.gap = None
    solution._cuid = False
    return solution


def attach_symbols(results: SolverResults, symbols: SymbolMap) -> None:
    results._smap = symbols


class StoredSolutions(ModelSolutions):
    """Leaves unbuilt the states and rows that nobody asked for. `latest` is for `pyomo solve`'s hook."""

    latest: object = None

    def store_to(self, *arguments: object, **keywords: object) -> None:
        for objective in self._instance().component_data_objects(pyo.Objective, active=True):
            pyo.value(objective, exception=False)  # builds what it reads
        with dormant():
            super().store_to(*arguments, **keywords)


def integrand(entry: Component, time: object) -> Expression:
    """Of a Pyomo.DAE Integral, which keeps its user's rule only within its trapezoid rule."""
    integral = entry.parent_component()
    index = entry.index()
    others = index if isinstance(index, tuple) else (index,) * integral.is_indexed()
    rule = integral._rule._fcn.__globals__["rule"]
    return rule(integral.parent_block(), *others[: integral.loc], time, *others[integral.loc :])


def rule_of(component: Component) -> Callable[[Component, Index], Any] | None:
    """Of its block and an index; None unless a function of the user's made it."""
    rule = getattr(component, "_rule", None)
    return rule if isinstance(rule, IndexedCallInitializer | ScalarCallInitializer) else None


def initializer_of(parameter: Component) -> Callable[[Component, Index], Any] | None:
    """As `rule_of`, but also of a value or a dictionary."""
    return parameter._rule


def rule_of_bounds(variable: Component) -> Callable[[Component, Index], Any] | None:
    rule = variable._rule_bounds
    return rule if isinstance(getattr(rule, "_initializer", None), IndexedCallInitializer) else None


def rule_of_values(variable: Component) -> Callable[[Component, Index], Any] | None:
    return variable._rule_init if isinstance(variable._rule_init, IndexedCallInitializer) else None


def make_mutable(parameter: Component) -> None:
    """Expressions that were built before keep its number."""
    values = parameter.extract_values()
    parameter._mutable = True
    parameter._data.clear()
    for index, value in values.items():
        parameter[index] = value


def plant(parameter: Component, index: Index, value: object) -> None:
    """Makes a Param give this for an index, whatever it is."""
    parameter._data[index] = value


def symbols_of(results: SolverResults) -> SymbolMap:
    return results._smap


def log_of(solver: Component) -> tuple[str | None, str | None]:
    """The file and the text of a solver's last log."""
    return getattr(solver, "_log_file", None), getattr(solver, "_log", None)


def appsi_iterate(solver: Component) -> Mapping[Component, float]:
    """The values at which APPSI's IPOPT has ended, which it gives out only if they are optimal."""
    return getattr(solver, "_primal_sol", {})


def replace_rules(holder: object, replaced: Callable[[Any], Any]) -> None:
    """In a component or one of its initializers."""
    for name in (
        ("_fcn", "_rule", "_default_val") if isinstance(holder, PyomoComponent | InitializerBase) else ()
    ):
        if inspect.isfunction(
            rule := inspect.getattr_static(holder, name, None) and getattr(holder, name, None)
        ):
            setattr(holder, name, replaced(rule))
