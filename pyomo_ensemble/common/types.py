"""Names for what Pyomo and users hand us. Pyomo carries no types, so these say what a value is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component as PyomoComponent
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

Model: TypeAlias = BlockData  # a whole model, or the block of one that is solved
Block: TypeAlias = BlockData
Component: TypeAlias = PyomoComponent  # or one entry of an indexed component
Variable: TypeAlias = VarData
Expression: TypeAlias = NumericValue  # a number, a Var, a Param, or arithmetic on those
Index: TypeAlias = Any  # of a Pyomo component: a name, a number or a tuple of those
IndexedRows: TypeAlias = Iterator[tuple[Index, Expression]]  # constraints, each with its index
Bounds: TypeAlias = tuple[Expression | None, Expression | None]

UserRule: TypeAlias = Callable[..., Any]  # of (t, x, u, s), or of some of those
Given: TypeAlias = Any  # an argument as the user wrote it, before it is checked
Options: TypeAlias = dict[str, Any]  # of a solve, by name
Json: TypeAlias = dict[str, Any]

# What a tape computes with: a float, an array, a node being recorded, or a value in a kernel.
Operand: TypeAlias = Any


KernelArgument: TypeAlias = Any  # an integer, or a contiguous array of 8-byte numbers
Solver: TypeAlias = Any  # a name, or an object from SolverFactory, which share no base class
