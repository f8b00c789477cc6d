"""A quick simulation of a few members, which gives a stage its scales and its default resolution."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common.limits import MOST_RADIANS
from pyomo_ensemble.controls.guesses import ControlGuess
from pyomo_ensemble.resolution.layers import STIFF_SEGMENT
from pyomo_ensemble.resolution.slopes import Slopes
from pyomo_ensemble.simulation.integrator import integrate
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import uniform_edges
from pyomo_ensemble.tracing.binding import Layout
from pyomo_ensemble.tracing.calculus import sparse_jacobian
from pyomo_ensemble.tracing.tape import Tape

TIMES = np.linspace(0, 1, 13)
ACCURACY = 1e-5  # sizes and speeds need few digits
_RADIANS_PER_SEGMENT = 1.2  # a quadratic control can follow the fastest member at this length
_SEGMENTS = 16, 4000  # at least enough to give a control some freedom, at most what fits in memory
_FEWEST_NODES = 24  # of a whole stage, however few its segments
_HIGHEST_ORDER = 200  # ends the search for an order that is enough
_PHASE_ERROR = 3e-5  # radians: a third of the default tolerance
_MOST_DECAY = 20.0  # e-foldings, after which nothing of the start is left
_BLOW_UP = 1e4  # times a state's size
_SETTLED = 1.5  # the logarithm of the factor within which a control's size is good enough
_FEEDING = 30.0  # times larger in every pass: such a control feeds on its own effect
_STRONGEST = 5  # times its size, at which a bounded control is taken to be at full strength
# By the number of parameters: the spread from decay that is taken on trust, since its grid is still small.
_AFFORDABLE_SPREADS = (100.0, 25.0, 16.0, 3.0, 2.0, 1.0)
_SPREAD_OF_A_POLE = 2.0  # radians, over the logarithm of the radius of the ellipse through it
UNSTABLE = 12.0  # e-foldings over the stage, past which a sweep forward loses too many digits


@dataclass
class TrialSimulation:
    state_sizes: np.ndarray
    control_sizes: np.ndarray
    end: np.ndarray  # by (state, probe)
    angle: float  # radians that the fastest member turns through at full control
    drift: float  # the same without control
    decay: float  # e-foldings
    growth: float
    spreads: np.ndarray  # by parameter: radians between the centre and an edge, since the first stage
    linear: bool
    fastest: float  # radians or e-foldings of the fastest mode, even if it holds nothing

    @property
    def action(self) -> float:
        """Radians to resolve. Fast decay needs short segments only here and there, which refinement finds."""
        return self.angle + min(self.decay, _MOST_DECAY)

    @property
    def forgets(self) -> bool:
        """Whether its errors fade rather than turn, as those of a process do, and unlike those of a spin."""
        return self.decay > max(_MOST_DECAY, 2 * self.angle)

    @property
    def is_stiff(self) -> bool:
        """Whether its fastest mode fades within a small part of a segment."""
        return self.decay > STIFF_SEGMENT * self.segments()

    def segments(self, sharers: int = 1) -> int:
        """`sharers` are the stages that together get what one alone would get at least."""
        least = math.ceil(_SEGMENTS[0] / sharers)
        return int(np.clip(math.ceil(self.action / _RADIANS_PER_SEGMENT), least, _SEGMENTS[1]))

    def order(self, segments: int, degree: int, sharers: int = 1) -> int:
        """The lowest order above the control's at which the collocation's phase error is small."""
        step = max(self.action, 1.0) / segments

        def log_error(n: int) -> float:
            constant = 2 * math.lgamma(n + 1) - math.lgamma(2 * n + 1) - math.lgamma(2 * n + 2)
            return math.log(segments * sharers) + (2 * n + 1) * math.log(step) + constant

        least = max(degree + 2, 3 if self.linear else 4, math.ceil(_FEWEST_NODES / segments / sharers))
        enough = (n for n in range(least, _HIGHEST_ORDER) if log_error(n) < math.log(_PHASE_ERROR))
        return next(enough, max(least, _HIGHEST_ORDER))

    def parameter_order(self, axis: int, varying: int) -> int:
        """LGL quadrature of exp(i phi s) needs a little over phi / 2 nodes; many axes make them dearer."""
        spread = self.spreads[axis]
        order = math.ceil(0.6 * spread + (3 if varying < 4 else 1) * spread ** (1 / 3))
        if varying == 1:
            order += 4
        if varying < 3:
            return max(order, 4)
        return max(order, 2 if varying < 5 else 1)


def probes(box: np.ndarray) -> np.ndarray:
    """The centre, then both ends of each axis."""
    points = np.tile(box.mean(axis=1), (1 + 2 * len(box), 1))
    for axis, ends in enumerate(box):
        points[1 + 2 * axis : 3 + 2 * axis, axis] = ends
    return points


@dataclass
class TrialProblem:
    """A stage's dynamics and what its arguments say of sizes. The rates are on normalised time."""

    rates: Tape
    layout: Layout
    constants: np.ndarray
    points: np.ndarray  # by (probe, parameter)
    start: np.ndarray  # by (state, probe)
    stated_sizes: np.ndarray  # by state; 0 where nothing is known
    largest_sizes: np.ndarray
    control_limits: np.ndarray  # (low, high) by control
    control: ControlGuess | Curve  # a curve if the stage does not design it
    earlier_spreads: np.ndarray | float

    @property
    def peaks(self) -> np.ndarray:
        return np.abs(self.control_limits).max(axis=1, initial=0.0)

    def at(self, tape: Tape, times: np.ndarray, controls: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Values by (time, probe, output), with 0 for what cannot be evaluated."""
        values = self.layout.evaluate(tape, times, controls, self.constants, self.points, states)
        return np.nan_to_num(values.transpose(1, 2, 0), nan=0.0, posinf=0.0, neginf=0.0)

    def _slopes(self, positions: tuple[int, ...], *place: np.ndarray) -> Slopes:
        rows, columns, tape = sparse_jacobian(self.rates, positions)
        return Slopes((self.layout.states, len(positions)), rows, columns, self.at(tape, *place))

    def by_state(self, times: np.ndarray, controls: np.ndarray, states: np.ndarray) -> Slopes:
        return self._slopes(self.layout.state_positions, times, controls, states)

    def by_control(self, times: np.ndarray, controls: np.ndarray, states: np.ndarray) -> Slopes:
        return self._slopes(tuple(range(1, 1 + self.layout.channels)), times, controls, states)

    def curve(self, control_sizes: np.ndarray) -> Curve:
        if isinstance(self.control, Curve):
            return self.control
        basis = SplineBasis(uniform_edges(48), 1)
        return basis.curve(basis.fit(self.control.function(control_sizes)))


def _balance(problem: TrialProblem, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sizes for the states that have none, and for controls, at which each has an effect of order one."""
    sizes = known.copy()
    controls = np.where(np.isfinite(problem.peaks), problem.peaks, 0.0)
    random = np.random.default_rng(0)
    times = TIMES[1::4]
    for attempt in range(4):
        nudges = sizes[:, None, None] * random.uniform(0.1, 0.5, (len(sizes), len(times), 1))
        states = problem.start[:, None] + nudges
        pushed = controls * random.uniform(0.3, 0.7, (len(times), len(controls)))
        modes = problem.by_state(times, 0 * pushed, states).modes()
        pace = max(1.0, np.abs(modes).max())
        natural = problem.by_control(times, pushed, states).telling_sizes(pace * sizes)
        slopes = problem.by_state(times, pushed, states)
        # A mode that fades at once sets the pace of its own states, and says nothing of the others.
        lasting = max(1.0, np.abs(modes.imag).max(), min(pace, _MOST_DECAY))
        paces = np.clip(np.abs(slopes.diagonal()).max(axis=(0, 1)), lasting, pace)
        backward = slopes.telling_sizes(paces * sizes)
        controls = np.where(np.isfinite(natural), np.minimum(problem.peaks, natural * 2), controls)
        forward = np.abs(problem.at(problem.rates, times, pushed, states)).max(axis=(0, 1)) / pace
        inferred = np.where(np.isfinite(backward), backward, forward)
        sizes = np.where(sizes > 0, sizes, inferred)
        if attempt == 2:
            sizes[sizes == 0] = sizes.max() or 1.0
        if attempt and sizes.all() and controls.all():
            break
    return sizes, np.where(controls > 0, controls, 1.0)


def at_full_strength(problem: TrialProblem, guessed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The guessed controls by (time, control), as strong as a design is likely to make them."""
    if isinstance(problem.control, Curve):
        return guessed
    peaks = np.minimum(problem.peaks, np.where(np.isfinite(problem.peaks), _STRONGEST, 1) * sizes)
    lengths = np.maximum(np.linalg.norm(guessed / sizes, axis=1, keepdims=True), 1e-9)
    return np.clip(peaks * guessed / lengths / sizes, *problem.control_limits.T)


def _fastest(parts: np.ndarray) -> float:
    """Of modes by (time, probe, mode): the largest, averaged over time, for the probe where that is most."""
    return float(parts.max(axis=-1).mean(axis=0).max())


def _is_linear(problem: TrialProblem) -> bool:
    positions = problem.layout.state_positions
    return sparse_jacobian(problem.rates, positions).tape.reads.isdisjoint(positions)


def _played(problem: TrialProblem, curve: Curve, sizes: np.ndarray) -> np.ndarray:
    """By (state, time, probe). A stage that is sure to be refused as too long is not waited for."""
    if _is_linear(problem):
        still = np.repeat(problem.start[:, None], len(TIMES), axis=1)
        modes = problem.by_state(TIMES, curve(TIMES), still).modes()
        if _fastest(np.abs(modes.imag)) > MOST_RADIANS:
            return still
    played = problem.rates, curve, problem.constants, problem.points.T, problem.start, TIMES
    return integrate(*played, sizes=sizes, accuracy=ACCURACY).path.transpose(1, 0, 2)


def run_trial(problem: TrialProblem, passes: int = 3) -> TrialSimulation:
    """Sizes and speeds, from playing the guess until the sizes that it shows no longer change it."""
    stated = problem.stated_sizes
    sizes, control_sizes = _balance(problem, stated)
    first_sizes = control_sizes
    for number in range(passes):
        curve = problem.curve(control_sizes)
        path = _played(problem, curve, sizes)
        usable = np.isfinite(path).all()
        path = np.where(np.isfinite(path), path, problem.start[:, None])
        modes = problem.by_state(TIMES, curve(TIMES), path).modes()
        growth = _fastest(modes.real.clip(0))
        reached = np.abs(path).max(axis=(1, 2))
        if not usable or (growth > UNSTABLE and (reached > _BLOW_UP * sizes).any()):
            path = np.broadcast_to(problem.start[:, None], path.shape)
            growth = max(growth, 2 * UNSTABLE)
            break
        # A state that the guess hardly moves keeps the size at which it would matter.
        moved = (stated > 0) | (reached > sizes)
        sizes = np.where(moved, np.maximum(stated, reached), np.sqrt(sizes * reached))
        sizes, balanced = _balance(problem, np.minimum(sizes, problem.largest_sizes))
        if passes == 1 or (np.abs(np.log(balanced / control_sizes)) < _SETTLED).all():
            break
        # A control that drives the states far, and is then sized by them, would grow without end.
        keeps_growing = (balanced > _FEEDING * control_sizes) & (
            control_sizes > _FEEDING**number * first_sizes
        )
        if number == passes - 1 and keeps_growing.any():
            return run_trial(problem, 1)
        control_sizes = balanced

    control_sizes = np.maximum(control_sizes, np.abs(curve(np.linspace(0, 1, 97))).max(axis=0))
    full = at_full_strength(problem, curve(TIMES), control_sizes)
    slopes = problem.by_state(TIMES, full, path)
    modes = slopes.modes()
    free_modes = problem.by_state(TIMES, 0 * full, path).modes()
    return TrialSimulation(
        sizes,
        control_sizes,
        path[:, -1],
        angle=_fastest(np.abs(modes.imag)),
        drift=_fastest(np.abs(free_modes.imag)),
        decay=_fastest(np.abs(modes.real)),
        growth=growth,
        spreads=problem.earlier_spreads + _spreads(slopes, modes),
        fastest=float(np.abs(modes).max()),
        linear=_is_linear(problem),
    )


def _relative_spreads(slopes: Slopes) -> np.ndarray:
    """By parameter. However fast a state decays, it differs little among members if its rate does.

    At all times, exp(-k (1 + δ s) t) is as smooth in s as a function with a pole at s = -1 / δ.
    """
    rates = np.abs(slopes.diagonal()).mean(axis=0)
    changes = np.abs(rates[2::2] - rates[1::2]) / 2
    with np.errstate(all="ignore"):
        by_state = _SPREAD_OF_A_POLE / np.arccosh(np.maximum((rates[2::2] + rates[1::2]) / 2 / changes, 1.0))
    return np.fmin(by_state, np.sqrt(changes)).max(axis=1, initial=0.0)


def _spreads(slopes: Slopes, modes: np.ndarray) -> np.ndarray:
    change = slopes.with_values((slopes.values[:, 2::2] - slopes.values[:, 1::2]) / 2).modes()
    fastest = np.abs(modes.imag).max(axis=-1)
    # A change such as a spring's stiffness has no eigenvalues of its own, but moves the frequency.
    turning = np.maximum(np.abs(change.imag).max(axis=-1), np.abs(fastest[:, 2::2] - fastest[:, 1::2]) / 2)
    fading = np.abs(change.real).max(axis=-1).mean(axis=0)
    affordable = _AFFORDABLE_SPREADS[min(len(fading), len(_AFFORDABLE_SPREADS)) - 1]
    most = np.maximum(affordable, _relative_spreads(slopes))
    return turning.mean(axis=0) + np.minimum.reduce([fading, np.sqrt(fading), most])
