"""What the user stated of a stage, with its rules traced. Nothing here depends on a grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_ensemble.blocks.algebraic import Algebraic
from pyomo_ensemble.blocks.arguments import Jump, StageArguments
from pyomo_ensemble.blocks.replay import drives_among, turned
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Block, Expression, Operand, UserRule
from pyomo_ensemble.controls.guesses import guessed
from pyomo_ensemble.controls.phase import Phase
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.resolution.trial import probes
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.systems.system import ordered_rates
from pyomo_ensemble.tracing.binding import Binding, is_free, present_value
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.rules import Signature, Traced, require_arguments, trace, trace_values
from pyomo_ensemble.tracing.tape import Tape, apply, total

_MOST_WRITTEN_OUT = 16  # states of a system of matrices; so few run faster as straight code


class Ends(NamedTuple):
    """Where a stage ends, which is all that the next one's start can read."""

    states: np.ndarray  # by (state, member)
    controls: np.ndarray  # by (1, control)


class _Setting:
    """A stage's `tracing.binding.Setting`. Unless they are `as_designed`, its channels are the controls."""

    def __init__(self, definition: Definition, as_designed: bool) -> None:
        self._is_polar = as_designed and definition.polar
        self._is_replayed = as_designed and definition.arguments.replay is not None
        self._names = definition.signature.controls
        self.channels = 1 if self._is_polar else len(self._names)
        self.coordinates = len(definition.population.domain.names)
        self._population = definition.population

    def controls(self, channels: list[Operand], clock: list[Operand]) -> list[Operand]:
        amplitude, *gains = clock
        controls = (
            [amplitude * apply(name, channels[0]) for name in ("cos", "sin")] if self._is_polar else channels
        )
        if not self._is_replayed:
            return controls
        phase, scale = gains
        return turned(controls, drives_among(self._names), scale, apply("cos", phase), apply("sin", phase))

    def parameters(self, time: Operand, coordinates: list[Operand]) -> list[Operand]:
        return self._population.parameters_at(time, coordinates)


