"""What a stage knows about itself: its traced rules, its mesh and its values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from pyomo_ensemble.blocks.algebraic import Algebraic
from pyomo_ensemble.blocks.arguments import Jump, StageArguments
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Block, Component, Expression, Given, Index, UserRule
from pyomo_ensemble.controls.guesses import guessed
from pyomo_ensemble.controls.phase import Phase
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.resolution.trial import TrialSimulation, probes
from pyomo_ensemble.simulation.integrator import integrate
from pyomo_ensemble.spectral.bases import Basis
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.spectral.schemes import Gauss, Lobatto, Scheme
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.systems.system import ordered_rates
from pyomo_ensemble.tracing.binding import Binding, is_free
from pyomo_ensemble.tracing.features import ExplicitFunctions, time_edges
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.rules import Signature, Traced, require_arguments, trace, trace_values
from pyomo_ensemble.tracing.tape import Tape

_MOST_WRITTEN_OUT = 16  # states of a system of matrices; so few run faster as straight code
_FEATURE_SHARE = 1e-4  # of an explicit function's variation, which a segment may miss


class DiscreteStage:
    """States are arrays by (state, node, member), and coefficients by (channel, function)."""

    trial: TrialSimulation
    mesh: Mesh
    states: ArrayVar
    own_basis: Basis | None = None
    settled_for: tuple[Expression, float] | None = None  # the objective and tolerance that its control suits
    solves = 0  # that have ended so far
    algebraic: Algebraic | None = None
    jump: Traced | None = None  # the start as a rule of the previous end, unless the states simply go on
    own_coefficients: Any = None
    _clock: tuple[list[Expression], Traced] | None = None
    costates: np.ndarray | None = None  # by (state, segment, node of the segment, member)

    def __init__(self, block: Block, arguments: StageArguments) -> None:
        self.block = block
        self.arguments = arguments
        self._alone = Population([]) if arguments.ensemble is None else None
        system = arguments.system
        self.signature = Signature(system.controls, self.population.domain.names, system.states)
        self.depth: int = 0 if arguments.previous is None else arguments.previous._discrete.depth + 1
        self.quantities: list[Any] = []  # which are built on this class
        self.relations: list[Component] = []
        self.started, self.initial = self._by_state("initial", arguments.initial if self.depth == 0 else None)
        self.ended, self.final = self._by_state("final", arguments.final)
        if isinstance(arguments.initial, Jump):
            self.jump = self._trace_jump(arguments.initial.rule)
        if system.algebraic:
            self.algebraic = Algebraic(self.where, system, self.signature, self.population.shared)
            self.algebraic.solve(
                self._typical_inputs(), [self._guess_at_start(name, 1.0) for name in system.algebraic]
            )
        where = f"{self.where}: the dynamics"
        self.matrices: Matrices | None = None  # if there are any, `dynamics` gives their coefficients
        if isinstance(system, MatrixSystem):
            self.dynamics = self.matrix_coefficients = self.trace(where, system.coefficients, "t x u s", list)
            self.matrices = system.matrices
            if len(system.states) <= _MOST_WRITTEN_OUT:
                self.dynamics = self.rates
                self.matrices = None
        else:
            self.dynamics = self.trace(
                where, system.dynamics, "t x u s", partial(ordered_rates, where, system)
            )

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
    def scheme(self) -> Scheme:
        if isinstance(self.arguments.collocation, Scheme):
            return self.arguments.collocation
        return Gauss() if isinstance(self.arguments.system, MatrixSystem) else Lobatto()

    @property
    def where(self) -> str:
        return f"Stage {self.block.name!r}"

    @property
    def population(self) -> Population:
        return self._alone or self.arguments.ensemble._population

    @property
    def previous(self) -> DiscreteStage | None:
        return None if self.arguments.previous is None else self.arguments.previous._discrete

    @property
    def owner(self) -> DiscreteStage:
        """The stage that holds this stage's control."""
        return self if self.arguments.owner is None else self.arguments.owner._discrete

    @property
    def basis(self) -> Basis | None:
        return self.owner.own_basis

    @property
    def coefficients(self) -> ArrayVar:
        return self.owner.own_coefficients

    @property
    def polar(self) -> bool:
        return isinstance(self.owner.arguments.control, Phase)

    @property
    def start_time(self) -> Expression:
        return (
            self.arguments.origin
            if self.previous is None
            else self.previous.start_time + self.previous.block.duration
        )

    @property
    def _durations(self) -> list[Expression]:
        return [*([] if self.previous is None else self.previous._durations), self.block.duration]

    @property
    def clock(self) -> Traced:
        """The start time, the duration, and the amplitude of a phase control."""
        durations = self._durations
        if self._clock is None or any(new is not old for new, old in zip(durations, self._clock[0])):
            values = [self.start_time, durations[-1], self.owner.arguments.amplitude if self.polar else 0.0]
            self._clock = durations, trace_values(f"{self.where}: duration", values, Signature())
        return self._clock[1]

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
        self, where: str, rule: UserRule, arguments: str, outputs: Any = lambda result: [result]
    ) -> Traced:
        if self.algebraic is None:
            return trace(
                where, rule, arguments.split(), self.signature, outputs, {"s": self.population.shared}
            )
        return self.algebraic.eliminate(
            trace(where, rule, arguments.split(), self.signature, outputs, self.algebraic.shared)
        )

    def bind(self, traces: Iterable[Traced], *, polar: bool = True) -> Binding:
        """The channels are the controls, or their phase if the stage designs that and `polar` allows it."""
        return Binding(self.signature, self.clock, traces, polar and self.polar)

    @property
    def rules(self) -> list[Traced]:
        """All that is traced of the stage and in force."""
        relations = [
            rows.relation.traced for rows in self.relations if rows.parent_block() is not None and rows.active
        ]
        return [
            self.clock,
            self.dynamics,
            self.initial,
            self.final,
            *([] if self.jump is None else [self.jump]),
            *(q.traced for q in self.quantities),
            *(q.time for q in self.quantities if q.time is not None),
            *relations,
        ]

    @property
    def dynamic_rows(self) -> list[Component]:
        return [
            self.block.collocation,
            self.block.start,
            *([] if self.algebraic is None else [self.block.equations]),
        ]

    def resolving(self, edges: np.ndarray, order: int) -> np.ndarray:
        """A mesh's edges, with more around each narrow feature in time that its rules have."""
        rules = [rule for rule in self.rules if rule.signature == self.signature and rule is not self.jump]
        binding = self.bind(rules)
        functions = ExplicitFunctions(
            [binding.tape((rule, False)) for rule in rules if rule.reads("t")],
            binding.layout,
            binding.constants(),
        )
        return time_edges(functions, self.population.domain.box, edges, order, _FEATURE_SHARE)

    def _by_state(self, argument: str, given: Given) -> tuple[list[int], Traced]:
        where = f"{self.where}: {argument}"
        states = self.signature.states
        named: list[Expression] = []

        def outputs(values: Any) -> list[Expression]:
            values = inputs.by_name(where, "state", values, states)
            named.extend(n for n, name in enumerate(states) if name in values)
            return [values[states[n]] for n in named]

        def from_mapping(s: Namespace) -> Expression:
            if not isinstance(given, Mapping):
                return given
            return {name: v(s) if inputs.is_function(v) else v for name, v in given.items()}

        return named, self.trace(where, given if inputs.is_function(given) else from_mapping, "s", outputs)

    def clock_values(self) -> tuple[float, float, float]:
        binding = self.bind([])
        start, duration, amplitude = binding.clock.tape([0.0, *binding.constants().tolist()])
        return float(start), float(duration), float(amplitude)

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
        before = {name: n for n, name in enumerate(self.arguments.previous._discrete.signature.states)}
        return np.array(
            [values[before[name]] if name in before else 0 * values[0] for name in self.signature.states]
        )

    def _trace_jump(self, rule: UserRule) -> Traced:
        before = self.arguments.previous._discrete
        where = f"{self.where}: the jump"
        require_arguments(where, rule, ("x", "s"))

        def start(x: Namespace, s: Namespace) -> list[Expression]:
            given = inputs.by_name(where, "state", rule(x, s), self.signature.states)
            for name in (name for name in self.signature.states if name not in given and name not in x):
                raise ModelError(
                    f"{where} gives no start for {name!r}, which {before.where} lacks. Return one."
                )
            return [given[name] if name in given else x[name] for name in self.signature.states]

        return before.trace(where, start, "x s", list)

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

    def _typical_inputs(self) -> list[float]:
        """The signature's inputs at the start of a central member."""
        points = probes(self.population.domain.box)
        previous = self.previous
        start = self.start_values(points, None if previous is None else previous.trial.end)[:, 0]
        limits = zip(self.signature.controls, self.arguments.control_limits())
        controls = [
            self._guess_at_start(name, sides.mean() if np.isfinite(sides).all() else np.clip(0.0, *sides))
            for name, sides in limits
        ]
        return [self.clock_values()[0], *controls, *points[0], *start, *start]

    def present_start(self) -> np.ndarray:
        end = None if self.previous is None else self.previous.states.read()[:, -1]
        return self.start_values(self.population.rule.points, end)

    def straight_states(self) -> np.ndarray:
        """Lines from the start to the final values."""
        start = self.present_start()
        end = start.copy()
        end[self.ended] = self.values_of(self.final, self.population.rule.points)
        return start[:, None] + self.mesh.nodes[:, None] * (end - start)[:, None]

    def start_values(self, points: np.ndarray, previous_end: np.ndarray | None) -> np.ndarray:
        if previous_end is not None and self.previous is not None and self.jump is not None:
            before = self.previous
            binding = before.bind([self.jump], polar=False)
            controls = before.curve()(np.ones(1))
            tape = binding.tape((self.jump, False))
            constants = binding.constants()
            return binding.layout.evaluate(tape, 1, controls, constants, points, previous_end)[:, 0]
        if previous_end is not None:
            return self.from_previous(previous_end)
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

    def channel_curve(self) -> Curve:
        if self.basis is not None:
            return self.basis.curve(self.coefficients.read().T)
        if isinstance(self.arguments.control, Waveform):
            return self.arguments.control.curve(self.signature.controls)
        return Curve(np.array([0.0, 1.0]), np.zeros((1, 1, len(self.signature.controls))))

    def curve(self) -> Curve:
        """The controls. A phase that varies within a piece is expanded until the rest is below rounding."""
        curve = self.channel_curve()
        if not self.polar:
            return curve
        swing = np.abs(curve.coefficients[:, 1:]).sum(axis=1).max()
        local = chebyshev.chebpts1(1 if swing == 0 else int(curve.degree * (1.5 * swing + 14)))
        phases = chebyshev.chebvander(local, curve.degree) @ curve.coefficients
        values = self.clock_values()[2] * np.concatenate([np.cos(phases), np.sin(phases)], axis=2)
        return Curve(curve.edges, np.linalg.solve(chebyshev.chebvander(local, len(local) - 1), values))

    def channel_values(self, times: np.ndarray | None = None) -> np.ndarray:
        """By (segment, time, channel), at the nodes unless there are times by (segment, time)."""
        times = self.mesh.points if times is None else times
        return self.channel_curve()(times, times.mean(axis=1, keepdims=True))

    def simulate(self) -> np.ndarray:
        """States that follow from the present controls; where they blow up, `straight_states`."""
        points = self.population.rule.points
        nodes = self.mesh.nodes
        sizes = self.trial.state_sizes
        start = self.present_start()
        binding = self.bind([self.dynamics], polar=False)
        played = (
            binding.tape((self.dynamics, True)),
            self.curve(),
            binding.constants(),
            points.T,
            start,
            nodes,
        )
        path = integrate(*played, sizes=sizes, matrices=self.matrices, accuracy=1e-7)
        path = path.transpose(1, 0, 2)
        return np.where(
            (np.abs(path) < 1e3 * sizes[:, None, None]).all(axis=(0, 1)), path, self.straight_states()
        )

    def evaluate(self, traced: Traced, is_rate: bool = False) -> np.ndarray:
        """A rule at the present values, by (output, segment, node of the segment, member)."""
        binding = self.bind([traced])
        mesh = self.mesh
        states = self.states.read()
        values = binding.layout.evaluate(
            binding.tape((traced, is_rate)),
            mesh.points.ravel(),
            self.channel_values(),
            binding.constants(),
            self.population.rule.points,
            states[:, mesh.node_of.ravel()],
            states[:, 0],
        )
        return values.reshape(len(values), *mesh.points.shape, -1)

    def rate_values(self) -> np.ndarray:
        """The rates at the present values, by (state, segment, node of the segment, member)."""
        values = self.evaluate(self.dynamics, True)
        if self.matrices is None:
            return values
        states = self.states.read()[:, self.mesh.node_of]
        by_segment = [self.matrices.rates(values[:, n], states[:, n]) for n in range(self.mesh.segments)]
        return np.stack(by_segment, axis=1)

    def index(self, state: str, node: int, member: int) -> Index:
        return (state, node) if self.arguments.ensemble is None else (state, node, member)
