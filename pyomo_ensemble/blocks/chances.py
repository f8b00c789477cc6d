"""A relation that must hold for a share of the members, as one smooth row.

A member's score is a soft maximum of its excesses. The row counts the members whose score passes a threshold,
with a smooth step. Neither is exact, so after each solve the check finds the true quantile, and moves the
threshold by what is missing. Before the first check, the row only asks that the mean score holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.deferred.lazy import LazyRows
from pyomo_ensemble.blocks.evaluation import rule_values
from pyomo_ensemble.blocks.parts import Smoothing
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.blocks.rows.collocation import NodeExpressions
from pyomo_ensemble.blocks.rows.relations import Relation
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, IndexedRows, Operand
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Tape, apply, total
from pyomo_ensemble.tracing.walker import to_pyomo

# Scores are in units of the members' spread.
_STEP_WIDTH = 0.35  # about the gap between neighbouring members; with less, the row would be a staircase
_SOFTNESS = 0.03  # of the maximum over times and parts
_POWER = 32  # which stands in for an exponential there, and cannot overflow
_LEAK = 0.1  # of the row: a slope that is left for members far past the limit
_FIRST_UNIT = 0.3  # of a relation's sides, until a check has found the spread
_BINDS = 0.02  # of the row's size
_HALVINGS = 60


def checked_probability(where: str, given: object) -> float:
    probability = inputs.number(f"{where}: probability", given)
    if not 0 < probability < 1:
        raise ModelError(
            f"{where}: probability is {probability:g}. Give a share between 0 and 1, such as 0.95; for every "
            "member, leave it out."
        )
    return probability


def _raised(excesses: Sequence[Operand]) -> Operand:
    return total(apply("exp", _POWER * apply("asinh", z * (1 / (_POWER * _SOFTNESS)))) for z in excesses)


def _lowered(raised: Operand) -> Operand:
    """The inverse of `_raised`."""
    return _POWER * _SOFTNESS * apply("sinh", apply("log", raised) * (1 / _POWER))


@cache
def _count(probability: float) -> Tape:
    """Of a score above the threshold: what it adds to a row whose limit is 1."""

    def counted(values: list[Operand]) -> list[Operand]:
        past = values[0] * (1 / _STEP_WIDTH)
        step = (1 + apply("tanh", past)) * (0.5 / (1 - probability))
        return [step + _LEAK * apply("asinh", 0.5 * (past + apply("sqrt", past * past + 1)))]

    return Tape.record(counted, 1)


class ChanceRows(LazyRows):
    def __init__(self, relation: Relation, probability: float) -> None:
        super().__init__(self._rows)
        stage = relation.stage
        if any(relation.equalities):
            raise ModelError(
                f"{stage.where}: an equality holds with no probability. Give a range, as in (low, value, "
                "high)."
            )
        self.relation = relation
        self.probability = probability
        self.number = sum(isinstance(rows, ChanceRows) for rows in stage.relations)
        self._first_units = self._sizes_of_sides()
        self._units = pyo.Param(range(len(relation.equalities)), initialize=1.0, mutable=True)
        stage.block.add_component(f"chance_units_{self.number}", self._units)
        # Along a path, the maximum goes through an integral, which every method has in bulk.
        self.integral: Quantity | None = None
        if relation.on_path:
            self.integral = Quantity(
                stage, self._integrand(), "integral", Mean(), relation.band, hidden_as=f"chance_{self.number}"
            )
        stage.relations.append(self)
        self.follow_the_grid()

    def _sizes_of_sides(self) -> tuple[float, ...]:
        with np.errstate(all="ignore"):
            sides = np.abs(
                np.nan_to_num(rule_values(self.relation.stage, self.relation.traced), posinf=0.0, neginf=0.0)
            )
        sizes = np.median(sides.max(axis=(1, 2)), axis=1).reshape(-1, 2).max(axis=1)
        return tuple((_FIRST_UNIT * np.where(sizes > 0, sizes, 1.0)).tolist())

    def _integrand(self) -> Traced:
        excess = self.relation.differences()
        first = excess.signature.size + len(excess.externals)

        def raised(values: list[Operand]) -> list[Operand]:
            return [_raised([part / unit for part, unit in zip(excess.tape(values), values[first:])])]

        tape = Tape.record(raised, first + len(self._units))
        return Traced(tape, excess.signature, [*excess.externals, *self._units.values()])

    @property
    def smoothing(self) -> Smoothing:
        return self.relation.stage.grid.smoothings.get(self.number, Smoothing(self._first_units))

    def follow_the_grid(self) -> None:
        self._units.store_values(dict(enumerate(self.smoothing.units)))
        if self.is_constructed():
            self.reset()

    def reset(self) -> None:
        super().reset()
        if self.integral is not None:
            self.integral.reset()

    def weights(self) -> np.ndarray:
        stage = self.relation.stage
        return stage.definition.population.domain.weights(stage.grid.members, self.relation.band)

    def _score_expressions(self, members: list[int]) -> list[Expression]:
        stage = self.relation.stage
        units = self.smoothing.units
        if self.integral is not None:
            lowered = Tape.record(lambda values: [_lowered(values[0] / values[1])], 2)
            return [to_pyomo(lowered, [self.integral.of_member(n), stage.block.duration])[0] for n in members]

        def score(sides: list[Operand]) -> list[Operand]:
            parts = [(left - right) * (1 / unit) for left, right, unit in zip(sides[::2], sides[1::2], units)]
            return parts if len(parts) == 1 else [_lowered(_raised(parts))]

        tape = Tape.record(score, 2 * len(units))
        sides = NodeExpressions(stage, self.relation.traced)
        return [to_pyomo(tape, sides.at_end(member))[0] for member in members]

    def _rows(self) -> IndexedRows:
        weights = self.weights()
        members = np.flatnonzero(weights).tolist()
        if weights.min() < 0:
            raise ModelError(
                f"{self.name}: a probability needs positive weights, which a sparse grid lacks. Pass "
                "Sobol() to the Ensemble."
            )
        threshold = self.smoothing.threshold
        terms = self._score_expressions(members)
        if threshold is not None:
            terms = [to_pyomo(_count(self.probability), [score - threshold])[0] - 1 for score in terms]
        yield 0, sum(weight * term for weight, term in zip(weights[members].tolist(), terms)) <= 0

    def excesses(self) -> np.ndarray:
        """The NLP's own, by (part, segment, node of the segment, member)."""
        values = rule_values(self.relation.stage, self.relation.differences())
        values = np.broadcast_to(values, (*values.shape[:3], len(self.weights())))
        return values if self.relation.on_path else values[:, -1:, -1:]

    def _scores(self, units: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Of the members that have a weight, with it."""
        weights = self.weights()
        raised = _raised([part / unit for part, unit in zip(self.excesses(), units)])
        over_time = self.relation.stage.grid.mesh.weights if self.relation.on_path else np.ones((1, 1))
        return _lowered(np.einsum("kj,kjm->m", over_time, raised))[weights > 0], weights[weights > 0]

    def binds(self) -> bool:
        """At the model's values."""
        threshold = self.smoothing.threshold
        scores, weights = self._scores(self.smoothing.units)
        terms = (
            scores if threshold is None else _count(self.probability).evaluate([scores - threshold])[0] - 1
        )
        return bool(weights @ terms > -_BINDS)

    def binding_threshold(self, units: Sequence[float]) -> float:
        """At which the row would just hold for the model's values."""
        scores, weights = self._scores(units)
        low = scores.min() - 100.0
        high = scores.max() + 100.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if weights @ _count(self.probability).evaluate([scores - middle])[0] > 1:
                low = middle
            else:
                high = middle
        return float(high)
