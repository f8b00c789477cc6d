"""A quick simulation of a few members, which gives a stage its scales and its default resolution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.controls.guesses import control_limits, first_controls
from pyomo_ensemble.simulation.integrator import integrate
from pyomo_ensemble.spectral.bases import SplineBasis
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import uniform_edges
from pyomo_ensemble.tracing.binding import Frame
from pyomo_ensemble.tracing.calculus import jacobian

if TYPE_CHECKING:
    from pyomo_ensemble.blocks.transcription import Plan

_TIMES = np.linspace(0, 1, 13)
UNSTABLE = 12.0  # e-foldings over the stage, past which a sweep forward loses too many digits


@dataclass
class Pilot:
    state_sizes: np.ndarray
    control_sizes: np.ndarray
    end: np.ndarray  # by (state, probe)
    angle: float  # radians that the fastest member turns through at full control
    drift: float  # the same without control
    decay: float  # e-foldings
    growth: float
    spreads: np.ndarray  # by parameter: radians between the centre and an edge, since the first stage
    linear: bool

    @property
    def action(self) -> float:
        """Radians to resolve. Fast decay needs short segments only here and there, which refinement finds."""
        return self.angle + min(self.decay, 20.0)

    def segments(self) -> int:
        return int(np.clip(math.ceil(self.action / 1.2), 16, 4000))

    def order(self, segments: int, degree: int) -> int:
        """The lowest order above the control's at which Lobatto IIIA's phase error is small."""
        step = max(self.action, 1.0) / segments

        def log_error(n: int) -> float:
            constant = 2 * math.lgamma(n + 1) - math.lgamma(2 * n + 1) - math.lgamma(2 * n + 2)
            return math.log(segments) + (2 * n + 1) * math.log(step) + constant

        least = max(degree + 2, 3 if self.linear else 4, math.ceil(24 / segments))
        return next((n for n in range(least, 200) if log_error(n) < math.log(3e-5)), max(least, 200))

    def parameter_order(self, axis: int, varying: int) -> int:
        """LGL quadrature of exp(i phi s) needs a little over phi / 2 nodes; many axes make them dearer."""
        spread = self.spreads[axis]
        order = math.ceil(0.6 * spread + (3 if varying < 4 else 1) * spread ** (1 / 3))
        return max(order + 4 * (varying == 1), 4 if varying < 3 else 2 if varying < 5 else 1)


def probes(box: np.ndarray) -> np.ndarray:
    """The centre, then both ends of each axis."""
    points = np.tile(box.mean(axis=1), (1 + 2 * len(box), 1))
    for axis, ends in enumerate(box):
        points[1 + 2 * axis : 3 + 2 * axis, axis] = ends
    return points


class _Probe:
    def __init__(self, plan: Plan) -> None:
        self.plan, frame = plan, Frame(plan, [plan.rates], polar=False)
        self.layout, self.constants, self.rates = (
            frame.layout,
            frame.constants(),
            frame.tape((plan.rates, True)),
        )
        self.by_state = jacobian(self.rates, self.layout.state_positions)
        self.by_control = jacobian(self.rates, tuple(range(1, 1 + self.layout.channels)))
        self.points = probes(plan.population.domain.box)
        previous = plan.request.previous
        self.start = plan.start_values(self.points, None if previous is None else previous._plan.pilot.end)
        self.limit = np.abs(control_limits(plan.request)).max(axis=1, initial=0.0)

    def at(self, tape_name: str, times: np.ndarray, controls: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Values by (time, probe, state, column), with 0 for what cannot be evaluated."""
        values = self.layout.evaluate(
            getattr(self, tape_name), times, controls, self.constants, self.points, states
        )
        shaped = values.reshape(self.layout.states, len(values) // self.layout.states, *values.shape[1:])
        return np.nan_to_num(shaped.transpose(2, 3, 0, 1), nan=0.0, posinf=0.0, neginf=0.0)

    def stated_sizes(self) -> np.ndarray:
        plan, sizes = self.plan, np.abs(self.start).max(axis=1)
        if plan.request.previous is not None:
            sizes = np.maximum(sizes, plan.from_previous(plan.request.previous._plan.pilot.state_sizes))
        sizes[plan.ended] = np.maximum(
            sizes[plan.ended], np.abs(plan.values_of(plan.final, self.points)).max(axis=1)
        )
        return np.nan_to_num(sizes, posinf=0.0)

    def balance(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sizes for the states that have none, and for controls, at which each has an effect of order one."""
        sizes, controls = known.copy(), np.where(np.isfinite(self.limit), self.limit, 0.0)
        random, times = np.random.default_rng(0), _TIMES[1::4]
        for attempt in range(4):
            states = self.start[:, None] + sizes[:, None, None] * random.uniform(
                0.1, 0.5, (len(sizes), len(times), 1)
            )
            pushed = controls * random.uniform(0.3, 0.7, (len(times), len(controls)))
            pace = max(1.0, np.abs(np.linalg.eigvals(self.at("by_state", times, 0 * pushed, states))).max())
            with np.errstate(all="ignore"):
                natural, backward = (
                    np.where(sizes[:, None] > 0, pace * sizes[:, None] / slopes, np.inf).min(axis=0)
                    for name in ("by_control", "by_state")
                    for slopes in [np.abs(self.at(name, times, pushed, states)).max(axis=(0, 1))]
                )
            controls = np.where(np.isfinite(natural), np.minimum(self.limit, natural * 2), controls)
            forward = np.abs(self.at("rates", times, pushed, states)).max(axis=(0, 1, 3)) / pace
            sizes = np.where(sizes > 0, sizes, np.where(np.isfinite(backward), backward, forward))
            if attempt == 2:
                sizes[sizes == 0] = sizes.max() or 1.0
            if attempt and sizes.all() and controls.all():
                break
        return sizes, np.where(controls > 0, controls, 1.0)

    def guess(self, control_sizes: np.ndarray) -> Curve:
        if not self.plan.request.designed:
            return self.plan.curve()
        basis = SplineBasis(uniform_edges(48), 1)
        return basis.curve(basis.fit(first_controls(self.plan, control_sizes)))


def run_pilot(plan: Plan) -> Pilot:
    probe = _Probe(plan)
    stated = probe.stated_sizes()
    sizes, control_sizes = probe.balance(stated)
    for _ in range(3):
        curve = probe.guess(control_sizes)
        path = integrate(
            probe.rates,
            curve,
            probe.constants,
            probe.points.T,
            probe.start,
            _TIMES,
            sizes=sizes,
            accuracy=1e-5,
        ).transpose(1, 0, 2)
        usable = np.isfinite(path).all()
        path = np.where(np.isfinite(path), path, probe.start[:, None])
        rates = np.linalg.eigvals(probe.at("by_state", _TIMES, curve(_TIMES), path)).real
        growth = float(rates.max(axis=-1).clip(0).mean(axis=0).max())
        reached = np.abs(path).max(axis=(1, 2))
        if not usable or (growth > UNSTABLE and (reached > 1e4 * sizes).any()):
            path, growth = np.broadcast_to(probe.start[:, None], path.shape), max(growth, 2 * UNSTABLE)
            break
        # A state that the guess hardly moves keeps the size at which it would matter.
        sizes = np.where(
            (stated > 0) | (reached > sizes), np.maximum(stated, reached), np.sqrt(sizes * reached)
        )
        sizes, balanced = probe.balance(np.minimum(sizes, _bound_sizes(plan)))
        if (np.abs(np.log(balanced / control_sizes)) < 1.5).all():
            break
        control_sizes = balanced

    guessed = curve(_TIMES)
    control_sizes = np.maximum(control_sizes, np.abs(curve(np.linspace(0, 1, 97))).max(axis=0))
    full = guessed
    if plan.request.designed:
        peaks = np.minimum(probe.limit, np.where(np.isfinite(probe.limit), 5, 1) * control_sizes)
        full = (
            peaks * guessed / np.maximum(np.linalg.norm(guessed / control_sizes, axis=1, keepdims=True), 1e-9)
        )
        full = np.clip(full / control_sizes, *control_limits(plan.request).T)
    slopes = probe.at("by_state", _TIMES, full, path)
    modes, free_modes = (
        np.linalg.eigvals(slopes),
        np.linalg.eigvals(probe.at("by_state", _TIMES, 0 * full, path)),
    )
    earlier = 0.0 if plan.request.previous is None else plan.request.previous._plan.pilot.spreads
    return Pilot(
        sizes,
        control_sizes,
        path[:, -1],
        angle=float(np.abs(modes.imag).max(axis=-1).mean(axis=0).max()),
        drift=float(np.abs(free_modes.imag).max(axis=-1).mean(axis=0).max()),
        decay=float(np.abs(modes.real).max(axis=-1).mean(axis=0).max()),
        growth=growth,
        spreads=earlier + _spreads(slopes, modes),
        linear=probe.by_state.reads.isdisjoint(probe.layout.state_positions),
    )


def _bound_sizes(plan: Plan) -> np.ndarray:
    """A state bounded on both sides is no larger than its bounds."""
    pairs = [plan.request.bounds.get(name, (None, None)) for name in plan.signature.states]
    return np.array(
        [
            np.inf if a is None or b is None else max(abs(pyo.value(a)), abs(pyo.value(b))) or np.inf
            for a, b in pairs
        ]
    )


def _spreads(slopes: np.ndarray, modes: np.ndarray) -> np.ndarray:
    change = np.linalg.eigvals((slopes[:, 2::2] - slopes[:, 1::2]) / 2)
    fastest = np.abs(modes.imag).max(axis=-1)
    # A change such as a spring's stiffness has no eigenvalues of its own, but moves the frequency.
    turning = np.maximum(np.abs(change.imag).max(axis=-1), np.abs(fastest[:, 2::2] - fastest[:, 1::2]) / 2)
    fading = np.abs(change.real).max(axis=-1).mean(axis=0)
    return turning.mean(axis=0) + np.minimum(fading, np.sqrt(fading))
