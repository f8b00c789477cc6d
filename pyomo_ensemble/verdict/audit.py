"""The check: every figure of a solved model, worked out again by simulating its control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred.lazy import Lazy
from pyomo_ensemble.blocks.quantities import Quantity, quantity_of
from pyomo_ensemble.blocks.rows.relations import Relation, stated_relations
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.types import Expression, Model
from pyomo_ensemble.results.findings import Check, Finding
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Simulator, by_ensemble
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker
from pyomo_ensemble.verdict.continuum import MARGIN, Blame, Continuum
from pyomo_ensemble.verdict.recording import record_stage

_DENSITY = 1.3  # of the check's grid, against the design's or the one the dynamics call for
_LARGEST_RECHECK = 20_000


@dataclass
class Audit:
    check: Check
    objective: float | None  # the NLP's
    objective_tape: Tape | None  # of the stages' measures in order
    stages: list[StageRecord]
    blames: list[Blame]


def _labels(model: Model) -> dict[int, str]:
    """The user's names for measures."""
    expressions = [c for c in model.component_objects(pyo.Expression) if not hasattr(c, "body_of")]
    named = [*expressions, *model.component_objects(pyo.Objective, active=True)]
    return {id(entry.expr): entry.name for component in named[::-1] for entry in component.values()}


def _relations(active: ActiveComponents, stage: DiscreteStage) -> list[Relation]:
    prefix = f"{stage.block.name}: " if len(active.stages) > 1 else ""
    variables = [stage.states, *([stage.coefficients] if stage.basis is not None else [])]
    rebounded = {
        f"bounds on {e.index()[0]}" for variable in variables for e in variable.edited() if not e.fixed
    }
    relations = [relation for relation in stated_relations(stage) if relation.label not in rebounded]
    for relation in relations:
        relation.label = prefix + relation.label
    for rows in active.relations(stage):
        if not rows.local_name.startswith("control_bound_"):
            rows.relation.label = rows.name
            relations.append(rows.relation)
    return relations


