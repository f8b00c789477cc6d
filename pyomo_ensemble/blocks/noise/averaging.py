"""Hidden stages that carry a linear stage's moments, and play its control."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_ensemble.blocks.arguments import Jump, Start
from pyomo_ensemble.blocks.ensemble import Ensemble
from pyomo_ensemble.blocks.noise.moments import LinearDynamics, Moments
from pyomo_ensemble.blocks.noise.paths import latest_end
from pyomo_ensemble.blocks.noise.span import Span
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.stages import stages_of, with_ancestors
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Block, Expression
from pyomo_ensemble.parameters.population import Population
from pyomo_ensemble.resolution.sizes import scale_for
from pyomo_ensemble.resolution.trial import TIMES, probes
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.systems.system import System
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.polynomials import degree_in
from pyomo_ensemble.tracing.rules import Traced
from pyomo_ensemble.tracing.walker import to_pyomo

_HIGHEST_DEGREE = 4  # of a figure; a variance of a fidelity has that
_MOST_SEARCHED = 64  # states, among which dense algebra looks for those that are never reached
_MOST_MOMENTS = 3500  # with all the bath's values; past this, sample paths are quicker


def _written(
    traced: Traced, t: Expression, x: Namespace | None, u: Namespace | None, s: Namespace
) -> list[Expression]:
    signature = traced.signature
    controls = [0.0] * len(signature.controls) if u is None else list(u)
    states = [0.0] * len(signature.states) if x is None else list(x)
    inputs = [t, *controls, *(s[name] for name in signature.parameters), *states, *[0.0] * len(states)]
    return to_pyomo(traced.tape, [*inputs, *traced.externals])


def _start(traced: Traced, s: Namespace) -> dict[str, Expression]:
    return dict(zip(traced.signature.states, _written(traced, 0.0, None, None, s)))


def _arrival(traced: Traced, names: tuple[str, ...], x: Namespace, s: Namespace) -> dict[str, Expression]:
    return dict(zip(names, _written(traced, 0.0, x, None, s)))


def _figure(traced: Traced, *arguments: Expression) -> Expression:
    """For (t, x, u, s), or for (x, s)."""
    t, x, u, s = arguments if len(arguments) == 4 else (0.0, arguments[0], None, arguments[1])
    return _written(traced, t, x, u, s)[0]


class Averaged(MatrixSystem):
    """The system of a hidden stage. `figures` are the rules of the visible one, by that stage's measure."""

    def __init__(self, moments: Moments) -> None:
        System.__init__(self, moments.signature.states, moments.signature.controls, self._written_out)
        self.moments = moments
        self.figures: list[Traced] = []
        self.variances: list[
            tuple[Expression, Expression, Expression]
        ] = []  # each, its mean, and its square's
        self._coefficients, self.matrices = moments.dynamics

    def coefficients(self, t: Expression, x: Namespace, u: Namespace, s: Namespace) -> list[Expression]:
        return _written(self._coefficients, t, None, u, s)

    def rule_for(self, traced: Traced) -> Callable[..., Expression]:
        """For the hidden stage's next measure."""
        self.figures.append(traced)
        return partial(_figure, self.moments.mean(traced))

    __deepcopy__ = None  # type: ignore[assignment]  # unlike a user's system, it refers to the model


def averaged_in(stage: StageParts) -> Averaged | None:
    """The system of a hidden stage."""
    system = stage.definition.arguments.system
    return system if isinstance(system, Averaged) else None


def degree_in_states(traced: Traced) -> float:
    """Infinite also with a table, whose range is checked only along paths."""
    flat = traced.flattened()
    return math.inf if flat.tape.calls else max(degree_in(flat.tape, flat.signature.span("x")), default=0.0)


def _is_linear(stage: StageParts) -> bool:
    definition = stage.definition
    rules = [
        definition.written_dynamics,
        definition.initial,
        *([] if definition.jump is None else [definition.jump]),
    ]
    is_plain = definition.algebraic is None and not definition.free_start and not definition.arguments.relaxed
    return is_plain and all(degree_in_states(rule) <= 1 for rule in rules)


