"""Short segments where a stiff system has a transient, which collocation carries undamped over long ones."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.spectral.mesh import merge

STIFF_SEGMENT = 20.0  # e-foldings, beyond which a segment hardly damps
_GROWTH = 3.0  # of the width from one segment of a layer to the next
_AFTER_A_JUMP = np.array([3.0, 12.0, 39.0])  # e-foldings; segments that end there leave 1e-5 of a transient
_MOST_JUMPS = 500  # beyond, segments after each jump would make the mesh too large


def with_initial_layer(edges: np.ndarray, decay: float) -> np.ndarray:
    """Ever longer segments from the start. `decay` is in e-foldings over the stage."""
    count = math.ceil(math.log(max(decay * edges[1] / STIFF_SEGMENT, 1.0), _GROWTH))
    return merge(edges, edges[1] / _GROWTH ** np.arange(1.0, count + 3 if count else 1))


def with_layers_after(jumps: np.ndarray, edges: np.ndarray, decay: float) -> np.ndarray:
    """For a control in steps, with these edges. Without layers, an optimiser would steer by the error."""
    lengths = np.diff(jumps)[:, None] * decay
    needed = (lengths > STIFF_SEGMENT) & (lengths > 1.5 * _AFTER_A_JUMP) & (len(jumps) <= _MOST_JUMPS)
    needed[0] = False  # the initial layer is there
    return merge(edges, (jumps[:-1, None] + _AFTER_A_JUMP / decay)[needed]) if needed.any() else edges
