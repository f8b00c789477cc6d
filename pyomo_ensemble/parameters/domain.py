"""The continuum of parameter values, as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.types import Json, Operand
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.spectral.scattered import interpolation
from pyomo_ensemble.tracing.tape import total


@dataclass(frozen=True, eq=False)
class Domain:
    """Members are points in independent coordinates, one for each parameter and then the modes of noise.

    A noise's own coordinate is its constant mode. All its modes have a box of no width.
    """

    names: tuple[str, ...]
    box: np.ndarray  # (low, high) by parameter
    intervals: tuple[tuple[tuple[float, float], ...], ...]  # by parameter; none for a table's column
    bands: dict[str, tuple[int, float, float]]  # name: parameter, low, high
    noisy: tuple[int, ...] = ()  # the coordinates of noise
    mixing: np.ndarray | None = None  # from the coordinates' distances from the centre to the parameters'

    @property
    def varying(self) -> list[int]:
        return [int(axis) for axis in np.flatnonzero(self.box[:, 1] > self.box[:, 0])]

    def mixed(self, coordinates: Sequence[Operand], is_inverse: bool = False) -> list[Operand]:
        """From coordinates to the parameters' values, or back; for numbers, arrays or symbols."""
        if self.mixing is None:
            return list(coordinates)
        matrix = np.linalg.inv(self.mixing) if is_inverse else self.mixing
        centre = self.box.mean(axis=1).tolist()
        values = list(coordinates)
        for axis in np.flatnonzero((matrix != np.eye(len(matrix))).any(axis=1)):
            terms = zip(matrix[axis].tolist(), coordinates, centre)
            values[axis] = centre[axis] + total(w * (value - mean) for w, value, mean in terms if w)
        return values

    def values_of(self, points: np.ndarray, is_inverse: bool = False) -> np.ndarray:
        """`mixed` for points by (point, coordinate)."""
        return points if self.mixing is None else np.column_stack(self.mixed(list(points.T), is_inverse))

    def require_band(self, where: str, band: str | None) -> None:
        if band is not None and band not in self.bands:
            raise ModelError(unknown_name(f"{where}: the ensemble", "band", band, self.bands))

    def in_band(self, points: np.ndarray, band: str | None) -> np.ndarray:
        if band is None:
            return np.ones(len(points), dtype=bool)
        axis, low, high = self.bands[band]
        return (low <= points[:, axis]) & (points[:, axis] <= high)

    def covers(self, points: np.ndarray, band: str | None) -> np.ndarray:
        """The members that limits and worst cases apply to: not those far out in a tail."""
        margin = 1e-9 * np.abs(self.box).max(axis=1, initial=0.0)
        inside = (self.box[:, 0] - margin <= points) & (points <= self.box[:, 1] + margin)
        inside[:, self.noisy] = True
        return inside.all(axis=1) & self.in_band(points, band)

    def weights(self, rule: Rule, band: str | None) -> np.ndarray:
        weights = rule.weights * self.in_band(rule.points, band)
        return weights if band is None else weights / weights.sum()

    def place(self, point: np.ndarray) -> dict[str, float]:
        values = self.mixed(point.tolist()) if len(point) else []
        return {self.names[axis]: float(values[axis]) for axis in self.varying}

    def to_data(self) -> Json:
        return {
            "names": self.names,
            "box": self.box.tolist(),
            "intervals": self.intervals,
            "bands": self.bands,
            "noisy": self.noisy,
        }

    @staticmethod
    def from_data(data: Json) -> Domain:
        names = tuple(map(str, data["names"]))
        return Domain(
            names,
            np.array(data["box"], dtype=float).reshape(len(names), 2),
            tuple(tuple((float(low), float(high)) for low, high in spans) for spans in data["intervals"]),
            {name: (int(axis), float(low), float(high)) for name, (axis, low, high) in data["bands"].items()},
            tuple(range(len(names))[axis] for axis in data.get("noisy", ())),
        )


def describe_place(place: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in place.items())


def interpolation_over(domain: Domain, members: Rule, points: np.ndarray) -> np.ndarray:
    """Takes the members' values to values at `points`; each band has a polynomial of its own."""
    ours, theirs = (
        sum((2**n * domain.in_band(some, band) for n, band in enumerate(domain.bands)), np.zeros(len(some)))
        for some in (members.points, points)
    )
    matrix = np.zeros((len(points), members.size))
    for key in np.unique(theirs):
        if key not in ours:
            raise ModelError(
                "A parameter's value lies between the ensemble's bands. Choose one inside a band."
            )
        part = Rule(members.points[ours == key], members.weights[ours == key])
        matrix[np.ix_(theirs == key, ours == key)] = interpolation(part, points[theirs == key])
    return matrix


def broadcast_points(
    where: str, domain: Domain, parameters: Mapping[str, ArrayLike], *more: ArrayLike
) -> list[np.ndarray]:
    """Points by (point, parameter) from values by name, then `more` in the shape that all broadcast to."""
    given = inputs.by_name(where, "parameter", parameters, domain.names)
    for axis in domain.varying:
        if domain.names[axis] not in given:
            raise ModelError(
                f"{where} needs a value for the parameter {domain.names[axis]!r}. Pass it by name."
            )
    values = [given.get(name, low) for name, (low, _) in zip(domain.names, domain.box)]
    if any(np.iscomplex(np.asarray(value)).any() for value in (*more, *values)):
        raise ModelError(f"{where} was given complex times or parameters. Give real ones.")
    arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in (*more, *values)))
    return [np.reshape(arrays[len(more) :], (len(values), arrays[0].size)).T, *arrays[: len(more)]]