def _couplings(stage: StageParts) -> np.ndarray:
    """By noise: a bound on how fast it turns the states at its usual size, at full control."""
    definition = stage.definition
    linear = LinearDynamics.of(definition)
    noises = definition.population.noises.values()
    sizes = stage.grid.trial.state_sizes
    static = probes(definition.population.domain.box[: len(definition.signature.parameters) - len(noises)])
    rest = [*[0.0] * 2 * len(sizes), *map(present_value, linear.coefficients.externals)]
    given = [definition.times(TIMES)[:, None], *stage.grid.trial.control_sizes, *static.T]
    found = []
    for shift in np.diag([noise.size for noise in noises]):
        above, below = (linear.coefficients.tape.evaluate([*given, *sign * shift, *rest]) for sign in (1, -1))
        by_row = np.zeros(len(sizes))
        for change, entries in zip(np.nan_to_num(np.abs(above - below)).max(axis=(1, 2)) / 2, linear.terms):
            for row, column, value in entries if change else ():
                by_row[row] += change * abs(value) * sizes[column] / sizes[row] * (column >= 0)
        found.append(by_row.max())
    return np.array(found)


def _levels(stage: StageParts, traced: Traced, degree: int) -> tuple[int, ...]:
    chain = with_ancestors(stage)
    noises = stage.definition.population.noises.values()
    couplings = degree * np.max([*map(_couplings, chain)], axis=0)
    rules = [rule.flattened() for each in chain for rule in each.definition.rules[1:]] + [traced.flattened()]
    positions = stage.definition.signature.span("s")[-len(noises) :]
    is_linear = all(max(degree_in(rule.tape, positions), default=0) <= 1 for rule in rules)
    return tuple(
        noise.levels(coupling, latest_end(stage), is_linear and degree <= 2)
        for noise, coupling in zip(noises, couplings.tolist())
    )


def _without_noise(ensemble: Block) -> Block | None:
    """The same parameters, but for the noise."""
    population = ensemble._population
    if population.factors and ensemble.component("without_noise") is None:
        static = Ensemble()
        static._population = Population(population.factors, population.grid, None, population.groups)
        ensemble.without_noise = static
    return ensemble.component("without_noise")


def _span_of(stage: StageParts) -> Span:
    """It is whole unless the start is plain numbers, and the states simply go on from there."""
    if stage.span is not None:
        return stage.span
    definition = stage.definition
    scales = np.array([*map(scale_for, stage.grid.trial.state_sizes.tolist())])
    starts = None
    if stage.previous is None and not definition.initial.tape.reads:
        starts = definition.initial.tape.evaluate([])[:, None]
    elif stage.previous is not None and definition.jump is None:
        starts = definition.from_previous(_span_of(stage.previous).basis)
    if starts is None or len(scales) > _MOST_SEARCHED:
        stage.span = Span.whole(scales)
    else:
        stage.span = Span.reached(starts, LinearDynamics.of(definition).terms, scales)
    return stage.span


def _hidden_stage(stage: StageParts, degree: int, levels: tuple[int, ...]) -> Block:
    name = f"mean_{degree}_{'_'.join(map(str, levels))}"
    if (known := stage.block.component(name)) is not None:
        return known
    definition = stage.definition
    arguments = definition.arguments
    moments = Moments(definition, degree, levels, _span_of(stage))
    if stage.previous is None:
        initial: Start = partial(_start, moments.start())
    else:
        previous = _hidden_stage(stage.previous, degree, levels)
        initial = previous
        before = previous._arguments.system.moments
        is_same = before.definition.signature.states == definition.signature.states
        if definition.jump is not None or not (is_same and before.span.matches(moments.span)):
            initial = Jump(previous, partial(_arrival, moments.arrival(before), moments.signature.states))
    is_shared = stage.basis is not None
    hidden = type(stage.block)(
        Averaged(moments),
        _without_noise(arguments.ensemble),
        duration=None if is_shared else stage.block.duration,
        initial=initial,
        control=stage.block if is_shared else arguments.control if arguments.system.controls else None,
        segments=arguments.segments,
        order=arguments.order,
    )
    stage.block.add_component(name, hidden)
    return hidden


def averaging_stage(stage: StageParts, traced: Traced) -> Block | None:
    """The hidden stage that has the mean of this rule over the noise; None if no such stage would do."""
    chain = with_ancestors(stage)
    if degree_in_states(traced) > _HIGHEST_DEGREE or not all(map(_is_linear, chain)):
        return None
    degree = max(int(degree_in_states(traced)), 1)
    levels = _levels(stage, traced, degree)
    for known in filter(None, map(averaged_in, stages_of(stage.block))):
        if known.moments.degree >= degree and min(np.subtract(known.moments.levels, levels)) >= 0:
            return _hidden_stage(stage, known.moments.degree, known.moments.levels)
    products = max(math.comb(len(_span_of(each).pivots) + degree, degree) for each in chain)
    return _hidden_stage(stage, degree, levels) if products * math.prod(levels) <= _MOST_MOMENTS else None
