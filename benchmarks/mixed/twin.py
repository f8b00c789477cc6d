"""Plays a design on all members at once, by classical Runge-Kutta steps. It uses nothing of the package."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.mixed.members import Members, covered
from benchmarks.mixed.problems import DECAY, TABLE_EDGE, Problem
from benchmarks.mixed.rules import TABLE_POINTS, TABLE_VALUES, Rules, Value, Values

LONGEST_STEP = 0.02
LEAST_STEPS = 8  # in a piece
TABLE = CubicSpline(TABLE_POINTS, TABLE_VALUES)


@dataclass(frozen=True)
class Control:
    """One stage's, with time from 0 to 1."""

    duration: float
    edges: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]  # gives values by (time, control)


@dataclass(frozen=True)
class Design:
    controls: list[Control]
    variable: float = 0.0
    start: Callable[[np.ndarray], np.ndarray] | None = None  # the free state's, from the members' (p, q)


@dataclass(frozen=True)
class Path:
    """A stage's motion. An edge comes twice, with the control on either side of it."""

    t: np.ndarray  # by (time, 1)
    x: np.ndarray  # by (state or algebraic variable, time, member)
    u: np.ndarray  # by (control, time, 1)
    weights: np.ndarray  # of Simpson's rule

    def at(self, time: float) -> np.ndarray:
        return self.x[:, np.abs(self.t - time).argmin()]


class Arrays:
    """NumPy's functions. Given the members that count, it notes how far each table is left, in widths."""

    sin = staticmethod(np.sin)
    cos = staticmethod(np.cos)

    def __init__(self, counted: np.ndarray | None, overruns: dict[str, float]) -> None:
        self.counted = counted
        self.overruns = overruns

    def read(self, place: str, argument: Value) -> Value:
        return self.read_if(True, 1.0, place, argument)

    def read_if(self, condition: Value, factor: Value, place: str, argument: Value) -> Value:
        if self.counted is not None:
            beyond = np.where(condition & self.counted, np.abs(argument) - TABLE_EDGE, 0.0).max()
            self.overruns[place] = max(self.overruns.get(place, 0.0), beyond / (2 * TABLE_EDGE))
        inside = np.clip(argument, -TABLE_EDGE, TABLE_EDGE)
        value = TABLE(inside) + TABLE(inside, 1) * (argument - inside)
        return np.where(condition, factor * value, 0.0)


def with_root(rules: Rules, t: Value, x: Values) -> list[Value]:
    structure = rules.structure
    if structure.algebraic is None:
        return list(x)
    excursion = rules.excursion(x)
    distance = excursion if structure.algebraic == "linear" else structure.branch * np.sqrt(excursion)
    return [*x, rules.centre(t, x) + distance]


def rates(rules: Rules, t: Value, x: Values, u: Values, s: Values) -> list[Value]:
    system = rules.structure.system
    if system == "hand":
        return rules.rates(with_root(rules, t, x), u, s)
    frequency = rules.frequency(3 * t, s)
    push = rules.gain(s) * u[0]
    pull = rules.gain(s) * sum(u[1:])
    if system == "bilinear":
        turns = [push * x[2] - frequency * x[1], frequency * x[0] - pull * x[2], pull * x[1] - push * x[0]]
        return [turn - DECAY * state for turn, state in zip(turns, x)]
    coupling = (push - 1j * pull) / 2
    if system == "schrodinger":
        upper = x[0] + 1j * x[2]
        lower = x[1] + 1j * x[3]
        first = -1j * (frequency / 2 * upper + coupling * lower)
        second = -1j * (np.conj(coupling) * upper - frequency / 2 * lower)
        return [first.real, second.real, first.imag, second.imag]
    coherence = x[2] + 1j * x[3]
    flow = 2 * (coupling * np.conj(coherence)).imag + DECAY * x[1]
    change = -1j * (frequency * coherence + coupling * (x[1] - x[0])) - DECAY / 2 * coherence
    return [flow, -flow, change.real, change.imag]


def cross(rules: Rules, times: np.ndarray, controls: np.ndarray, x: np.ndarray, s: Values) -> np.ndarray:
    """States by (time, state, member). `times` and `controls` include the middle of each step."""

    def slope(index: int, states: np.ndarray) -> np.ndarray:
        return np.array(rates(rules, times[index], states, controls[index], s))

    step = times[2] - times[0]
    path = [x]
    for index in range(0, len(times) - 1, 2):
        k1 = slope(index, x)
        k2 = slope(index + 1, x + step / 2 * k1)
        k3 = slope(index + 1, x + step / 2 * k2)
        k4 = slope(index + 2, x + step * k3)
        x = x + step / 6 * (k1 + 2 * (k2 + k3) + k4)
        path.append(x)
    return np.array(path)


def simpson(steps: int, width: float) -> np.ndarray:
    return np.r_[1, np.tile([4, 2], steps // 2)[:-1], 1] * width / (3 * steps)


class Twin:
    def __init__(self, problem: Problem, design: Design) -> None:
        self.problem = problem
        self.design = design
        self.members = Members(problem.structure.parameters)
        self.overruns: dict[str, float] = {}
        self.quiet = Rules(problem.structure, problem.numbers, design.variable, Arrays(None, {}))
        self.paths: list[Path] = []
        for control in design.controls:
            self.paths.append(self._play(control))

    def rules(self, band: str | None = None) -> Rules:
        """Unlike the `quiet` ones, these note the tables that the band's members leave."""
        maths = Arrays(covered(self.members.points, band), self.overruns)
        return Rules(self.problem.structure, self.problem.numbers, self.design.variable, maths)

    def _start(self) -> np.ndarray:
        """Of the next stage."""
        structure = self.problem.structure
        s = self.members.points
        if self.paths:
            end = self.paths[-1].x[:, -1]
            changes = self.rules().jump(end, s) if structure.jump else {}
            return np.array([changes.get(n, end[n]) for n in range(len(structure.states))])
        start = np.array([np.broadcast_to(value, s.shape[1]) for value in self.rules().start(s)])
        if self.design.start is not None:
            start[0] = self.design.start(s)
        return start

    def _edges(self, control: Control) -> np.ndarray:
        """With the times at which the states are read."""
        waypoint = [] if self.paths else [self.problem.numbers["moment"] / control.duration]
        edges = np.sort([*control.edges, 0.5, *waypoint])
        return edges[np.diff(edges, prepend=-1) > 1e-9]

    def _play(self, control: Control) -> Path:
        origin = self.paths[-1].t[-1, 0] if self.paths else 0.0
        s = self.members.points
        x = self._start()
        pieces = []
        for low, high in pairwise(self._edges(control)):
            width = (high - low) * control.duration
            steps = max(LEAST_STEPS, 2 * math.ceil(width / LONGEST_STEP / 2))
            fractions = np.linspace(low, high, 2 * steps + 1)
            times = origin + control.duration * fractions
            controls = control.at(np.clip(fractions, low + 1e-11, high - 1e-11))
            states = cross(self.quiet, times, controls, x, s)
            x = states[-1]
            pieces.append((times[::2], states, controls[::2], simpson(steps, width)))
        times, states, controls, weights = map(np.concatenate, zip(*pieces))
        t = times[:, None]
        u = controls.T[..., None]
        states = states.swapaxes(0, 1)
        rates(self.rules(), t, states, u, s)  # for the tables that the dynamics read
        return Path(t, np.array(with_root(self.quiet, t, states)), u, weights)
