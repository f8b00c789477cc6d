"""Makes a stage of one clock's problem."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.ensemble import Ensemble
from pyomo_ensemble.blocks.stage import Stage
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Label
from pyomo_ensemble.common.types import Component, Expression, Options, UserRule
from pyomo_ensemble.controls.steps import UnevenSteps
from pyomo_ensemble.dae.problem import Problem
from pyomo_ensemble.dae.reading import BOUNDS, Slot, Statement, joined
from pyomo_ensemble.dae.timeline import constant
from pyomo_ensemble.systems.system import System
from pyomo_ensemble.tracing.tape import Tape
from pyomo_ensemble.tracing.walker import in_a_rule

_BY_NAME = ("bounds", "guess", "final", "slew", "amplitude")  # keywords that may be dictionaries


class _Values(Protocol):
    """A rule's argument, by name."""

    def __contains__(self, name: object, /) -> bool: ...

    def __getitem__(self, name: str, /) -> Expression: ...


def relation(statement: Statement, sides: Sequence[Expression]) -> Expression:
    return sides[0] == sides[1] if statement.is_equality else sides[0] <= sides[1]


@dataclass(frozen=True)
class Rules:
    """From tapes to a stage's rules. The stage keeps them, so they hold nothing of the user's model."""

    slots: Sequence[Slot]
    names: Mapping[str, str]  # under which the user has listed the controls
    design: Mapping[Slot, Expression]
    first_time: float

    def shown(self, name: str) -> Label:
        return Label(self.names.get(name, name))

    def outputs(
        self, tape: Tape, t: Expression, x: _Values, u: _Values, s: _Values, start: _Values | None = None
    ) -> list[Expression]:
        def value(slot: Slot) -> Expression:
            name = self.shown(slot.name)
            source = start if start is not None and slot.time == self.first_time else x
            if slot.kind in ("time", "uncertain"):
                return t if slot.kind == "time" else s[slot.name]
            if slot in self.design:
                return self.design[slot]
            return u[name] if name in u else source[name]

        return in_a_rule(tape, {n: value(self.slots[n]) for n in tape.reads})

    def relations(self, statements: Sequence[Statement], *at: Expression) -> list[Expression]:
        return [relation(statement, self.outputs(statement.sides, *at)) for statement in statements]

    def by_name(self, names: Sequence[str], tape: Tape, *at: Expression) -> dict[str, Expression]:
        return dict(zip(names, self.outputs(tape, *at)))


class Staging:
    """`design` has the new model's variables. The `carried` integrals become states."""

    def __init__(self, problem: Problem, design: Mapping[Slot, Expression], carried: Collection[str]) -> None:
        self.problem = problem
        self.reader = problem.reader
        self.clock = problem.clock
        self.rules = Rules(self.reader.slots, problem.shown, design, self.clock.first)
        self.shown = self.rules.shown
        self.carried = [name for name in problem.part.integrands if name in carried]
        self.system = self._system()
        self.path_limits = list(problem.roles.limits)
        self.stage: Stage

    def _system(self) -> System:
        roles = self.problem.roles
        rates = {name: self.reader.of_slot(Slot("now", rate)) for name, rate in roles.rates.items()}
        rates |= {name: self.problem.part.integrands[name] for name in self.carried}
        states = [*map(self.shown, rates)]
        return System(
            states,
            [*map(self.shown, roles.controls)],
            partial(self.rules.by_name, states, joined(rates.values())),
            [self.shown(slot.name) for slot in roles.algebraic],
            partial(self.rules.relations, roles.equations) if roles.algebraic else None,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return *self.system.states, *self.system.controls, *self.system.algebraic

    def _bounds(self, given: object) -> dict[str, list[object]]:
        """The model's, with the user's beside them. Those that no stage's bound can carry become limits."""
        by_user = inputs.by_name("from_dae: bounds", "name", given, self.names, pairs=True)
        bounds = {name: _pair(name, pair) for name, pair in by_user.items()}
        own = [s for s in self.problem.roles.bounds if self.shown(s.name.removeprefix(BOUNDS)) in self.names]
        for statement in own:
            plain = self.problem.bound_on(statement)
            if plain is None or not _tightens(
                bounds.setdefault(self.shown(plain[0]), [None, None]), *plain[1:]
            ):
                self.path_limits.append(statement)
        return bounds

    def _final(self, given: object) -> object:
        ours = {str(self.shown(name)): value for name, value in self.problem.final.items()}
        if given is None or not ours:
            return ours if given is None else given
        theirs = inputs.by_name("from_dae: final", "state", given, self.system.states)
        for name in (name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name]):
            raise ModelError(
                f"from_dae: final gives {name} another end than the model's {ours[name]:g}. Leave one out."
            )
        return ours | theirs

    def _initial(self) -> UserRule:
        first = self.problem.first_values | dict.fromkeys(self.carried, constant(0.0)["value"])
        return partial(self.rules.by_name, [*map(self.shown, first)], joined(first.values()), None, {}, {})

    def own_settings(self, settings: Options) -> Options:
        """Without the names that belong to other stages."""
        known = {*self.names, *inputs.vectors_in(self.names)}
        return {
            key: {
                name: v
                for name, v in value.items()
                if (name[0] if isinstance(name, tuple) else name) in known
            }
            if key in _BY_NAME and isinstance(value, Mapping)
            else value
            for key, value in settings.items()
        }

    def make_stage(self, ensemble: Ensemble | None, given: Options) -> Stage:
        settings: Options = dict(given)
        settings |= {
            "bounds": self._bounds(given.get("bounds")),
            "final": self._final(given.get("final")),
        }
        guess = given.get("guess") or {}
        if isinstance(guess, Mapping):
            vectors = inputs.vectors_in(self.names)
            theirs = {entry for name in guess for entry in vectors.get(name, ())}
            ours = {self.shown(name): value for name, value in self.problem.guess().items()}
            settings["guess"] = {**{name: v for name, v in ours.items() if name not in theirs}, **guess}
        if (steps := self.problem.steps) is not None:
            edges = (steps.edges - self.clock.first) / self.clock.length
            settings["control"] = UnevenSteps(np.append(edges[:-1], 1.0))
        self.stage = Stage(
            self.system, ensemble, duration=self.clock.length, initial=self._initial(), **settings
        )
        self.stage._arguments.origin = self.clock.first
        return self.stage

    def ties(self) -> Component | None:
        """Of steps that are one control's same value, but that another control parts."""
        steps = self.problem.steps
        if steps is None or not steps.ties:
            return None
        coefficient = self.stage.coefficient
        rows = [
            coefficient[self.shown(name), a] == coefficient[self.shown(name), b] for name, a, b in steps.ties
        ]
        return pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows)))


def _pair(name: str, pair: object) -> list[object]:
    if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
        return list(pair)
    raise ModelError(
        f"from_dae: the bound on {name} is {pair!r}. Give (low, high), with None for an open side."
    )


def _tightens(pair: list[object], side: int, value: float) -> bool:
    """Puts the model's bound in with the user's, unless theirs is a function or may change."""
    given = pair[side]
    if given is not None and not inputs.is_number(given):
        return False
    pair[side] = value if given is None else (max, min)[side](value, float(given))
    return True
