"""End values and time integrals, summed up over the ensemble."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import ScalarBlock

from pyomo_ensemble.blocks.deferred.lazy import (
    DeferredData,
    DeferredExpression,
    Lazy,
    LazyExpressions,
    LazyRows,
    dormant,
)
from pyomo_ensemble.blocks.evaluation import channel_curve, channel_values
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.collocation import NodeExpressions
from pyomo_ensemble.blocks.rows.instants import SegmentReader, reach_of, readers_at
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Block, Component, Expression, IndexedRows, Model
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.spectral.mesh import locate
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.rules import Signature, Traced, trace_values
from pyomo_ensemble.tracing.walker import to_pyomo


def root_of(block: Block) -> Expression:
    while block.parent_block() is not None:
        block = block.parent_block()
    return block


def visit_user_expressions(
    model: Model, visit: Callable[[Expression, Component], None], kinds: tuple[type, ...], active: bool | None
) -> None:
    """Shows `visit` each leaf and each of our named expressions in the user's model, with its place."""
    seen: set[int] = set()
    for block in model.block_data_objects(active=active):
        for component in block.component_objects(kinds, descend_into=False):
            if isinstance(component, Lazy | DeferredData):
                continue
            for entry in component.values():
                if not active or entry.active:
                    for node in _unseen_leaves(entry, seen):
                        visit(node, entry)


def _unseen_leaves(entry: Component, seen: set[int]) -> Iterator[Expression]:
    """Our named expressions count as leaves. Each node that it passes is added to `seen`."""
    waiting = list(entry.args) if hasattr(entry, "args") else [entry.expr]
    while waiting:
        node = waiting.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type() and not _is_ours(node):
            waiting += node.args
        elif hasattr(node, "parent_component"):
            yield node


def _is_ours(node: Expression) -> bool:
    return node.is_named_expression_type() and (
        isinstance(node, DeferredData) or isinstance(node.parent_component(), Lazy)
    )


def stage_of(node: Expression) -> StageParts | None:
    """The stage whose state, control or measure this is."""
    if not isinstance(node, DeferredData) and not isinstance(node.parent_component(), Lazy):
        return None
    block = node.parent_block()
    return block._parts if "_parts" in block.__dict__ else block._quantity.stage


