"""The true figures of a control, by SciPy alone.

Members on a Chebyshev grid are integrated. Their results are smooth, so they are interpolated to a far denser
grid, on which the measures are taken. Unlike the check, it is told where the narrow features are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import stats
from scipy.integrate import solve_ivp

from benchmarks.verdicts.problems import CEILING, LEVEL, MOST_CONTROL, MOST_ENERGY, PRICE, Problem

NODES = {1: 28, 2: 18, 3: 12}  # in each panel, by the number of parameters
DENSE = {1: 4000, 2: 400, 3: 60}  # cells of two Gauss points
COVERED = {1: 801, 2: 61, 3: 17}
FEATURE = np.array([-5, -2.5, -1, 0, 1, 2.5, 5])  # in widths
FAR = 6.5  # the normal score to which a tail is integrated
NEAR = 3.0  # the normal score to which limits hold
Stage = tuple[np.ndarray, Callable[[float], float]]  # the control's edges, and the control


class Axis:
    """One parameter: its nodes, and matrices from those to a dense rule and to the covered range."""

    def __init__(self, law, resonance, count):
        if isinstance(law, np.ndarray):
            self.nodes = law
            self.weights = np.full(len(law), 1 / len(law))
            self.to_dense = np.eye(len(law))
            self.to_covered = self.to_dense
            return
        is_open = np.isinf(law.support()[1])
        ends, covered = (law.ppf(stats.norm.cdf([-z, z])) if is_open else law.support() for z in (FAR, NEAR))
        if law.support()[0] == 0:  # limits cover a closed end, however unlikely
            covered = 0, covered[1]
        close = [] if resonance is None else np.clip(resonance[0] + resonance[1] * FEATURE, *ends)
        self.edges = np.unique([min(ends[0], covered[0]), *ends, *close])
        self.local = chebyshev.chebpts1(NODES[count])
        self.nodes = _spread(self.edges, self.local)
        around = np.interp(
            np.linspace(0, len(self.edges) - 1, DENSE[count]), range(len(self.edges)), self.edges
        )
        cells = np.union1d(np.linspace(*ends, DENSE[count]), around)
        (points, weights) = legendre.leggauss(2)
        dense = _spread(cells, points)
        self.weights = law.pdf(dense) * np.outer(np.diff(cells), weights).ravel()
        self.weights /= self.weights.sum()
        near = [] if resonance is None else resonance[0] + resonance[1] * np.linspace(-1, 1, 41)
        self.to_dense = self._interpolation(dense)
        self.to_covered = self._interpolation(np.append(np.linspace(*covered, COVERED[count]), near))

    def _interpolation(self, points):
        degree = len(self.local) - 1
        panel = np.clip(np.searchsorted(self.edges, points) - 1, 0, len(self.edges) - 2)
        local = 2 * (points - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        matrix = np.zeros((len(points), len(self.edges) - 1, degree + 1))
        to_modes = np.linalg.inv(chebyshev.chebvander(self.local, degree))
        matrix[np.arange(len(points)), panel] = chebyshev.chebvander(local, degree) @ to_modes
        return matrix.reshape(len(points), -1)


def _spread(edges, local):
    return (edges[:-1, None] + np.diff(edges)[:, None] * (local + 1) / 2).ravel()


def _onto(values, matrices):
    values = values.reshape([matrix.shape[1] for matrix in matrices])
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values.ravel()


@dataclass
class Truth:
    risk: float
    size: float  # of the risk: its own, or the members' spread
    objective: float
    excess: float  # over any limit, as a share of it


def _measures(problem: Problem, axes: list[Axis], values: np.ndarray) -> tuple[float, float, float]:
    """The risk, its size, and the mean."""
    dense = _onto(values, [axis.to_dense for axis in axes])
    weights = np.ones(1)
    for axis in axes:
        weights = np.outer(weights, axis.weights).ravel()
    mean = weights @ dense
    covered = _onto(values, [axis.to_covered for axis in axes])
    if problem.measure == "variance":
        variance = weights @ (dense - mean) ** 2
        return variance, max(variance, mean**2 / 100), mean
    risk = covered.max() if problem.measure == "max" else mean
    if problem.measure == "cvar":
        order = np.argsort(-dense)
        shares = np.diff(np.minimum(np.cumsum(weights[order]), 1 - LEVEL), prepend=0)
        risk = shares @ dense[order] / (1 - LEVEL)
    return risk, max(risk, np.ptp(covered), 0.01), mean


def judge(problem: Problem, stages: list[Stage]) -> Truth:
    count = len(problem.laws)
    axes = [Axis(law, problem.resonance if n == 0 else None, count) for n, law in enumerate(problem.laws)]
    p = [grid.ravel() for grid in np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")]
    covering = [axis.to_covered for axis in axes]
    state = np.zeros((len(p[0]), 3))
    effort = 0.0
    highest = -np.inf
    strongest = 0.0
    kicks = [] if problem.kick is None else problem.kick[0] + problem.kick[1] * FEATURE
    method = (
        {"method": "LSODA", "lband": 2, "uband": 2} if problem.family == "stiff" else {"method": "DOP853"}
    )
    for edges, control in stages:
        state[:, 2] = 0
        edges = np.union1d(edges, np.clip(kicks, edges[0], edges[-1]))
        for low, high in zip(edges, edges[1:]):
            inside = _spread(np.array([low, high]), chebyshev.chebpts1(4))
            piece = chebyshev.Chebyshev.fit(inside, [*map(control, inside)], 3, (low, high))

            def rates(t, flat, piece=piece):
                x, y, _ = flat.reshape(-1, 3).T
                slopes = problem.rates(np, t, x, y, piece(t), p)
                return np.column_stack([*slopes, problem.miss(np, t, x, y, p)]).ravel()

            times = np.linspace(low, high, 13)
            path = solve_ivp(
                rates, (low, high), state.ravel(), t_eval=times, rtol=1e-9, atol=1e-11, **method
            ).y
            state = path[:, -1].reshape(-1, 3)
            effort += (piece**2).integ(lbnd=low)(high)
            strongest = max(strongest, np.abs(piece(times)).max())
            for t, x in zip(times, path[::3].T) if problem.limit in ("path", "bounds") else ():
                highest = max(highest, _onto(problem.limited(np, t, x, p), covering).max())
    if problem.limit == "end":
        highest = _onto(state[:, 0], covering).max()
    values = state[:, 2] if problem.on_path else problem.miss(np, 0, state[:, 0], state[:, 1], p)
    risk, size, mean = _measures(problem, axes, values)
    objective = _objective(problem, risk, mean, effort, stages[-1][0][-1])
    return Truth(risk, size, objective, _excess(problem, highest, strongest, effort))


def _objective(problem: Problem, risk: float, mean: float, effort: float, duration: float) -> float:
    cost = risk + mean if problem.measure == "variance" else risk
    return cost + PRICE * (effort + duration)


def _excess(problem: Problem, highest: float, strongest: float, effort: float) -> float:
    """Over the limit that is most used, as a share of it."""
    energy = effort / MOST_ENERGY if problem.limit == "energy" else 0.0
    return max(highest / CEILING, strongest / MOST_CONTROL, energy) - 1
