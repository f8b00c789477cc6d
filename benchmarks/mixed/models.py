"""A problem as a Pyomo model, in its own units and through the public names alone."""

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.mixed.judge import EDITED_FUNCTION
from benchmarks.mixed.members import TAIL
from benchmarks.mixed.problems import (
    BANDS,
    DECAY,
    DEVIATION,
    ORDER,
    PIECES,
    ROOT,
    SAMPLES,
    Figure,
    Limit,
    Problem,
    Structure,
)
from benchmarks.mixed.rules import ROOT_DRIFT, TABLE_POINTS, TABLE_VALUES, Rules, Value

TURNS = np.array(
    [
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [-1, 0, 0]],
        [[0, 0, 0], [0, 0, -1], [0, 1, 0]],
    ]
)
SPINS = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]) / 2
LOWERING = np.array([[0.0, 1.0], [0.0, 0.0]])
CONSTRAINTS = {"path": "corridor", "endpoint": "landing", "own": "budget"}


class Expressions:
    """Pyomo's functions."""

    sin = staticmethod(pyo.sin)
    cos = staticmethod(pyo.cos)

    def __init__(self, structure: Structure) -> None:
        self.tables = {
            place: pe.Lookup(TABLE_POINTS, TABLE_VALUES, name=f"table in {place}")
            for place, _ in structure.tables
        }

    def read(self, place: str, argument: Value) -> Value:
        return self.tables[place](argument)

    def read_if(self, condition: Value, factor: Value, place: str, argument: Value) -> Value:
        return pyo.Expr_if(IF=condition, THEN=factor * self.read(place, argument), ELSE=0.0)


def distribution(kind: str, order: int | None) -> object:
    if kind == "bands":
        return pe.Bands(**{name: pe.Uniform(*ends, order) for name, ends in BANDS.items()})
    if kind == "samples":
        return pe.Samples(*SAMPLES)
    return pe.Normal(0, DEVIATION) if kind == "normal" else pe.Uniform(-1, 1, order)


def ensemble_of(structure: Structure) -> pe.Ensemble:
    order = (5 if len(structure.parameters) == 1 else 3) if structure.is_pinned else None
    return pe.Ensemble(**{name: distribution(kind, order) for name, kind in structure.parameters.items()})


def declared(names: tuple[str, ...]) -> tuple[str, ...] | dict[str, int]:
    return {names[0].removesuffix("[0]"): len(names)} if "[" in names[0] else names


def relation(value: Value, side: int, limit: Value) -> Value:
    return value <= limit if side > 0 else value >= limit


