"""Variables that solvers see scaled and users see in their own units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import ScalarExpression

from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, LazyExpressions, Term, dormant
from pyomo_ensemble.common.types import Block, Bounds, Expression, Variable
from pyomo_ensemble.resolution.sizes import scale_for


class ScaledData(Term):
    """The product of a scale and a variable, which can be fixed, bounded and set like the variable."""

    __slots__ = ()

    @property
    def _parts(self) -> tuple[float, Any]:
        return (1.0, self._arg) if self._arg.is_variable_type() else self._arg.args

    def _to_user(self, value: Expression | None) -> Expression:
        return None if value is None else value * self._parts[0]

    def _to_solver(self, value: Expression | None) -> Expression:
        return None if value is None else value / self._parts[0]

    @property
    def value(self) -> float | None:
        return self._to_user(self._parts[1].value)

    @value.setter
    def value(self, value: Expression | None) -> None:
        self._parts[1].set_value(self._to_solver(value))

    def set_value(self, value: Expression | None, skip_validation: bool = False) -> None:
        if self._arg is None:
            super().set_value(value)
        else:
            self._parts[1].set_value(self._to_solver(value), skip_validation)

    def fix(self, value: Expression | None = None) -> None:
        self._parts[1].fix(*([] if value is None else [self._to_solver(pyo.value(value))]))

    def unfix(self) -> None:
        self._parts[1].unfix()

    def setlb(self, value: Expression | None) -> None:
        self._parts[1].setlb(self._to_solver(value))

    def setub(self, value: Expression | None) -> None:
        self._parts[1].setub(self._to_solver(value))

    def _set_bounds(self, bounds: Bounds) -> None:
        self.setlb(bounds[0])
        self.setub(bounds[1])

    fixed = property(lambda self: self._parts[1].fixed)
    lb = property(lambda self: self._to_user(self._parts[1].lb), setlb)
    ub = property(lambda self: self._to_user(self._parts[1].ub), setub)
    bounds = property(lambda self: (self.lb, self.ub), _set_bounds)


class ScaledScalar(ScaledData, ScalarExpression):
    def __init__(self, scale: float, variable: Variable) -> None:
        ScalarExpression.__init__(self, expr=scale * variable)


class ScaledViews(LazyExpressions):
    def fix(self, value: Expression | None = None) -> None:
        for entry in self.values():
            entry.fix(value)

    def unfix(self) -> None:
        for entry in self.values():
            entry.unfix()


def add_array(block: Block, name: str, variable: ArrayVar) -> None:
    """Adds the variable as `name`, or, if it is scaled, as `name_scaled` with a view as `name`."""
    if all(variable.scales == 1):
        block.add_component(name, variable)
    else:
        block.add_component(f"{name}_scaled", variable)
        block.add_component(name, ScaledViews(*variable.axes, body_of=variable.unscaled, kind=ScaledData))


def rescale_array(block: Block, name: str, variable: ArrayVar, scales: np.ndarray) -> None:
    """For a variable that `add_array` has added, and that has no entries."""
    variable.scales = scales
    if variable.local_name == name and not all(scales == 1):
        with dormant():
            block.del_component(variable)
            add_array(block, name, variable)


def add_scalar(block: Block, name: str, low: Any, high: Any, value: float) -> None:
    scale = scale_for(value)
    variable = pyo.Var(bounds=(low / scale, high / scale), initialize=value / scale)
    block.add_component(name if scale == 1 else f"{name}_scaled", variable)
    if scale != 1:
        block.add_component(name, ScaledScalar(scale, variable))
