"""One stretch of time over which a control steers an ensemble."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import ScalarBlock

from pyomo_ensemble.blocks.arguments import (
    Amount,
    Amplitude,
    ByState,
    Control,
    Duration,
    Guess,
    Jump,
    Slew,
    StageArguments,
    Start,
)
from pyomo_ensemble.blocks.assembly import assemble
from pyomo_ensemble.blocks.chances import ChanceRows, checked_probability
from pyomo_ensemble.blocks.ensemble import Ensemble
from pyomo_ensemble.blocks.evaluation import has_known_start, rule_values, states_of_others
from pyomo_ensemble.blocks.first_grid import avoid_negative_weights, fit_members_to_a_chance
from pyomo_ensemble.blocks.noise.averaging import averaging_stage
from pyomo_ensemble.blocks.noise.paths import cover_with_paths
from pyomo_ensemble.blocks.noise.reach import feels_noise, worst_case_refusal
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.blocks.replay import Replay
from pyomo_ensemble.blocks.rows.alike import is_alike
from pyomo_ensemble.blocks.rows.relations import Relation, RelationRows
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import amount, with_vectors
from pyomo_ensemble.common.memory import out_of_memory
from pyomo_ensemble.common.types import Component, Expression, UserRule
from pyomo_ensemble.controls.spline import Spline
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.measures.cvar import CVaR
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.measures.variance import Variance
from pyomo_ensemble.parameters.domain import broadcast_points, interpolation_over
from pyomo_ensemble.parameters.population import Sampling
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.spectral.schemes import Relaxed, Scheme
from pyomo_ensemble.systems.system import System
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.tape import Tape

SetOrRule: TypeAlias = Component | UserRule


class Stage(ScalarBlock):
    """One stretch of time over which a control steers an ensemble, as a Pyomo block.

    system, ensemble: the equations, and the members. With no ensemble it is one system.
    duration: a number, `(low, high)` to leave it free, or a Pyomo expression.
    initial: values by state name, a function of `s` that returns them, the previous stage,
        or a jump from it, `previous.then(rule)`.
    final: hard end values by state name, for every member.
    bounds: `{name: (low, high)}` for states and controls; `None` leaves a side open, and a side may be a
        function of `t`.
    amplitude: a bound on the controls' Euclidean norm at every instant, or one for each tuple of names.
    control: `Spline()`, `Steps()`, `Lagrange()` or `Phase()`; `None` for a delay; a `Waveform` to play
        as it is; or a stage whose control and duration this one shares, or its `replayed(...)`.
    segments, order: `segments` pieces of `order + 1` LGL nodes. Left out, they are chosen and refined.
    guess: for a control or a state by name, a number, a function of `t` or an array of equal steps;
        `"duration"` too; or an earlier solution.
    slew: a bound on the norm of the controls' rate of change, or on each control's by name.
    zero_ends: the controls start and end at zero.
    energy: a bound on the time integral of the controls' squared norm.
    periodic: the controls end where they start.
    continuous: the controls start where the previous stage's end.
    collocation: `Lobatto()`, `Gauss()` (the default for matrices), or the paper's `Relaxed(c, alpha)`.
        Left out, a stiff stage gets Radau's rows.

    The block holds `duration`, `nodes`, `time[node]`, `u[name, node]`, `coefficient[name, function]` and
    `x[name, node, member]`, which without an ensemble is `x[name, node]`.

    >>> m = pyo.ConcreteModel()
    >>> mass = pe.System(["x", "v"], ["push"], lambda t, x, u, s: {"x": x.v, "v": u.push})
    >>> m.move = Stage(mass, duration=1, initial={"x": 0, "v": 0}, final={"x": 1, "v": 0})
    >>> m.effort = pyo.Objective(expr=m.move.integral(lambda t, x, u, s: u.push**2))
    >>> round(pe.solve(m, options={"quiet": True}).objective, 4)
    12.0
    """

    def __init__(
        self,
        system: System,
        ensemble: Ensemble | None = None,
        *,
        duration: Duration | None = None,
        initial: Start,
        final: ByState | None = None,
        bounds: Mapping[str, object] | None = None,
        amplitude: Amplitude | None = None,
        control: Control | None = Spline(),
        segments: int | None = None,
        order: int | None = None,
        guess: Guess | None = None,
        slew: Slew | None = None,
        zero_ends: bool = False,
        energy: Amount | None = None,
        continuous: bool = False,
        collocation: Scheme | Relaxed | None = None,
        periodic: bool = False,
    ) -> None:
        super().__init__()
        self._arguments = StageArguments(
            *(system, ensemble, duration, initial, final, bounds, amplitude, control, segments, order, guess),
            *(slew, zero_ends, energy, continuous, collocation, periodic),
        )

    def construct(self, data: object = None) -> None:
        if self.is_constructed():
            return
        super().construct(data)
        with out_of_memory(f"Stage {self.name!r}"):
            self._parts = assemble(self, self._arguments)
        if self._parts.grid.sampling.horizon:
            cover_with_paths(self._parts)
        if self._arguments.energy is not None:
            energy = self.integral(lambda t, x, u, s: sum(value**2 for value in u))
            self.energy_limit = pyo.Constraint(expr=energy / self._arguments.energy <= 1)

    def _built(self) -> StageParts:
        if "_parts" not in self.__dict__:
            raise ModelError(
                "This Stage is not built yet. Add it to a ConcreteModel first (m.pulse = pe.Stage(...)); "
                "in an AbstractModel, use it inside a rule."
            )
        return self._parts

    def _measure(
        self,
        kind: str,
        rule: UserRule,
        arguments: str,
        measure: Measure,
        band: str | None,
        time: Amount | None = None,
    ) -> Expression:
        stage = self._built()
        where = f"{stage.where}: the {kind} rule"
        if not isinstance(measure, Measure):
            raise ModelError(
                f"{where}'s measure is {measure!r}. Give Mean(), Max(), Min(), CVaR(a) or Variance()."
            )
        stage.definition.population.domain.require_band(where, band)
        traced = stage.definition.trace(where, rule, arguments)
        if feels_noise(stage, traced):
            if measure.is_extreme:
                raise worst_case_refusal(stage, f"{measure!r}")
            if (exact := _over_noise(stage, traced, arguments, measure, (kind, band, time))) is not None:
                return exact
            cover_with_paths(stage)
        if isinstance(measure, CVaR):
            avoid_negative_weights(stage)
        return Quantity(stage, traced, kind, measure, band, time).value

    def terminal(self, rule: UserRule, measure: Measure = Mean(), *, band: str | None = None) -> Expression:
        """An expression for `rule(x, s)` at the end.

        measure: how the members' values become one number.
        band: the members that count; by default all.
        """
        return self._measure("terminal", rule, "x s", measure, band)

    def integral(self, rule: UserRule, measure: Measure = Mean(), *, band: str | None = None) -> Expression:
        """An expression for the time integral of `rule(t, x, u, s)`.

        measure: how the members' values become one number.
        band: the members that count; by default all.
        """
        return self._measure("integral", rule, "t x u s", measure, band)

    def at(
        self, time: Amount, rule: UserRule, measure: Measure = Mean(), *, band: str | None = None
    ) -> Expression:
        """An expression for `rule(x, s)` at a `time` within the stage.

        measure: how the members' values become one number.
        band: the members that count; by default all.
        """
        return self._measure(
            "at", rule, "x s", measure, band, amount(f"{self._built().where}: the time", time)
        )

    def then(self, rule: UserRule) -> Jump:
        """For the next stage's `initial`: `rule(x, s)` gives its start by name. States left out go on."""
        return Jump(self, rule)

    def replayed(self, phase: Amount = 0, scale: Amount = 1, reverse: bool = False) -> Replay:
        """For another stage's `control`: this stage's control and duration again.

        phase: turns each drive from x towards y, in radians. For `bloch`, v + iu is multiplied by exp(i
            phase).
        scale: multiplies every control.
        reverse: plays it backwards in time.
        """
        return Replay.of(self, self._built().definition.signature.controls, phase, scale, reverse)

    def _relation(
        self,
        kind: str,
        arguments: Sequence[SetOrRule],
        rule: Any,
        band: str | None,
        probability: float | None,
    ) -> Expression:
        stage = self._built()
        where = f"{stage.where}: the {kind} rule"
        *sets, given = arguments if rule is None and arguments else (*arguments, rule)
        share = None if probability is None else checked_probability(where, probability)
        relation = Relation.trace(stage, where, given, kind == "path", band, sets)
        has_noise = feels_noise(stage, relation.traced)
        if share is None and has_noise:
            raise worst_case_refusal(stage, f"the {kind} rule")
        if share is None or not relation.equalities or is_alike(stage, relation.traced.tape):
            return RelationRows(relation)
        if has_noise:
            cover_with_paths(stage)
        fit_members_to_a_chance(stage)
        return ChanceRows(relation, share)

    def path(
        self,
        *sets_and_rule: SetOrRule,
        rule: UserRule | None = None,
        band: str | None = None,
        probability: float | None = None,
    ) -> Expression:
        """A constraint to add to the model: the relation `rule(t, x, u, s)` at all times.

        sets_and_rule: the rule, after any sets. It then also takes an index of each, and may return
            `Constraint.Skip`. It may be given as `rule=` instead.
        band: the members for which it holds; by default all.
        probability: the share of those that must keep all of it, at all times.
        """
        return self._relation("path", sets_and_rule, rule, band, probability)

    def endpoint(
        self,
        *sets_and_rule: SetOrRule,
        rule: UserRule | None = None,
        band: str | None = None,
        probability: float | None = None,
    ) -> Expression:
        """A constraint to add to the model: the relation `rule(x0, xT, s)` between the start and the end.

        sets_and_rule: the rule, after any sets. It then also takes an index of each, and may return
            `Constraint.Skip`. It may be given as `rule=` instead.
        band: the members for which it holds; by default all.
        probability: the share of those that must keep all of it.
        """
        return self._relation("endpoint", sets_and_rule, rule, band, probability)

    def state_at(self, times: ArrayLike, /, **parameters: ArrayLike) -> dict[str, np.ndarray]:
        """Each state by name, from the solver's own polynomials. `times` and `parameters` are broadcast."""
        stage = self._built()
        members, states = _enough_members(stage)
        values = states[:, stage.grid.mesh.node_of]
        names = stage.definition.signature.states + stage.definition.arguments.system.algebraic
        if stage.definition.algebraic is not None:
            solution = stage.definition.algebraic.solution
            values = np.concatenate([values, rule_values(stage, solution, others=(members.points, states))])
        return _interpolate(stage, members, values, names, times, parameters)

    def costate_at(self, times: ArrayLike, /, **parameters: ArrayLike) -> dict[str, np.ndarray]:
        """Each costate by name, after `pe.solve`: the objective's gradient in that state, per unit of weight.

        `times` and `parameters` are broadcast.
        """
        stage = self._built()
        if stage.values.costates is None:
            raise ModelError(
                f"{stage.where} has no costates yet. Solve the model with pe.solve first, under a "
                "solver that hands back multipliers."
            )
        weights = stage.grid.members.weights
        costates = stage.values.costates / np.where(weights == 0, np.inf, weights)
        return _interpolate(
            stage, stage.grid.members, costates, stage.definition.signature.states, times, parameters
        )


