"""A model's objective and constraints as one tape, of its variables and of outputs of eliminated stages."""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents, active_rows
from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.quantities import quantity_of
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.nlp.reduced.chain import StageOutputs
from pyomo_ensemble.nlp.reduced.elements import Columns, state_reader
from pyomo_ensemble.resolution.scales import scale_for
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

    def __init__(self, active: ActiveComponents, eliminate: bool) -> None:
        self.variables, self.outputs = Columns(), 0
        self.outputs_of = {stage: StageOutputs() for stage in active.stages if eliminate}
        self.bulk: list[BulkRows] = []
        self._stage_of = {id(stage.states): stage for stage in self.outputs_of}
        self._picks: dict[DiscreteStage, list[tuple[int, ...]]] = defaultdict(list)
        self._recorder = Recorder()
        in_bulk = [
            rows
            for stage in self.outputs_of
            for rows in active.relations(stage)
            if rows.relation.on_path and rows.relation.per_member
        ]
        components = [c for c in active.constraints if not any(c is rows for rows in in_bulk)]
        self.rows = active_rows(components + ([] if eliminate else active.dynamics))
        # In the kernels' order, so that their Hessian needs no shuffling.
        for stage in (stage for stage in self.outputs_of if stage.basis is not None):
            for function, name in itertools.product(*stage.coefficients.axes[::-1]):
                self.variables(stage.coefficients.entry((name, function)))
        walk = Walker(self._leaf, self._named)
        objective = 0.0 if active.objective is None else active.sense * walk(active.objective.expr)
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
        for stage, wanted in self.outputs_of.items():
            self._add_state_limits(stage)
            if self._picks[stage]:
                state, node, member, output = np.array(self._picks[stage]).T
                read, function = np.unique(state, return_inverse=True)
                segment = np.maximum(node - 1, 0) // stage.mesh.order
                function = function + wanted.add_rows(state_reader(stage, read.tolist()))
                wanted.rows.append(
                    np.stack([segment, node - segment * stage.mesh.order, function, member, output], 1)
                )

    def _new_outputs(self, count: int) -> np.ndarray:
        self.outputs += count
        return np.arange(self.outputs - count, self.outputs)

    def _leaf(self, node: Expression) -> Expression:
        stage = self._stage_of.get(id(node.parent_component())) if node.is_variable_type() else None
        if stage is not None:
            state, time, member = stage.states.position(node.index())
            self._picks[stage].append((state, time, member, output := int(self._new_outputs(1)[0])))
            return self._recorder.input(2 * output + 1) * (1 / float(stage.states.scales[state]))
        if not is_free(node):
            return present_value(node)
        return self._recorder.input(2 * self.variables(node))

    def _named(self, node: Expression) -> Expression:
        quantity = quantity_of(node)
        if quantity is None or quantity.stage not in self.outputs_of or not quantity.per_member:
            return None
        wanted, block = self.outputs_of[quantity.stage], quantity.block
        if node is block.mean:
            output = wanted.means[quantity] = int(self._new_outputs(1)[0])
        elif node.parent_component() is block.of_member:
            output = wanted.members.setdefault(quantity, {})[private.index_of(node)] = int(
                self._new_outputs(1)[0]
            )
        else:
            return None
        return self._recorder.input(2 * output + 1)

    def _add_path(self, rows: RelationRows) -> None:
        relation, wanted = rows.relation, self.outputs_of[rows.relation.stage]
        first, places = wanted.add_rows(relation.differences()), np.argwhere(relation.points())
        # In the order of the component's own rows, so that multipliers can be handed back.
        axes = np.meshgrid(
            relation.members(), range(len(places)), range(len(relation.equalities)), indexing="ij"
        )
        member, place, part = (axis.ravel() for axis in axes)
        outputs = self._new_outputs(len(member))
        wanted.rows.append(np.column_stack([places[place], first + part, member, outputs]))
        sides = np.abs(np.nan_to_num(relation.stage.evaluate(relation.traced))).max(axis=(1, 2, 3))
        lower = np.where(np.array(relation.equalities)[part], 0.0, -np.inf)
        scale = 1 / scale_for(sides[sides > 0].min() if sides.any() else 1.0)
        self.bulk.append(
            BulkRows(
                outputs, lower, np.zeros(len(lower)), scale, place * len(relation.equalities) + part, rows
            )
        )

    def _add_state_limits(self, stage: DiscreteStage) -> None:
        edited = {entry.index(): entry for entry in stage.states.edited()}
        for state, name in enumerate(stage.signature.states):
            indices = [index for index in edited if index[0] == name]
            if name in stage.arguments.bounds:
                members = range(stage.population.rule.size)
                indices = [
                    stage.index(name, node, member) for node in range(stage.mesh.size) for member in members
                ]
            scale, limits = float(stage.states.scales[state]), {}
            for index in indices:
                if (entry := edited.get(index)) is None:
                    pair = [None if side is None else pyo.value(side) for side in stage.states.limits(index)]
                else:
                    pair = [
                        None if b is None else b * scale
                        for b in ([entry.value] * 2 if entry.fixed else entry.bounds)
                    ]
                if pair != [None, None]:
                    limits[stage.states.position(index)] = pair
            outputs = self._new_outputs(len(limits))
            self._picks[stage] += [(*position, output) for position, output in zip(limits, outputs.tolist())]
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
