"""Judges what the user wrote beside the stages: the objective, constraints, and limits on variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity, quantity_of
from pyomo_ensemble.common.types import Component, Expression, Operand, Variable
from pyomo_ensemble.resolution.sizes import LEAST_SHARE, allowed_excess, reach
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.conditions import table_ranges
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker
from pyomo_ensemble.verdict.witness import Evaluation

_SOLVERS_ZERO = 1e-7  # how near to zero an interior-point solver takes a variable
BoundedRow = tuple[float | None, Expression, float | None]  # (lower, body, upper)


@dataclass
class Simulated:
    """What simulation gives for the parts that expressions are built from."""

    measures: dict[Quantity | None, float]
    sizes: dict[Quantity, float]
    states: Callable[[StageParts], np.ndarray]  # by (state, node, member)
    findings: Mapping[Quantity, Finding]


def measure_in(node: Expression) -> Quantity | None:
    quantity = quantity_of(node)
    return quantity if quantity is not None and node is quantity.value else None


class Statements:
    def __init__(self, active: ActiveComponents, simulated: Simulated, tolerance: float) -> None:
        self.active = active
        self.simulated = simulated
        self.tolerance = tolerance
        self._stage_of = {id(stage.states): stage for stage in active.stages}
        self._read: dict[int, Variable] = {}  # the variables that the statements so far have read
        self._walk = Evaluation(self._value_of, lambda node: simulated.measures.get(measure_in(node)))
        self.left_tables: list[Finding] = []

    def _value_of(self, node: Expression) -> float:
        if node.is_variable_type():
            self._read[id(node)] = node
        return self._leaf(node)[0]

    def _leaf(self, node: Expression) -> tuple[float, float]:
        """A variable's or a parameter's value, and its size."""
        component = node.parent_component() if node.is_variable_type() else None
        if not isinstance(component, ArrayVar):
            value = present_value(node)
            return value, _variable_size(node) if is_free(node) else 0.0
        position = component.position(private.array_index_of(node))
        stage = self._stage_of.get(id(component))
        values = (component.read() if stage is None else self.simulated.states(stage))[position[0]]
        scale = component.scales[position[0]]
        return float(values[position[1:]] / scale), float(np.abs(np.nan_to_num(values)).max() / scale)

    def _recorded(self, expression: Expression) -> tuple[Tape, np.ndarray, np.ndarray]:
        """As a tape of its parts, with their values and their sizes."""
        recorder = Recorder()
        parts = []

        def part(value: float, size: float) -> Operand:
            parts.append((value, size))
            return recorder.input(len(parts) - 1)

        def named(node: Expression) -> Operand:
            quantity = measure_in(node)
            if quantity is None:
                return None
            return part(self.simulated.measures[quantity], self.simulated.sizes[quantity])

        tape = recorder.finish([Walker(lambda node: part(*self._leaf(node)), named)(expression)])
        values, sizes = np.reshape(parts, (-1, 2)).T
        return tape, values, sizes

    def span(self, expression: Expression) -> float:
        """How far the parts of an expression can move it."""
        return float(reach(*self._recorded(expression)).sum())

    def value(self, expression: Expression) -> float:
        """By Pyomo's own arithmetic. Any table that it leaves is noted."""
        value = float(self._walk(expression))
        if self._walk.has_met_a_tape:
            tape, values, _ = self._recorded(expression)
            self.left_tables += left_tables(tape, values.tolist(), self.tolerance)
        return value

    def objective_finding(self, nlp: float) -> tuple[Finding, float]:
        """Also gives the objective's size, apart from any constant in it."""
        objective = self.active.objective
        value = self.value(objective.expr)
        size = self.span(objective.expr) or abs(nlp) or 1.0
        return Finding(objective.name, "objective", abs(value - nlp), self.tolerance * size, nlp, value), size

    def _worst_of(self, label: str, rows: Iterable[BoundedRow]) -> Finding:
        worst = Finding(label, "constraint", 0.0, self.tolerance, margin=math.inf)
        tightest = None
        for lower, body, upper in rows:
            value = self.value(body)
            for bound, sign in ((lower, -1), (upper, 1)):
                if bound is None or np.isnan(worst.error):
                    continue
                excess = sign * (value - bound)
                allowed = self.tolerance * abs(bound)
                if not excess <= 1e-3 * allowed:  # sizing a row takes another walk
                    allowed = allowed_excess(self.tolerance, abs(bound), self.span(body), lower == upper)
                error = 0.0 if excess <= 0 else excess
                own = Finding(label, "constraint", error, allowed or self.tolerance, margin=0.0 - excess)
                if own.is_tighter_than(worst):
                    worst = own
                    tightest = body
        return replace(worst, margin=None) if tightest is None else self._located(worst, tightest)

    def _located(self, finding: Finding, body: Expression) -> Finding:
        """A constraint on one worst case is tightest where that is, and one on one time at that time."""
        read: dict[Quantity, None] = {}

        def named(node: Expression) -> float | None:
            if (quantity := measure_in(node)) is not None:
                read[quantity] = None
            return self.simulated.measures.get(quantity)

        Evaluation(lambda node: self._leaf(node)[0], named)(body)
        if len(read) != 1:
            return finding
        (quantity,) = read
        start, duration, _ = quantity.stage.definition.clock_values()
        return replace(
            finding,
            place=self.simulated.findings[quantity].place if quantity.measure.is_extreme else {},
            time=None if quantity.is_integral else start + duration * quantity.fraction,
        )

    def rows_finding(self, component: Component) -> Finding:
        """Of the worst of its active rows."""
        rows = [row.to_bounded_expression(True) for row in component.values() if row.active]
        return self._worst_of(component.name, rows)

    def entries_finding(self, stage: StageParts) -> Finding:
        """Of the worst of the states' entries that the user has fixed or bounded."""
        edited = stage.states.edited()
        rows = [(e.value, e, e.value) for e in edited if e.fixed] + [(e.lb, e, e.ub) for e in edited]
        return self._worst_of(f"fixed or bounded entries of {stage.block.name}.x", rows)

    def variables_read(self) -> list[Variable]:
        return list(self._read.values())

    def variable_finding(self, variable: Variable) -> Finding:
        """Of its bounds; or of its domain, if that is broken."""
        if not variable.is_continuous():
            error = _distance_to_domain(variable, self._leaf(variable)[0])
            if not error <= self.tolerance:
                return Finding(f"domain of {variable.name}", "constraint", error, self.tolerance)
        return self._worst_of(f"bounds on {variable.name}", [(variable.lb, variable, variable.ub)])

    def ordered_set_finding(self, ordered: Component) -> Finding:
        members = [variable for variable, _ in sorted(ordered.get_items(), key=lambda item: item[1])]
        shares = np.array([abs(self._value_of(v)) / (_variable_size(v) or 1.0) for v in members])
        allowed_together = np.convolve(shares, np.ones(ordered.level)).max()
        return Finding(ordered.name, "constraint", float(shares.sum() - allowed_together), self.tolerance)


def left_tables(tape: Tape, inputs: list[float], tolerance: float) -> list[Finding]:
    """Of the tables that it reads beyond their ends, at these inputs."""
    findings = []
    for table in table_ranges(tape):
        value = float(table.argument.evaluate(inputs)[0])
        excess = max(table.low - value, value - table.high)
        findings.append(Finding(table.label, "constraint", excess, tolerance * (table.high - table.low)))
    return [finding for finding in findings if not finding.passed]


def _variable_size(variable: Variable) -> float:
    """Its value; or, where a design has brought that to zero, a share of its range or of a solver's unit."""
    low, high = variable.bounds
    width = 1.0 if low is None or high is None else high - low
    value = abs(present_value(variable))
    return value if value > _SOLVERS_ZERO * min(width, 1.0) else LEAST_SHARE * min(width, 1.0)


def _distance_to_domain(variable: Variable, value: float) -> float:
    domain = variable.domain
    if variable.is_integer() and np.isfinite(value):
        return abs(value - round(value))
    if domain.isfinite():
        return min(abs(value - allowed) for allowed in domain) / (max(map(abs, domain)) or 1.0)
    return float(value not in domain)
