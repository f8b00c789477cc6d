"""Judges what the user wrote beside the stages: the objective, constraints, and limits on variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, LazyRows
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity, quantity_of
from pyomo_ensemble.common.types import Expression, Operand, Variable
from pyomo_ensemble.resolution.sizes import LEAST_SHARE, allowed_excess, reach
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.tracing.binding import is_free, present_value
from pyomo_ensemble.tracing.tape import Recorder
from pyomo_ensemble.tracing.walker import Walker

_SOLVERS_ZERO = 1e-7  # how near to zero an interior-point solver takes a variable
BoundedRow = tuple[float | None, Expression, float | None]  # (lower, body, upper)


@dataclass
class Simulated:
    """What simulation gives for the parts that expressions are built from."""

    measures: dict[Quantity | None, float]
    sizes: dict[Quantity, float]
    states: Callable[[StageParts], np.ndarray]  # by (state, node, member)


def measure_in(node: Expression) -> Quantity | None:
    quantity = quantity_of(node)
    return quantity if quantity is not None and node is quantity.value else None


class Statements:
    def __init__(self, active: ActiveComponents, simulated: Simulated, tolerance: float) -> None:
        self.active = active
        self.simulated = simulated
        self.tolerance = tolerance
        self._stage_of = {id(stage.states): stage for stage in active.stages}
        self._walk = Walker(
            lambda node: self._leaf(node)[0], lambda node: simulated.measures.get(measure_in(node))
        )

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

    def span(self, expression: Expression) -> float:
        """How far the parts of an expression can move it."""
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
        return float(reach(tape, *np.reshape(parts, (-1, 2)).T).sum())

    def objective_finding(self, nlp: float) -> tuple[Finding, float]:
        """Also gives the objective's size, apart from any constant in it."""
        objective = self.active.objective
        value = float(self._walk(objective.expr))
        span = self.span(objective.expr)
        size = span or abs(nlp) or 1.0
        return Finding(objective.name, "objective", abs(value - nlp), self.tolerance * size, nlp, value), size

    def _worst_of(self, label: str, rows: Iterable[BoundedRow]) -> Finding:
        worst = Finding(label, "constraint", 0.0, self.tolerance)
        for lower, body, upper in rows:
            value = float(self._walk(body))
            for bound, sign in ((lower, -1), (upper, 1)):
                if bound is not None and not (excess := sign * (value - bound)) <= 0:
                    allowed = self.tolerance * abs(bound)
                    if not excess <= 1e-3 * allowed:  # sizing a row takes another walk
                        allowed = allowed_excess(self.tolerance, abs(bound), self.span(body), lower == upper)
                    if not excess / allowed <= worst.error / worst.allowed and not np.isnan(worst.error):
                        worst = Finding(label, "constraint", excess, allowed)
        return worst

    def _covered(self) -> set[int]:
        """The ids of the constraints that a limit over the continuum stands for."""
        active = self.active
        covered = [rows for stage in active.stages for rows in active.relations(stage)]
        covered += [
            stage.block.component(name) for stage in active.stages for name in ("final", "amplitude_limit")
        ]
        covered += [quantity.block.component("rows") for quantity in active.quantities]
        return {id(rows) for rows in covered if isinstance(rows, LazyRows) and rows.intact()}

    def constraint_findings(self) -> list[Finding]:
        """Of the constraints that no limit over the continuum stands for."""
        active = self.active
        findings = []
        covered = self._covered()
        for component in active.constraints:
            if id(component) in covered:
                continue
            if rows := [row.to_bounded_expression(True) for row in component.values() if row.active]:
                findings.append(self._worst_of(component.name, rows))
        for stage in active.stages:
            if rows := [(e.value, e, e.value) if e.fixed else (e.lb, e, e.ub) for e in stage.states.edited()]:
                findings.append(self._worst_of(f"fixed or bounded entries of {stage.block.name}.x", rows))
        return findings

    def variable_findings(self) -> list[Finding]:
        """Of the bounds, domains and ordered sets that are broken."""
        findings = []
        for variable in self.active.variables():
            findings.append(
                self._worst_of(f"bounds on {variable.name}", [(variable.lb, variable, variable.ub)])
            )
            if not variable.is_continuous():
                error = _distance_to_domain(variable)
                findings.append(Finding(f"domain of {variable.name}", "constraint", error, self.tolerance))
        for ordered in self.active.model.component_data_objects(pyo.SOSConstraint, active=True):
            members = [variable for variable, _ in sorted(ordered.get_items(), key=lambda item: item[1])]
            shares = np.array([abs(present_value(v)) / (_variable_size(v) or 1.0) for v in members])
            allowed_together = np.convolve(shares, np.ones(ordered.level)).max()
            findings.append(
                Finding(ordered.name, "constraint", float(shares.sum() - allowed_together), self.tolerance)
            )
        return [finding for finding in findings if not finding.passed]


def _variable_size(variable: Variable) -> float:
    """Its value; or, where a design has brought that to zero, a share of its range or of a solver's unit."""
    low, high = variable.bounds
    width = 1.0 if low is None or high is None else high - low
    value = abs(present_value(variable))
    return value if value > _SOLVERS_ZERO * min(width, 1.0) else LEAST_SHARE * min(width, 1.0)


def _distance_to_domain(variable: Variable) -> float:
    value = present_value(variable)
    domain = variable.domain
    if variable.is_integer():
        return abs(value - round(value))
    if domain.isfinite():
        return min(abs(value - allowed) for allowed in domain) / (max(map(abs, domain)) or 1.0)
    return float(value not in domain)


def slew_findings(stage: StageParts, record: StageRecord, tolerance: float) -> list[Finding]:
    """Between nodes; steps have no slope, and their differences are rows of the model."""
    findings = []
    rows = stage.block.component("slew_limit")
    if record.curve.degree and (rows is None or (rows.active and rows.intact())):
        edges = record.curve.edges
        times = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 8 * record.curve.degree)
        slopes = record.curve.derivative()(times, times.mean(axis=1, keepdims=True)) / record.duration
        for names, limit in stage.definition.arguments.slew.items():
            steepest = np.linalg.norm(
                slopes[..., [record.controls.index(name) for name in names]], axis=-1
            ).max()
            label = f"{record.name}: slew of {', '.join(names)}"
            limit = pyo.value(limit)
            findings.append(
                Finding(label, "constraint", max(float(steepest) - limit, 0.0), tolerance * limit)
            )
    return findings
