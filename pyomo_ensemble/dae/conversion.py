"""Builds the new model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_ensemble.blocks.ensemble import Ensemble
from pyomo_ensemble.blocks.stage import Stage
from pyomo_ensemble.blocks.understood import require_understood
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label, Namespace
from pyomo_ensemble.common.types import Component, Expression, Model, Options
from pyomo_ensemble.dae.copying import copy_with_rules
from pyomo_ensemble.dae.description import BOUNDS, Description, Statement
from pyomo_ensemble.dae.places import Address, Named, Places, home_for
from pyomo_ensemble.dae.reading import Slot, joined
from pyomo_ensemble.dae.start import Start, fixing
from pyomo_ensemble.dae.structure import Roles
from pyomo_ensemble.dae.terms import Measures, Rules, additive_terms, is_bare_integral, relation
from pyomo_ensemble.measures.base import Measure
from pyomo_ensemble.measures.mean import Mean
from pyomo_ensemble.systems.system import System
from pyomo_ensemble.tracing.tape import Tape

_UNDERSTOOD = (ContinuousSet, DerivativeVar, Integral)
_Guess = float | Callable[[float], float]


def _copied(model: Model, given: Iterable[Named]) -> tuple[Model, list[Named]]:
    """A copy of the model, and the same components in it."""
    if not hasattr(model, "clone") or not model.is_constructed():
        raise ModelError(
            f"from_dae: the model is {model!r}. Give a ConcreteModel, or an instance of an abstract one."
        )
    copy, memo = copy_with_rules(model)

    def in_copy(item: Named) -> Named:
        if isinstance(item, IndexedComponent_slice):
            return pyo.Reference([in_copy(entry) for entry in item])
        if isinstance(item, str) or not hasattr(item, "ctype"):
            return item
        if id(item) not in memo and not item.is_reference():
            raise ModelError(f"from_dae: {item.name} is not on this model. Give one of its own components.")
        return (
            memo.get(id(item))
            if id(item) in memo
            else pyo.Reference([in_copy(entry) for entry in item.values()])
        )

    return copy, [in_copy(item) for item in given]


class _Conversion:
    def __init__(
        self, model: Model, controls: Sequence[Named], uncertain: Sequence[tuple[Named, object]]
    ) -> None:
        copy, items = _copied(model, [*controls, *(item for item, _ in uncertain)])
        self.places = Places(copy)
        require_understood(copy, False, _UNDERSTOOD)
        self.new = pyo.ConcreteModel(name=model.name)
        self.names = dict[str, str]()
        self.distributions: dict[str, object] = {}
        marks = self._mark_uncertain(zip(items[len(controls) :], (law for _, law in uncertain)))
        listed = [name for item in items[: len(controls)] for name in self._control_names(item)]
        description = Description(self.places, listed, marks)
        self.description = description
        self.reader = description.reader
        self.roles = Roles(description, listed)
        self.ensemble = Ensemble(**self.distributions) if self.distributions else None
        self.start = Start(description, self.roles, self._typical)
        self.rules = Rules(self.reader, self._design_variable, self.names, description.times[0])

    def _control_names(self, item: Named) -> Iterator[str]:
        for shown, entries in self.places.entries("from_dae: a control", item).items():
            place = self.places(entries[0])
            if not entries[0].is_variable_type():
                raise ModelError(
                    f"from_dae: the control {shown} is no variable. Declare it as a Var over time."
                )
            if place.time is None:  # a design variable
                entries[0].unfix()
                continue
            self.names[place.name] = shown if len(entries) > 1 else place.name
            yield place.name

    def _mark_uncertain(self, given: Iterable[tuple[Named, object]]) -> dict[int | str, Label]:
        marks: dict[int | str, Label] = {}
        for item, distribution in given:
            groups = self.places.entries("from_dae: an uncertain value", item)
            if len(groups) > 1:
                raise ModelError(
                    f"from_dae: give each of {', '.join(groups)} its own distribution, by that name."
                )
            ((shown, entries),) = groups.items()
            for entry in entries:
                if not (
                    entry.fixed
                    if entry.is_variable_type()
                    else entry.ctype is pyo.Param and not entry.is_constant()
                ):
                    raise ModelError(
                        f"from_dae: {entry.name} cannot be uncertain. It must be a mutable Param or a "
                        "fixed Var."
                    )
            marks[id(entries[0]) if len(entries) == 1 else self.places(entries[0]).name] = shown
            self.distributions[shown] = distribution
        return marks

    def _typical(self, slot: Slot) -> float:
        if slot.kind == "uncertain" and self.ensemble is not None:
            domain = self.ensemble._population.domain
            return float(domain.box[domain.names.index(slot.name)].mean())
        entry = self.description.series.get(slot.name, {}).get(
            self.description.times[0], self.reader.entries.get(slot)
        )
        return 1.0 if entry is None or slot.kind == "integral" or entry.value is None else float(entry.value)

    def _add(self, path: Address, component: Component) -> Component:
        home = home_for(self.new, path)
        name = path[-1][0]
        while home.component(name) is not None or hasattr(home, name):
            name += "_"
        home.add_component(name, component)
        return component

    def _design_variable(self, slot: Slot) -> Expression:
        source = (
            self.reader.entries[slot] if slot.time is None else self.description.series[slot.name][slot.time]
        )
        path = self.places(source).path
        home = home_for(self.new, path)
        (name, index) = path[-1]
        if home.component(name) is None:
            home.add_component(name, pyo.Var(pyo.Any, dense=False) if index else pyo.Var())
        variable = home.component(name)[index] if index else home.component(name)
        variable.domain = source.domain
        variable.bounds = source.bounds
        variable.set_value(source.value, skip_validation=True)
        return variable

    def _shown(self, name: str) -> Label:
        return Label(self.names.get(name, name))

    def _carried_integrals(self, measure: Measure) -> list[str]:
        """Those that must be states, since something reads them member by member."""
        tapes = [s.sides for s in self.start.points]
        objective = self.description.objective
        if objective is not None and isinstance(measure, Mean):
            tapes += [
                term for _, term in additive_terms(objective[1]) if not is_bare_integral(self.reader, term)
            ]
        elif objective is not None:
            tapes.append(objective[1])
        names = {slot.name: None for tape in tapes for slot in self.reader.read(tape, "integral")}
        return list(names) if self.ensemble is not None else []

    def _system(self, integrals: list[str]) -> System:
        roles = self.roles
        outputs = self.rules.outputs
        rates = {
            name: Tape((("input", self.reader.position(Slot("now", rate))),), (0,))
            for name, rate in roles.rates.items()
        }
        rates |= {name: self.description.integrands[name] for name in integrals}
        states = [*map(self._shown, rates)]
        all_rates = joined(rates.values())
        return System(
            states,
            [*map(self._shown, roles.controls)],
            lambda *at: dict(zip(states, outputs(all_rates, *at))),
            [self._shown(slot.name) for slot in roles.algebraic],
            (lambda *at: [relation(s, outputs(s.sides, *at)) for s in roles.equations])
            if roles.algebraic
            else None,
        )

    def _bounds(self, system: System) -> tuple[dict[str, list[float | None]], list[Statement]]:
        """Those that are plain numbers, and the others."""
        bounds: dict[str, list[float | None]] = defaultdict(lambda: [None, None])
        others = []
        names = {*system.states, *system.controls, *system.algebraic}
        for statement in (s for s in self.description.always if s.name.startswith(BOUNDS)):
            name = self._shown(statement.name.removeprefix(BOUNDS))
            sides = statement.sides
            numbers = [
                (side, sides.steps[step][1])
                for side, step in enumerate(sides.outputs)
                if sides.steps[step][0] == "const"
            ]
            if name in names and numbers and len(sides.steps) == 2:
                bounds[name][numbers[0][0]] = numbers[0][1]
            elif name in names:
                others.append(statement)
        for slot in (slot for slot in self.roles.algebraic if slot.kind == "design"):
            bounds[slot.name] = list(self.reader.entries[slot].bounds)
        return dict(bounds), others

    def _guess(self) -> dict[str, _Guess]:
        """The values that the model holds, for controls, algebraic variables and free starts."""
        roles = self.roles
        guess = dict[str, _Guess]()
        for slot in [
            *roles.algebraic,
            *(Slot("now", name) for name in roles.rates if name not in self.start.known),
        ]:
            guess[self._shown(slot.name)] = self._typical(slot)
        for name in roles.controls:
            if (control := self._control_guess(name)) is not None:
                guess[self._shown(name)] = control
        return guess

    def _control_guess(self, name: str) -> _Guess | None:
        """Its one value, or a line through its values."""
        entries = [
            v for v in self.description.variables() if self.places(v).name == name and v.value is not None
        ]
        own = {v.value for v in self.description.series.get(name, {}).values()}
        samples = sorted((self.places(v).time, v.value) for v in entries)
        values = [value for _, value in samples]
        if len(own) == 1 and None not in own and len(set(values)) <= 2:
            return own.pop()
        if len(samples) > 1:
            return partial(np.interp, xp=[time for time, _ in samples], fp=values)
        return None

    def _fixed_later(self) -> tuple[dict[str, float], list[Statement]]:
        """Values that are fixed after the first time: the states' ends, and the rest."""
        final = {}
        others = []
        (first, *_, last) = self.description.times
        roles = {*self.roles.rates, *self.roles.controls, *(slot.name for slot in self.roles.algebraic)}
        for name, entries in self.description.series.items():
            is_guess = name in self.names and all(entry.fixed for entry in entries.values())
            for time, entry in entries.items() if name in roles and not is_guess else ():
                if (
                    entry.fixed
                    and time == last
                    and name in self.roles.rates
                    and id(entry) not in self.reader.uncertain
                ):
                    final[str(self._shown(name))] = entry.value
                elif entry.fixed and time != first:
                    others.append(fixing(self.description, entry))
        return final, others

    def build(self, measure: Measure, settings: Options) -> Model:
        """The new model: an ensemble, a stage, and the limits and the objective under the user's names."""
        description = self.description
        start = self.start
        outputs = self.rules.outputs
        final, fixed = self._fixed_later()
        start.points += fixed
        integrals = self._carried_integrals(measure)
        system = self._system(integrals)
        bounds, varying_bounds = self._bounds(system)
        found: dict[str, Mapping[str, object]] = {"bounds": bounds, "guess": self._guess(), "final": final}
        for name, ours in found.items():
            given = settings.get(name) or {}
            settings[name] = {**ours, **given} if isinstance(given, Mapping) else given

        def initial(s: Namespace) -> dict[str, Expression]:
            return dict(
                zip(map(self._shown, start.known), outputs(start.values, None, {}, {}, s))
            ) | dict.fromkeys(integrals, 0.0)

        if self.ensemble is not None:
            self._add((("ensemble", ()),), self.ensemble)
        stage = Stage(system, self.ensemble, duration=np.ptp(description.times), initial=initial, **settings)
        stage._arguments.origin = description.times[0]
        self._add((("stage", ()),), stage)
        measures = Measures(stage, self.rules, description.integrands, description.times[-1])
        for path, group in _by_component([*self.roles.limits, *varying_bounds]).items():
            self._add(path, stage.path(lambda *at: [relation(s, outputs(s.sides, *at)) for s in group]))
        for path, group in _by_component(start.points).items():
            self._add(path, measures.constraint(group))
        if description.objective is not None:
            source, tape = description.objective
            self._add(
                self.places(source).path,
                pyo.Objective(expr=measures.objective(source.name, tape, measure), sense=source.sense),
            )
        return self.new


