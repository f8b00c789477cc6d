"""The findings on one stage: its limits, and all that its rules and its system take for granted."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_ensemble.blocks.chances import ChanceRows
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.verdict.branches import branch_cause, branch_finding, goes_on_with_its_branch
from pyomo_ensemble.verdict.causes import table_cause
from pyomo_ensemble.verdict.chances import judge_chance
from pyomo_ensemble.verdict.continuum import MARGIN, Blame, Continuum
from pyomo_ensemble.verdict.ledger import Ledger, argument_key, key_of
from pyomo_ensemble.verdict.limits import withdrawn_arguments
from pyomo_ensemble.verdict.recording import Recording
from pyomo_ensemble.verdict.statements import left_tables
from pyomo_ensemble.verdict.uses import timing_rules
from pyomo_ensemble.verdict.windows import joint_finding, windows_cause
from pyomo_ensemble.verdict.witness import witness_cause, witness_findings

# The simulation is of this system, members, control, time and start, so every figure answers for them.
_PLAYED = ("system", "ensemble", "control", "owner", "replay", "duration", "origin", "initial", "previous")


@dataclass
class Judged:
    findings: list[Finding] = field(default_factory=list)
    blames: list[Blame] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)  # that no refinement would mend

    def add_implied(self, finding: Finding, cause: str) -> None:
        """What the user did not state is shown only if it is broken."""
        if not finding.passed:
            self.findings.append(finding)
            self.causes.append(cause)


def _waive_what_holds_by_itself(recording: Recording, ledger: Ledger) -> None:
    stage = recording.stage
    ledger.waive([argument_key(stage, argument) for argument in _PLAYED], "it is what is simulated")
    rows = [stage.block.collocation, stage.block.component("equations")]
    rows += [stage.block.start] if stage.block.start.intact() else []
    ledger.waive(map(key_of, rows), "the simulation stands for these rows")
    ledger.waive(withdrawn_arguments(stage), "the user has deactivated its rows")
    if not stage.definition.signature.controls:
        ledger.waive([argument_key(stage, "amplitude")], "there is no control to limit")
    if not stage.definition.ended:
        ledger.waive([argument_key(stage, "final")], "it names no state")
    jump = stage.definition.jump
    if jump is not None and recording.record.previous is None:
        ledger.waive([key_of(jump.as_written.source)], "it reads a deactivated stage, whose end is fixed")


def _judge_windows(recording: Recording, continuum: Continuum, judged: Judged) -> None:
    record = recording.record
    joint = joint_finding(record, continuum.simulator, continuum.tolerance)
    judged.findings.append(joint)
    judged.causes += [] if joint.passed else windows_cause(record)
    if not (excess := joint.error / joint.allowed / MARGIN) <= 1:
        judged.blames.append(Blame(record.name, joint.label, not joint.passed, excess))


def _judge_rules(recording: Recording, continuum: Continuum, ledger: Ledger, judged: Judged) -> None:
    record = recording.record
    run = continuum.motions[record].run
    for finding in witness_findings(recording, continuum.spots, run, ledger) if continuum.is_full else ():
        judged.add_implied(finding, witness_cause(finding.label))
    for flat in (traced.flattened() for traced in timing_rules(recording.stage)):
        for finding in left_tables(
            flat.tape, [0.0, *map(present_value, flat.externals)], continuum.tolerance
        ):
            judged.add_implied(finding, table_cause(finding.label))
    if (algebraic := recording.stage.definition.algebraic) is not None:
        worst = [search.points[:1] for searches in continuum.peaks.values() for search in searches]
        points = np.vstack([continuum.spots, *worst])
        signs = recording.tape_of(algebraic.signs)
        goes_on = goes_on_with_its_branch(recording.stage)
        finding = branch_finding(record, signs, continuum.simulator, points, goes_on)
        judged.add_implied(ledger.answer(finding, key_of(algebraic)), branch_cause(finding.label))


def _judge_chances(recording: Recording, continuum: Continuum, ledger: Ledger, judged: Judged) -> None:
    for rows in (rows for rows in recording.stage.relations if isinstance(rows, ChanceRows)):
        ledger.waive([key_of(rows.integral)], "it only serves the row of a chance constraint")
        if limits := [limit for limit, own in recording.chances.items() if own is rows]:
            finding, blame, cause = judge_chance(rows, limits, continuum)
            judged.findings.append(ledger.answer(finding, key_of(rows)))
            judged.blames += [] if blame is None else [blame]
            judged.causes += [] if finding.passed else [cause]


def judge_stage(recording: Recording, continuum: Continuum, ledger: Ledger) -> Judged:
    judged = Judged()
    _waive_what_holds_by_itself(recording, ledger)
    if recording.record.windows is not None:
        _judge_windows(recording, continuum, judged)
    _judge_chances(recording, continuum, ledger, judged)
    for limit in (limit for limit in recording.record.limits if limit.probability is None):
        finding, blame = continuum.check_limit(limit)
        ledger.answer(finding, *recording.answers.get(limit, ()))
        if limit.is_range:
            judged.add_implied(finding, recording.causes.get(limit, ""))
        else:
            judged.findings.append(finding)
            judged.blames += [] if blame is None else [blame]
    if recording.record.averages is None:
        _judge_rules(recording, continuum, ledger, judged)
    else:
        rules = [
            *recording.stage.rules,
            *timing_rules(recording.stage),
            recording.stage.definition.written_dynamics,
        ]
        ledger.waive(
            (key_of(rule.source) for rule in rules), "the check writes a deeper hierarchy of its own"
        )
    return judged
