"""Finds scales that are far too small for the model's own figures.

A trial simulation sees only the dynamics. Where a state starts at zero and a residue of rounding is all that
drives it, the trial takes that for its size, and scales the control to match. Only the objective and the
limits can tell this from a model in tiny units.
"""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents, active_rows
from pyomo_ensemble.blocks.deferred.lazy import Lazy
from pyomo_ensemble.blocks.evaluation import rule_values, simulated_states
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.blocks.rows.relations import Relation
from pyomo_ensemble.common.types import Component, Expression
from pyomo_ensemble.solving.snapshots import Snapshot
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.walker import Walker
from pyomo_ensemble.verdict.limits import stated_limits
from pyomo_ensemble.verdict.statements import measure_in

_SUSPECT = 1e-4  # a control's size, below which it is worth a look
_FAR = 1e4  # times a size: what lies further off, a solver does not find
_FELT = 0.1  # of a figure's value
_NOISE = 1e-5  # of a state's size: a smaller response may be the integrator's
_FACTORS = 10.0 ** np.arange(31)  # residues are 1e-16 of their source, which may be tiny itself
_HOLDS = 1e-3  # of its sides: a limit that is broken by less asks for no other size


def _row_excess(row: Component, walk: Walker) -> tuple[float, float]:
    lower, body, upper = row.to_bounded_expression(True)
    value = float(walk(body))
    return abs(value - float(np.clip(value, lower, upper))), abs(value)


def _relation_excesses(relation: Relation) -> list[tuple[float, float]]:
    sides = rule_values(relation.stage, relation.traced)
    sides = sides if relation.on_path else sides[:, -1, -1]
    found = []
    for left, right, is_equality in zip(sides[::2], sides[1::2], relation.equalities):
        excess = np.abs(left - right) if is_equality else left - right
        found.append((max(excess.max(), 0.0), np.abs([left, right]).max()))
    return found


def _figures(active: ActiveComponents, relations: list[Relation]) -> np.ndarray:
    """By figure: the objective or a limit's excess, and the magnitude beside which that counts."""

    def measured(node: Expression) -> float | None:
        quantity: Quantity | None = measure_in(node)
        return None if quantity is None else quantity.present_value()

    walk = Walker(present_value, measured)
    figures = [] if active.objective is None else [(float(walk(active.objective.expr)), 0.0)]
    figures += [
        _row_excess(row, walk)
        for row in active_rows([c for c in active.constraints if not isinstance(c, Lazy)])
    ]
    figures += [pair for relation in relations for pair in _relation_excesses(relation)]
    return np.reshape(figures, (-1, 2))


class _Probe:
    """Moves one control by many times its size, and the states with it as if they were linear."""

    def __init__(self, active: ActiveComponents, stage: StageParts, channel: int) -> None:
        self._components = active
        self._stage = stage
        self._relations = [limit.relation for each in active.stages for limit in stated_limits(active, each)]
        self._coefficients = stage.coefficients.read()
        self._step = np.zeros_like(self._coefficients)
        self._step[channel] = stage.grid.trial.control_sizes[channel]
        moved = self._simulated(1.0)
        self._states = self._simulated(0.0)
        self.responses = {}
        for each, states in self._states.items():
            response = moved[each] - states
            is_real = np.abs(response).max(axis=(1, 2)) > _NOISE * each.grid.trial.state_sizes
            self.responses[each] = response * is_real[:, None, None]

    def _simulated(self, factor: float) -> dict[StageParts, np.ndarray]:
        self._stage.update(coefficients=self._coefficients + factor * self._step)
        found = {}
        for stage in self._components.stages:
            found[stage] = simulated_states(stage)
            stage.update(states=found[stage])
        return found

    def _figures_at(self, factor: float) -> np.ndarray:
        self._stage.update(coefficients=self._coefficients + factor * self._step)
        for stage, states in self._states.items():
            stage.update(states=states + factor * self.responses[stage])
        return _figures(self._components, self._relations)

    def felt_factor(self, largest: float) -> float:
        """The least at which the objective and each broken limit change, of those that ever do."""
        here, magnitudes = self._figures_at(0.0).T
        is_unfelt = np.abs(here) > _HOLDS * magnitudes
        needed = largest if np.isfinite(largest) and is_unfelt.any() else 1.0
        for factor in _FACTORS[largest >= _FACTORS]:
            if not is_unfelt.any():
                break
            changes = [np.abs(self._figures_at(sign * factor)[:, 0] - here) for sign in (1, -1)]
            is_felt = is_unfelt & ~(np.maximum(*changes) < _FELT * np.abs(here))
            needed = factor if is_felt.any() else needed
            is_unfelt &= ~is_felt
        return needed


def _suspects(active: ActiveComponents) -> list[tuple[StageParts, int]]:
    return [
        (stage, int(channel))
        for stage in active.stages
        if stage.definition.arguments.designed and not stage.definition.polar
        for channel in np.flatnonzero(stage.grid.trial.control_sizes < _SUSPECT)
    ]


def _unfelt_sizes(active: ActiveComponents, stage: StageParts, channel: int) -> dict[StageParts, np.ndarray]:
    peak = np.abs(stage.definition.arguments.control_limits()[channel]).max()
    before = Snapshot.of(active.model)
    try:
        probe = _Probe(active, stage, channel)
        factor = probe.felt_factor(peak / stage.grid.trial.control_sizes[channel])
    finally:
        before.restore(active.model)
    if factor < _FAR:
        return {}
    return {each: factor * np.abs(response).max(axis=(1, 2)) for each, response in probe.responses.items()}


def wanted_sizes(active: ActiveComponents, has_converged: bool) -> dict[str, np.ndarray]:
    """By stage and state, where the figures or an optimum call for far more than the trial found."""
    wanted = {stage: np.zeros(len(stage.grid.state_scales)) for stage in active.stages}
    with np.errstate(all="ignore"):
        for stage, channel in _suspects(active):
            if has_converged:  # the solver may have got there in spite of the scales
                wanted[stage] = np.fmax(wanted[stage], np.abs(stage.states.read()).max(axis=(1, 2)))
            if not (wanted[stage] > _FAR * stage.grid.trial.state_sizes).any():
                for each, sizes in _unfelt_sizes(active, stage, channel).items():
                    wanted[each] = np.fmax(wanted[each], sizes)
    is_far = any((sizes > _FAR * stage.grid.trial.state_sizes).any() for stage, sizes in wanted.items())
    return {stage.block.name: sizes for stage, sizes in wanted.items()} if is_far else {}
