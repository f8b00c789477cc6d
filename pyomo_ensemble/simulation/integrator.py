"""A compiled, adaptive Dormand-Prince 5(4) integrator. It shares nothing with the collocation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, SCALAR, VECTOR, Kernel, dot
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import from_lanes, run_together, share_out, thread_count, to_lanes, vectors
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import locate
from pyomo_ensemble.tracing.tape import Tape

_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_MOST_STEPS = 20_000_000


@dataclass(frozen=True)
class _Specification:
    rates: Tape
    channels: int
    constants: int
    parameters: int


def _write(k: Kernel, spec: _Specification) -> None:
    size, intervals, terms = len(spec.rates), k.integer("intervals"), k.integer("terms")
    times, piece_of = k.array("times", SCALAR, 0), k.array("piece_of", INTEGER, 0)
    edges, coefficients = (
        k.array("edges", SCALAR, 0),
        k.array("coefficients", SCALAR, 0, terms, spec.channels),
    )
    tableau, offsets = k.array("tableau", SCALAR, 7, 6), k.array("offsets", SCALAR, 7)
    floors, accuracy = list(k.array("floors", SCALAR, size)), k.array("accuracy", SCALAR, 1)[0]
    constants = list(k.array("constants", SCALAR, spec.constants))
    parameters = k.array("parameters", VECTOR, 0, spec.parameters)
    start, path = k.array("start", VECTOR, 0, size), k.array("path", VECTOR, 0, k.integer("kept"), size)
    slot_of = k.array("slot_of", INTEGER, 0)
    state, trial, slopes = k.local(VECTOR, size), k.local(VECTOR, size), k.local(VECTOR, 7, size)
    now, step, count = k.local(SCALAR, 1), k.local(SCALAR, 1), k.local(INTEGER, 1)
    recurrence, first_stage = k.local(SCALAR, spec.channels, 2), k.local(INTEGER, 1)

    def channels_at(piece: Operand, time: Operand) -> list[Operand]:
        local = 2.0 * (time - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1.0
        for channel in range(spec.channels):
            recurrence[channel] = [0.0, 0.0]
        for degree in k.range(terms, reverse=True):  # Clenshaw
            for channel in range(spec.channels):
                last, before = recurrence[channel]
                recurrence[channel] = [
                    coefficients[piece, degree, channel] + 2.0 * local * last - before,
                    last,
                ]
        return [recurrence[channel, 0] - local * recurrence[channel, 1] for channel in range(spec.channels)]

    for block in k.range(k.integer("first"), k.integer("last")):
        state[()] = start[block]
        path[block, 0] = state
        step[0], count[0] = 1e-3, 0
        for interval in k.range(intervals):
            now[0], end, first_stage[0] = times[interval], times[interval + 1], 0
            with k.repeat() as arrived:
                k.leave(arrived, k.at_least(now[0], end))
                h = k.operate("min", step[0], end - now[0])
                for stage in k.range(first_stage[0], 7):
                    trial[()] = state
                    for earlier in k.range(stage):
                        factor = h * tableau[stage, earlier]
                        trial[()] = [value + factor * slope for value, slope in zip(trial, slopes[earlier])]
                    time = now[0] + h * offsets[stage]
                    inputs = [
                        time,
                        *channels_at(piece_of[interval], time),
                        *constants,
                        *parameters[block],
                        *trial,
                    ]
                    slopes[stage] = spec.rates(inputs)
                first_stage[0] = 1
                square: Operand = 0.0
                for n in range(size):
                    error = h * dot(_ERROR, [slopes[stage, n] for stage in range(7)])
                    ratio = error / (accuracy * (floors[n] + k.operate("abs", state[n])))
                    square = square + ratio * ratio
                # A step that turns a live member into NaN is too long; one already NaN has no say.
                alive = k.operate("eq", *[sum(state)] * 2)
                worst = k.lane_max(k.operate("when", alive, k.operate("min", square, 1e12)))
                hopeless = k.operate("le", h, 1e-14) * k.operate("lt", 1.0, worst)
                growth = k.operate(
                    "min", 5.0, k.operate("max", 0.2, 0.9 * k.operate("pow", worst + 1e-30, -0.1))
                )
                # Being cut short by the interval's end is no reason to shorten the next step.
                cut_short = k.operate("lt", h, step[0]) * k.operate("le", worst, 1.0)
                step[0] = k.operate("max", k.operate("max", h * growth, cut_short * step[0]), 1e-14)
                with k.only_if(k.at_least(1.0, worst * (1.0 - hopeless))):
                    failed = k.operate("when", hopeless * (1.0 - k.operate("le", square, 1.0)), float("nan"))
                    state[()] = [value + failed for value in trial]
                    slopes[0] = slopes[6]
                    now[0] = now[0] + h
                count[0] = count[0] + 1
                with k.only_if(k.at_least(count[0], _MOST_STEPS)):
                    state[()] = [float("nan")] * size
            path[block, slot_of[interval + 1]] = state


def integrate(
    rates: Tape,
    curve: Curve,
    constants: np.ndarray,
    parameters: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    *,
    sizes: np.ndarray,
    accuracy: float = 1e-10,
    threads: int | None = None,
) -> np.ndarray:
    """States by (time, state, member) at increasing `times` from 0 to 1; NaN once a member fails.

    `rates` reads (time, the curve's channels, constants, parameters, states). `parameters` and `start`
    have members last. Each step's error is held to `accuracy` times a state's size plus its value.
    """
    members = start.shape[1]
    # Steps end at each edge of the curve, where it is not smooth.
    stops = np.unique(np.concatenate([times, curve.edges]))
    wanted, back = np.unique(times, return_inverse=True)
    starts = to_lanes(start)
    # A stop that is not wanted writes to the slot of the next one that is; slot 0 is the start's.
    path = vectors(len(starts), len(wanted) + 2, len(rates))
    slots = np.searchsorted(wanted, stops) + int(wanted[0] > 0)
    arguments = {
        "intervals": len(stops) - 1,
        "terms": curve.degree + 1,
        "times": stops,
        "piece_of": locate(curve.edges, stops[:-1])[0],
        "edges": curve.edges,
        "coefficients": np.ascontiguousarray(curve.coefficients),
        "tableau": _TABLEAU,
        "offsets": _TIMES,
        "floors": np.array(sizes, dtype=float),
        "accuracy": np.array([accuracy]),
        "constants": np.array(constants, dtype=float),
        "parameters": to_lanes(parameters),
        "start": starts,
        "kept": path.shape[1],
        "path": path,
        "slot_of": slots,
    }
    kernel = compiled(
        _write, _Specification(rates, curve.coefficients.shape[2], len(constants), len(parameters))
    )
    shares = share_out(len(starts), thread_count(threads) if len(starts) >= 8 else 1)
    run_together([kernel.bind(arguments | {"first": share.start, "last": share.stop}) for share in shares])
    return from_lanes(path[:, back + int(wanted[0] > 0)], members)
