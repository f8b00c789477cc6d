"""Faults that are better named before a solver meets them."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents, active_rows
from pyomo_ensemble.blocks.deferred.lazy import Lazy
from pyomo_ensemble.blocks.evaluation import rule_values
from pyomo_ensemble.blocks.quantities import Quantity, quantity_of, visit_user_expressions
from pyomo_ensemble.common.errors import ModelError, UndefinedError
from pyomo_ensemble.common.types import Component, Expression
from pyomo_ensemble.parameters.domain import describe_place
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.walker import Walker


def require_valid_guess(active: ActiveComponents) -> None:
    """Names the first rule, time and member at which the present values give no number."""
    for stage in active.stages:
        definition = stage.definition
        if definition.matrices is None:
            labels = [f"the rate of {name}" for name in definition.signature.states]
        else:
            labels = ["a coefficient"] * len(definition.dynamics)
        rules = [(definition.dynamics, labels)]
        rules += [
            (q.traced, [f"the rule of {q.block.name}"])
            for q in stage.quantities
            if q.is_integral and q.is_used()
        ]
        rules += [
            (r.relation.traced, [r.name] * len(r.relation.traced))
            for r in active.relations(stage)
            if r.relation.on_path
        ]
        for traced, labels in rules:
            faults = np.argwhere(~np.isfinite(rule_values(stage, traced)).transpose(1, 2, 0, 3))
            if len(faults):
                segment, rank, output, member = faults[0]
                population = definition.population
                place = describe_place(population.domain.place(population.rule.points[member]))
                raise UndefinedError(
                    f"{stage.where}: {labels[output]} is not a number at the first guess, at "
                    f"t = {definition.times(stage.grid.mesh.points[segment, rank]):.6g}"
                    f"{f' for member {member} ({place})' if place else ''}. Look for a division by zero, "
                    "or a root or logarithm of a negative number; change initial, "
                    "bounds or guess to avoid it."
                )


def require_objective_to_vary(active: ActiveComponents) -> None:
    found: list[bool] = []

    def note(node: Expression, entry: Component) -> None:
        found.append(node.is_named_expression_type() or is_free(node))

    visit_user_expressions(active.model, note, (pyo.Objective,), True)
    if active.stages and active.objective is not None and not any(found):
        raise ModelError(
            f"The objective {active.objective.name} is constant: no free variable is in it. Build it from "
            "terminal, integral or a free duration, or remove it to look for any feasible control."
        )


def prepare_measures(active: ActiveComponents) -> None:
    """Starts each worst case's level from the members, and refuses one that is pushed the wrong way."""
    for quantity in active.quantities:
        if quantity.measure.has_variables and quantity.is_used():
            quantity.settle()
            if quantity.measure.side:
                _require_direction(active, quantity)


def _require_direction(active: ActiveComponents, quantity: Quantity) -> None:
    """Refuses a one-sided measure that the objective or a limit would push the wrong way."""
    values = {other: other.present_value() for other in active.quantities}

    def walker(shift: float) -> Walker:
        def named(node: Expression) -> float | None:
            other = quantity_of(node)
            if other is None or node is not other.value or other not in values:
                return None
            return values[other] + (shift if other is quantity else 0.0)

        return Walker(present_value, named)

    here = walker(0.0)
    further = walker(quantity.measure.side * 1e-6 * (abs(values[quantity]) or 1.0))
    wishes = [] if active.objective is None else [(active.objective, active.objective.expr, active.sense)]
    for row in active_rows([c for c in active.constraints if not isinstance(c, Lazy)]):
        if row.has_lb() != row.has_ub():
            wishes.append((row, row.body, 1.0 if row.has_ub() else -1.0))
    for component, expression, sense in wishes:
        with np.errstate(all="ignore"):
            rewarded = sense * (further(expression) - here(expression)) < 0
        if rewarded:
            right = (
                "minimised or bounded from above"
                if quantity.measure.side > 0
                else "maximised or bounded from below"
            )
            raise ModelError(
                f"{component.name} pushes the {quantity.measure!r} of {quantity.stage.where} the wrong way: "
                f"it can only be {right}. For the worst case, minimise a Max() or maximise a Min()."
            )
