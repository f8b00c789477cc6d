"""Constraints that hold for every member: along the path, or on its ends."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.deferred.lazy import LazyRows
from pyomo_ensemble.blocks.deferred.private import array_index_of
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.alike import is_alike
from pyomo_ensemble.blocks.rows.collocation import NodeExpressions
from pyomo_ensemble.blocks.rows.equalities import steered_points
from pyomo_ensemble.common.inputs import Namespace, is_function
from pyomo_ensemble.common.types import (
    ArrayIndex,
    Bounds,
    Component,
    Expression,
    IndexedRows,
    Key,
    UserRule,
)
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.rules import Traced, relation_sides, require_arguments
from pyomo_ensemble.tracing.tape import Tape, apply


def _covered(stage: StageParts, band: str | None) -> list[int]:
    return np.flatnonzero(stage.definition.population.domain.covers(stage.grid.members.points, band)).tolist()


@dataclass
class Relation:
    """The tape gives the left and right side of each part in turn, where left <= right or left == right."""

    stage: StageParts
    traced: Traced
    equalities: list[bool]
    on_path: bool
    band: str | None = None
    label: str = ""
    indices: Sequence[tuple[Key, ...]] = ((),)  # by part: what it adds to the index of its rows

    @staticmethod
    def trace(
        stage: StageParts,
        where: str,
        rule: UserRule,
        on_path: bool,
        band: str | None = None,
        sets: Sequence[Component] = (),
        label: str = "",
        only: str | None = None,
    ) -> Relation:
        """The rule's relations for every index of the sets, as one tape of left and right sides in turn."""
        arguments = ["t", "x", "u", "s"] if on_path else ["x0", "xT", "s"]
        keys = [
            sum((key if isinstance(key, tuple) else (key,) for key in keys), ())
            for keys in itertools.product(*sets)
        ]
        if keys:
            require_arguments(where, rule, arguments + ["index"] * len(keys[0]))
        equalities: list[bool] = []
        indices: list[tuple[Key, ...]] = []

        def sides(*given: object) -> list[Expression]:
            found = []
            for key in keys:
                relation = rule(*given, *key)
                parts = [] if sets and relation is pyo.Constraint.Skip else relation_sides(where, relation)
                indices.extend((*key, part) if len(parts) > 1 else key for part in range(len(parts)))
                equalities.extend(equal for _, _, equal in parts)
                found += [side for left, right, _ in parts for side in (left, right)]
            return found

        stage.definition.population.domain.require_band(where, band)
        return Relation(
            stage,
            stage.definition.trace(where, sides, " ".join(arguments), list, only),
            equalities,
            on_path,
            band,
            label,
            indices,
        )

    @property
    def per_member(self) -> bool:
        return self.traced.reads("x", "x0", "s")

    def members(self) -> list[int]:
        if not self.per_member:
            return [0]
        covered = _covered(self.stage, self.band)
        return covered[:1] if any(self.equalities) and is_alike(self.stage, self.traced.tape) else covered

    def differences(self) -> Traced:
        """Left minus right for each part."""
        traced = self.traced

        def subtract(inputs: list[Expression]) -> list[Expression]:
            sides = traced.tape(inputs)
            return [apply("sub", left, right) for left, right in zip(sides[::2], sides[1::2])]

        tape = traced.tape.record(subtract, traced.signature.size + len(traced.externals))
        return Traced(tape, traced.signature, traced.externals)

    def points(self) -> np.ndarray:
        """By (segment, node of the segment, part): whether it gets a row."""
        everywhere = self._every_node()
        chosen = np.repeat(everywhere[..., None], len(self.equalities), axis=2)
        for part in np.flatnonzero(self.equalities).tolist():
            steered = steered_points(self.stage, self.traced.tape.select([2 * part, 2 * part + 1]))
            chosen[..., part] = everywhere if steered is None else steered
        return chosen

    def _every_node(self) -> np.ndarray:
        """A joint counts twice only where the control may jump."""
        stage = self.stage
        reads_controls = self.traced.reads("u")
        chosen = np.ones(stage.grid.mesh.points.shape, dtype=bool)
        steps = stage.basis is None or (isinstance(stage.basis, SplineBasis) and stage.basis.degree == 0)
        if not (reads_controls and steps):
            chosen[1:, 0] = False
        elif stage.basis is not None and not self.traced.reads("t", "x"):
            chosen[:] = False
            chosen[np.isin(stage.grid.mesh.edges[:-1].round(12), stage.basis.edges.round(12)), 0] = True
        # A row on a start that nothing can move is degenerate; the check still looks there.
        if (
            stage.definition.start_is_constant
            and not reads_controls
            and not any(map(is_free, self.traced.leaves))
        ):
            chosen[0, 0] = False
        return chosen

    def rows(self) -> IndexedRows:
        expressions = NodeExpressions(self.stage, self.traced)
        points = self.points()
        places = np.argwhere(points.any(axis=2)).tolist() if self.on_path else [[-1, -1]]
        for member, (segment, rank) in itertools.product(self.members(), places):
            sides = expressions.at(segment, rank, member)
            place = (segment, rank) if self.on_path else ()
            for part, equal in enumerate(self.equalities):
                left, right = sides[2 * part : 2 * part + 2]
                if isinstance(left, float) and isinstance(right, float):
                    left = round(left - right, 12)
                    right = 0
                if not self.on_path or points[segment, rank, part]:
                    yield (*place, member, *self.indices[part]), left == right if equal else left <= right


