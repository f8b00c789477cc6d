"""What a model is lent while Pyomo's own writer gives it to a solver: a suffix for duals, and a scale."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.types import Expression
from pyomo_ensemble.nlp.duals import MULTIPLIER_SUFFIXES, import_suffix
from pyomo_ensemble.nlp.sizes import NUDGE
from pyomo_ensemble.resolution.sizes import scale_for, without_constant
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.walker import Walker


@contextmanager
def with_duals(active: ActiveComponents) -> Iterator[None]:
    """The costates need duals, which a problem with integers does not have."""
    model = active.model
    is_borrowed = model.component("dual") is None and active.is_continuous()
    if is_borrowed:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        yield
    finally:
        if is_borrowed:
            model.del_component("dual")


def _objective_size(objective: Expression) -> float:
    """Its value, or how far it moves when its variables do."""
    random = np.random.default_rng(0)

    def nudged(leaf: Expression) -> float:
        value = present_value(leaf)
        if not is_free(leaf):
            return value
        width = np.inf if None in leaf.bounds else leaf.ub - leaf.lb
        return value + NUDGE * max(abs(value), min(width, 1.0)) * random.uniform(0.5, 1.0)

    with np.errstate(all="ignore"):
        here, there = (Walker(leaf)(objective) for leaf in (present_value, nudged))
    reach = abs(there - here) / NUDGE
    return float(np.fmax(without_constant(here, reach), reach))


@contextmanager
def with_plain_objective(active: ActiveComponents) -> Iterator[None]:
    """Solvers scale a large objective down, but take a small one for optimal wherever it stands."""
    model = active.model
    objective = active.objective
    is_ours = objective is not None and active.stages and model.component("scaling_factor") is None
    scale = min(scale_for(_objective_size(objective.expr)), 1.0) if is_ours else 1.0
    if scale == 1:
        yield
        return
    stand_in = pyo.Objective(expr=objective.expr / scale, sense=objective.sense)
    model.add_component(unique_component_name(model, "scaled_objective"), stand_in)
    objective.deactivate()
    try:
        yield
    finally:
        objective.activate()
        model.del_component(stand_in)
    for name in (*MULTIPLIER_SUFFIXES, "rc"):
        if (suffix := import_suffix(model, name)) is not None:
            suffix.update([(entry, value * scale) for entry, value in suffix.items()])