class Quantity:
    """One rule of each member, with a measure over the members."""

    def __init__(
        self,
        stage: StageParts,
        traced: Traced,
        kind: str,
        measure: Measure,
        band: str | None,
        time: Expression = None,
        hidden_as: str | None = None,
    ) -> None:
        """`kind` is "terminal", "integral", or "at" with a time. A hidden one only serves a row."""
        self.stage = stage
        self.traced = traced
        self.kind = kind
        self.measure = measure
        self.band = band
        self.is_integral = kind == "integral"
        self.where = stage.where
        self.per_member = traced.reads("x", "s")
        self._expressions: NodeExpressions | None = None
        self.time: Traced | None = None  # as a fraction of the stage
        self._readers: list[SegmentReader] = []
        self._built_for: tuple[float, float] | None = None
        if time is not None:
            self.time = trace_values(
                f"{self.where}: the time",
                [(time - stage.definition.start_time) / stage.block.duration],
                Signature(),
            )
            self.follow_time()
        block = ScalarBlock()
        self.block = block
        number = sum(other.kind == kind for other in stage.quantities)
        stage.block.add_component(hidden_as or f"{kind}_{number}", block)
        stage.quantities += [] if hidden_as else [self]
        block._quantity = self
        block.of_member = LazyExpressions(
            stage.states.axes[2] if stage.definition.arguments.ensemble is not None else [0],
            body_of=self._of_member,
            kind=DeferredData,
        )
        self.mean: Expression = DeferredExpression(self._mean)
        block.mean = self.mean
        if measure.has_variables:
            self.level = pyo.Var(initialize=0.0)
            block.level = self.level
            self.excess = pyo.Var(pyo.Any, dense=False, bounds=(measure.least_excess, None), initialize=0.0)
            block.excess = self.excess
            block.rows = _LevelRows(self)
        if self._time_is_free():
            block.within = pyo.Constraint(
                expr=(0, (time - stage.definition.start_time) / stage.block.duration, 1)
            )
        if not isinstance(measure, Mean):
            block.measured = DeferredExpression(self._measured)

    @property
    def value(self) -> Expression:
        return self.block.mean if isinstance(self.measure, Mean) else self.block.measured

    def _fraction_with(self, shift: float) -> float:
        """With the free variables moved by about this share."""
        if self.time is None:
            return 1.0
        time = self.time.flattened()
        values = [
            present_value(leaf) * (1 + shift * is_free(leaf) / n) + shift * is_free(leaf) / n
            for n, leaf in enumerate(time.externals, 1)
        ]
        return float(time.tape.evaluate([0.0, *values])[0])

    @property
    def fraction(self) -> float:
        """Of the stage, at which the rule is read."""
        return min(max(self._fraction_with(0.0), 0.0), 1.0)

    def _time_is_free(self) -> bool:
        return not abs(self._fraction_with(0.01) - self._fraction_with(0.0)) < 1e-13

    def _fraction_expression(self) -> Expression:
        assert self.time is not None
        return (
            to_pyomo(self.time.tape, [0.0, *self.time.externals])[0]
            if self._time_is_free()
            else self.fraction
        )

    def follow_time(self) -> None:
        """Builds its expressions again if a change in the model has moved its time, or its time's bounds."""
        fraction = None if self.time is None or self._time_is_free() else self._fraction_with(0.0)
        if fraction is not None and not abs(fraction - 0.5) <= 0.5 + 1e-9:
            first, time, last = self.stage.definition.times(np.array([0, fraction, 1]))
            raise ModelError(
                f"{self.where} covers times from {first:g} to {last:g}, and not {time:g}. Stay within."
            )
        reach = reach_of(self._fraction_expression()) if self.time is not None else None
        if reach != self._built_for and hasattr(self, "block"):
            self.reset()
        self._built_for = reach

    def weights(self) -> np.ndarray:
        population = self.stage.definition.population
        return population.domain.weights(population.rule, self.band)

    def covered(self) -> np.ndarray:
        population = self.stage.definition.population
        return population.domain.covers(population.rule.points, self.band)

    def reset(self) -> None:
        self._expressions = None
        self._readers = []
        for component in self.block.component_objects():
            if isinstance(component, Lazy | DeferredExpression):
                component.reset()
        if self.measure.has_variables:
            self.block.excess.clear()

    def member_values(self) -> np.ndarray:
        """The NLP's value for each member, without building any expression."""
        stage = self.stage
        points = self.stage.grid.members.points
        binding = stage.definition.bind([self.traced])
        mesh = stage.grid.mesh
        tape = binding.tape((self.traced, self.is_integral))
        layout = binding.layout
        constants = binding.constants()
        if not self.is_integral:
            time = np.array([self.fraction])
            segment, local = locate(mesh.edges, time)
            states = mesh.rule.interpolation(local) @ stage.states.read()[:, mesh.node_of[segment[0]]]
            channels = channel_curve(stage)(time) if self.traced.reads("u") else np.zeros(layout.channels)
            return layout.evaluate(tape, time, channels, constants, points, states)[0, 0]
        times = mesh.points.ravel()
        channels = channel_values(stage)
        weights = mesh.weights.ravel()
        if not self.per_member:
            value = weights @ layout.evaluate(tape, times, channels, constants, points[:1], ())[0, :, 0]
            return np.full(len(points), value)
        states = stage.states.read()
        nodes = mesh.node_of.ravel()
        batches = [slice(first, first + 256) for first in range(0, len(points), 256)]
        values = [
            layout.evaluate(tape, times, channels, constants, points[b], states[:, nodes, b]) for b in batches
        ]
        return np.concatenate([weights @ batch[0] for batch in values])

    def present_value(self) -> float:
        return self.measure.of(self.member_values(), self.weights(), self.covered())

    def settle(self) -> None:
        """Sets the measure's own variables to the values that the members give them."""
        if self.measure.has_variables and not self.level.fixed:
            values = np.nan_to_num(self.member_values())
            level, excess = self.measure.settled(values, self.weights(), self.covered())
            self.level.set_value(level)
            for member, value in excess.items():
                self.excess[member] = value

    def is_used(self) -> bool:
        """A transformation may have put the measure's body in its place, which then reads its variables."""
        own = {id(self.value), *((id(self.level), id(self.excess)) if self.measure.has_variables else ())}
        found: list[bool] = []
        kinds = (pyo.Objective, pyo.Constraint)
        visit_user_expressions(
            root_of(self.block), lambda node, _: found.append(id(node.parent_component()) in own), kinds, True
        )
        return any(found)

    def _of_member(self, member: int) -> Expression:
        if self._expressions is None:
            self._expressions = NodeExpressions(self.stage, self.traced, self.is_integral)
        expressions = self._expressions
        if self.time is not None:
            self._readers = self._readers or readers_at(self.stage.grid.mesh, self._fraction_expression())
            return expressions.between_nodes(self._readers, member)[0]
        if not self.is_integral:
            return expressions.at_end(member)[0]
        weights = self.stage.grid.mesh.weights
        return sum(
            float(weights[k, j]) * expressions.at(k, j, member)[0] for k, j in np.ndindex(weights.shape)
        )

    def of_member(self, member: int) -> Expression:
        return self.block.of_member.entry(member)

    def weighted(self) -> list[tuple[int, float]]:
        return [(member, weight) for member, weight in enumerate(self.weights().tolist()) if weight]

    def _mean(self, index: None) -> Expression:
        if not self.per_member:
            return self._of_member(0)
        return sum(weight * self.of_member(member) for member, weight in self.weighted())

    def _measured(self, index: None) -> Expression:
        self.settle()
        return self.measure.expression(self)

    def level_rows(self) -> IndexedRows:
        return self.measure.rows(self)


class _LevelRows(LazyRows):
    """In force only while an objective or a constraint uses the measure; else its level would run away."""

    def __init__(self, quantity: Quantity) -> None:
        super().__init__(quantity.level_rows)
        self.quantity = quantity

    @property
    def active(self) -> bool:
        with dormant():
            return self.switched_on and self.quantity.is_used()


def quantity_of(node: Expression) -> Quantity | None:
    """The quantity that a named expression belongs to."""
    return node.parent_block()._quantity if isinstance(node, DeferredData) else None
