"""Integrates the members adaptively: by compiled explicit steps, or implicitly where they are stiff."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common.deadline import alarm, require_time
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import from_lanes, run_together, share_out, thread_count, to_lanes, vectors
from pyomo_ensemble.native.rates import RatesSignature, matrix_arguments
from pyomo_ensemble.simulation import explicit
from pyomo_ensemble.simulation.implicit import StiffIntegrator
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import locate
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.tape import Tape

_STIFF_STEP = 1.5e-4  # of the stage: for a few states, shorter explicit steps cost more than implicit ones
_FEW_STATES = 8  # beyond, an implicit step's cost grows as their square
_LONGEST_STEP = 1 / 128  # where the rates may hold a narrow feature of the states
_BLOCKS_PER_THREAD = 4  # with fewer of a small system, waking a thread costs more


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
) -> np.ndarray:
    """States by (time, state, member) at `times` from `since` to 1; NaN once a member fails.

    `rates` reads (time, the curve's channels, constants, parameters, states); with `matrices`, it begins with
    their coefficients. `parameters` and `start` have members last. Each step's error is held to `accuracy`
    times a state's size plus its value. No step crosses one of the `breaks`, or an edge of the curve.
    """
    (size, members) = start.shape
    (wanted, back) = np.unique(times, return_inverse=True)
    breaks = np.unique(np.clip(np.concatenate([curve.edges, np.ravel(breaks)]), since, wanted[-1]))
    stops = np.union1d(wanted, breaks)
    signature = RatesSignature.of(
        rates, curve.coefficients.shape[2], len(constants), len(parameters), matrices
    )
    longest = (
        _LONGEST_STEP
        if rates.is_curved_in(range(signature.first_state, signature.first_state + size))
        else 1.0
    )
    starts = to_lanes(start)
    first_slot = int(wanted[0] > since)
    # A stop that is not wanted writes to the slot of the next one that is; slot 0 is the start's.
    path = vectors(len(starts), len(wanted) + 1, size)
    stiff = np.zeros(len(starts), dtype=np.int64)
    arguments: dict[str, KernelArgument] = matrix_arguments(signature, matrices) | {
        "intervals": len(stops) - 1,
        "terms": curve.degree + 1,
        "times": stops,
        "piece_of": locate(curve.edges, stops[:-1])[0],
        "edges": curve.edges,
        "coefficients": np.ascontiguousarray(curve.coefficients),
        "tableau": explicit.TABLEAU,
        "offsets": explicit.TIMES,
        "floors": np.array(sizes, dtype=float),
        "settings": np.array([accuracy, longest, _STIFF_STEP / max(size / _FEW_STATES, 1.0) ** 2]),
        "constants": np.array(constants, dtype=float),
        "parameters": to_lanes(parameters),
        "start": starts,
        "kept": path.shape[1],
        "path": path,
        "slot_of": np.searchsorted(wanted, stops) + first_slot,
        "stiff": stiff,
        "alarm": alarm(),
    }
    kernel = compiled(explicit.write, signature)
    busy = len(starts) if size > _FEW_STATES else len(starts) // _BLOCKS_PER_THREAD
    shares = share_out(len(starts), max(1, min(thread_count(threads), busy)))
    run_together([kernel.bind(arguments | {"first": share.start, "last": share.stop}) for share in shares])
    require_time()
    result = from_lanes(path[:, back + first_slot], members)
    if stiff.any():
        chosen = np.repeat(stiff > 0, LANES)[:members]
        integrator = StiffIntegrator(signature, arguments, breaks, wanted)
        result[..., chosen] = integrator.path(parameters[:, chosen], start[:, chosen])[back]
    return result
