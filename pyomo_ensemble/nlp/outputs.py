"""What an NLP reads of its stages, as plain tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.common.types import Variable
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Tape


class Columns:
    """Numbers variables in the order in which they first matter, so that early segments see few."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._numbers: dict[int, int] = {}

    def __call__(self, variable: Variable) -> int:
        if id(variable) not in self._numbers:
            self._numbers[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._numbers[id(variable)]

    def __len__(self) -> int:
        return len(self.variables)


def state_reader(stage: StageParts, states: Sequence[int]) -> Traced:
    span = stage.definition.signature.span("x")
    return Traced(
        Tape.record(lambda v: [v[span[state]] for state in states], span.stop), stage.definition.signature, []
    )


@dataclass
class Reading:
    """Rules at some of a stage's points. Each output is a weighted sum of their values."""

    parts: list[tuple[Traced, bool]]  # each rule, and whether it is a rate
    segments: np.ndarray  # by point
    ranks: np.ndarray  # by point: the node of its segment
    members: int  # 1 if the rules are the same for all
    terms: np.ndarray  # by term: (output, function, point, member)
    weights: np.ndarray  # by term


@dataclass
class StageOutputs:
    """What the NLP reads of one stage. Each entry maps to its place among the NLP's outputs."""

    means: dict[Quantity, int] = field(default_factory=dict)
    members: dict[Quantity, dict[int, int]] = field(default_factory=dict)
    functions: list[Traced] = field(default_factory=list)
    rows: list[np.ndarray] = field(default_factory=list)  # (segment, rank, function, member, output)

    def add_rows(self, traced: Traced) -> int:
        """The number of the rule's first output among the row functions."""
        self.functions.append(traced)
        return sum(map(len, self.functions[:-1]))

    def readings(self, stage: StageParts) -> list[Reading]:
        found = [self._of_quantity(stage, quantity) for quantity in {**self.means, **self.members}]
        table = np.vstack([np.zeros((0, 5), dtype=int), *self.rows])
        if len(table):
            places, point = np.unique(table[:, :2], axis=0, return_inverse=True)
            members = stage.grid.members.size if any(f.reads("x", "s") for f in self.functions) else 1
            terms = np.column_stack([table[:, 4], table[:, 2], point.ravel(), table[:, 3]])
            parts = [(function, False) for function in self.functions]
            found.append(Reading(parts, places[:, 0], places[:, 1], members, terms, np.ones(len(terms))))
        return found

    def _of_quantity(self, stage: StageParts, quantity: Quantity) -> Reading:
        mesh = stage.grid.mesh
        over_members = quantity.weights() if quantity.per_member else np.ones(1)
        segments, ranks = np.indices(mesh.points.shape).reshape(2, -1)
        over_time = mesh.weights.ravel()
        if not quantity.is_integral:
            segments = segments[-1:]
            ranks = ranks[-1:]
            over_time = np.ones(1)
        own = self.members.get(quantity, {})
        sums = [(output, member * quantity.per_member, 1.0) for member, output in own.items()]
        if quantity in self.means:
            sums += [(self.means[quantity], n, weight) for n, weight in enumerate(over_members) if weight]
        output, member, weight = np.repeat(sums, len(over_time), axis=0).T
        point = np.tile(np.arange(len(over_time)), len(sums))
        terms = np.column_stack([output, 0 * point, point, member]).astype(int)
        parts = [(quantity.traced, quantity.is_integral)]
        return Reading(parts, segments, ranks, len(over_members), terms, weight * over_time[point])


def coefficient_columns(stage: StageParts, columns: Columns) -> np.ndarray:
    """By (function, channel)."""
    variable = stage.coefficients
    names = list(variable.axes[0])
    return np.array([[columns(variable.entry((name, n))) for name in names] for n in stage.functions])
