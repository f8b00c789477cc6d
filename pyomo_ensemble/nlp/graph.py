"""A model's objective and constraints as one tape, of its variables and of outputs of eliminated stages."""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import Survey, active_rows
from pyomo_ensemble.blocks.deferred.views import scale_for
from pyomo_ensemble.blocks.quantities import quantity_of
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.blocks.transcription import Plan
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.nlp.reduced.chain import Demand
from pyomo_ensemble.nlp.reduced.elements import Columns, state_reader
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.tape import Recorder
from pyomo_ensemble.tracing.walker import Walker


@dataclass
class BulkRows:
    """Bounds on outputs, which stand for path constraints and state bounds that were never built."""

    outputs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: float
    instants: np.ndarray  # equal for rows that differ only in their member
    component: RelationRows | None = None


class Graph:
    """The tape gives the objective to minimise, then each row. Inputs 2n are variables, 2n + 1 outputs."""

    def __init__(self, survey: Survey, eliminate: bool) -> None:
        self.variables, self.outputs = Columns(), 0
        self.demands = {plan: Demand() for plan in survey.plans if eliminate}
        self.bulk: list[BulkRows] = []
        self._plan_of = {id(plan.states): plan for plan in self.demands}
        self._picks: dict[Plan, list[tuple[int, ...]]] = defaultdict(list)
        self._recorder = Recorder()
        in_bulk = [
            rows
            for plan in self.demands
            for rows in survey.relations(plan)
            if rows.relation.on_path and rows.relation.per_member
        ]
        components = [c for c in survey.constraints if not any(c is rows for rows in in_bulk)]
        self.rows = active_rows(components + ([] if eliminate else survey.dynamics))
        # In the kernels' order, so that their Hessian needs no shuffling.
        for plan in (plan for plan in self.demands if plan.basis is not None):
            for function, name in itertools.product(*plan.coefficients.axes[::-1]):
                self.variables(plan.coefficients.entry((name, function)))
        walk = Walker(self._leaf, self._named)
        objective = 0.0 if survey.objective is None else survey.sense * walk(survey.objective.expr)
        bodies, bounds = [], []
        for row in self.rows:
            lower, body, upper = row.to_bounded_expression(True)
            bodies.append(walk(body))
            bounds.append((-np.inf if lower is None else lower, np.inf if upper is None else upper))
        self.tape = self._recorder.finish([objective, *bodies])
        self.lower, self.upper = np.array(bounds, dtype=float).reshape(-1, 2).T
        self.generic_outputs = self.outputs
        for rows in in_bulk:
            self._add_path(rows)
        for plan, demand in self.demands.items():
            self._add_state_limits(plan)
            if self._picks[plan]:
                state, node, member, output = np.array(self._picks[plan]).T
                read, function = np.unique(state, return_inverse=True)
                segment = np.maximum(node - 1, 0) // plan.mesh.order
                function = function + demand.add_rows(state_reader(plan, read.tolist()))
                demand.rows.append(
                    np.stack([segment, node - segment * plan.mesh.order, function, member, output], 1)
                )

    def _new_outputs(self, count: int) -> np.ndarray:
        self.outputs += count
        return np.arange(self.outputs - count, self.outputs)

    def _leaf(self, node: Any) -> Any:
        plan = self._plan_of.get(id(node.parent_component())) if node.is_variable_type() else None
        if plan is not None:
            state, time, member = plan.states.position(node.index())
            self._picks[plan].append((state, time, member, output := int(self._new_outputs(1)[0])))
            return self._recorder.input(2 * output + 1) * (1 / float(plan.states.scales[state]))
        if not is_free(node):
            return present_value(node)
        return self._recorder.input(2 * self.variables(node))

    def _named(self, node: Any) -> Any:
        quantity = quantity_of(node)
        if quantity is None or quantity.plan not in self.demands or not quantity.per_member:
            return None
        demand, block = self.demands[quantity.plan], quantity.block
        if node is block.mean:
            output = demand.means[quantity] = int(self._new_outputs(1)[0])
        elif node.parent_component() is block.of_member:
            output = demand.members.setdefault(quantity, {})[node._index] = int(self._new_outputs(1)[0])
        else:
            return None
        return self._recorder.input(2 * output + 1)

    def _add_path(self, rows: RelationRows) -> None:
        relation, demand = rows.relation, self.demands[rows.relation.plan]
        first, places = demand.add_rows(relation.differences()), np.argwhere(relation.points())
        # In the order of the component's own rows, so that multipliers can be handed back.
        axes = np.meshgrid(
            relation.members(), range(len(places)), range(len(relation.equalities)), indexing="ij"
        )
        member, place, part = (axis.ravel() for axis in axes)
        outputs = self._new_outputs(len(member))
        demand.rows.append(np.column_stack([places[place], first + part, member, outputs]))
        sides = np.abs(np.nan_to_num(relation.plan.evaluate(relation.traced))).max(axis=(1, 2, 3))
        lower = np.where(np.array(relation.equalities)[part], 0.0, -np.inf)
        scale = 1 / scale_for(sides[sides > 0].min() if sides.any() else 1.0)
        self.bulk.append(
            BulkRows(
                outputs, lower, np.zeros(len(lower)), scale, place * len(relation.equalities) + part, rows
            )
        )

    def _add_state_limits(self, plan: Plan) -> None:
        edited = {entry.index(): entry for entry in plan.states.edited()}
        for state, name in enumerate(plan.signature.states):
            indices = [index for index in edited if index[0] == name]
            if name in plan.request.bounds:
                members = range(plan.population.rule.size)
                indices = [
                    plan.index(name, node, member) for node in range(plan.mesh.size) for member in members
                ]
            scale, limits = float(plan.states.scales[state]), {}
            for index in indices:
                if (entry := edited.get(index)) is None:
                    pair = [None if side is None else pyo.value(side) for side in plan.states.limits(index)]
                else:
                    pair = [
                        None if b is None else b * scale
                        for b in ([entry.value] * 2 if entry.fixed else entry.bounds)
                    ]
                if pair != [None, None]:
                    limits[plan.states.position(index)] = pair
            outputs = self._new_outputs(len(limits))
            self._picks[plan] += [(*position, output) for position, output in zip(limits, outputs.tolist())]
            lower, upper = np.array(list(limits.values()), dtype=float).reshape(-1, 2).T
            lower[np.isnan(lower)], upper[np.isnan(upper)] = -np.inf, np.inf
            self.bulk.append(
                BulkRows(
                    outputs, lower, upper, 1 / scale, np.array([node for _, node, _ in limits], dtype=int)
                )
            )

    def require_continuous(self) -> None:
        for variable in self.variables.variables:
            if not variable.fixed and not variable.is_continuous():
                raise ModelError(
                    f"{variable.name} is discrete, and IPOPT is not. Fix it, or use a MINLP solver."
                )
