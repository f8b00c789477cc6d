"""What follows from a stage's present values: its control, its states and its rules."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from pyomo_ensemble.blocks.definition import Ends
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.replay import turned_curve
from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.controls.waveform import Waveform
from pyomo_ensemble.simulation.integrator import integrate
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.tracing.features import ExplicitFunctions, time_edges
from pyomo_ensemble.tracing.rules import Traced

_FEATURE_SHARE = 1e-4  # of an explicit function's variation, which a segment may miss
_GUESS_ACCURACY = 1e-7  # of simulated states that a solver starts from
_READ_ACCURACY = 1e-9  # of those that a user reads
_SECONDS_PER_VALUE = 4e-8  # of a state at a node, on a fast machine
_BLOWN_UP = 1e3  # times a state's size


def channel_curve(stage: StageParts) -> Curve:
    """What is designed or played: the controls, or their phase."""
    control = stage.definition.arguments.control
    names = stage.definition.signature.controls
    if stage.basis is not None:
        return stage.basis.curve(stage.coefficients.read().T[:: stage.functions.step])
    if isinstance(control, Waveform):
        return control.curve(names)
    return Curve(np.array([0.0, 1.0]), np.zeros((1, 1, len(names))))


def control_curve(stage: StageParts) -> Curve:
    """The controls, as they are played."""
    curve = _designed_curve(stage)
    definition = stage.definition
    if definition.arguments.replay is None:
        return curve
    return turned_curve(curve, definition.signature.controls, *definition.present_clock()[2:])


def _designed_curve(stage: StageParts) -> Curve:
    """A phase that varies within a piece is expanded until the rest is below rounding."""
    curve = channel_curve(stage)
    if not stage.definition.polar:
        return curve
    swing = np.abs(curve.coefficients[:, 1:]).sum(axis=1).max()
    local = chebyshev.chebpts1(1 if swing == 0 else int(curve.degree * (1.5 * swing + 14)))
    phases = chebyshev.chebvander(local, curve.degree) @ curve.coefficients
    amplitude = stage.definition.present_clock()[1]
    values = amplitude * np.concatenate([np.cos(phases), np.sin(phases)], axis=2)
    return Curve(curve.edges, np.linalg.solve(chebyshev.chebvander(local, len(local) - 1), values))


def channel_values(stage: StageParts, times: np.ndarray | None = None) -> np.ndarray:
    """By (segment, time, channel), at the nodes unless there are times by (segment, time)."""
    times = stage.grid.mesh.points if times is None else times
    return channel_curve(stage)(times, times.mean(axis=1, keepdims=True))


def ends_of(stage: StageParts, states: np.ndarray) -> Ends:
    """With these last states, and the present control."""
    return Ends(states, control_curve(stage)(np.ones(1)))


def present_start(stage: StageParts) -> np.ndarray:
    """By (state, member)."""
    previous = stage.previous
    ends = None if previous is None else ends_of(previous, previous.states.read()[:, -1])
    return stage.definition.start_values(stage.grid.members.points, ends)


def straight_states(stage: StageParts) -> np.ndarray:
    """Lines from the start to the final values."""
    definition = stage.definition
    start = present_start(stage)
    end = start.copy()
    end[definition.ended] = definition.values_of(definition.final, stage.grid.members.points)
    return start[:, None] + stage.grid.mesh.nodes[:, None] * (end - start)[:, None]


def require_time_for_states(stage: StageParts) -> None:
    """Before an array of all its states is filled, which for a long pulse takes many seconds."""
    grid = stage.grid
    require_time(_SECONDS_PER_VALUE * grid.mesh.size * grid.members.size * len(grid.state_scales))


def _played(stage: StageParts, points: np.ndarray, start: np.ndarray, accuracy: float) -> np.ndarray:
    """By (state, node, member)."""
    definition = stage.definition
    binding = definition.bind([definition.dynamics], polar=False)
    return integrate(
        binding.tape((definition.dynamics, True)),
        control_curve(stage),
        binding.constants(),
        points.T,
        start,
        stage.grid.mesh.nodes,
        sizes=stage.grid.trial.state_sizes,
        matrices=definition.matrices,
        accuracy=accuracy,
    ).path.transpose(1, 0, 2)


def simulated_states(stage: StageParts) -> np.ndarray:
    """States that follow from the present controls; where they blow up, `straight_states`."""
    require_time_for_states(stage)
    path = _played(stage, stage.grid.members.points, present_start(stage), _GUESS_ACCURACY)
    is_sound = (np.abs(path) < _BLOWN_UP * stage.grid.trial.state_sizes[:, None, None]).all(axis=(0, 1))
    return np.where(is_sound, path, straight_states(stage))


def has_known_start(stage: StageParts) -> bool:
    """Whether the model gives any member's start, here and in each stage before."""
    start = stage.block.start
    is_given = start.active and start.intact() and not stage.definition.free_start
    return is_given and (stage.previous is None or has_known_start(stage.previous))


def states_of_others(stage: StageParts, points: np.ndarray) -> np.ndarray:
    """By (state, node, member), for members that are not the design's, in a stage that `has_known_start`."""
    previous = stage.previous
    ends = None if previous is None else ends_of(previous, states_of_others(previous, points)[:, -1])
    return _played(stage, points, stage.definition.start_values(points, ends), _READ_ACCURACY)


def rule_values(
    stage: StageParts,
    traced: Traced,
    is_rate: bool = False,
    others: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """By (output, segment, node of the segment, member), at the present or at `others` points and states."""
    binding = stage.definition.bind([traced])
    mesh = stage.grid.mesh
    points, states = others or (stage.grid.members.points, stage.states.read())
    values = binding.layout.evaluate(
        binding.tape((traced, is_rate)),
        mesh.points.ravel(),
        channel_values(stage),
        binding.constants(),
        points,
        states[:, mesh.node_of.ravel()],
        states[:, 0],
    )
    return values.reshape(len(values), *mesh.points.shape, -1)


def rate_values(stage: StageParts) -> np.ndarray:
    """The rates at the present values, by (state, segment, node of the segment, member)."""
    matrices = stage.definition.matrices
    values = rule_values(stage, stage.definition.dynamics, True)
    if matrices is None:
        return values
    mesh = stage.grid.mesh
    states = stage.states.read()[:, mesh.node_of]
    return np.stack([matrices.rates(values[:, n], states[:, n]) for n in range(mesh.segments)], axis=1)


def resolving_edges(stage: StageParts, edges: np.ndarray, order: int) -> np.ndarray:
    """A mesh's edges, with more around each narrow feature in time that the stage's rules have."""
    definition = stage.definition
    rules = [r for r in stage.rules if r.signature == definition.signature and r is not definition.jump]
    binding = definition.bind(rules)
    tapes = [binding.tape((rule, False)) for rule in rules if rule.reads("t")]
    functions = ExplicitFunctions(tapes, binding.layout, binding.constants())
    return time_edges(functions, definition.population.domain.box, edges, order, _FEATURE_SHARE)
