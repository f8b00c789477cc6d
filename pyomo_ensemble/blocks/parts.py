"""A stage in three parts: its definition, its grid, and its values on that grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.definition import Definition
from pyomo_ensemble.common.types import ArrayIndex, Component
from pyomo_ensemble.parameters.population import Sampling
from pyomo_ensemble.resolution.trial import TrialSimulation
from pyomo_ensemble.spectral.bases import Basis
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.spectral.schemes import Scheme
from pyomo_ensemble.tracing.rules import Traced


@dataclass(frozen=True)
class Smoothing:
    """Of the row that stands for a chance constraint."""

    units: tuple[float, ...]  # of each part's excess
    threshold: float | None = None  # None until a check has set one
    moves: int = 0  # that checks have made


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a stage's values stand, and how large they are. It changes only by making a new one."""

    mesh: Mesh
    scheme: Scheme  # it stays as the first grid has it
    basis: Basis | None  # of the control, if this stage designs it
    sampling: Sampling
    members: Rule
    state_scales: np.ndarray  # by which solvers see each state divided
    channel_scales: np.ndarray
    trial: TrialSimulation
    tried_with: tuple[float, ...]  # the model's numbers that the trial came from
    smoothings: Mapping[int, Smoothing] = field(default_factory=dict)  # by chance constraint

    def has_the_control_of(self, other: Grid) -> bool:
        """Whether a coefficient means the same on both."""
        if self.basis is None or other.basis is None:
            return True
        return (
            self.basis.degree == other.basis.degree
            and np.array_equal(self.basis.edges, other.basis.edges)
            and np.array_equal(self.channel_scales, other.channel_scales)
        )

    def has_the_rows_of(self, other: Grid) -> bool:
        """Whether Pyomo's variables and rows are the same on both."""
        return (
            self.mesh.matches(other.mesh)
            and self.sampling.matches(other.sampling)
            and self.has_the_control_of(other)
            and np.array_equal(self.state_scales, other.state_scales)
        )


@dataclass(frozen=True, eq=False)
class Values:
    """In the user's units. A free duration is a variable of the model, like the user's own."""

    coefficients: np.ndarray | None  # by (channel, function), if this stage designs its control
    states: np.ndarray | None  # by (state, node, member); None until something asks for them
    costates: np.ndarray | None  # by (state, segment, node of the segment, member)
    is_guess: bool  # no solve has ended on them


class StageParts:
    """Ties the three parts to the stage's block, whose variables hold the values.

    `regridding.move_to` alone replaces the grid, and `load` alone the values.
    """

    grid: Grid
    states: ArrayVar
    _coefficients: ArrayVar

    def __init__(self, definition: Definition) -> None:
        arguments = definition.arguments
        self.definition = definition
        self.block = definition.block
        self.previous: StageParts | None = None if arguments.previous is None else arguments.previous._parts
        self.owner: StageParts = self if arguments.owner is None else arguments.owner._parts  # of its control
        # Each is a Quantity, whose module imports this one. Its readers need that class, not a Protocol.
        self.quantities: list[Any] = []
        self.relations: list[Component] = []
        self.span: Any = None  # of its states, once a mean over noise has needed it; its module imports this
        self._costates: np.ndarray | None = None
        self._is_guess = True

    def hold(self, states: ArrayVar, coefficients: ArrayVar | None) -> None:
        """Takes the variables that hold its values."""
        self.states = states
        if coefficients is not None:
            self._coefficients = coefficients

    @property
    def is_guess(self) -> bool:
        return self._is_guess

    @property
    def values(self) -> Values:
        coefficients = self._coefficients.peek() if self.definition.arguments.designed else None
        return Values(coefficients, self.states.peek(), self._costates, self._is_guess)

    def load(self, values: Values) -> None:
        """Fixed entries keep their values. The stages before this one must have been loaded."""
        self._costates = values.costates
        self._is_guess = values.is_guess
        if values.coefficients is not None:
            self._coefficients.store(values.coefficients)
        self.states.store(values.states)

    def update(self, **changes: np.ndarray | bool | None) -> None:
        """Loads new values, which differ from the present ones in these fields."""
        self.load(replace(self.values, **changes))  # type: ignore[arg-type]

    @property
    def where(self) -> str:
        return self.definition.where

    @property
    def scheme(self) -> Scheme:
        return self.grid.scheme

    @property
    def basis(self) -> Basis | None:
        """Of the control that it plays, which may be another stage's."""
        basis = self.owner.grid.basis if self.owner.definition.arguments.designed else None
        return basis.mirrored if basis is not None and self.is_reversed else basis

    @property
    def is_reversed(self) -> bool:
        replay = self.definition.arguments.replay
        return replay is not None and replay.reverse

    @property
    def functions(self) -> range:
        """By function of its `basis`: the number of its coefficient."""
        numbers = range(len(self.coefficients.axes[1]))
        return numbers[::-1] if self.is_reversed else numbers

    @property
    def coefficients(self) -> ArrayVar:
        return self.owner._coefficients

    @property
    def rules(self) -> list[Traced]:
        """All that is traced of the stage and in force."""
        in_force = [rows for rows in self.relations if rows.parent_block() is not None and rows.active]
        return [
            *self.definition.rules,
            *(q.traced for q in self.quantities),
            *(q.time for q in self.quantities if q.time is not None),
            *(rows.relation.traced for rows in in_force),
        ]

    @property
    def dynamic_rows(self) -> list[Component]:
        algebraic = [] if self.definition.algebraic is None else [self.block.equations]
        return [self.block.collocation, self.block.start, *algebraic]

    def index(self, state: str, node: int, member: int) -> ArrayIndex:
        return (state, node) if self.definition.arguments.ensemble is None else (state, node, member)