class Builder:
    """Its methods `t`, `x`, `u` and `s` take the units off a rule's arguments."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.structure = problem.structure
        self.units = problem.structure.units
        self.model = pyo.ConcreteModel()
        numbers = problem.numbers | problem.earlier
        self.model.number = pyo.Param(list(numbers), initialize=numbers, mutable=True, within=pyo.Reals)
        self.numbers = self.model.number
        if self.structure.design:
            self.model.tuning = pyo.Var(initialize=0.0)
        if self.structure.parameters:
            self.model.family = ensemble_of(self.structure)
        design = self.model.tuning if self.structure.design else 0.0
        self.rules = Rules(self.structure, self.numbers, design, Expressions(self.structure))
        if self.structure.design:
            self.model.tuning.bounds = self.sides("design", 0, 1.0)
        self.system = self.by_hand() if self.structure.system == "hand" else self.from_matrices()
        self.stages: list[pe.Stage] = []

    def t(self, t: Value) -> Value:
        return t / self.units.time

    def x(self, x: Value) -> list[Value]:
        names = self.structure.states + (("root",) if self.structure.algebraic else ())
        return [x[name] / self.units.state for name in names]

    def u(self, u: Value) -> list[Value]:
        return [u[name] / self.units.control for name in self.structure.controls]

    def s(self, s: Value) -> list[Value]:
        return [s[name] if name in self.structure.parameters else 0.0 for name in "pq"]

    def by_hand(self) -> pe.System:
        structure = self.structure

        def dynamics(t: Value, x: Value, u: Value, s: Value) -> dict[str, Value]:
            rates = self.rules.rates(self.x(x), self.u(u), self.s(s))
            rates = [rate * (self.units.state / self.units.time) for rate in rates]
            return {"level": rates} if "[" in structure.states[0] else dict(zip(structure.states, rates))

        def equations(t: Value, x: Value, u: Value, s: Value) -> list[Value]:
            distance = self.x(x)[ROOT] - self.rules.centre(self.t(t), self.x(x))
            left = distance if structure.algebraic == "linear" else distance**2
            return [left == self.rules.excursion(self.x(x))]

        algebra = {"algebraic": ["root"], "equations": equations} if structure.algebraic else {}
        return pe.System(declared(structure.states), declared(structure.controls), dynamics, **algebra)

    def from_matrices(self) -> pe.System:
        units = self.units

        def frequency(t: Value, s: Value) -> Value:
            return self.rules.frequency(3 * self.t(t), self.s(s)) / units.time

        def gain(t: Value, s: Value) -> Value:
            return self.rules.gain(self.s(s)) / (units.time * units.control)

        first, *others = SPINS if self.structure.is_quantum else TURNS
        drift = [(first, frequency)]
        controls = {name: (matrix, gain) for name, matrix in zip(self.structure.controls, others)}
        if self.structure.system == "schrodinger":
            return pe.systems.schrodinger(drift, controls)
        if self.structure.system == "lindblad":
            return pe.systems.lindblad(drift, controls, [(LOWERING, DECAY / units.time)])
        return pe.systems.bilinear(
            [*drift, (np.eye(3), -DECAY / units.time)], controls, self.structure.states
        )

    def limits(self, number: int, *kinds: str) -> list[Limit]:
        return [limit for limit in self.structure.limits if limit.stage == number and limit.kind in kinds]

    def amount(self, limit: Limit, unit: float) -> Value:
        def at(t: Value) -> Value:
            return (self.numbers[limit.name] + self.rules.offset(limit, self.t(t))) * unit

        return at if limit.varies else at(0.0)

    def sides(self, kind: str, number: int, unit: float, index: int = 0) -> tuple[Value, Value]:
        given = {n.side: self.amount(n, unit) for n in self.limits(number, kind) if n.index == index}
        return given.get(-1), given.get(1)

    def initial(self, number: int) -> object:
        names = self.structure.states

        def start(s: Value) -> dict[str, Value]:
            values = [value * self.units.state for value in self.rules.start(self.s(s))]
            return dict(list(zip(names, values))[self.structure.free_start :])

        def jump(x: Value, s: Value) -> dict[str, Value]:
            return {names[n]: v * self.units.state for n, v in self.rules.jump(self.x(x), self.s(s)).items()}

        if number == 0:
            return start
        return self.stages[0].then(jump) if self.structure.jump else self.stages[0]

    def control(self, number: int) -> object:
        """The twin knows where steps and corners stand only if their number is given."""
        shape = self.structure.stages[number].shape
        is_slewed = shape in ("steps", "phase0") and self.limits(number, "slew")
        pieces = PIECES if is_slewed or self.limits(number, "coefficient") else None
        shapes: dict[str, Callable[[], object]] = {
            "spline": lambda: pe.Spline(int(shape[-1]), pieces),
            "phase": lambda: pe.Phase(int(shape[-1]), pieces),
            "steps": lambda: pe.Steps(pieces),
            "lagrange": pe.Lagrange,
            "none": lambda: None,
            "shared": lambda: self.stages[0],
            "played": lambda: pe.Waveform.from_steps(
                np.array(self.problem.played) * self.units.control,
                self.problem.numbers[f"duration_{number}"] * self.units.time,
                self.structure.controls,
            ),
        }
        return shapes[shape.rstrip("0123")]()

    def duration(self, number: int) -> object:
        stage = self.structure.stages[number]
        if stage.free_duration:
            return self.sides("duration", number, self.units.time)
        is_implied = stage.shape in ("shared", "played")
        return None if is_implied else self.numbers[f"duration_{number}"] * self.units.time

    def stated(self, number: int) -> dict[str, object]:
        """A stage's limits and promises, as keywords."""
        units = self.units
        stage = self.structure.stages[number]
        unit = {
            "amplitude": units.control,
            "slew": units.control / units.time,
            "energy": units.control**2 * units.time,
        }
        keywords = {n.kind: self.amount(n, unit[n.kind]) for n in self.limits(number, *unit)}
        if "phase" in stage.shape:
            keywords["amplitude"] = self.numbers["peak"] * units.control
        keywords["bounds"] = {
            self.structure.name_of(n): self.sides(n.kind, number, getattr(units, n.kind), n.index)
            for n in self.limits(number, "state", "control")
        }
        for limit in self.limits(number, "final"):
            keywords["final"] = {self.structure.name_of(limit): self.amount(limit, units.state)}
        return keywords | dict.fromkeys(stage.promises, True)

    def add_stage(self, number: int) -> None:
        structure = self.structure
        root = structure.branch * (1.5 + ROOT_DRIFT * 1.25 * number) * self.units.state
        stage = pe.Stage(
            self.system,
            self.model.component("family"),
            duration=self.duration(number),
            initial=self.initial(number),
            control=self.control(number),
            guess={"root": root} if structure.algebraic == "guess" else None,
            **({"segments": PIECES, "order": ORDER} if structure.is_pinned else {}),
            **self.stated(number),
        )
        self.model.add_component(structure.stages[number].name, stage)
        self.stages.append(stage)

    def measured(self, figure: Figure) -> Value:
        stage = self.stages[figure.stage]
        measure = pe.CVaR(TAIL) if figure.measure == "CVaR" else getattr(pe, figure.measure)()

        def at_one_time(x: Value, s: Value) -> Value:
            return self.rules.figure(figure, self.x(x), (), self.s(s)) * self.units.cost

        def rate(t: Value, x: Value, u: Value, s: Value) -> Value:
            value = self.rules.figure(figure, self.x(x), self.u(u), self.s(s))
            return value * (self.units.cost / self.units.time)

        if figure.place == "integral":
            return stage.integral(rate, measure, band=figure.band)
        if figure.place == "at":
            return stage.at(self.numbers["moment"] * self.units.time, at_one_time, measure, band=figure.band)
        return stage.terminal(at_one_time, measure, band=figure.band)

    def constraint(self, limit: Limit, figures: dict[str, Value]) -> Value:
        stage = self.stages[limit.stage]
        unit = self.units.state

        def kept(value: Value) -> Value:
            return relation(value * unit, limit.side, self.amount(limit, unit))

        def path(t: Value, x: Value, u: Value, s: Value) -> Value:
            return kept(self.rules.path(self.x(x), self.u(u), self.s(s)))

        def endpoint(start: Value, end: Value, s: Value) -> Value:
            first = [start[name] / unit for name in self.structure.states]
            return kept(self.rules.endpoint(first, self.x(end), self.s(s)))

        if limit.kind == "own":
            return pyo.Constraint(expr=kept(self.rules.own(figures["watched"])))
        if limit.kind == "path":
            return stage.path(path, band=limit.band)
        return stage.endpoint(endpoint, band=limit.band)

    def edit(self, limit: Limit) -> None:
        stage = self.stages[limit.stage]
        name = self.structure.name_of(limit)
        if limit.kind == "coefficient":
            entry = stage.coefficient[name, EDITED_FUNCTION]
        else:
            entry = stage.x[(name, PIECES * ORDER // 2, *([0] if self.structure.parameters else []))]
        amount = self.amount(limit, self.units.control if limit.kind == "coefficient" else self.units.state)
        if limit.side:
            entry.setub(amount)
        else:
            entry.fix(pyo.value(amount))


def build(problem: Problem) -> pyo.ConcreteModel:
    """With the numbers of its first solve. They are the entries of the Param `number`."""
    structure = problem.structure
    builder = Builder(problem)
    model = builder.model
    for number in range(len(structure.stages)):
        builder.add_stage(number)
    figures = {}
    for figure in structure.figures:
        model.add_component(figure.name, pyo.Expression(expr=builder.measured(figure)))
        figures[figure.name] = model.component(figure.name) / structure.unit_of(figure)
    durations = [stage.duration / structure.units.time for stage in builder.stages]
    model.cost = pyo.Objective(expr=structure.units.cost * builder.rules.objective(figures, durations))
    for limit in structure.limits:
        if limit.kind in CONSTRAINTS:
            model.add_component(CONSTRAINTS[limit.kind], builder.constraint(limit, figures))
        elif limit.kind in ("entry", "coefficient"):
            builder.edit(limit)
    if structure.edit == "deactivated row":
        rows = list(model.corridor.values())
        rows[len(rows) // 2].deactivate()
    return model
