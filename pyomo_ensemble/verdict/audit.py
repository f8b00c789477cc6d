"""The check: every figure of a solved model, worked out again by simulating its control."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.quantities import Quantity
from pyomo_ensemble.blocks.rows.collocation import settle_algebraic
from pyomo_ensemble.common.deadline import OutOfTime, time_limit
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.dae.source import sources_in
from pyomo_ensemble.results.findings import Check, Finding
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.simulation.records import StageRecord
from pyomo_ensemble.simulation.simulator import Simulator, by_ensemble
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.calculus import jacobian
from pyomo_ensemble.tracing.tape import Recorder, Tape
from pyomo_ensemble.tracing.walker import Walker
from pyomo_ensemble.verdict.causes import (
    OUT_OF_TIME,
    Causes,
    doubt_cause,
    gap_causes,
    solver_cause,
    table_cause,
)
from pyomo_ensemble.verdict.continuum import MARGIN, Blame, Continuum
from pyomo_ensemble.verdict.cubature import AIM, Cubature, Doubt
from pyomo_ensemble.verdict.fast_noise import fast_noise_cause
from pyomo_ensemble.verdict.hardware import control_findings
from pyomo_ensemble.verdict.hierarchy import with_variances
from pyomo_ensemble.verdict.ledger import Ledger, key_of, unanswered_cause
from pyomo_ensemble.verdict.original import original_cause, original_findings
from pyomo_ensemble.verdict.own_statements import constraint_findings, judged_by_rows, variable_findings
from pyomo_ensemble.verdict.recording import Recording, measure_labels
from pyomo_ensemble.verdict.stage_findings import judge_stage
from pyomo_ensemble.verdict.statements import Simulated, Statements, measure_in
from pyomo_ensemble.verdict.thoroughness import FULL, Thoroughness
from pyomo_ensemble.verdict.windows import feedback_note, windows_for

_LARGEST_RECHECK = 20_000  # points
_USUAL_TOLERANCE = 1e-4  # a looser one does not loosen the integrator
_SOLVERS_SHARE = 0.9  # of a violation, from which on it is the solver's and not the grid's
_STRICTEST = 1e3  # times the tolerance, at which measures are resolved for a model that magnifies them


@dataclass
class Audit:
    """What simulation says of the model's values, whichever way a solver came by them."""

    tolerance: float
    objective: float | None  # the NLP's
    objective_tape: Tape | None  # of the stages' measures in order
    stages: list[StageRecord]
    objective_size: float = 1.0
    points: int = 0  # of parameter values; none, if the time limit struck first
    findings: list[Finding] = field(default_factory=list)
    blames: list[Blame] = field(default_factory=list)
    causes: Causes = field(default_factory=Causes)
    idle: dict[str, np.ndarray] = field(default_factory=dict)  # by ensemble and member: no limit binds it

    @property
    def simulated(self) -> float | None:
        return self.findings[0].simulated if self.objective is not None and self.findings else None

    @property
    def holds(self) -> bool:
        return self.points > 0 and all(finding.passed for finding in self.findings)

    @property
    def keeps_limits(self) -> bool:
        return self.points > 0 and all(f.passed for f in self.findings if f.kind == "constraint")

    def check_after(self, outcome: Outcome) -> Check:
        """It passes only if the solver has converged, too."""
        passed = self.holds and outcome.converged
        causes = self.causes.after(outcome, passed, self.keeps_limits) if self.points else [OUT_OF_TIME]
        return Check(passed, self.simulated, self.tolerance, self.points, self.findings, causes)


