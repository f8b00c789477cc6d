"""Builds the new model."""

from __future__ import annotations

import copy
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.files import say
from pyomo_ensemble.common.types import Component, Expression, Model, Options, Variable
from pyomo_ensemble.dae.carrying import at_the_end
from pyomo_ensemble.dae.labels import unit_of, unit_of_time
from pyomo_ensemble.dae.part import Entry
from pyomo_ensemble.dae.places import Address, Named, as_tuple, entry_in, growing, home_for
from pyomo_ensemble.dae.plan import Plan, value_to_start_from
from pyomo_ensemble.dae.problem import Problem
from pyomo_ensemble.dae.reach import stretch
from pyomo_ensemble.dae.reading import BOUNDS, FIXED, Slot, Statement, combined, joined, solved_for
from pyomo_ensemble.dae.source import Derived, Detacher, Row, Source, Timing
from pyomo_ensemble.dae.staging import Staging
from pyomo_ensemble.dae.summary import summary
from pyomo_ensemble.dae.sums import additive_terms, is_bare_integral
from pyomo_ensemble.dae.terms import Measures
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.parameters.distributions.correlated import Correlated
from pyomo_ensemble.parameters.distributions.noise import Noise
from pyomo_ensemble.parameters.distributions.table import Table
from pyomo_ensemble.tracing.tape import total

_ROWS_OF_A_FAMILY = 5  # of the entries at the model's own times, which the check evaluates


def _component_of(name: str, path: Address) -> Address:
    """Where the new model keeps a statement."""
    *blocks, (own, _) = path
    suffix = "_bounds" if name.startswith(BOUNDS) else "_fixed" if name.startswith(FIXED) else ""
    return *blocks, (own + suffix, ())


def _by_component(statements: Iterable[Statement]) -> dict[Address, list[Statement]]:
    groups: dict[Address, dict[object, Statement]] = defaultdict(dict)
    for statement in statements:
        groups[_component_of(statement.name, statement.path)][statement.is_equality, statement.sides] = (
            statement
        )
    return {path: list(group.values()) for path, group in groups.items()}


Several: TypeAlias = Mapping[Named, object] | Correlated | Table
Uncertain: TypeAlias = Several | Iterable[tuple[Named, object] | Several] | None


