"""What the twin finds of each figure and statement, with the sizes that the manual's method page gives."""

from dataclasses import dataclass

import numpy as np

from benchmarks.mixed.members import covered
from benchmarks.mixed.problems import PIECES, STEPPED, Figure, Limit
from benchmarks.mixed.rules import Value
from benchmarks.mixed.twin import Control, Twin

EDITED_FUNCTION = 2  # of the control's basis
NUDGE = 1e-6


@dataclass(frozen=True)
class Truth:
    value: float
    size: float


@dataclass(frozen=True)
class Reach:
    """The number at which a limit would just hold, and the range that its quantity covers."""

    value: float
    span: float
    offset: float = 0.0  # the most that the statement adds to its number


def steepest(control: Control, is_stepped: bool) -> float:
    if is_stepped:
        times = (np.arange(PIECES)[None] + 0.5) / PIECES
    else:
        times = np.linspace(control.edges[:-1] + 1e-9, control.edges[1:] - 1e-9, 201).T
    values = control.at(times.ravel()).reshape(*times.shape, -1)
    return float((np.linalg.norm(np.diff(values, axis=1), axis=2) / np.diff(times)).max() / control.duration)


class Judge:
    def __init__(self, twin: Twin) -> None:
        self.twin = twin
        self.structure = twin.problem.structure
        self.numbers = twin.problem.numbers
        self.s = twin.members.points
        self.figures = {figure.name: self._figure(figure) for figure in self.structure.figures}
        self.objective = self._objective()
        self.reaches = {limit: self._reach(limit) for limit in self.structure.limits}

    def _swing(self, figure: Figure, x: np.ndarray) -> float:
        """How far the states can move a member's value at one time."""
        rules = self.twin.quiet
        history = np.concatenate([path.x for path in self.twin.paths[: figure.stage + 1]], axis=1)
        span = np.ptp(rules.figure(figure, history, (), self.s), axis=0)
        here = rules.figure(figure, x, (), self.s)
        nudged = [x * (1 + NUDGE * row[:, None]) for row in np.eye(len(x))]
        change = sum(np.abs(rules.figure(figure, each, (), self.s) - here) for each in nudged) / NUDGE
        return float(
            np.median(np.maximum(np.minimum(span, change), 0.01 * span)[covered(self.s, figure.band)])
        )

    def _figure(self, figure: Figure) -> Truth:
        path = self.twin.paths[figure.stage]
        rules = self.twin.rules(figure.band)
        if figure.place == "integral":
            along = rules.figure(figure, path.x, path.u, self.s)
            values = path.weights @ along
            swing = 0.01 * float(np.median(np.ptp(along, axis=0))) * path.weights.sum()
        else:
            x = path.at(self.numbers["moment"]) if figure.place == "at" else path.x[:, -1]
            values = rules.figure(figure, x, (), self.s)
            swing = self._swing(figure, x)
        value = self.twin.members.measured(figure.measure, values, figure.band)
        if figure.measure == "Variance":  # an error in the members moves it by that times the deviation
            return Truth(value, max(value, 0.03 * swing * max(value**0.5, 0.03 * swing)))
        magnitude = self.twin.members.measured("Mean", np.abs(values), figure.band)
        return Truth(value, max(abs(value), magnitude, swing))

    def _objective(self) -> Truth:
        values = {name: truth.value for name, truth in self.figures.items()}
        durations = [control.duration for control in self.twin.design.controls]
        rules = self.twin.rules()
        size = sum(truth.size for name, truth in self.figures.items() if name != "watched")
        return Truth(float(rules.objective(values, durations)), size + sum(rules.costs(values, durations)))

    def _of_the_design(self, limit: Limit) -> float:
        """For a limit on one number."""
        path = self.twin.paths[limit.stage]
        control = self.twin.design.controls[limit.stage]
        shape = self.structure.stages[limit.stage].shape
        squares = (path.u[..., 0] ** 2).sum(axis=0)
        anchor = (EDITED_FUNCTION + 0.5 * (shape == "steps")) / PIECES
        return {
            "amplitude": lambda: squares.max() ** 0.5,
            "energy": lambda: path.weights @ squares,
            "slew": lambda: steepest(control, shape in STEPPED),
            "duration": lambda: control.duration,
            "design": lambda: self.twin.design.variable,
            "coefficient": lambda: control.at(np.array([anchor]))[0, limit.index],
            "entry": lambda: path.at(path.t[[0, -1]].mean())[limit.index, 0],
            "own": lambda: self.twin.rules().own(self.figures["watched"].value),
        }[limit.kind]()

    def _along(self, limit: Limit) -> Value:
        """The limit's quantity by (time, member), as if each time were the end."""
        path = self.twin.paths[limit.stage]
        if limit.kind == "path":
            return self.twin.rules(limit.band).path(path.x, path.u, self.s)
        if limit.kind == "endpoint":
            self.twin.rules(limit.band).endpoint(path.x[:, 0], path.x[:, -1], self.s)  # notes its table
            return self.twin.quiet.endpoint(path.x[:, 0], path.x, self.s)
        values = path.u if limit.kind in ("control", "coefficient") else path.x
        return np.broadcast_to(values[limit.index], path.x.shape[1:])

    def _reach(self, limit: Limit) -> Reach:
        if limit.kind in ("amplitude", "energy", "slew", "duration", "design", "own"):
            span = self.figures["watched"].size if limit.kind == "own" else 0.0
            return Reach(float(self._of_the_design(limit)), span)
        along = self._along(limit)[:, covered(self.s, limit.band)]
        if limit.kind in ("entry", "coefficient"):
            return Reach(float(self._of_the_design(limit)), float(np.abs(along).max()))
        offset = self.twin.rules().offset(limit, self.twin.paths[limit.stage].t)
        values = (along - offset)[-1:] if limit.kind in ("final", "endpoint") else along - offset
        if limit.side:
            value = limit.side * (limit.side * values).max()
        else:
            value = values.flat[np.abs(values - self.numbers.get(limit.name, 0.0)).argmax()]
        return Reach(float(value), float(np.ptp(along)), float(np.abs(offset).max()))

    def _excess(self, limit: Limit) -> float:
        reach = self.reaches[limit]
        number = self.numbers[limit.name]
        gap = reach.value - number
        share = 0.1 if limit.side and number else 1.0
        size = max(abs(number) + reach.offset, share * reach.span)
        return (limit.side * gap if limit.side else abs(gap)) / size

    def _promises(self) -> dict[str, float]:
        found = {}
        paths = self.twin.paths
        size = max(np.abs(path.u).max() for path in paths) or 1.0
        for number, stage in enumerate(self.structure.stages):
            u = paths[number].u
            gaps = {
                "zero_ends": u[:, [0, -1]],
                "periodic": u[:, -1] - u[:, 0],
                "continuous": u[:, 0] - paths[number - 1].u[:, -1],
            }
            found |= {f"{name} of {stage.name}": np.abs(gaps[name]).max() / size for name in stage.promises}
        return found

    def _shapes(self) -> dict[str, float]:
        """How far each control is from what its shape says."""
        found = {}
        for stage, path in zip(self.structure.stages, self.twin.paths):
            if "phase" in stage.shape:
                found[stage.name] = np.linalg.norm(path.u, axis=0) / self.numbers["peak"] - 1
            elif stage.shape == "none":
                found[stage.name] = path.u
            elif stage.shape in ("shared", "played"):
                found[stage.name] = self._departure(stage.shape, self.structure.stages.index(stage))
        return {f"control of {name}": float(np.abs(gap).max()) for name, gap in found.items()}

    def _departure(self, shape: str, number: int) -> np.ndarray:
        """From the control that the stage was given, and from its duration."""
        times = (np.arange(PIECES) + 0.5) / PIECES
        control = self.twin.design.controls[number]
        owner = self.twin.design.controls[0]
        given = owner.at(times) if shape == "shared" else self.twin.problem.played
        duration = owner.duration if shape == "shared" else self.numbers[f"duration_{number}"]
        return np.append(control.at(times) - given, control.duration / duration - 1)

    def violations(self) -> dict[str, float]:
        """How far each statement is broken, over its size."""
        limits = {limit.name: self._excess(limit) for limit in self.structure.limits}
        tables = {f"table in {place}": overrun for place, overrun in self.twin.overruns.items()}
        return limits | self._promises() | self._shapes() | tables
