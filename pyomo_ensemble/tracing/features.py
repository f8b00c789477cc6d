"""Finds narrow features in what a tape computes from time and parameters alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from pyomo_ensemble.spectral.mesh import halved, merge, split
from pyomo_ensemble.tracing.binding import Layout
from pyomo_ensemble.tracing.conditions import unfolded
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Tape

Profile = Callable[[np.ndarray], np.ndarray]  # from positions on a line to values by (function, position)

SCAN_POINTS = 16_384  # over a whole line
SLIVER = 1e-10  # of the time: a cell that holds a known jump, so that its neighbours are smooth to their ends
_LEAST_POINTS = 32  # in one cell
_DEEPEST = 24  # halvings of a cell, since a jump never becomes smooth
_MOST_CELLS = 1000  # in all, to bound the work on a function that is rough everywhere


class ExplicitFunctions:
    """The parts of some tapes that need no simulation: they read time, constants and parameters alone."""

    def __init__(self, tapes: Iterable[Tape], layout: Layout, constants: np.ndarray) -> None:
        self.layout = layout
        self.constants = constants
        self.known = {0, *range(layout.first_constant, layout.first_state)}
        self.tapes = [unfolded(tape) for tape in tapes if tape.curved_steps]

    def _reading(self, position: int) -> list[Tape]:
        found = []
        for tape in self.tapes:
            steps = [n for n in tape.curved_steps if position in tape.sources[n] <= self.known]
            found += [tape.of_steps(steps)] if steps else []
        return found

    def _values(self, tapes: list[Tape], times: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
        inputs = [times, *[0.0] * self.layout.channels, *self.constants, *parameters]
        values = np.concatenate([tape.evaluate(inputs) for tape in tapes])
        return values.reshape(-1, values.shape[-1])

    def jumps(self) -> np.ndarray:
        """The times at which a table of the time alone jumps."""
        found = [np.zeros(0)]
        inputs = [np.array([0.0, 0.5, 1.0]), *[0.0] * self.layout.channels, *self.constants]
        for tape in self._reading(0):
            for call, argument, *others in tape.calls:
                is_of_time = not others and max(tape.sources[argument], default=0) < len(inputs)
                if is_of_time and isinstance(call.function, Tabulated) and len(call.function.jumps):
                    first, middle, last = tape.of_steps([argument]).evaluate(inputs)[0]
                    if first != last and math.isclose(middle - first, last - middle):
                        found.append((call.function.jumps - first) / (last - first))
        times = np.concatenate(found)
        return times[(times > SLIVER) & (times < 1 - SLIVER)]

    def over_time(self, points: np.ndarray) -> Profile | None:
        """For these members, by (member, parameter); None if nothing explicit varies in time."""
        tapes = self._reading(0)
        return (lambda times: self._values(tapes, times, list(points.T[:, :, None]))) if tapes else None

    def moves_with_members(self, axes: Iterable[int]) -> bool:
        """Whether a feature in time may lie elsewhere for each member."""
        positions = [self.layout.first_parameter + axis for axis in axes]
        return any(not tape.reads.isdisjoint(positions) for tape in self._reading(0))

    def over_parameter(self, axis: int, points: np.ndarray) -> Profile | None:
        """Along one parameter, through each of these members, each at another time."""
        tapes = self._reading(self.layout.first_parameter + axis)
        times = np.linspace(0, 1, len(points) + 2)[1:-1, None]

        def profile(values: np.ndarray) -> np.ndarray:
            columns = [values if n == axis else column[:, None] for n, column in enumerate(points.T)]
            return self._values(tapes, times, columns)

        return profile if tapes else None


@lru_cache(maxsize=64)
def _fit(points: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Places within a cell, and an orthonormal basis of the polynomials there."""
    places = (np.arange(points) + 0.5) / points
    return places, np.linalg.qr(legendre.legvander(2 * places - 1, degree))[0]


def resolved(profile: Profile, cells: np.ndarray, degree: int, share: float) -> np.ndarray:
    """Cells by (cell, end), halved until polynomials miss no more than `share` of a function's variation."""
    length = np.diff(cells).sum()
    allowed = None
    done: list[np.ndarray] = []
    for _ in range(_DEEPEST):
        widths = np.diff(cells)
        count = 2 ** math.ceil(math.log2(max(SCAN_POINTS * widths.max() / length, _LEAST_POINTS, 2 * degree)))
        places, basis = _fit(count, degree)
        values = profile((cells[:, :1] + widths * places).ravel()).reshape(-1, len(cells), count)
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        if allowed is None:
            level = values.mean(axis=2) @ widths / length
            variation = np.abs(values - level[:, None]).mean(axis=2) @ widths
            allowed = share * variation + 1e-12 * np.abs(level) * length  # the second term is rounding
        missed = np.abs(values - values @ basis @ basis.T).mean(axis=2) * widths.T
        rough = (missed > allowed).any(axis=0) & (widths[:, 0] > 2 * SLIVER * length)
        if not rough.any() or sum(map(len, done)) + len(cells) + rough.sum() > _MOST_CELLS:
            break
        done.append(cells[~rough])
        cells = halved(cells[rough])
    cells = np.vstack([*done, cells])
    return cells[np.argsort(cells[:, 0])]


def time_edges(
    functions: ExplicitFunctions, box: np.ndarray, edges: np.ndarray, degree: int, share: float
) -> np.ndarray:
    """`edges`, with more where explicit functions of time need them for some member of the box."""
    profile = functions.over_time(spread_over(box))
    if profile is None:
        return edges
    jumps = functions.jumps()
    edges = merge(edges, jumps - SLIVER / 2, jumps + SLIVER / 2)
    cells = resolved(profile, np.column_stack([edges[:-1], edges[1:]]), degree, share)
    finer = np.append(cells[:, 0], edges[-1])
    if len(finer) > len(edges) and functions.moves_with_members(np.flatnonzero(np.ptp(box, axis=1))):
        # Other members meet the feature between the places where these did.
        parts = np.ceil(np.diff(edges) / max(np.diff(cells).min(), 1 / _MOST_CELLS))
        return split(edges, parts)
    return finer


def spread_over(box: np.ndarray) -> np.ndarray:
    """The centre and a few seeded points, by (point, parameter)."""
    levels = np.vstack([np.full(len(box), 0.5), np.random.default_rng(0).random((4, len(box)))])
    return box[:, 0] + levels * (box[:, 1] - box[:, 0])
