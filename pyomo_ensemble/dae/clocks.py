"""Which of a model's continuous sets are times, and how its scheme holds data between them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Component, Model

NUDGE = 1e-9  # of the whole time: what may jump at a time is read this far to one side of it
_NAMES_OF_TIME = ("t", "time", "times", "tau")


class Stretch(NamedTuple):
    """From `begin` to `end`, with the model's own times whose data act on it."""

    begin: float
    end: float
    nodes: tuple[float, ...]

    def steps(self) -> list[Stretch]:
        """One for each node, as long as its weight in the scheme, so that integrals stay as they are."""
        width = self.end - self.begin
        powers = np.vander((np.array(self.nodes) - self.begin) / width, increasing=True)
        weights = np.linalg.solve(powers.T, 1 / np.arange(1, len(self.nodes) + 1))
        edges = [self.begin, *(self.begin + width * np.cumsum(weights)[:-1]).tolist(), self.end]
        return [Stretch(*ends, (node,)) for ends, node in zip(itertools.pairwise(edges), self.nodes)]


@dataclass(frozen=True, eq=False)
class Clock:
    """A continuous set as the user left it."""

    set: Component
    times: tuple[float, ...]
    scheme: str | None
    edges: tuple[float, ...]  # of its finite elements

    @staticmethod
    def of(time: Component) -> Clock:
        scheme = time.get_discretization_info().get("scheme")
        edges = time.get_finite_elements() if scheme and scheme.startswith("LAGRANGE") else time
        return Clock(time, tuple(map(float, time)), scheme, tuple(map(float, edges)))

    @property
    def first(self) -> float:
        return self.times[0]

    @property
    def last(self) -> float:
        return self.times[-1]

    @property
    def length(self) -> float:
        return self.last - self.first

    @property
    def side(self) -> int:
        """On which a time's data act: -1 before it, and 1 after it."""
        return 1 if self.scheme == "FORWARD Difference" else -1

    def nudged(self, time: float, side: int) -> float:
        return float(min(max(time + side * NUDGE * self.length, self.first), self.last))

    @cached_property
    def elements(self) -> list[Stretch]:
        """A set that is not discretised counts as backward differences, which are Pyomo's default."""
        takes_begin = self.scheme in ("FORWARD Difference", "CENTRAL Difference")
        takes_end = self.scheme not in ("FORWARD Difference", "LAGRANGE-LEGENDRE")
        places = np.searchsorted(self.times, self.edges).tolist()
        return [
            Stretch(self.times[low], self.times[high], self.times[low + (not takes_begin) : high + takes_end])
            for low, high in itertools.pairwise(places)
        ]

    @cached_property
    def nodes(self) -> frozenset[float]:
        """The times at which the scheme reads data."""
        return frozenset(node for element in self.elements for node in element.nodes)

    @cached_property
    def inner_nodes(self) -> frozenset[float]:
        return self.nodes - {self.first, self.last} or self.nodes


def derivatives_in(model: Model) -> list[Component]:
    """Discretising turns their type into Var."""
    variables = model.component_objects((pyo.Var, DerivativeVar), active=True)
    return [variable for variable in variables if isinstance(variable, DerivativeVar)]


def _continuous_sets(component: Component) -> list[Component]:
    """Those that index it, or a block above it."""
    found = []
    while component is not None:
        component = component.parent_component()
        subsets = component.index_set().subsets() if component.is_indexed() else ()
        found += [subset for subset in subsets if isinstance(subset, ContinuousSet)]
        component = component.parent_block()
    return found


def _is_discretised(continuous: Component) -> bool:
    return "scheme" in continuous.get_discretization_info()


def _time_among(sets: Sequence[Component], given: Sequence[Component]) -> Component:
    """Of the sets that index one variable."""
    for chosen in (
        [s for s in sets if any(s is time for time in given)],
        [s for s in sets if s.local_name.lower().strip("_") in _NAMES_OF_TIME],
        [s for s in sets if not _is_discretised(s)],
    ):
        if len(chosen) == 1:
            return chosen[0]
    raise ModelError(
        f"from_dae: a variable is indexed by the continuous sets {', '.join(s.name for s in sets)}. Say "
        f"which is the time, as in time={sets[0].name!r}."
    )


def _sets_by_variable(model: Model) -> list[list[Component]]:
    variables = (v for v in model.component_objects(pyo.Var, active=True) if not v.is_reference())
    return [sets for sets in map(_continuous_sets, variables) if sets]


def _require_discretised(space: Component, times: Iterable[Component]) -> None:
    if not _is_discretised(space):
        raise ModelError(
            f"from_dae: {space.name} is a continuous set beside the time, "
            f"{', '.join(time.name for time in times)}. Discretise it first: "
            f"TransformationFactory('dae.finite_difference').apply_to(model, wrt=model.{space.name})."
        )


def find_clocks(model: Model, given: Sequence[Component] = ()) -> list[Clock]:
    """Each experiment may have its own. A set that shares a variable with one of them is space."""
    times = {id(s): s for d in derivatives_in(model) for s in d.get_continuousset_list()}
    groups = _sets_by_variable(model)
    for sets in (sets for sets in groups if len(sets) > 1):
        for key in {*map(id, sets)} - {id(_time_among(sets, given))}:
            times.pop(key, None)
    if not times:
        raise ModelError(
            "from_dae: the model has no ContinuousSet of time with a DerivativeVar in it. Give a dynamic "
            "model, or write a pe.Stage."
        )
    for continuous in itertools.chain(*groups):
        if id(continuous) not in times:
            _require_discretised(continuous, times.values())
    return [Clock.of(time) for time in times.values()]


def rows_of_the_schemes(model: Model) -> Iterator[tuple[Component, list[Component]]]:
    """The constraints that discretising added, each with the continuous sets that it steps along."""
    for derivative in derivatives_in(model):
        sets = derivative.get_continuousset_list()
        state = derivative.get_state_var().local_name
        names = {f"{derivative.local_name}_disc_eq": sets}
        names |= {f"{state}_{along.local_name}_cont_eq": [along] for along in sets}
        for name, along in names.items():
            if (rows := derivative.parent_block().component(name)) is not None:
                yield rows, along
