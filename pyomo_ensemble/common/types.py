"""Names for what Pyomo and users hand us. Pyomo carries no types, so these say what a value is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component as PyomoComponent
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.opt.results import SolverResults

Model: TypeAlias = BlockData  # a whole model, or the block of one that is solved
Block: TypeAlias = BlockData
Component: TypeAlias = PyomoComponent  # or one entry of an indexed component
Variable: TypeAlias = VarData
Expression: TypeAlias = NumericValue  # a number, a Var, a Param, or arithmetic on those
Key: TypeAlias = str | int | float
Index: TypeAlias = Key | tuple[Key, ...] | None  # of a Pyomo component; None for a scalar one
ArrayIndex: TypeAlias = tuple[str, int] | tuple[str, int, int]  # of a state or a coefficient
IndexedRows: TypeAlias = Iterator[tuple[Index, Expression]]  # constraints, each with its index
Bounds: TypeAlias = tuple[Expression | None, Expression | None]

UserRule: TypeAlias = Callable[..., Any]  # of (t, x, u, s), or of some of those
Options: TypeAlias = dict[str, Any]  # of a solve, by name
Json: TypeAlias = dict[str, Any]

# What a tape computes with: a float, an array, a node being recorded, or a value in a kernel.
# Not a union: an operation gives back the kind that it is given, which a union would lose.
Operand: TypeAlias = Any

KernelArgument: TypeAlias = int | np.ndarray  # an array must be contiguous, of 8-byte numbers


class PyomoSolver(Protocol):
    """What we need of an object from SolverFactory. Those share no base class."""

    name: str
    options: Options

    def solve(self, model: Model, /, **keywords: object) -> SolverResults: ...


Solver: TypeAlias = str | PyomoSolver
