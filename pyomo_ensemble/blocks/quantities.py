"""End values and time integrals, summed up over the ensemble."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock

from pyomo_ensemble.blocks.deferred.lazy import (
    DeferredData,
    DeferredExpression,
    Lazy,
    LazyExpressions,
    LazyRows,
    dormant,
)
from pyomo_ensemble.blocks.rows.collocation import NodeExpressions, Rows
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.measures.base import CVaR, Mean, Measure
from pyomo_ensemble.tracing.binding import Frame
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.walker import Walker


def root_of(block: Any) -> Any:
    while block.parent_block() is not None:
        block = block.parent_block()
    return block


def visit_user_expressions(
    model: Any, visit: Callable[[Any], None], kinds: tuple[Any, ...], active: bool | None
) -> None:
    """Shows `visit` each leaf and each of our named expressions in what the user wrote."""

    def leaf(node: Any) -> float:
        visit(node)
        return 1.0

    def named(node: Any) -> float | None:
        ours = isinstance(node, DeferredData) or isinstance(node.parent_component(), Lazy)
        return leaf(node) if ours else None

    walk = Walker(leaf, named)
    with np.errstate(all="ignore"):
        for block in model.block_data_objects(active=active):
            for component in block.component_objects(kinds, descend_into=False):
                if not isinstance(component, Lazy | DeferredData):
                    for entry in component.values():
                        if (not active or entry.active) and entry.expr is not None:
                            walk(entry.expr)


class Quantity:
    """One rule of each member, with a measure over the members."""

    def __init__(
        self, plan: Plan, traced: Traced, is_integral: bool, measure: Measure, band: str | None
    ) -> None:
        self.plan, self.traced, self.is_integral, self.measure, self.band = (
            plan,
            traced,
            is_integral,
            measure,
            band,
        )
        self.per_member = traced.reads("x", "s")
        self._expressions: NodeExpressions | None = None
        self.block = block = ScalarBlock()
        kind = "integral" if is_integral else "terminal"
        number = sum(other.is_integral == is_integral for other in plan.quantities)
        plan.stage.add_component(f"{kind}_{number}", block)
        plan.quantities.append(self)
        block._quantity = self
        block.of_member = LazyExpressions(
            plan.states.axes[2] if plan.request.ensemble is not None else [0],
            body_of=self._of_member,
            kind=DeferredData,
        )
        block.mean = DeferredExpression(self._mean)
        if measure.side:
            block.level = pyo.Var(initialize=0.0)
            block.excess = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0.0)
            block.rows = _LevelRows(self)
        if not isinstance(measure, Mean):
            block.measured = DeferredExpression(self._measured)

    @property
    def value(self) -> Any:
        return self.block.mean if isinstance(self.measure, Mean) else self.block.measured

    def weights(self) -> np.ndarray:
        population = self.plan.population
        return population.domain.weights(population.rule, self.band)

    def covered(self) -> np.ndarray:
        population = self.plan.population
        return population.domain.covers(population.rule.points, self.band)

    def reset(self) -> None:
        self._expressions = None
        for component in self.block.component_objects():
            if isinstance(component, Lazy | DeferredExpression):
                component.reset()
        if self.measure.side:
            self.block.excess.clear()

    def member_values(self) -> np.ndarray:
        """The NLP's value for each member, without building any expression."""
        plan, points = self.plan, self.plan.population.rule.points
        frame, mesh = Frame(plan, [self.traced]), plan.mesh
        tape, layout, constants = frame.tape((self.traced, self.is_integral)), frame.layout, frame.constants()
        if not self.is_integral:
            channels = np.zeros(layout.channels)
            return layout.evaluate(tape, 1, channels, constants, points, plan.states.read()[:, -1:])[0, 0]
        times, channels, weights = mesh.points.ravel(), plan.channel_values(), mesh.weights.ravel()
        if not self.per_member:
            value = weights @ layout.evaluate(tape, times, channels, constants, points[:1], ())[0, :, 0]
            return np.full(len(points), value)
        states, nodes = plan.states.read(), mesh.node_of.ravel()
        batches = [slice(first, first + 256) for first in range(0, len(points), 256)]
        values = [
            layout.evaluate(tape, times, channels, constants, points[b], states[:, nodes, b]) for b in batches
        ]
        return np.concatenate([weights @ batch[0] for batch in values])

    def present_value(self) -> float:
        return self.measure.of(self.member_values(), self.weights(), self.covered())

    def settle(self, margin: float = 0.0) -> None:
        """Sets a worst case's own variables to the values that the members give them."""
        if self.measure.side and not self.block.level.fixed:
            values = np.nan_to_num(self.member_values())
            if isinstance(self.measure, CVaR):
                level = self.measure.threshold(values, self.weights())
                for member in np.flatnonzero(self.weights()).tolist():
                    self.block.excess[member] = max(float(values[member]) - level, 0.0)
            else:
                level = self.measure.of(values, self.weights(), self.covered())
            self.block.level.set_value(level + self.measure.side * margin * abs(level))

    def is_used(self) -> bool:
        found: list[bool] = []
        kinds = (pyo.Objective, pyo.Constraint)
        visit_user_expressions(
            root_of(self.block), lambda node: found.append(node is self.value), kinds, True
        )
        return any(found)

    def _of_member(self, member: int) -> Any:
        if self._expressions is None:
            self._expressions = NodeExpressions(self.plan, self.traced, self.is_integral)
        expressions = self._expressions
        if not self.is_integral:
            return expressions.at_end(member)[0]
        weights = self.plan.mesh.weights
        return sum(
            float(weights[k, j]) * expressions.at(k, j, member)[0] for k, j in np.ndindex(weights.shape)
        )

    def _weighted(self) -> list[tuple[int, float]]:
        return [(member, weight) for member, weight in enumerate(self.weights().tolist()) if weight]

    def _mean(self, index: None) -> Any:
        if not self.per_member:
            return self._of_member(0)
        return sum(weight * self.block.of_member.entry(member) for member, weight in self._weighted())

    def _measured(self, index: None) -> Any:
        block, measure = self.block, self.measure
        if not measure.side:
            return sum(
                w * (block.of_member.entry(member) - block.mean) ** 2 for member, w in self._weighted()
            )
        self.settle()
        if not isinstance(measure, CVaR):
            return block.level
        if self.weights().min() < 0:
            raise ModelError(
                f"{self.plan.where}: CVaR needs positive weights, which a sparse grid lacks. "
                "Pass Sobol() to the Ensemble."
            )
        return block.level + sum(
            w / (1 - measure.alpha) * block.excess[member] for member, w in self._weighted()
        )

    def level_rows(self) -> Rows:
        block, is_tail = self.block, isinstance(self.measure, CVaR)
        for member in np.flatnonzero(self.weights() if is_tail else self.covered()).tolist():
            beyond = self.measure.side * (block.of_member.entry(member) - block.level)
            yield member, (beyond - block.excess[member] if is_tail else beyond) <= 0


class _LevelRows(LazyRows):
    """In force only while an objective or a constraint uses the measure; else its level would run away."""

    def __init__(self, quantity: Quantity) -> None:
        super().__init__(quantity.level_rows)
        self.quantity = quantity

    @property
    def active(self) -> bool:
        with dormant():
            return self._active and self.quantity.is_used()


def quantity_of(node: Any) -> Quantity | None:
    """The quantity that a named expression belongs to."""
    return node.parent_block()._quantity if isinstance(node, DeferredData) else None