def _by_component(statements: Iterable[Statement]) -> dict[Address, list[Statement]]:
    groups: dict[Address, list[Statement]] = defaultdict(list)
    for statement in statements:
        *blocks, (name, _) = statement.path
        if statement.name.startswith(BOUNDS):
            name += "_bounds"
        elif statement.name.startswith("fixed "):
            name += "_fixed"
        groups[(*blocks, (name, ()))].append(statement)
    return groups


def from_dae(
    model: Model,
    controls: Named | Iterable[Named] = (),
    uncertain: Mapping[Named, object] | Iterable[tuple[Named, object]] | None = None,
    *,
    measure: Measure = Mean(),
    **settings: object,
) -> pyo.ConcreteModel:
    """A new model, ready for `solve`, from an undiscretised Pyomo.DAE model, which is left untouched.

    `controls` lists variables over time, and `uncertain` gives a distribution for each of some mutable
    Params or fixed Vars; both by name or as objects. The objective becomes its `measure`, and constraints
    hold for every member. Other keywords go to the stage, which is the new model's `stage`.
    """
    if taken := {"duration", "initial", "system", "ensemble"}.intersection(settings):
        raise ModelError(f"from_dae takes {taken.pop()} from the model. Leave that keyword out.")
    if not isinstance(measure, Measure):
        raise ModelError(
            f"from_dae: measure is {measure!r}. Give Mean(), Max(), Min(), CVaR(a) or Variance()."
        )
    is_single = isinstance(controls, str | IndexedComponent_slice) or hasattr(controls, "ctype")
    if uncertain is not None and hasattr(uncertain, "items"):
        pairs = list(uncertain.items())
    else:
        pairs = list(uncertain or ())
    return _Conversion(model, [controls] if is_single else list(controls), pairs).build(measure, settings)
