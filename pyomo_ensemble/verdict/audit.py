"""The check: every figure of a solved model, worked out again by simulating its control."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.blocks.rows.collocation import settle_algebraic
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.common.deadline import OutOfTime, time_limit
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.results.findings import Check, Finding
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Simulator, by_ensemble
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker
from pyomo_ensemble.verdict.causes import causes_of, doubt_cause, solver_cause, table_cause
from pyomo_ensemble.verdict.continuum import MARGIN, Blame, Continuum
from pyomo_ensemble.verdict.cubature import AIM, Doubt
from pyomo_ensemble.verdict.recording import measure_labels, record_stage, relations_in_force
from pyomo_ensemble.verdict.statements import Simulated, Statements, measure_in, slew_findings
from pyomo_ensemble.verdict.windows import feedback_note, joint_finding, windows_for

_DENSITY = 1.3  # of the check's grid, against the design's or the one the dynamics call for
_LARGEST_RECHECK = 20_000  # points
_ACCURACY = 1e-4  # of the integrator's steps, against the tolerance
_SOLVERS_SHARE = 0.9  # of a violation, from which on it is the solver's and not the grid's
_STRICTEST = 1e3  # times the tolerance, at which measures are resolved for a model that magnifies them


@dataclass
class Audit:
    check: Check
    objective: float | None  # the NLP's
    objective_tape: Tape | None  # of the stages' measures in order
    stages: list[StageRecord]
    blames: list[Blame]
    objective_size: float = 1.0


class _Auditor:
    def __init__(self, active: ActiveComponents, tolerance: float, threads: int | None) -> None:
        """Records the stages and the NLP's own figures; nothing is simulated yet."""
        self.active = active
        self.tolerance = tolerance
        self.threads = threads
        labels = measure_labels(active.model)
        self.records = {
            stage: record_stage(
                stage, relations_in_force(active, stage), labels, stage.previous in active.stages
            )
            for stage in active.stages
        }
        self.measures = {
            q: m for stage, record in self.records.items() for q, m in zip(stage.quantities, record.measures)
        }
        for stage, record in self.records.items():
            record.windows = windows_for(stage)
            settle_algebraic(stage)
        for quantity in self.measures:
            quantity.settle()
        self.nlp = {quantity: quantity.present_value() for quantity in self.measures}
        self.objective: float | None = None
        self.objective_tape: Tape | None = None
        self.objective_size = 1.0
        self.strictness = 1.0
        if active.objective is not None:
            self._trace_objective()
        self.continua: dict[StageRecord, Continuum] = {}
        self.broken_variables: list[Finding] = []
        self.left_broken: list[str] = []
        self._node_states: dict[DiscreteStage, np.ndarray] = {}

    def _trace_objective(self) -> None:
        recorder = Recorder()
        values = np.array(list(self.nlp.values()))
        symbols: dict[Quantity | None, Operand] = {q: recorder.input(n) for n, q in enumerate(self.measures)}
        walk = Walker(present_value, lambda node: symbols.get(measure_in(node)))
        self.objective_tape = tape = recorder.finish([walk(self.active.objective.expr)])
        self.objective = float(tape.evaluate(list(values))[0])
        slopes = jacobian(tape, tuple(range(len(values)))).evaluate(list(values))
        for measure, slope in zip(self.measures.values(), np.nan_to_num(slopes).tolist()):
            measure.pull = self.active.sense * slope

    def simulate(self, density: float, strictness: float) -> None:
        populations = {record: stage.population for stage, record in self.records.items()}
        accuracy = float(np.clip(_ACCURACY * self.tolerance / strictness, 1e-13, 1e-8))
        self._node_states.clear()
        for stages in by_ensemble(list(self.records.values())):
            simulator = Simulator(stages, accuracy, self.threads)
            continuum = Continuum(simulator, populations[stages[0]], self.tolerance, density, strictness)
            for stage in stages:
                self.continua[stage] = continuum
                stage.samples = continuum.rule

    @property
    def points(self) -> int:
        return sum(continuum.rule.size for continuum in set(self.continua.values()))

    def continuum_of(self, quantity: Quantity) -> Continuum:
        return self.continua[self.records[quantity.stage]]

    def _states_of(self, stage: DiscreteStage) -> np.ndarray:
        if stage not in self._node_states:
            record = self.records[stage]
            runs = self.continua[record].simulator.run(record.members.points, {record: record.mesh.nodes})
            self._node_states[stage] = runs[record].path
        return self._node_states[stage]

    def _model_findings(self, found: dict[Quantity, Finding]) -> list[Finding]:
        """The objective and the model's other constraints, on simulated measures and states."""
        values: dict[Quantity | None, float] = {
            quantity: finding.simulated or 0.0 for quantity, finding in found.items()
        }
        sizes = {quantity: finding.allowed / self.tolerance for quantity, finding in found.items()}
        statements = Statements(self.active, Simulated(values, sizes, self._states_of), self.tolerance)
        findings = statements.constraint_findings()
        self.broken_variables = statements.variable_findings()
        for stage, record in self.records.items():
            findings += slew_findings(stage, record, self.tolerance)
        if self.objective is not None:
            finding, self.objective_size = statements.objective_finding(self.objective)
            findings.insert(0, finding)
        return findings

    def _broken_in_the_nlp(self, found: dict[Quantity, Finding], missed: list[Finding]) -> set[str]:
        """The constraints that the NLP's own values break nearly as far as the simulated ones do."""
        errors = {finding.label: finding.error for finding in missed if finding.kind == "constraint"}
        if not errors:
            return set()
        sizes = {quantity: finding.allowed / self.tolerance for quantity, finding in found.items()}
        own = Simulated({**self.nlp}, sizes, lambda stage: stage.states.read())
        findings = Statements(self.active, own, self.tolerance).constraint_findings()
        return {f.label for f in findings if f.error > _SOLVERS_SHARE * errors.get(f.label, math.inf)}

    def _blame_measures(self, found: dict[Quantity, Finding], missed: list[Finding]) -> list[Blame]:
        aims = {quantity: MARGIN * finding.allowed for quantity, finding in found.items()}
        if missed and found and all(finding.error <= aims[q] for q, finding in found.items()):
            # The model magnifies a gap that is small in itself.
            pulls = missed[0].kind == "objective"
            culprit = max(
                found, key=lambda q: found[q].error * (abs(self.measures[q].pull) if pulls else 1 / aims[q])
            )
            aim = found[culprit].error * MARGIN * missed[0].allowed / missed[0].error or aims[culprit]
            self.strictness = min(aims[culprit] / aim, _STRICTEST)
            aims[culprit] = aim
        blames = [
            self.continuum_of(q).blame_measure(self.measures[q], finding, aims[q])
            for q, finding in found.items()
            if not finding.error <= aims[q] and not self._doubt(q, finding)
        ]
        for blame in blames:
            blame.failed |= any(not other.passed for other in missed)
        return blames

    def _doubt(self, quantity: Quantity, finding: Finding) -> str | None:
        """Why the check itself cannot be sure of a measure, which no refinement of the design would mend."""
        doubt = self.continuum_of(quantity).grid.doubts.get(self.measures[quantity], Doubt())
        members_fail = not np.isfinite(self.continuum_of(quantity).at_members(self.measures[quantity])).all()
        unsure = doubt.error > finding.allowed and (doubt.in_tail or not members_fail)
        return doubt_cause(finding.label, doubt) if unsure else None

    def judge(self) -> tuple[list[Finding], list[Blame], list[str]]:
        """Every finding, the causes of gaps that refinement may mend, and the check's own doubts."""
        found = {q: self.continuum_of(q).measure_finding(m, self.nlp[q]) for q, m in self.measures.items()}
        general = self._model_findings(found)
        missed = [finding for finding in general if not finding.error <= MARGIN * finding.allowed]
        # No finer grid would mend these, nor the variables' own limits.
        left_broken = self._broken_in_the_nlp(found, missed)
        self.left_broken = [f.label for f in missed if f.label in left_broken and not f.passed]
        missed = [finding for finding in missed if finding.label not in left_broken]
        general += self.broken_variables
        blames = self._blame_measures(found, missed)
        for finding in missed[:1]:
            blames += [
                Blame(stage.block.name, finding.label, not finding.passed, 2.0) for stage in self._node_states
            ]
        limits: dict[str, Finding] = {}
        outside: list[str] = []
        for record, continuum in self.continua.items():
            if record.windows is not None:
                joint = limits[record.name] = joint_finding(record, continuum.simulator, self.tolerance)
                if not joint.error <= MARGIN * joint.allowed:
                    blames.append(
                        Blame(
                            record.name, joint.label, not joint.passed, joint.error / joint.allowed / MARGIN
                        )
                    )
            for limit in record.limits:
                finding, blame = continuum.check_limit(limit)
                blames += [blame] if blame and not limit.is_range else []
                if limit.is_range and finding.passed:
                    continue
                outside += [table_cause(limit.label)] if limit.is_range else []
                worst = limits.setdefault(limit.label, finding)
                if not finding.error / finding.allowed <= worst.error / worst.allowed:
                    limits[limit.label] = finding
        first = 0 if self.objective is None else 1
        doubts = [cause for q, finding in found.items() if (cause := self._doubt(q, finding))]
        return (
            [*general[:first], *found.values(), *limits.values(), *general[first:]],
            blames,
            doubts + outside,
        )

    def check(self, outcome: Outcome) -> tuple[Check, list[Blame]]:
        self.simulate(_DENSITY, 1.0)
        findings, blames, doubts = self.judge()
        # Among many parameters, where the design's grid is too coarse, the check's may be as well.
        coarse = any(b.failed and b.parameters and b.members is None for b in blames) and any(
            len(c.population.continuous) > len(c.grid.panels)
            and c.rule.size * 2 ** len(c.domain.varying) < _LARGEST_RECHECK
            for c in self.continua.values()
        )
        if coarse or self.strictness > 1 / AIM:
            self.simulate(_DENSITY * (1 + coarse), self.strictness)
            findings, blames, doubts = self.judge()
        passed = outcome.converged and all(finding.passed for finding in findings)
        simulated = None if self.objective is None else findings[0].simulated
        causes = [] if passed else causes_of(self.active, outcome, blames) + doubts
        causes += [solver_cause(label) for label in self.left_broken if outcome.converged]
        causes += [feedback_note(record) for record in self.records.values() if record.windows is not None]
        return Check(passed, simulated, self.tolerance, self.points, findings, causes), blames


def audit(
    active: ActiveComponents,
    outcome: Outcome,
    tolerance: float,
    threads: int | None = None,
    seconds: float = math.inf,
) -> Audit:
    """The verdict on the model's values. If it takes more than these seconds, they are left unchecked."""
    with np.errstate(all="ignore"):
        with time_limit(math.inf):
            auditor = _Auditor(active, tolerance, threads)
        try:
            with time_limit(seconds):
                check, blames = auditor.check(outcome)
        except OutOfTime:
            cause = (
                "The time limit struck before the check ended, so no figure is confirmed. Raise timelimit."
            )
            check = Check(False, None, tolerance, 0, [], [cause])
            blames = []
    records = list(auditor.records.values())
    for record in records:
        record.windows = None
    return Audit(check, auditor.objective, auditor.objective_tape, records, blames, auditor.objective_size)
