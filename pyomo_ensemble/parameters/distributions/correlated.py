"""Jointly normal parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.normal import Normal
from pyomo_ensemble.parameters.distributions.uniform import Uniform

_ROUNDING = 1e-8  # of a correlation, by which a computed one may be lopsided or indefinite
_THINNEST = 1e-12  # variance along any direction, in correlations; with none, the mixing has no inverse


def _in_order(covariance: ArrayLike, names: Sequence[str]) -> np.ndarray:
    """A frame's rows and columns go by their labels, unless those only count."""
    if hasattr(covariance, "columns") and any(isinstance(label, str) for label in covariance.columns):
        frame = covariance.rename(index=str, columns=str)  # type: ignore[union-attr]
        if missing := [name for name in names if name not in frame.columns or name not in frame.index]:
            raise ModelError(
                f"Correlated: the covariance has no row and column {missing[0]!r}, only "
                f"{', '.join(frame.columns)}. For a frame of samples, use Table(frame)."
            )
        covariance = frame.loc[list(names), list(names)]
    try:
        matrix = np.array(covariance, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise ModelError("Correlated: the covariance is not a matrix of real numbers. Give one.") from None
    if covariance is None:
        raise ModelError("Correlated: the covariance is None. Give a matrix; parmest's is `cov_est()`.")
    if matrix.shape != (len(names),) * 2:
        raise ModelError(
            f"Correlated: the covariance has the shape {matrix.shape}. Give a row and a column for each of "
            f"the {len(names)} means."
        )
    if not np.isfinite(matrix).all():
        raise ModelError("Correlated: the covariance has entries that are NaN or infinite. Check the fit.")
    return matrix


def _root_of_correlation(covariance: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The symmetric one, which does not depend on the parameters' order or units."""
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    units = np.where(deviations > 0, deviations, 1.0)
    correlation = covariance / np.outer(units, units)
    row, column = np.unravel_index(np.abs(correlation - correlation.T).argmax(), correlation.shape)
    if abs(correlation[row, column] - correlation[column, row]) > _ROUNDING:
        raise ModelError(
            f"Correlated: the covariance is not symmetric: for {names[row]} and {names[column]} it has "
            f"{covariance[row, column]:g} and {covariance[column, row]:g}. Make them equal."
        )
    is_fixed = deviations == 0
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2 + np.diag(is_fixed * 1.0))
    if values[0] < -_ROUNDING or covariance[is_fixed].any():
        raise ModelError(
            "Correlated: the covariance is not positive semidefinite, so no distribution has it. Its "
            "variances must not be negative, and its correlations must fit together within ±1."
        )
    return vectors * np.sqrt(np.maximum(values, _THINNEST)) @ vectors.T


class Correlated:
    """Jointly normal parameters, for an `Ensemble` without a keyword, or for `from_dae`.

    means: by name, as a dictionary or as the series that `parmest` estimates.
    covariance: a matrix in the order of the means, or a frame with their names, as `parmest` returns it.
    order: as for `Normal`, along each direction.

    Limits and worst cases cover three deviations in each of the independent directions at once, as for so
    many `Normal`s. That box holds the ellipsoid of three deviations, and with many parameters far more.

    >>> Correlated({"a": 1.0, "b": 0.1}, [[0.04, 0.001], [0.001, 0.0001]]).names
    ('a', 'b')
    """

    def __init__(self, means: Mapping[str, float], covariance: ArrayLike, order: int | None = None) -> None:
        if not hasattr(means, "items") or not len(means):
            raise ModelError(f"Correlated: the means are {means!r}. Give them by name, as in {{'a': 1.0}}.")
        self.names = inputs.labels("Correlated: the means", (name for name, _ in means.items()))
        centre = [inputs.number(f"Correlated: the mean of {name}", value) for name, value in means.items()]
        matrix = _in_order(covariance, self.names)
        root = _root_of_correlation(matrix, self.names)
        deviations = np.sqrt(np.diag(matrix))
        self.parts: list[Distribution] = [
            Normal(mean, deviation, order) if deviation else Uniform(mean, mean, 0)
            for mean, deviation in zip(centre, deviations.tolist())
        ]
        units = np.where(deviations > 0, deviations, 1.0)
        self.mixing = root * units[:, None] / units  # of the independent parts' distances from the means
