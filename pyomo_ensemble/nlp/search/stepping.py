"""Chooses the cheapest explicit method and steps for a stage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.resolution.trial import TrialSimulation
from pyomo_ensemble.spectral.mesh import split
from pyomo_ensemble.spectral.tableaus import CLASSICAL, DORMAND_PRINCE, EIGHTH_ORDER, Tableau, series

_FIRST_ERROR = 3e-2  # radians, for the fastest member at full control; a mean is far more accurate
_ERROR_PER_LEVEL = 1 / 6  # the factor on that error from one level to the next
_SPEED_PER_LEVEL = 1.15  # each level also keeps further from the edge of stability
MOST_STEPS = 50_000  # a stage that needs more is too stiff for explicit steps
_SERIES_ORDERS = (4, 6, 8, 12, 16)
_COMBINING = 0.1  # the cost of adding one slope to a stage, against that of the rates
_FIFTH_ORDER_STEPS = 2.0  # on a piece, past which the eighth-order method may be cheaper


@dataclass
class Stepping:
    tableau: Tableau
    edges: np.ndarray

    @property
    def evaluations(self) -> float:
        """The cost of a sweep, in evaluations of the rates."""
        terms = sum(np.count_nonzero(row) for row in (*self.tableau.stages, self.tableau.weights))
        return (len(self.edges) - 1) * (len(self.tableau.weights) + _COMBINING * terms)


def _steps(tableau: Tableau, stops: np.ndarray, trial: TrialSimulation, level: int) -> np.ndarray:
    """By interval between the stops."""
    action = max(trial.action, 1.0)
    error = _FIRST_ERROR * _ERROR_PER_LEVEL**level
    radians = (error / (action * tableau.error)) ** (1 / tableau.order)
    count = max(action / radians, trial.fastest * _SPEED_PER_LEVEL**level / tableau.stable)
    return np.minimum(np.ceil(np.diff(stops) * count - 1e-9), MOST_STEPS)


def stepping_for(stops: np.ndarray, trial: TrialSimulation, level: int, is_exponential: bool) -> Stepping:
    """Each level is more accurate. `is_exponential` says that the rates are linear and constant on a step."""
    tableaus = list(map(series, _SERIES_ORDERS)) if is_exponential else [CLASSICAL, DORMAND_PRINCE]
    if not is_exponential and _steps(DORMAND_PRINCE, stops, trial, level).mean() >= _FIFTH_ORDER_STEPS:
        tableaus.append(EIGHTH_ORDER)
    options = []
    for tableau in tableaus:
        steps = _steps(tableau, stops, trial, level)
        options.append(Stepping(tableau, split(stops, np.ceil(steps * min(MOST_STEPS / steps.sum(), 1)))))
    return min(options, key=lambda option: option.evaluations)