class Definition:
    """It never changes. The value of a `Param` is read when it is needed, and not kept.

    `typical_ends` are those of the previous stage, at the probes of a trial simulation.
    """

    def __init__(self, block: Block, arguments: StageArguments, typical_ends: Ends | None) -> None:
        system = arguments.system
        self.block = block
        self.arguments = arguments
        self.population: Population = (
            Population([]) if arguments.ensemble is None else arguments.ensemble._population
        )
        self.previous: Definition | None = (
            None if arguments.previous is None else arguments.previous._parts.definition
        )
        self.owner: Definition = self if arguments.owner is None else arguments.owner._parts.definition
        self.depth: int = 0 if self.previous is None else self.previous.depth + 1
        self.signature = Signature(system.controls, self.population.parameters, system.states)
        self._origin: float = arguments.origin if self.previous is None else self.previous._origin
        self._clock: tuple[Expression, Traced] | None = None
        self.algebraic: Algebraic | None = None
        self.started, self.initial = self._by_state("initial", arguments.initial if self.depth == 0 else None)
        self.ended, self.final = self._by_state("final", arguments.final)
        # The start as a rule of the previous end, unless the states simply go on.
        self.jump = self._trace_jump(arguments.initial.rule) if isinstance(arguments.initial, Jump) else None
        if system.algebraic:
            self.algebraic = Algebraic(self.where, system, self.signature, self.population.shared)
            before = {} if self.previous is None else self.previous.algebraic_at(typical_ends)
            guesses = [self._guess_at_start(name, before.get(name, 1.0)) for name in system.algebraic]
            bounds = np.array([self._bounds_at_start(name) for name in system.algebraic])
            self.algebraic.solve(self._typical_inputs(typical_ends), guesses, bounds)
        self.matrices: Matrices | None = None  # if there are any, `dynamics` gives their coefficients
        self._trace_dynamics()

    def _trace_dynamics(self) -> None:
        """`written_dynamics` are the rule as it was traced: the rates, or the coefficients of matrices."""
        system = self.arguments.system
        where = f"{self.where}: the dynamics"
        if not isinstance(system, MatrixSystem):
            in_order = partial(ordered_rates, where, system)
            self.written_dynamics = self.trace(where, system.dynamics, "t x u s", in_order)
            self.dynamics = self.written_dynamics
            return
        self.written_dynamics = self.trace(where, system.coefficients, "t x u s", list)
        self.dynamics = self.written_dynamics
        self.matrices = system.matrices
        if len(system.states) <= _MOST_WRITTEN_OUT:
            self.dynamics = self.rates
            self.matrices = None

    @cached_property
    def rates(self) -> Traced:
        """Each state's rate, written out."""
        matrices = self.matrices
        dynamics = self.dynamics
        states = self.signature.span("x")
        if matrices is None:
            return dynamics
        inputs = self.signature.size + len(dynamics.externals)
        tape = Tape.record(
            lambda v: matrices.expanded(dynamics.tape(v), v[states.start : states.stop]), inputs
        )
        return Traced(tape, self.signature, dynamics.externals)

    @property
    def where(self) -> str:
        return f"Stage {self.block.name!r}"

    @property
    def polar(self) -> bool:
        """Whether the one channel that is designed is the controls' phase."""
        return isinstance(self.owner.arguments.control, Phase)

    @property
    def _earlier_durations(self) -> list[Expression]:
        durations = []
        stage = self
        while stage.previous is not None:
            stage = stage.previous
            durations.append(stage.block.duration)
        return durations[::-1]

    @property
    def start_time(self) -> Expression:
        return sum(self._earlier_durations, self._origin)

    @property
    def start(self) -> Traced:
        """The start time. The durations that are given are one input, so no tape depends on their number."""
        durations = self._earlier_durations
        given = [duration for duration in durations if duration.is_fixed()]
        terms = [duration for duration in durations if not duration.is_fixed()]
        terms += [SumExpression([0.0, *given])] if given else []
        return Traced(
            Tape.record(lambda v: [total([self._origin, *v[1:]])], 1 + len(terms)), Signature(), terms
        )

    @property
    def replay_gains(self) -> list[Expression]:
        """The phase and the scale with which it plays another stage's design, if it does."""
        return [] if self.arguments.replay is None else [self.block.replay_phase, self.block.replay_scale]

    @property
    def clock(self) -> Traced:
        """The duration, the amplitude of a phase control, and any `replay_gains`."""
        duration = self.block.duration
        if self._clock is None or duration is not self._clock[0]:
            values = [duration, self.owner.arguments.amplitude if self.polar else 0.0, *self.replay_gains]
            self._clock = duration, trace_values(f"{self.where}: duration", values, Signature())
        return self._clock[1]

    @property
    def rules(self) -> list[Traced]:
        """Those that the stage's own arguments give."""
        jumps = [] if self.jump is None else [self.jump]
        return [self.clock, self.dynamics, self.initial, self.final, *jumps]

    @property
    def free_start(self) -> list[int]:
        """The states whose start nothing gives."""
        return [] if self.depth else [n for n in range(len(self.signature.states)) if n not in self.started]

    @property
    def arrival(self) -> Traced:
        """This stage's start as a rule of the previous stage's end."""
        assert self.previous is not None
        if self.jump is not None:
            return self.jump
        before = self.previous.signature
        positions = [before.span("x")[before.states.index(name)] for name in self.signature.states]
        return Traced(Tape.record(lambda v: [v[n] for n in positions], before.size), before, [])

    @property
    def start_is_constant(self) -> bool:
        return not (self.depth or self.free_start or any(map(is_free, self.initial.leaves)))

    def trace(
        self,
        where: str,
        rule: UserRule,
        arguments: str,
        outputs: Callable[..., Iterable[Expression]] = lambda result: [result],
        only: str | None = None,
    ) -> Traced:
        shared = {"s": self.population.shared} if self.algebraic is None else self.algebraic.shared
        traced = trace(where, rule, arguments.split(), self.signature, outputs, shared, only)
        return traced if self.algebraic is None else self.algebraic.eliminate(traced)

    def bind(
        self, traces: Iterable[Traced], *, polar: bool = True, signature: Signature | None = None
    ) -> Binding:
        """The channels are what is designed, as a phase or before a replay; unless `polar` is off."""
        rules = list(traces)
        reads_time = self.population.sampling.horizon or any(traced.reads("t") for traced in rules)
        start = self.start if reads_time else None
        return Binding(signature or self.signature, self.clock, start, rules, _Setting(self, polar))

    def _by_state(self, argument: str, given: object) -> tuple[list[int], Traced]:
        """The states that an argument names, and their values as a rule of the parameters."""
        where = f"{self.where}: {argument}"
        states = self.signature.states
        named: list[int] = []

        def outputs(returned: object) -> list[Expression]:
            values = inputs.by_name(where, "state", returned, states)
            named.extend(n for n, name in enumerate(states) if name in values)
            return [values[states[n]] for n in named]

        def from_mapping(s: Namespace) -> object:
            if not isinstance(given, Mapping):
                return given
            return {name: v(s) if inputs.is_function(v) else v for name, v in given.items()}

        rule = given if callable(given) and inputs.is_function(given) else from_mapping
        return named, self.trace(where, rule, "s", outputs)

    def _trace_jump(self, rule: UserRule) -> Traced:
        before = self.previous
        assert before is not None
        where = f"{self.where}: the jump"
        require_arguments(where, rule, ("x", "s"))

        def start(x: Namespace, s: Namespace) -> list[Expression]:
            given = inputs.by_name(where, "state", rule(x, s), self.signature.states)
            if missing := [name for name in self.signature.states if name not in given and name not in x]:
                raise ModelError(
                    f"{where} gives no start for {missing[0]!r}, which {before.where} lacks. Return one."
                )
            return [given[name] if name in given else x[name] for name in self.signature.states]

        return before.trace(where, start, "x s", list)

    def present_clock(self) -> list[float]:
        clock = self.clock.flattened()
        return [*map(float, clock.tape([0.0, *map(present_value, clock.externals)]))]

    def clock_values(self) -> tuple[float, float, float]:
        """The start time, the duration, and the amplitude of a phase control."""
        start = self.start.flattened()
        duration, amplitude, *_ = self.present_clock()
        return float(start.tape([0.0, *map(present_value, start.externals)])[0]), duration, amplitude

    def times(self, fractions: np.ndarray) -> np.ndarray:
        start, duration, _ = self.clock_values()
        return start + duration * fractions

    def values_of(self, traced: Traced, points: np.ndarray) -> np.ndarray:
        """A rule of the parameters alone, by (output, member)."""
        binding = self.bind([traced])
        channels = np.zeros(binding.layout.channels)
        states = np.zeros((binding.layout.states, len(points)))
        return binding.layout.evaluate(
            binding.tape((traced, False)), 0, channels, binding.constants(), points, states
        )[:, 0]

    def from_previous(self, values: np.ndarray) -> np.ndarray:
        """The previous stage's values by state, in this stage's order; zero for a state that is new."""
        assert self.previous is not None
        before = {name: n for n, name in enumerate(self.previous.signature.states)}
        return np.array(
            [values[before[name]] if name in before else 0 * values[0] for name in self.signature.states]
        )

    def start_values(self, points: np.ndarray, ends: Ends | None) -> np.ndarray:
        """By (state, member), after a previous stage with these `ends`. A free start is guessed."""
        if ends is None or self.previous is None:
            return self._first_start(points)
        if self.jump is None:
            return self.from_previous(ends.states)
        binding = self.previous.bind([self.jump], polar=False)
        tape = binding.tape((self.jump, False))
        return binding.layout.evaluate(tape, 1, ends.controls, binding.constants(), points, ends.states)[:, 0]

    def _first_start(self, points: np.ndarray) -> np.ndarray:
        values = np.zeros((len(self.signature.states), len(points)))
        values[self.ended] = self.values_of(self.final, points)
        for state in self.free_start:
            name = self.signature.states[state]
            guess = self._guess_at_start(name, math.nan)
            values[state] = np.clip(
                values[state] if math.isnan(guess) else guess, *self.arguments.present_bounds(name)
            )
        values[self.started] = self.values_of(self.initial, points)
        return values

    def _guess_of(self, name: str, fractions: np.ndarray) -> np.ndarray | None:
        guess = self.arguments.guess
        if not isinstance(guess, Mapping) or name not in guess:
            return None
        return guessed(f"{self.where}: the guess of {name}", guess[name], fractions, self.times(fractions))

    def _guess_at_start(self, name: str, default: float) -> float:
        values = self._guess_of(name, np.zeros(1))
        return default if values is None else float(values[0])

    def guessed_states(self, fractions: np.ndarray) -> dict[int, np.ndarray]:
        """By state that the user has guessed: its values at these times."""
        found = {state: self._guess_of(name, fractions) for state, name in enumerate(self.signature.states)}
        return {state: values for state, values in found.items() if values is not None}

    def _bounds_at_start(self, name: str) -> list[float]:
        """Of an algebraic variable."""
        sides = []
        for side, open_end in zip(self.arguments.path_bounds.get(name, (None, None)), (-np.inf, np.inf)):
            if callable(side) and inputs.is_function(side):
                require_arguments(f"{self.where}: the bound on {name}", side, ["t"])
                side = side(self.clock_values()[0])
            value = None if side is None else pyo.value(side, exception=False)
            sides.append(open_end if value is None else float(value))
        return sides

    def algebraic_at(self, ends: Ends | None) -> dict[str, float]:
        """Where a central member ends, as far as they are numbers. The next stage stays on that branch."""
        if self.algebraic is None or ends is None:
            return {}
        binding = self.bind([self.algebraic.solution], polar=False)
        tape = binding.tape((self.algebraic.solution, False))
        points = probes(self.population.domain.box)[:1]
        values = binding.layout.evaluate(
            tape, 1, ends.controls, binding.constants(), points, ends.states[:, :1]
        )
        return {
            name: value for name, value in zip(self.algebraic.names, values.ravel()) if np.isfinite(value)
        }

    def _typical_inputs(self, ends: Ends | None) -> list[float]:
        """The signature's inputs at the start of a central member."""
        points = probes(self.population.domain.box)
        start = self.start_values(points, ends)[:, 0]
        limits = zip(self.signature.controls, self.arguments.control_limits())
        controls = [
            self._guess_at_start(name, sides.mean() if np.isfinite(sides).all() else np.clip(0.0, *sides))
            for name, sides in limits
        ]
        if isinstance(self.arguments.control, Waveform):
            controls = self.arguments.control.curve(self.signature.controls)(np.zeros(1))[0].tolist()
        return [
            self.clock_values()[0],
            *controls,
            *points[0, : len(self.signature.parameters)],
            *start,
            *start,
        ]
