"""Lets the bundled IPOPT solve a model written with pyomo.kernel, through an ordinary copy."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.core.kernel.variable import IVariable

from pyomo_ensemble.common.errors import ModelError


class KernelCopy:
    def __init__(self, block: IBlock) -> None:
        """`pairs` ties each variable, and then each constraint, to its copy in `model`."""
        self.block = block
        self.model = pyo.ConcreteModel(name=block.name or "unknown")
        for kind in block.collect_ctypes(active=True):
            if kind.__name__ not in (
                "IBlock",
                "IVariable",
                "IParameter",
                "IExpression",
                "IConstraint",
                "IObjective",
                "ISuffix",
            ):
                raise ModelError(
                    f"The model has an active {kind.__name__[1:]}, which IPOPT would leave out. Use "
                    "another solver."
                )
        variables = list(block.components(ctype=IVariable))
        rows = list(block.components(ctype=IConstraint, active=True))
        model = self.model
        model.variables = pyo.Var(range(len(variables)))
        model.rows = pyo.ConstraintList()
        self.pairs = list(zip(variables, model.variables.values()))
        for source, copy in self.pairs:
            copy.domain = pyo.Reals if source.is_continuous() else pyo.Integers
            copy.bounds = source.bounds
            copy.set_value(source.value, skip_validation=True)
            copy.fixed = source.fixed
        copies = {id(source): copy for source, copy in self.pairs}
        for row in rows:
            body = replace_expressions(row.body, copies)
            self.pairs.append(
                (row, model.rows.add((body, row.rhs) if row.equality else (row.lb, body, row.ub)))
            )
        for number, goal in enumerate(block.components(ctype=IObjective, active=True)):
            model.add_component(
                f"goal{number}", pyo.Objective(expr=replace_expressions(goal.expr, copies), sense=goal.sense)
            )
        self.suffixes = list(import_suffix_generator(block, descend_into=False))
        for suffix in self.suffixes:
            model.add_component(suffix.storage_key, pyo.Suffix(direction=pyo.Suffix.IMPORT))

    def hand_back(self) -> None:
        for source, copy in self.pairs[: len(self.model.variables)]:
            source.value = copy.value
        for suffix in self.suffixes:
            found = self.model.component(suffix.storage_key)
            suffix.clear()
            suffix.update((source, found[copy]) for source, copy in self.pairs if copy in found)