def _over_noise(
    stage: StageParts,
    traced: Traced,
    arguments: str,
    measure: Measure,
    place: tuple[str, str | None, Amount | None],
) -> Expression | None:
    """The exact figure, if there is one. `place` is the kind of the measure, its band and its time."""
    kind, band, time = place
    rules = [traced]
    if isinstance(measure, Variance) and kind != "integral":
        count = traced.signature.size + len(traced.externals)
        square = Tape.record(lambda v: [traced.tape(v)[0] * traced.tape(v)[0]], count)
        rules.append(Traced(square, traced.signature, traced.externals))
    elif not isinstance(measure, Mean):
        return None
    if (hidden := averaging_stage(stage, rules[-1])) is None:
        return None
    system = hidden._arguments.system
    mean, *square_mean = (
        hidden._measure(kind, system.rule_for(own), arguments, Mean(), band, time) for own in rules
    )
    if not square_mean:
        return mean
    variance = square_mean[0] - mean**2
    system.variances.append((variance, mean, square_mean[0]))
    return variance


def _enough_members(stage: StageParts) -> tuple[Rule, np.ndarray]:
    """To interpolate between, with their states. A plant's few are not, so others are simulated."""
    if not (stage.grid.sampling.is_few and has_known_start(stage)):
        return stage.grid.members, stage.states.read()
    population = stage.definition.population
    members = population.rule_for(Sampling(population.needed | population.given))
    return members, states_of_others(stage, members.points)


