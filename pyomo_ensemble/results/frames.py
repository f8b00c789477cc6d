"""Results as pandas frames."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ensemble.common.files import as_text

if TYPE_CHECKING:
    from pandas import DataFrame


def long_frame(columns: Iterable[tuple[str, np.ndarray]], shape: tuple[int, int]) -> DataFrame:
    """Each column is broadcast to (time, member). A name that is taken gets an underscore after it."""
    from pandas import DataFrame

    named: dict[str, np.ndarray] = {}
    for name, values in columns:
        heading = as_text(str(name))  # since frames end up in spreadsheets
        while heading in named:
            heading += "_"
        named[heading] = np.broadcast_to(values, shape).ravel()
    return DataFrame(named)