class RelationRows(LazyRows):
    """Path rows are indexed by (segment, node of the segment, member), and endpoint rows by member."""

    def __init__(self, relation: Relation) -> None:
        super().__init__(relation.rows)
        self.relation = relation
        relation.stage.relations.append(self)


def final_rows(stage: StageParts) -> IndexedRows:
    names = stage.definition.signature.states
    states = stage.states
    targets = NodeExpressions(stage, stage.definition.final)
    alike = [
        is_alike(stage, stage.definition.final.tape.select([rank]), n)
        for rank, n in enumerate(stage.definition.ended)
    ]
    for rank, member in enumerate(_covered(stage, None)):
        for state, value, once in zip(stage.definition.ended, targets.at_end(member), alike):
            if not (once and rank):
                index = stage.index(names[state], stage.grid.mesh.size - 1, member)
                yield (names[state], *index[2:]), states.entry(index) == value / float(states.scales[state])


def state_limits(stage: StageParts, index: ArrayIndex) -> Bounds:
    """No bounds on a value that is given, nor on a member far out in a distribution's tail."""
    bounds = stage.definition.arguments.bounds.get(index[0])
    if bounds is None:
        return None, None
    state = stage.definition.signature.states.index(index[0])
    population = stage.definition.population
    given = (
        index[1] == 0 and state in stage.definition.started and not stage.definition.initial.externals
    ) or (
        index[1] == stage.grid.mesh.size - 1
        and state in stage.definition.ended
        and not stage.definition.final.externals
    )
    covered = len(index) == 2 or population.domain.covers(population.rule.points[index[2:3],], None)[0]
    return bounds if covered and not given else (None, None)


def bounded_states(stage: StageParts) -> dict[int, np.ndarray]:
    """For each state that has any: `state_limits` by (side, node, member), with the user's own edits."""
    names = stage.definition.signature.states
    states = stage.states
    population = stage.definition.population
    edited = states.edited()
    shape = (2, stage.grid.mesh.size, population.rule.size)
    bounded = {*stage.definition.arguments.bounds, *(array_index_of(entry)[0] for entry in edited)}
    found = {n: np.full(shape, np.inf) * [[[-1]], [[1]]] for n, name in enumerate(names) if name in bounded}
    covered = _covered(stage, None)
    for state, sides in found.items():
        free = [
            any(side is not None for side in state_limits(stage, (names[state], node)))
            for node in (0, shape[1] - 1)
        ]
        nodes = np.arange(0 if free[0] else 1, shape[1] if free[1] else shape[1] - 1)
        sides[np.ix_(np.arange(2), np.array(nodes, dtype=int), np.array(covered, dtype=int))] = np.reshape(
            stage.definition.arguments.present_bounds(names[state]), (2, 1, 1)
        )
    for entry in edited:
        state, node, member = states.position(array_index_of(entry))
        low, high = (entry.value, entry.value) if entry.fixed else entry.bounds
        pair = [-np.inf if low is None else low, np.inf if high is None else high]
        found[state][:, node, member] = np.array(pair) * states.scales[state]
    return found


def bound_relation(stage: StageParts, name: str, low: object, high: object) -> Relation:
    def rule(t: Expression, x: Namespace, u: Namespace, s: Namespace) -> Expression:
        for side in filter(is_function, (low, high)):
            require_arguments(f"{stage.where}: the bound on {name}", side, ["t"])
        lowest, highest = (side(t) if is_function(side) else side for side in (low, high))
        return lowest, x[name] if name in x else u[name], highest

    return Relation.trace(
        stage, f"{stage.where}: the bound on {name}", rule, True, label=f"bounds on {name}", only=name
    )


def bound_relations(stage: StageParts, names: tuple[str, ...]) -> list[Relation]:
    bounds = [(name, *stage.definition.arguments.bounds.get(name, (None, None))) for name in names]
    return [
        bound_relation(stage, name, low, high)
        for name, low, high in bounds
        if low is not None or high is not None
    ]


def _within(
    names: tuple[str, ...], limit: Expression, t: Expression, x: Namespace, u: Namespace, s: Namespace
) -> Expression:
    return pyo.sqrt(sum(u[name] ** 2 for name in names)) <= limit


def amplitude_relation(stage: StageParts, names: tuple[str, ...], limit: Expression) -> Relation:
    label = (
        "amplitude" if names == stage.definition.signature.controls else f"amplitude of {', '.join(names)}"
    )
    return Relation.trace(stage, f"{stage.where}: {label}", partial(_within, names, limit), True, label=label)


def final_relation(stage: StageParts, rank: int) -> Relation:
    """For one of the states whose end is given."""
    signature = stage.definition.signature
    final = stage.definition.final
    state = stage.definition.ended[rank]

    def sides(inputs: list[Expression]) -> list[Expression]:
        return [inputs[signature.span("x")[state]], final.tape(inputs)[rank]]

    traced = Traced(Tape.record(sides, signature.size + len(final.externals)), signature, final.externals)
    return Relation(stage, traced, [True], False, None, f"final {signature.states[state]}")