class _Auditor:
    def __init__(self, active: ActiveComponents, tolerance: float, threads: int | None) -> None:
        self.active, self.tolerance, self.threads = active, tolerance, threads
        labels = _labels(active.model)
        self.records = {
            p: record_stage(p, _relations(active, p), labels, p.previous in active.stages)
            for p in active.stages
        }
        self.measures = {
            q: m for stage, record in self.records.items() for q, m in zip(stage.quantities, record.measures)
        }
        for quantity in self.measures:
            quantity.settle()
        self.nlp = {quantity: quantity.present_value() for quantity in self.measures}
        self._node_states: dict[DiscreteStage, np.ndarray] = {}
        self._stage_of = {id(stage.states): stage for stage in active.stages}
        self.objective: float | None = None
        self.objective_tape: Tape | None = None
        if active.objective is not None:
            self._trace_objective()
        self.continua: dict[StageRecord, Continuum] = {}

    def _walker(self, values: dict[Quantity, Any], leaf: Callable[[Any], float] = present_value) -> Walker:
        def named(node: Expression) -> Expression:
            quantity = quantity_of(node)
            return values.get(quantity) if quantity is not None and node is quantity.value else None

        return Walker(leaf, named)

    def _trace_objective(self) -> None:
        recorder, values = Recorder(), np.array(list(self.nlp.values()))
        symbols = {quantity: recorder.input(n) for n, quantity in enumerate(self.measures)}
        self.objective_tape = tape = recorder.finish([self._walker(symbols)(self.active.objective.expr)])
        self.objective = float(tape.evaluate(list(values))[0])
        steps = 1e-6 * np.where(values == 0, 1.0, np.abs(values))
        for measure, moved, step in zip(self.measures.values(), values + np.diag(steps), steps):
            measure.pull = float(
                np.nan_to_num(self.active.sense * (tape.evaluate(list(moved))[0] - self.objective) / step)
            )

    def simulate(self, density: float) -> None:
        populations = {record: stage.population for stage, record in self.records.items()}
        for stages in by_ensemble(list(self.records.values())):
            simulator = Simulator(stages, float(np.clip(1e-4 * self.tolerance, 1e-13, 1e-8)), self.threads)
            continuum = Continuum(simulator, populations[stages[0]], self.tolerance, density)
            for stage in stages:
                self.continua[stage], stage.samples = continuum, continuum.rule

    def continuum_of(self, quantity: Quantity) -> Continuum:
        return self.continua[self.records[quantity.stage]]

    def _simulated_leaf(self, node: Expression) -> float:
        stage = self._stage_of.get(id(node.parent_component())) if node.is_variable_type() else None
        if stage is None:
            return present_value(node)
        if stage not in self._node_states:
            record = self.records[stage]
            runs = self.continua[record].simulator.run(record.members.points, {record: record.mesh.nodes})
            self._node_states[stage] = runs[record].path
        position = stage.states.position(node.index())
        return float(self._node_states[stage][position] / stage.states.scales[position[0]])

    def _rows_finding(self, label: str, rows: list[tuple[Any, Any, Any]], walk: Walker) -> Finding:
        worst = Finding(label, "constraint", 0.0, self.tolerance)
        for lower, body, upper in rows:
            value = float(walk(body))
            for bound, sign in ((lower, -1), (upper, 1)):
                if bound is not None:
                    found = Finding(
                        label, "constraint", sign * (value - bound), self.tolerance * max(1.0, abs(bound))
                    )
                    if not found.error / found.allowed <= worst.error / worst.allowed and not np.isnan(
                        worst.error
                    ):
                        worst = found
        return worst

    def model_findings(self, simulated: dict[Quantity, float]) -> list[Finding]:
        """The objective and the model's other constraints, on simulated measures and states."""
        active, walk, findings = self.active, self._walker(simulated, self._simulated_leaf), []
        if self.objective is not None:
            value = float(walk(active.objective.expr))
            allowed = self.tolerance * max(1.0, min(abs(value), abs(self.objective)))
            findings.append(
                Finding(
                    active.objective.name,
                    "objective",
                    abs(value - self.objective),
                    allowed,
                    self.objective,
                    value,
                )
            )
        covered = [rows for stage in active.stages for rows in active.relations(stage)]
        covered += [
            stage.block.component(name) for stage in active.stages for name in ("final", "amplitude_limit")
        ]
        covered += [quantity.block.component("rows") for quantity in self.measures]
        skipped = {id(rows) for rows in covered if isinstance(rows, Lazy) and rows.intact()}  # type: ignore[attr-defined]
        for component in active.constraints:
            rows = (
                []
                if id(component) in skipped
                else [r.to_bounded_expression(True) for r in component.values() if r.active]
            )
            if rows:
                findings.append(self._rows_finding(component.name, rows, walk))
        for stage in active.stages:
            rows = [(e.value, e, e.value) if e.fixed else (e.lb, e, e.ub) for e in stage.states.edited()]
            if rows:
                findings.append(
                    self._rows_finding(f"fixed or bounded entries of {stage.block.name}.x", rows, walk)
                )
            findings += _slew_findings(stage, self.records[stage], self.tolerance)
        return findings

    def judge(self) -> tuple[list[Finding], list[Blame]]:
        found = {q: self.continuum_of(q).measure_finding(m, self.nlp[q]) for q, m in self.measures.items()}
        general = self.model_findings(
            {quantity: finding.simulated or 0.0 for quantity, finding in found.items()}
        )
        aims = {q: self.continuum_of(q).aim(self.measures[q], finding) for q, finding in found.items()}
        missed = [finding for finding in general if not finding.error <= MARGIN * finding.allowed]
        blames = []
        if missed and found and all(finding.error <= aims[q] for q, finding in found.items()):
            # The model magnifies a gap that is small in itself.
            pulls = missed[0].kind == "objective"
            culprit = max(
                found, key=lambda q: found[q].error * (abs(self.measures[q].pull) if pulls else 1 / aims[q])
            )
            aims[culprit] = (
                found[culprit].error * MARGIN * missed[0].allowed / missed[0].error or aims[culprit]
            )
        for quantity, finding in found.items():
            if not finding.error <= aims[quantity]:
                blames.append(
                    self.continuum_of(quantity).blame_measure(
                        self.measures[quantity], finding, aims[quantity]
                    )
                )
                blames[-1].failed |= any(not other.passed for other in missed)
        for finding in missed[:1]:
            blames += [
                Blame(stage.block.name, finding.label, not finding.passed, 2.0) for stage in self._node_states
            ]
        limits: dict[str, Finding] = {}
        for record, continuum in self.continua.items():
            for limit in record.limits:
                finding, blame = continuum.check_limit(limit)
                blames += [blame] if blame else []
                if limit.label not in limits or not finding.error <= limits[limit.label].error:
                    limits[limit.label] = finding
        first = 0 if self.objective is None else 1
        return [*general[:first], *found.values(), *limits.values(), *general[first:]], blames