class _Auditor:
    def __init__(
        self, active: ActiveComponents, tolerance: float, threads: int | None, thoroughness: Thoroughness
    ) -> None:
        """Records the stages; nothing is simulated yet."""
        self.active = active
        self.tolerance = tolerance
        self.threads = threads
        self.thoroughness = thoroughness
        self._labels = measure_labels(active.model)
        self.recordings = [Recording(active, stage, self._labels) for stage in active.stages]
        self.records = {recording.stage: recording.record for recording in self.recordings}
        covered = {key for r in self.recordings for keys in r.answers.values() for key in keys}
        self._by_rows = judged_by_rows(active, covered)
        self.measures = {
            q: m for stage, record in self.records.items() for q, m in zip(stage.quantities, record.measures)
        }
        self.nlp: dict[Quantity, float] = {}
        self.objective: float | None = None
        self.objective_tape: Tape | None = None
        self.objective_size = 1.0
        self.strictness = 1.0
        self.continua: dict[StageRecord, Continuum] = {}
        self._node_states: dict[StageParts, np.ndarray] = {}

    def read_the_nlp(self) -> None:
        """Its own figures."""
        for stage, record in self.records.items():
            record.windows = windows_for(stage)
            settle_algebraic(stage)
        for quantity in self.measures:
            quantity.settle()
        self.nlp = {quantity: quantity.present_value() for quantity in self.measures}
        if self.active.objective is not None:
            self._trace_objective()

    def _trace_objective(self) -> None:
        recorder = Recorder()
        values = np.array(list(self.nlp.values()))
        symbols: dict[Quantity | None, Operand] = {q: recorder.input(n) for n, q in enumerate(self.measures)}
        walk = Walker(present_value, lambda node: symbols.get(measure_in(node)))
        tape = recorder.finish([walk(self.active.objective.expr)])
        self.objective_tape = tape
        self.objective = float(tape.evaluate(list(values))[0])
        slopes = jacobian(tape, tuple(range(len(values)))).evaluate(list(values))
        for measure, slope in zip(self.measures.values(), np.nan_to_num(slopes).tolist()):
            measure.pull = self.active.sense * slope

    def simulate(self, density: float, strictness: float) -> None:
        populations = {record: stage.definition.population for stage, record in self.records.items()}
        accuracy = max(self.thoroughness.accuracy * min(self.tolerance / strictness, _USUAL_TOLERANCE), 1e-13)
        self._node_states.clear()
        for stages in by_ensemble(list(self.records.values())):
            simulator = Simulator(stages, accuracy, self.threads)
            continuum = Continuum(
                simulator, populations[stages[0]], self.tolerance, density, strictness, self.thoroughness
            )
            for stage in stages:
                self.continua[stage] = continuum
                stage.samples = continuum.rule

    @property
    def points(self) -> int:
        return sum(continuum.rule.size for continuum in set(self.continua.values()))

    def continuum_of(self, quantity: Quantity) -> Continuum:
        return self.continua[self.records[quantity.stage]]

    def _states_of(self, stage: StageParts) -> np.ndarray:
        if stage not in self._node_states:
            record = self.records[stage]
            runs = self.continua[record].simulator.run(record.members.points, {record: record.mesh.nodes})
            self._node_states[stage] = runs[record].path
        return self._node_states[stage]

    def _statements(self, found: dict[Quantity, Finding], is_simulated: bool) -> Statements:
        """On simulated measures and states, or on the NLP's own."""
        sizes = {quantity: finding.allowed / self.tolerance for quantity, finding in found.items()}
        values: dict[Quantity | None, float] = {
            quantity: (finding.simulated if is_simulated else finding.nlp) or 0.0
            for quantity, finding in found.items()
        }
        states = self._states_of if is_simulated else lambda stage: stage.states.read()
        return Statements(self.active, Simulated(values, sizes, states, found), self.tolerance)

    def _model_findings(self, statements: Statements, ledger: Ledger) -> list[Finding]:
        """The objective, the model's other constraints, and the promises on each control."""
        findings = constraint_findings(statements, self._by_rows, ledger)
        by_rows = {finding.label: finding for finding in findings}
        for stage, record in self.records.items():
            findings += control_findings(stage, record, self.tolerance, by_rows, ledger)
        if self.objective is not None:
            finding, self.objective_size = statements.objective_finding(self.objective)
            findings.insert(0, ledger.answer(finding, key_of(self.active.objective)))
        return findings

    def _broken_in_the_nlp(self, found: dict[Quantity, Finding], missed: list[Finding]) -> set[str]:
        """The constraints that the NLP's own values break nearly as far as the simulated ones do."""
        errors = {finding.label: finding.error for finding in missed if finding.kind == "constraint"}
        if not errors:
            return set()
        own = self._statements(found, is_simulated=False)
        findings = [own.rows_finding(rows) for rows in self._by_rows if rows.name in errors]
        findings += [own.entries_finding(stage) for stage in self.active.stages]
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
        if doubt.is_random and not finding.passed:  # more members for the design would not bring it within
            unsure |= doubt.error > finding.allowed / 2 and finding.error < 2 * doubt.error
        if not finding.passed and math.inf > doubt.unheard > max(finding.allowed, doubt.error) / 2:
            return fast_noise_cause(finding.label, self.continuum_of(quantity).population)
        return doubt_cause(finding, doubt, self.tolerance) if unsure else None

    def _judge_measures(self, ledger: Ledger) -> dict[Quantity, Finding]:
        """Each answers for the rows that only define it, too."""
        found = {}
        for quantity, measure in self.measures.items():
            finding = self.continuum_of(quantity).measure_finding(measure, self.nlp[quantity])
            rows = quantity.block.component("rows")
            is_defining = rows is not None and rows.intact()
            found[quantity] = ledger.answer(finding, key_of(quantity), key_of(rows) if is_defining else None)
        return found

    def _judge_figures(self, ledger: Ledger) -> tuple[list[Finding], list[Finding], list[Blame], Causes]:
        """The findings on the measures, and those on the user's objective, constraints and variables."""
        found = self._judge_measures(ledger)
        statements = self._statements(found, is_simulated=True)
        general = self._model_findings(statements, ledger)
        missed = [finding for finding in general if not finding.error <= MARGIN * finding.allowed]
        # No finer grid would mend these, nor the variables' own limits.
        left_broken = self._broken_in_the_nlp(found, missed)
        mendable = [finding for finding in missed if finding.label not in left_broken]
        blames = self._blame_measures(found, mendable)
        if mendable:
            label = mendable[0].label
            blames += [Blame(s.block.name, label, not mendable[0].passed, 2.0) for s in self._node_states]
        tables = list({finding.label: finding for finding in statements.left_tables}.values())
        causes = Causes(
            doubts=[cause for q, finding in found.items() if (cause := self._doubt(q, finding))],
            overlooked=[solver_cause(f.label) for f in missed if f.label in left_broken and not f.passed],
        )
        causes.doubts += [table_cause(finding.label) for finding in tables]
        return (
            with_variances(found, self._labels),
            [*general, *variable_findings(statements, ledger), *tables],
            blames,
            causes,
        )

    def _of_the_originals(self, findings: list[Finding]) -> Iterator[Finding]:
        """Of the models that `from_dae` has converted."""
        keeps_limits = all(finding.passed for finding in findings)
        for block, source in sources_in(self.active.model):
            yield from original_findings(block, source, self.continua, keeps_limits)

    def judge(self) -> tuple[list[Finding], list[Blame], Causes]:
        """Every finding, the causes of gaps that refinement may mend, and the others."""
        ledger = Ledger(self.active.model)
        measured, general, blames, causes = self._judge_figures(ledger)
        limits: dict[str, Finding] = {}
        for recording in self.recordings:
            judged = judge_stage(recording, self.continua[recording.record], ledger)
            blames += judged.blames
            causes.doubts += judged.causes
            for finding in judged.findings:
                worst = limits.setdefault(finding.label, finding)
                if finding.is_tighter_than(worst):
                    limits[finding.label] = finding
        # No refinement would mend a fault in tracing or converting, so a rough check does not look for one.
        is_full = self.thoroughness.is_full
        for finding in self._of_the_originals([*general, *limits.values()]) if is_full else ():
            limits[finding.label] = finding
            causes.doubts.append(original_cause(finding.label))
        unanswered = ledger.unanswered(self.tolerance) if is_full else []
        causes.doubts = [*dict.fromkeys(causes.doubts), *(unanswered_cause(f.label) for f in unanswered)]
        first = 0 if self.objective is None else 1
        return [*general[:first], *measured, *limits.values(), *general[first:], *unanswered], blames, causes

    def _may_be_coarse(self, blames: list[Blame]) -> bool:
        """Among many parameters, where the design's grid is too coarse, the check's may be as well."""
        return any(b.failed and b.parameters and b.members is None for b in blames) and any(
            isinstance(c.grid, Cubature)
            and len(c.population.continuous) > len(c.grid.panels)
            and c.rule.size * 2 ** len(c.domain.varying) < _LARGEST_RECHECK
            for c in self.continua.values()
        )

    def unchecked(self) -> Audit:
        return Audit(self.tolerance, self.objective, self.objective_tape, list(self.records.values()))

    def check(self) -> Audit:
        self.simulate(self.thoroughness.density, 1.0)
        findings, blames, causes = self.judge()
        is_coarse = self.thoroughness.is_full and self._may_be_coarse(blames)
        if is_coarse or self.strictness > 1 / AIM:
            self.simulate(self.thoroughness.density * (1 + is_coarse), self.strictness)
            findings, blames, causes = self.judge()
        causes.gaps = gap_causes(self.active, blames)
        causes.remarks = [feedback_note(r) for r in self.records.values() if r.windows is not None]
        return replace(
            self.unchecked(),
            objective_size=self.objective_size,
            points=self.points,
            findings=findings,
            blames=blames,
            causes=causes,
            idle={c.simulator.stages[0].ensemble: c.idle_members() for c in set(self.continua.values())},
        )


def audit(
    active: ActiveComponents,
    tolerance: float,
    threads: int | None = None,
    seconds: float = math.inf,
    thoroughness: Thoroughness = FULL,
) -> Audit:
    """The verdict on the model's values. If it takes more than these seconds, they are left unchecked."""
    with np.errstate(all="ignore"):
        with time_limit(math.inf):
            auditor = _Auditor(active, tolerance, threads, thoroughness)
        try:
            with time_limit(seconds):
                for stage in active.stages:
                    stage.states.read()  # where no solver has left any, this simulates them
                with time_limit(math.inf):
                    auditor.read_the_nlp()
                found = auditor.check()
        except OutOfTime:
            found = auditor.unchecked()
    for record in found.stages:
        if record.windows is not None:
            record.settings["windows"] = len(record.windows.times) + 1
        record.windows = None
    return found
