"""What every measure provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

import numpy as np

from pyomo_ensemble.common.types import Expression, IndexedRows, Operand, Variable


class MeasureTerms(Protocol):
    """The Pyomo objects that a measure is written with. `level` and `excess` exist if it `has_variables`."""

    where: str
    mean: Expression
    level: Variable
    excess: Variable  # by member

    def of_member(self, member: int) -> Expression: ...

    def weighted(self) -> list[tuple[int, float]]:
        """The members that have a weight, with it."""

    def covered(self) -> np.ndarray:
        """By member: whether limits and worst cases apply to it."""


class Measure(ABC):
    """Sums up the members' values: as a number for the check, and as an expression for the NLP.

    The attributes of an instance are its constructor's arguments, which is how a solution file keeps it.
    """

    name: ClassVar[str]
    side: ClassVar[int] = 0  # +1 if an NLP can only push it down, and -1 if only up
    is_extreme: ClassVar[bool] = False  # it is one member's value, whatever the weights
    has_variables: ClassVar[bool] = False
    needs_variables: ClassVar[bool] = True  # else it has `without_variables`
    least_excess: ClassVar[float | None] = 0.0

    @abstractmethod
    def of(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> float:
        """The measure of values by member."""

    @abstractmethod
    def expression(self, terms: MeasureTerms) -> Expression:
        """The same, in the NLP."""

    def without_variables(self, mean: Operand, members: list[tuple[float, Operand]]) -> Operand:
        """The measure of (weight, value) pairs, if its variables only keep Pyomo's own model sparse."""
        raise NotImplementedError

    def rows(self, terms: MeasureTerms) -> IndexedRows:
        """The constraints that tie its variables to the members."""
        return iter(())

    def settled(
        self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray
    ) -> tuple[float, dict[int, float]]:
        """The level, and the excess by member, that these values give."""
        return self.of(values, weights, covered), {}

    def influence(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By member: the integrand whose quadrature error is the measure's."""
        return values

    def size(self, values: np.ndarray, weights: np.ndarray, covered: np.ndarray, swing: float) -> float:
        """What a gap in it is judged against. `swing` is how far the states can move a member's value."""
        typical = weights[weights > 0] @ np.abs(values[weights > 0]) / weights[weights > 0].sum()
        return max(abs(self.of(values, weights, covered)), float(typical), swing)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
