"""Integrates the members adaptively: by compiled explicit steps, or implicitly where they are stiff."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.deadline import alarm, require_time
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.jit import Writer, compiled
from pyomo_ensemble.native.lanes import from_lanes, run_together, share_out, thread_count, to_lanes, vectors
from pyomo_ensemble.native.rates import RatesSignature, jacobian_pattern, matrix_arguments
from pyomo_ensemble.simulation import explicit, implicit
from pyomo_ensemble.simulation.stepping import PlaySignature
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import locate
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.tape import Tape

_STIFF_STEP = 6e-4  # of the stage: shorter explicit steps cost more than implicit ones with thin factors
_THIN_FACTORS = 10  # products for each entry of the Jacobian, up to which factorising is not the main cost
_LONGEST_STEP = 1 / 128  # where the rates may hold a narrow feature of the states
_FEW_STATES = 8
_BLOCKS_PER_THREAD = 4  # with fewer of so small a system, waking a thread costs more

Arguments = dict[str, KernelArgument]


@dataclass(frozen=True)
class Watched:
    """A tape whose largest values are wanted, over rising times that need not end a step.

    It reads (time, channels, constants, parameters, states, start states), with the first `states` of each.
    """

    tape: Tape
    states: int
    inputs: np.ndarray  # by look: the time and the channels
    cells: np.ndarray  # by look: the number of its cell


class Played(NamedTuple):
    path: np.ndarray  # by (time, state, member); NaN once a member fails
    peaks: np.ndarray  # by (cell, watched output, member)


UNWATCHED = Watched(Tape((), ()), 0, np.zeros((0, 1)), np.zeros(0, dtype=np.int64))


def _play(writer: Writer, signature: PlaySignature, arguments: Arguments, shares: list[range]) -> list[range]:
    """Gives what is left of each share, from the block on that has proved stiff."""
    kernel = compiled(writer, signature)
    stiff = np.zeros(shares[-1].stop, dtype=np.int64)
    run_together(
        [kernel.bind(arguments | {"first": s.start, "last": s.stop, "stiff": stiff}) for s in shares]
    )
    require_time()
    np.asarray(arguments["peaks"])[np.flatnonzero(stiff)] = -np.inf
    return [range(block, share.stop) for share in shares for block in np.flatnonzero(stiff) if block in share]


def _play_by_any_steps(
    signature: PlaySignature, matrices: Matrices | None, arguments: Arguments, shares: list[range]
) -> None:
    """Explicit ones, until a block proves stiff. Those after it are likely to be so too."""
    left = _play(explicit.write, signature, arguments, shares)
    if not left:
        return
    pattern = jacobian_pattern(signature.rates, matrices)
    thickness = pattern.products / (_THIN_FACTORS * (len(pattern.slots) + len(pattern.order)))
    if thickness > 1:
        settings = arguments["settings"] / np.array([1, 1, thickness])
        left = _play(explicit.write, signature, arguments | {"settings": settings}, left)
    if left:
        _play(implicit.write, signature, arguments | pattern.arguments(), left)


def integrate(
    rates: Tape,
    curve: Curve,
    constants: np.ndarray,
    parameters: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    *,
    sizes: np.ndarray,
    matrices: Matrices | None = None,
    breaks: ArrayLike = (),
    since: float = 0.0,
    accuracy: float = 1e-10,
    threads: int | None = None,
    watched: Watched = UNWATCHED,
) -> Played:
    """The states at `times` from `since` to 1.

    `rates` reads (time, the curve's channels, constants, parameters, states); with `matrices`, it begins with
    their coefficients. `parameters` and `start` have members last. Each step's error is held to `accuracy`
    times a state's size plus its value. No step crosses one of the `breaks`, or an edge of the curve.
    """
    size, members = start.shape
    wanted, back = np.unique(times, return_inverse=True)
    stops = np.union1d(wanted, np.clip(np.concatenate([curve.edges, np.ravel(breaks)]), since, wanted[-1]))
    code = RatesSignature.of(rates, curve.coefficients.shape[2], len(constants), len(parameters), matrices)
    signature = PlaySignature(code, watched.tape, watched.states)
    is_curved = rates.is_curved_in(range(code.first_state, code.first_state + size))
    starts = to_lanes(start)
    first_slot = int(wanted[0] > since)
    # A stop that is not wanted writes to the slot of the next one that is; slot 0 is the start's.
    path = vectors(len(starts), len(wanted) + 1, size)
    peaks = vectors(len(starts), int(watched.cells.max(initial=0)) + 1, len(watched.tape))
    peaks[:] = -np.inf
    arguments: Arguments = matrix_arguments(code, matrices) | {
        "intervals": len(stops) - 1,
        "terms": curve.degree + 1,
        "times": stops,
        "piece_of": locate(curve.edges, stops[:-1])[0],
        "edges": curve.edges,
        "coefficients": np.ascontiguousarray(curve.coefficients),
        "floors": np.array(sizes, dtype=float),
        "settings": np.array([accuracy, _LONGEST_STEP if is_curved else 1.0, _STIFF_STEP]),
        "constants": np.array(constants, dtype=float),
        "parameters": to_lanes(parameters),
        "start": starts,
        "kept": path.shape[1],
        "path": path,
        "slot_of": np.searchsorted(wanted, stops) + first_slot,
        "alarm": alarm(),
        "watched_states": np.array(signature.watched_states, dtype=np.int64),
        "looks": len(watched.cells),
        "look_inputs": watched.inputs,
        "cell_of": watched.cells,
        "cells": peaks.shape[1],
        "peaks": peaks,
    }
    busy = len(starts) if size > _FEW_STATES else len(starts) // _BLOCKS_PER_THREAD
    shares = share_out(len(starts), max(1, min(thread_count(threads), busy)))
    _play_by_any_steps(signature, matrices, arguments, shares)
    return Played(from_lanes(path[:, back + first_slot], members), from_lanes(peaks, members))
