"""Takes the ledger's entries for the user's own constraints and variables to their findings."""

from __future__ import annotations

import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred.lazy import ArrayVar, LazyRows
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.types import Component, Variable
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.verdict.hardware import judged_on_the_ends
from pyomo_ensemble.verdict.ledger import Key, Ledger, key_of
from pyomo_ensemble.verdict.statements import Statements


def judged_by_rows(active: ActiveComponents, covered: set[Key]) -> list[Component]:
    """The constraints that no limit or measure over the continuum stands for, and starts that are edited."""
    levels = (quantity.block.component("rows") for quantity in active.quantities)
    covered = covered | {key_of(rows) for rows in levels if isinstance(rows, LazyRows) and rows.intact()}
    covered |= {key_of(rows) for stage in active.stages for rows in judged_on_the_ends(stage)}
    starts = [stage.block.start for stage in active.stages]
    edited = [rows for rows in starts if rows.active and not rows.intact()]
    return [rows for rows in active.constraints if key_of(rows) not in covered] + edited


def constraint_findings(statements: Statements, components: list[Component], ledger: Ledger) -> list[Finding]:
    findings = [ledger.answer(statements.rows_finding(rows), key_of(rows)) for rows in components]
    for stage in statements.active.stages:
        if stage.states.edited():
            findings.append(statements.entries_finding(stage))
    return findings


def _of_stage(stage: StageParts) -> list[Variable]:
    """The variables that its rules read, and its entries that the user has edited."""
    leaves = [leaf for traced in stage.rules for leaf in traced.leaves if leaf.is_variable_type()]
    return [
        *leaves,
        *stage.states.edited(),
        *(stage.coefficients.edited() if stage.basis is not None else []),
    ]


def _is_forced(active: ActiveComponents, variable: Variable) -> bool:
    """A fixed value on what a stage works out for itself would be overwritten, and not honoured."""
    ours = (stage.block.component("algebraic_scaled") for stage in active.stages)
    return variable.fixed and any(variable.parent_component() is component for component in ours)


def _used_variables(statements: Statements) -> list[Variable]:
    stages = statements.active.stages
    variables = [v for v in statements.variables_read() if not isinstance(v.parent_component(), ArrayVar)]
    for stage in stages:
        variables += _of_stage(stage)
        if stage.definition.algebraic is not None:
            variables += [v for v in stage.block.algebraic_scaled.values() if v.has_lb() or v.has_ub()]
    return list({id(variable): variable for variable in variables}.values())


def _waive_the_unused(active: ActiveComponents, ledger: Ledger) -> None:
    components = active.model.component_objects(pyo.Var, active=True)
    own = (v for component in components if not isinstance(component, ArrayVar) for v in component.values())
    ledger.waive((key_of(v) for v in own if not _is_forced(active, v)), "no statement reads it")


def variable_findings(statements: Statements, ledger: Ledger) -> list[Finding]:
    """Of the bounds, domains and ordered sets that are broken. The constraints must have been judged."""
    active = statements.active
    findings = [
        ledger.answer(statements.ordered_set_finding(ordered), key_of(ordered))
        for ordered in active.model.component_data_objects(pyo.SOSConstraint, active=True)
    ]
    for variable in _used_variables(statements):
        finding = ledger.answer(statements.variable_finding(variable), key_of(variable))
        is_state = any(variable.parent_component() is stage.states for stage in active.stages)
        if not (is_state and variable.is_continuous()):  # those have one finding together
            findings.append(finding)
    _waive_the_unused(active, ledger)
    return [finding for finding in findings if not finding.passed]
