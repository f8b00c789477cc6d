"""A model's objective and constraints as one tape, of its variables and of outputs of eliminated stages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents, active_rows
from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.evaluation import rule_values
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity, quantity_of
from pyomo_ensemble.blocks.rows.relations import RelationRows, bounded_states
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Component, Expression, Operand
from pyomo_ensemble.nlp.outputs import Columns, StageOutputs, coefficient_columns, state_reader
from pyomo_ensemble.resolution.sizes import is_residue, scale_for
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker


class Space(Enum):
    """What stands for the states."""

    PYOMO = "the model's own variables and rows, entry by entry"
    FULL = "arrays of variables, with the rows in bulk"
    REDUCED = "nothing: the collocation equations give them"
    SEARCH = "nothing: explicit steps give them"


@dataclass
class BulkRows:
    """Bounds on outputs, which stand for path constraints and state bounds that were never built."""

    outputs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: float
    instants: np.ndarray  # equal for rows that differ only in their member
    component: RelationRows | None = None


def _sides_apart(lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """A fixed entry keeps both its sides, with the lower ones."""
    fixed = lower == upper
    sides = (
        (lower, np.where(fixed, upper, np.inf)),
        (np.full(lower.shape, -np.inf), np.where(fixed, np.inf, upper)),
    )
    return [np.array(side) for side in sides if np.isfinite(side).any()]


class Graph:
    """The tape gives the objective to minimise, then each row. Inputs 2n are variables, 2n + 1 outputs."""

    def __init__(self, active: ActiveComponents, space: Space, skipped: Sequence[Component] = ()) -> None:
        """`skipped` are constraints that the caller keeps in some other way."""
        self.space = space
        eliminate = space is not Space.PYOMO
        self.variables = Columns()
        self.outputs = 0
        self.outputs_of = {stage: StageOutputs() for stage in active.stages if eliminate}
        self.bulk: list[BulkRows] = []
        self.limits_states = any(map(active.limits_states_of, active.stages))
        self._stage_of = {id(stage.states): stage for stage in self.outputs_of}
        self.picks: dict[StageParts, list[tuple[int, ...]]] = defaultdict(list)  # state, node, member, output
        self._algebraic_of = {
            id(s.block.algebraic_scaled): s for s in self.outputs_of if s.definition.algebraic is not None
        }
        self._first_algebraic: dict[StageParts, int] = {}
        self._recorder = Recorder()
        in_bulk = self._paths_in_bulk(active, skipped)
        components = self._generic_constraints(active, [*in_bulk, *skipped])
        self.rows = active_rows(components + ([] if eliminate else active.dynamics))
        # In the kernels' order, so that their Hessian needs no shuffling.
        self.coefficient_columns = {
            stage: coefficient_columns(stage, self.variables)
            for stage in self.outputs_of
            if stage.basis is not None
        }
        self.tape, bounds = self._record(active)
        self.lower, self.upper = bounds.T
        self.generic_outputs = self.outputs
        for rows in in_bulk:
            self._add_path(rows)
        if space is not Space.FULL:
            for stage in self.outputs_of:
                self._add_state_outputs(stage)

    def _paths_in_bulk(self, active: ActiveComponents, skipped: Sequence[Component]) -> list[RelationRows]:
        paths = [
            rows
            for stage in self.outputs_of
            for rows in active.relations(stage)
            if rows.relation.on_path and (rows.relation.per_member or self.space is not Space.REDUCED)
        ]
        return [rows for rows in paths if not any(rows is other for other in skipped)]

    def _generic_constraints(self, active: ActiveComponents, kept: Sequence[Component]) -> list[Component]:
        """Those that go on the tape row by row. `kept` are kept in some other way."""
        left_out = {id(rows) for rows in kept}
        left_out |= {id(q.block.rows) for q in active.quantities if self._goes_without_variables(q)}
        return [component for component in active.constraints if id(component) not in left_out]

    def _record(self, active: ActiveComponents) -> tuple[Tape, np.ndarray]:
        """The tape of the objective and the rows, and (lower, upper) by row."""
        walk = Walker(self._leaf, self._named, takes_tapes=False)
        objective = 0.0 if active.objective is None else active.sense * walk(active.objective.expr)
        bodies = []
        bounds = []
        for row in self.rows:
            lower, body, upper = row.to_bounded_expression(True)
            bodies.append(walk(body))
            bounds.append((-np.inf if lower is None else lower, np.inf if upper is None else upper))
        return self._recorder.finish([objective, *bodies]), np.array(bounds, dtype=float).reshape(-1, 2)

    def _add_state_outputs(self, stage: StageParts) -> None:
        """Asks an eliminated stage for the states that the tape reads, and for those with limits."""
        picks = np.array(self.picks[stage], dtype=int).reshape(-1, 4)
        table = np.vstack([picks, self._add_state_limits(stage)])
        if not len(table):
            return
        wanted = self.outputs_of[stage]
        order = stage.grid.mesh.order
        state, node, member, output = table.T
        read, function = np.unique(state, return_inverse=True)
        segment = np.maximum(node - 1, 0) // order
        function = function + wanted.add_rows(state_reader(stage, read.tolist()))
        wanted.rows.append(np.stack([segment, node - segment * order, function, member, output], 1))

    def _new_outputs(self, count: int) -> np.ndarray:
        self.outputs += count
        return np.arange(self.outputs - count, self.outputs)

    def _leaf(self, node: Expression) -> Expression:
        stage = self._stage_of.get(id(node.parent_component())) if node.is_variable_type() else None
        if stage is not None:
            state, time, member = stage.states.position(private.array_index_of(node))
            self.picks[stage].append((state, time, member, output := int(self._new_outputs(1)[0])))
            return self._recorder.input(2 * output + 1) * (1 / float(stage.states.scales[state]))
        if node.is_variable_type() and (stage := self._algebraic_of.get(id(node.parent_component()))):
            return self._algebraic_output(stage, *private.algebraic_index_of(node))
        if not is_free(node):
            return present_value(node)
        return self._recorder.input(2 * self.variables(node))

    def _algebraic_output(
        self, stage: StageParts, number: int, segment: int, rank: int, member: int
    ) -> Operand:
        assert stage.definition.algebraic is not None
        wanted = self.outputs_of[stage]
        output = int(self._new_outputs(1)[0])
        if stage not in self._first_algebraic:
            self._first_algebraic[stage] = wanted.add_rows(stage.definition.algebraic.solution)
        member *= stage.definition.algebraic.solution.reads("x", "s")
        wanted.rows.append(np.array([[segment, rank, self._first_algebraic[stage] + number, member, output]]))
        return self._recorder.input(2 * output + 1) * (
            1 / scale_for(stage.definition.algebraic.sizes[number])
        )

    def _goes_without_variables(self, quantity: Quantity) -> bool:
        is_plain = quantity.time is None and (quantity.is_integral or not quantity.traced.reads("u"))
        return quantity.stage in self.outputs_of and not quantity.measure.needs_variables and is_plain

    def _mean(self, quantity: Quantity) -> Operand:
        means = self.outputs_of[quantity.stage].means
        if quantity not in means:
            means[quantity] = int(self._new_outputs(1)[0])
        return self._recorder.input(2 * means[quantity] + 1)

    def _member(self, quantity: Quantity, member: int) -> Operand:
        members = self.outputs_of[quantity.stage].members.setdefault(quantity, {})
        if member not in members:
            members[member] = int(self._new_outputs(1)[0])
        return self._recorder.input(2 * members[member] + 1)

    def _named(self, node: Expression) -> Operand:
        quantity = quantity_of(node)
        if quantity is None or quantity.stage not in self.outputs_of or quantity.time is not None:
            return None
        if node is quantity.value and self._goes_without_variables(quantity):
            members = [(weight, self._member(quantity, member)) for member, weight in quantity.weighted()]
            return quantity.measure.without_variables(self._mean(quantity), members)
        at_end_control = not quantity.is_integral and quantity.traced.reads("u")
        # A cost of the control alone is sparse as an expression, which only IPOPT makes use of.
        stays_an_expression = not (quantity.per_member or self.limits_states)
        if self.space is Space.REDUCED and (at_end_control or stays_an_expression):
            return None
        if node is quantity.block.mean:
            return self._mean(quantity)
        is_member = node.parent_component() is quantity.block.of_member
        return self._member(quantity, private.member_of(node)) if is_member else None

    def _add_path(self, rows: RelationRows) -> None:
        relation = rows.relation
        wanted = self.outputs_of[rows.relation.stage]
        first = wanted.add_rows(relation.differences())
        points = relation.points()
        # In the order of the component's own rows, so that multipliers can be handed back.
        members = relation.members()
        places = np.tile(np.argwhere(points), (len(relation.members()), 1))
        member = np.repeat(members, points.sum())
        part = places[:, 2]
        outputs = self._new_outputs(len(member))
        wanted.rows.append(np.column_stack([places[:, :2], first + part, member, outputs]))
        sides = np.abs(np.nan_to_num(rule_values(relation.stage, relation.traced))).max(axis=(1, 2, 3))
        lower = np.where(np.array(relation.equalities)[part], 0.0, -np.inf)
        telling = sides[~is_residue(sides, sides.max())]
        scale = 1 / scale_for(telling.min() if len(telling) else 1.0)
        self.bulk.append(
            BulkRows(
                outputs,
                lower,
                np.zeros(len(lower)),
                scale,
                np.asarray(np.ravel_multi_index(places.T, points.shape)),
                rows,
            )
        )

    def _add_state_limits(self, stage: StageParts) -> np.ndarray:
        """The picks that they need."""
        picks = [np.zeros((0, 4), dtype=int)]
        limits = list(bounded_states(stage).items())
        if self.space is Space.REDUCED and stage.grid.members.size > 1:
            # Each side is a limit of its own, since different members come nearest to each.
            limits = [(state, side) for state, sides in limits for side in _sides_apart(*sides)]
        for state, (lower, upper) in limits:
            node, member = np.nonzero(np.isfinite(lower) | np.isfinite(upper))
            outputs = self._new_outputs(len(node))
            scale = float(stage.states.scales[state])
            self.bulk.append(BulkRows(outputs, lower[node, member], upper[node, member], 1 / scale, node))
            picks.append(np.column_stack([np.full(len(node), state), node, member, outputs]))
        return np.vstack(picks)

    def require_continuous(self) -> None:
        for variable in self.variables.variables:
            if not variable.fixed and not variable.is_continuous():
                raise ModelError(
                    f"{variable.name} is discrete, and IPOPT is not. Fix it, or use a MINLP solver."
                )
