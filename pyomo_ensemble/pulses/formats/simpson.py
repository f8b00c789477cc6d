"""SIMPSON shapes: amplitude in Hz and phase in degrees, in equal steps, and nothing else."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.shape import Shape


def recognises(text: str) -> bool:
    rows = common.content(text[:100_000], "#")[:1]
    return bool(rows) and common.is_row(rows[0][1]) and len(common.cells_of(rows[0][1])) == 2


def read(path: PathLike, text: str) -> Shape:
    amplitudes, degrees = common.table(path, common.content(text, "#"), range(2, 3), "amplitude phase").T
    return common.shape_from(
        path, amplitudes, np.radians(degrees), peak=float(np.abs(amplitudes).max(initial=0.0))
    )


def write(shape: Shape, purpose: common.Purpose) -> str:
    return "".join(f"{a:.9g} {p:.4f}\n" for a, p in zip(np.abs(shape.values) * shape.peak, shape.degrees))