class _Conversion:
    """The new model: an ensemble, a stage for each clock, and the rest under the user's own names."""

    def __init__(self, plan: Plan, name: str, measure: Measure) -> None:
        self.plan = plan
        self.reader = plan.reader
        self.measure = measure
        self.new = pyo.ConcreteModel(name=name)
        self.design: dict[Slot, Variable] = {}
        self._detacher = Detacher(plan.reader)
        self._carriers: dict[Address, str] = {}
        self._carry_earlier_values()
        # First, so that they keep their names.
        for slot in dict.fromkeys(
            slot for tape in plan.all_tapes() for slot in self.reader.read(tape, "design")
        ):
            if slot not in plan.dependent:
                self.design[slot] = self._design_variable(slot)
        carried = self._carried_integrals()
        self.stagings = [Staging(problem, self.design, carried) for problem in plan.problems]

    def _add(self, path: Address, component: Component) -> Component:
        home = home_for(self.new, path)
        name = path[-1][0]
        while home.component(name) is not None or hasattr(home, name):
            name += "_"
        home.add_component(name, component)
        self._carriers[path] = component.name
        return component

    def _certain(self, bound: Expression | None) -> float | None:
        """A bound that is uncertain has become a constraint."""
        return None if bound is None or self.reader.tape([bound], None).reads else pyo.value(bound)

    def _design_variable(self, slot: Slot) -> Variable:
        source = self.plan.source_of(slot)
        assert source is not None
        *blocks, (name, _) = self.plan.places(source).path
        index = as_tuple(source.index()) if source.parent_component().is_indexed() else ()
        if slot.time is not None and self.plan.places.axis_of_time(source.parent_component()) is None:
            index = (*index, slot.time)  # its block has the time
        home = home_for(self.new, (*blocks, (name, ())))
        if home.component(name) is None:
            home.add_component(name, growing(pyo.Var, index))
        variable = entry_in(home.component(name), index)
        variable.domain = source.domain
        variable.bounds = self._certain(source.lower), self._certain(source.upper)
        variable.set_value(value_to_start_from(source), skip_validation=True)
        return variable

    def _carry_earlier_values(self) -> None:
        """A mean is taken term by term, and a constraint on both ends needs no help."""
        plan = self.plan
        if plan.ensemble is None:
            return
        for number, statement in enumerate(plan.points):
            slots = self.reader.read(statement.sides, "point")
            if any(
                s.time not in (self.reader.clocks[s.name].first, self.reader.clocks[s.name].last)
                for s in slots
            ):
                plan.points[number] = replace(statement, sides=at_the_end(plan.problems, statement.sides))
        if plan.objective is not None:
            terms = (
                additive_terms(plan.objective) if isinstance(self.measure, Mean) else [(1.0, plan.objective)]
            )
            moved = joined(at_the_end(plan.problems, term) for _, term in terms)
            plan.objective = combined(moved, lambda *own: total(w * v for (w, _), v in zip(terms, own)))

    def _carried_integrals(self) -> set[str]:
        """Those that must be states, since something reads them member by member."""
        plan = self.plan
        tapes = [statement.sides for statement in plan.points]
        if plan.objective is not None and isinstance(self.measure, Mean):
            terms = (term for _, term in additive_terms(plan.objective))
            tapes += [term for term in terms if not is_bare_integral(self.reader, term)]
        elif plan.objective is not None:
            tapes.append(plan.objective)
        return {
            s.name for tape in tapes for s in self.reader.read(tape, "integral") if plan.ensemble is not None
        }

    def _settings_by_stage(self, settings: Options) -> list[Options]:
        if len(self.stagings) == 1:
            return [settings]
        found = [staging.own_settings(settings) for staging in self.stagings]
        for key, value in settings.items():
            for name in value if isinstance(value, Mapping) else ():
                if not any(name in own[key] for own in found):
                    known = [name for staging in self.stagings for name in staging.names]
                    raise ModelError(unknown_name(f"from_dae: {key}", "name", name, known))
        return found

    def _units_of(self, staging: Staging) -> dict[str, str]:
        roles = staging.problem.roles
        names = [*roles.rates, *roles.controls, *(slot.name for slot in roles.algebraic)]
        units = {staging.shown(name): unit_of(self.plan.source_of(Slot("now", name))) for name in names}
        known = self.plan.units | units | {"time": unit_of_time(staging.clock.set)}
        return {str(name): unit for name, unit in known.items() if unit}

    def _add_stage(self, staging: Staging, settings: Options) -> None:
        staging.system.units = self._units_of(staging)
        blocks = self.plan.places(staging.clock.set).path[:-1] if len(self.stagings) > 1 else ()
        stage = self._add((*blocks, ("stage", ())), staging.make_stage(self.plan.ensemble, settings))
        read = {slot for s in staging.problem.roles.equations for slot in self.reader.read(s.sides)}
        unset = [v for slot, v in self.design.items() if slot in read and self.plan.has_no_value(slot)]
        stretch(staging, [variable for variable in unset if not variable.has_ub()])
        for path, group in _by_component(staging.path_limits).items():
            self._add(path, stage.path(partial(staging.rules.relations, group)))
        if (ties := staging.ties()) is not None:
            self._add((*blocks, ("held", ())), ties)

    def build(self, settings: Options) -> Model:
        plan = self.plan
        if plan.ensemble is not None:
            self._add((("ensemble", ()),), plan.ensemble)
        for staging, own in zip(self.stagings, self._settings_by_stage(settings)):
            self._add_stage(staging, own)
        measures = Measures(self.stagings, self.design.__getitem__, plan.dependent)
        for path, group in _by_component(plan.points).items():
            self._add(path, measures.constraint(group))
        if plan.objective is not None and plan.description.objective is not None:
            source = plan.description.objective[0]
            expression = measures.objective(source.name, plan.objective, self.measure)
            self._add(plan.places(source).path, pyo.Objective(expr=expression, sense=source.sense))
        self.new._source = self._source()
        return self.new

    def _row(self, entry: Entry, dynamics: set[str]) -> Row:
        carrier = self._carriers.get(_component_of(entry.name, entry.path))
        return Row(
            entry.name,
            [*map(self._detacher, entry.sides)],
            entry.kind == "==",
            entry.name in dynamics,
            carrier,
        )

    def _some_of(self, entries: list[Entry], is_dynamics: bool, has_rule: bool) -> list[Entry]:
        """Of one family. An equation may have other data at an end, and its rule speaks for it if it can."""
        if is_dynamics and entries[0].time is not None:
            clock = self.reader.clocks[entries[0].name]
            entries = [] if has_rule else [e for e in entries if e.time in clock.inner_nodes - {clock.first}]
        return entries[:: max(len(entries) // _ROWS_OF_A_FAMILY, 1)]

    def _rows(self) -> Iterator[Row]:
        """All that has no time, a few entries of all that has, and the rules' results between those."""
        problems = self.plan.problems
        dynamics = {s.name for problem in problems for s in problem.roles.equations}
        between = [entry for problem in problems for entry in problem.part.between]
        by_name: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        passing = {id(entry.sides) for problem in problems for entry in problem.part.for_an_instant}
        for entry in (entry for entry in self.plan.description.entries if id(entry.sides) not in passing):
            by_name[entry.name, entry.kind].append(entry)
        ruled = {entry.name for entry in between}
        own = (
            self._some_of(entries, name in dynamics, name in ruled) for (name, _), entries in by_name.items()
        )
        return (self._row(entry, dynamics) for entry in itertools.chain(*own, between))

    def _timing(self, problem: Problem, shown: Mapping[str, str]) -> Timing:
        moments: dict[str, dict[float, float]] = defaultdict(dict)
        for name, time in () if problem.steps is None else problem.steps.pieces:
            moments[shown.get(name, name)][time] = problem.moment(Slot("point", name, time))
        first = problem.clock.first
        own = {Slot("point", name, first): problem.start.values[name] for name in problem.ignored_pins}
        befores = (problem.start.before(name) for name in problem.roles.controls)
        own |= {Slot("point", s.name, first): self.reader.of_slot(s) for s in befores if s in self.design}
        values: dict[str, dict] = defaultdict(dict)
        for slot, tape in (own | problem.stand_ins).items():
            values[shown.get(slot.name, slot.name)][slot.time] = tape
        return Timing(
            [*map(float, problem.clock.set)], problem.clock.length, problem.side, dict(moments), dict(values)
        )

    def _source(self) -> Source:
        plan = self.plan
        derived = dict(plan.tallies.values)
        for name, statement in (pair for problem in plan.problems for pair in problem.roles.idle.items()):
            if solved := solved_for(self.reader, statement.sides, Slot("now", name)):
                derived[Slot("now", name)] = solved[1]
        return Source(
            self.reader.slots,
            list(self._rows()),
            self._detacher.placeholders,
            plan.shown,
            {slot: variable.name for slot, variable in self.design.items()},
            {staging.stage.name: self._timing(staging.problem, plan.shown) for staging in self.stagings},
            [Derived.of(self.reader, slot.name, tape) for slot, tape in derived.items()],
            plan.notes,
        )


def _stated_in(uncertain: Uncertain) -> Iterator[tuple[Named, object]]:
    if isinstance(uncertain, Correlated | Table):
        yield uncertain.names, uncertain
    elif hasattr(uncertain, "items"):
        yield from uncertain.items()  # type: ignore[union-attr]
    elif isinstance(uncertain, Iterable) and not isinstance(uncertain, str):
        for entry in uncertain:
            is_pair = isinstance(entry, tuple | list) and len(entry) == 2
            yield from [entry] if is_pair else _stated_in(entry)  # type: ignore[misc, arg-type, list-item]
    elif uncertain is not None:
        raise ModelError(
            f"from_dae: uncertain has {uncertain!r}. Give distributions by name, a Correlated or a Table, "
            "or a list of those."
        )


def _pairs_in(uncertain: Uncertain) -> list[tuple[Named, object]]:
    """Each value with its distribution. Each of a `Correlated` or a `Table` has all of it, in its order."""
    pairs: list[tuple[Named, object]] = []
    for items, law in _stated_in(uncertain):
        if isinstance(law, Noise):
            raise ModelError(
                "from_dae takes no noise. Write the dynamics as a System, and give it an Ensemble."
            )
        if not isinstance(law, Correlated | Table):
            pairs.append((items, law))
            continue
        named = items if isinstance(items, tuple | list) else (items,)
        if len(named) != len(law.names):
            raise ModelError(
                f"from_dae: a {type(law).__name__} has {len(law.names)} values. Pass it alone, or in a list."
            )
        own = copy.copy(law)  # one table may serve two names, each by itself
        pairs += [(item, own) for item in named]
    return pairs


def from_dae(
    model: Model,
    controls: Named | Iterable[Named] = (),
    uncertain: Uncertain = None,
    *,
    measure: Measure = Mean(),
    time: Named | None = None,
    quiet: bool = False,
    **settings: object,
) -> pyo.ConcreteModel:
    """A new model, ready for `solve`, from a Pyomo.DAE model, discretised or not, which is left untouched.

    controls: variables over time, by name or as objects.
    uncertain: a distribution for each of some Params or fixed Vars, by name or as objects; a `Correlated` or
        a `Table` whose names are theirs; or a list of those.
    measure: what the objective becomes over the members. Constraints hold for every member.
    time: the time among several continuous sets, where that is in doubt.
    quiet: leaves out the summary of what was read.
    settings: go to the stage, which is the new model's `stage`.

    >>> from pyomo.dae import ContinuousSet, DerivativeVar, Integral
    >>> m = pyo.ConcreteModel()
    >>> m.t = ContinuousSet(bounds=(0, 1))
    >>> m.gain = pyo.Param(initialize=1, mutable=True)
    >>> m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    >>> m.dx = DerivativeVar(m.x)
    >>> m.x[0].fix(0)
    >>> m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.gain * m.u[t])
    >>> m.reach = pyo.Constraint(expr=m.x[1] >= 1)
    >>> m.effort = Integral(m.t, rule=lambda m, t: m.u[t] ** 2)
    >>> m.cost = pyo.Objective(expr=m.effort)
    >>> robust = from_dae(m, ["u"], {"gain": pe.Uniform(0.5, 2)}, quiet=True)
    >>> round(pe.solve(robust, options={"quiet": True}).objective, 3)
    4.0
    """
    if taken := {"duration", "initial", "system", "ensemble"}.intersection(settings):
        raise ModelError(f"from_dae takes {taken.pop()} from the model. Leave that keyword out.")
    if not isinstance(measure, Measure):
        raise ModelError(
            f"from_dae: measure is {measure!r}. Give Mean(), Max(), Min(), CVaR(a) or Variance()."
        )
    is_single = isinstance(controls, str | IndexedComponent_slice) or hasattr(controls, "ctype")
    listed: Sequence[Named] = [controls] if is_single else list(controls)
    pairs = _pairs_in(uncertain)
    with PauseGC():  # collecting among the copy's many new objects would take a third of the time
        plan = Plan(model, listed, pairs, time, settings)
        conversion = _Conversion(plan, model.name, measure)
        new = conversion.build(settings)
    if not quiet:
        say(summary(plan, [variable.name for variable in conversion.design.values()], measure))
    return new
