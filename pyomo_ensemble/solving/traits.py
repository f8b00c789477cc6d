"""Describes a model to the policy."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.measures.cvar import CVaR
from pyomo_ensemble.nlp.duals import MULTIPLIER_SUFFIXES, import_suffix
from pyomo_ensemble.nlp.methods.base import Method
from pyomo_ensemble.nlp.obstacles import edited_rows, obstacle_to_elimination
from pyomo_ensemble.nlp.reduced.choice import coefficients_of
from pyomo_ensemble.nlp.search.drives import Drives
from pyomo_ensemble.resolution.trial import UNSTABLE
from pyomo_ensemble.solving.few_members import few_members
from pyomo_ensemble.solving.guesses import has_unguessed_duration
from pyomo_ensemble.solving.history import Traits, Way
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.verdict.thoroughness import full_check_work, rough_check_pays


def _bounds_states(stage: StageParts) -> bool:
    definition = stage.definition
    return bool(set(definition.arguments.bounds) & set(definition.signature.states) or stage.states.edited())


def _has_state_rows(active: ActiveComponents, stage: StageParts) -> bool:
    definition = stage.definition
    return bool(definition.ended or definition.algebraic or active.relations(stage) or _bounds_states(stage))


def _needs_penalties(active: ActiveComponents) -> bool:
    """Whether there are constraints that a search cannot keep by its coordinates."""
    if any(map(_bounds_states, active.stages)):
        return True
    kept = {id(rows) for rows in Drives(active).kept}
    kept |= {id(q.block.component("rows")) for q in active.quantities if not q.measure.needs_variables}
    return any(id(rows) not in kept for rows in active.constraints)


def _is_smooth(active: ActiveComponents) -> bool:
    has_sets = any(active.model.component_data_objects(pyo.SOSConstraint, active=True))
    return active.is_continuous() and not has_sets and edited_rows(active) is None


def _instability(stages: list[StageParts]) -> str | None:
    unstable = [stage for stage in stages if stage.grid.trial.growth > UNSTABLE]
    return f"the dynamics of {unstable[0].where} are unstable" if unstable else None


def traits_of(active: ActiveComponents, methods: Mapping[Way, Method]) -> Traits:
    stages = active.stages
    definitions = [stage.definition for stage in stages]
    return Traits(
        offers={way: method.offer(active) for way, method in methods.items()},
        segments=sum(stage.grid.mesh.segments for stage in stages),
        members=max(stage.grid.members.size for stage in stages),
        coefficients=sum(map(coefficients_of, stages)),
        state_values=active.state_values,
        sense=active.sense,
        has_objective=active.objective is not None,
        is_guess=all(stage.is_guess for stage in stages),
        has_guessed_states=any(definition.guessed_states(np.zeros(1)) for definition in definitions),
        has_matrices=any(isinstance(d.arguments.system, MatrixSystem) for d in definitions),
        has_free_duration=any(map(has_unguessed_duration, stages)),
        has_state_rows=any(_has_state_rows(active, stage) for stage in stages),
        limits_states=any(map(active.limits_states_of, stages)),
        has_tail=any(isinstance(quantity.measure, CVaR) for quantity in active.quantities),
        needs_penalties=_needs_penalties(active),
        wants_multipliers=any(import_suffix(active.model, name) is not None for name in MULTIPLIER_SUFFIXES),
        is_smooth=_is_smooth(active),
        obstacle=obstacle_to_elimination(active),
        instability=_instability(stages),
        few_members=few_members(active),
        has_rough_check=rough_check_pays(stages),
        check_work=full_check_work(stages),
    )