def _interpolate(
    stage: StageParts,
    members: Rule,
    values: np.ndarray,
    names: tuple[str, ...],
    times: ArrayLike,
    parameters: dict[str, Expression],
) -> dict[str, np.ndarray]:
    domain = stage.definition.population.domain
    if domain.noisy:
        raise ModelError(
            f"{stage.where} has noise, so a member has no one path. Use the solution's simulate."
        )
    start, duration, _ = stage.definition.clock_values()
    points, times = broadcast_points(stage.where, domain, parameters, times)
    points = domain.values_of(points, is_inverse=True)
    fractions = (times.ravel() - start) / duration
    if not ((np.abs(fractions - 0.5) <= 0.5 + 1e-9).all() and domain.covers(points, None).all()):
        ranges = "".join(f", {n} from {a:g} to {b:g}" for n, (a, b) in zip(domain.names, domain.box))
        raise ModelError(
            f"{stage.where} covers times from {start:g} to {start + duration:g}{ranges}. Stay within."
        )
    distinct, which = np.unique(fractions, return_inverse=True)
    by_time = stage.grid.mesh.interpolate(values.transpose(1, 2, 0, 3), distinct)
    across = interpolation_over(domain, members, points)
    found = {
        name: np.einsum("qm,qm->q", by_time[which, state], across).reshape(times.shape)[()]
        for state, name in enumerate(names)
    }
    return with_vectors(found)