def _slew_findings(stage: DiscreteStage, record: StageRecord, tolerance: float) -> list[Finding]:
    """Between nodes; steps have no slope, and their differences are rows of the model."""
    findings, rows = [], stage.block.component("slew_limit")
    if record.curve.degree and (rows is None or (rows.active and rows.intact())):
        edges = record.curve.edges
        times = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 8 * record.curve.degree)
        slopes = record.curve.derivative()(times, times.mean(axis=1, keepdims=True)) / record.duration
        for names, limit in stage.arguments.slew.items():
            steepest = np.linalg.norm(
                slopes[..., [record.controls.index(name) for name in names]], axis=-1
            ).max()
            label, limit = f"{record.name}: slew of {', '.join(names)}", pyo.value(limit)
            findings.append(
                Finding(label, "constraint", max(float(steepest) - limit, 0.0), tolerance * max(1.0, limit))
            )
    return findings


def _causes(active: ActiveComponents, outcome: Outcome, blames: list[Blame]) -> list[str]:
    causes = []
    if outcome.status == "infeasible":
        return [
            f"The problem looks infeasible: the solver {outcome.message}. Loosen the limits marked BROKEN, "
            "allow more time or amplitude, or try another guess."
        ]
    if not outcome.converged:
        remedies = {"userInterrupt": "Pass this solution as the guess to go on"}
        remedies |= dict.fromkeys(("maxIterations", "maxTimeLimit"), "Raise that limit, or try another guess")
        remedy = remedies.get(outcome.status, "Try another guess, or run `pyomo ensemble diagnose`")
        causes.append(f"The solver did not converge: it {outcome.message}. {remedy}.")
    stages = {stage.block.name: stage for stage in active.stages}
    for blame in (blame for blame in blames if blame.failed):
        stage = stages[blame.stage]
        if blame.time_excess:
            remedy = "Raise segments or order"
            if stage.arguments.collocation is not None:
                remedy += ", or tighten Relaxed"
            elif stage.basis is not None and stage.basis.degree >= stage.mesh.order:
                remedy = (
                    "The control is as rich as the states, and the optimiser exploits that: "
                    "use Spline() on more segments"
                )
            mesh = f"segments={stage.mesh.segments}, order={stage.mesh.order}"
            causes.append(f"Time is too coarse in {stage.where} ({mesh}). {remedy}.")
        for name in blame.parameters:
            order, ensemble = stage.population.sampling.orders[name], stage.arguments.ensemble.name
            causes.append(
                f"The parameter {name!r} of {ensemble!r} is too coarse (order={order}). Raise its order."
            )
    return list(dict.fromkeys(causes))


def audit(active: ActiveComponents, outcome: Outcome, tolerance: float, threads: int | None = None) -> Audit:
    with np.errstate(all="ignore"):
        auditor = _Auditor(active, tolerance, threads)
        auditor.simulate(_DENSITY)
        findings, blames = auditor.judge()
        points = sum(continuum.rule.size for continuum in set(auditor.continua.values()))
        axes = max((len(record.domain.varying) for record in auditor.continua), default=0)
        if (
            any(b.failed and b.parameters and b.members is None for b in blames)
            and points * 2**axes < _LARGEST_RECHECK
        ):
            # Where the design's grid is too coarse, the check's may be as well.
            auditor.simulate(2 * _DENSITY)
            findings, blames = auditor.judge()
            points = sum(continuum.rule.size for continuum in set(auditor.continua.values()))
    passed = outcome.converged and all(finding.passed for finding in findings)
    simulated = None if auditor.objective is None else findings[0].simulated
    check = Check(
        passed, simulated, tolerance, points, findings, [] if passed else _causes(active, outcome, blames)
    )
    return Audit(check, auditor.objective, auditor.objective_tape, list(auditor.records.values()), blames)
