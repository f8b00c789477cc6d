"""Why a check failed, and what to change."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.definition import Definition
from pyomo_ensemble.blocks.noise.averaging import averaged_in
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.results.outcome import UNSOLVED, Ending, Outcome
from pyomo_ensemble.verdict.continuum import Blame
from pyomo_ensemble.verdict.cubature import Doubt

OUT_OF_TIME = "The time limit struck before the check ended, so no figure is confirmed. Raise timelimit."
_NOT_SOLVED_FOR = (
    "The control as it stands breaks the limits marked BROKEN: solve the model to keep them. Only if a "
    "solver has given it for this very model may the grid be at fault."
)
_LOOSER = 5.0  # times the check's own error: the design's smaller sample needs room too
_REMEDIES = {
    Ending.INTERRUPTED: "Pass this solution as the guess to go on",
    Ending.OUT_OF_ITERATIONS: "Raise that limit, or try another guess",
    Ending.OUT_OF_TIME: "Raise that limit, or try another guess",
    Ending.UNDEFINED: "Keep the argument of each root, logarithm and division away from zero",
}


@dataclass
class Causes:
    """Sentences, each with its remedy."""

    gaps: list[str] = field(default_factory=list)  # that a finer grid would close
    doubts: list[str] = field(default_factory=list)  # that it would not
    overlooked: list[str] = field(default_factory=list)  # by a solver that says it has converged
    remarks: list[str] = field(default_factory=list)  # which hold even if the check passes

    def after(self, outcome: Outcome, passed: bool, keeps_limits: bool) -> list[str]:
        if passed:
            return self.remarks
        if outcome.converged:
            causes = [*self.gaps, *self.doubts, *self.overlooked, *self.remarks]
            is_unsolved = outcome == outcome.ended(UNSOLVED)
            return [_NOT_SOLVED_FOR, *causes] if is_unsolved and self.gaps and not keeps_limits else causes
        gaps = [] if outcome.ending is Ending.INFEASIBLE else self.gaps
        return [_solver_ending(outcome, keeps_limits), *gaps, *self.doubts, *self.remarks]


def _solver_ending(outcome: Outcome, keeps_limits: bool) -> str:
    if outcome.ending is Ending.INFEASIBLE and not keeps_limits:
        return (
            f"The problem looks infeasible: the solver {outcome.message}. Loosen the limits marked BROKEN, "
            "allow more time or amplitude, or try another guess."
        )
    remedy = _REMEDIES.get(outcome.ending, "Try another guess, or run `pyomo ensemble diagnose`")
    if outcome.ending is Ending.STALLED and not keeps_limits:
        remedy = "They may be infeasible: loosen the limits marked BROKEN, or try more starts"
    return f"The solver did not converge: it {outcome.message}. {remedy}."


def _hierarchy_cause(definition: Definition) -> str:
    """For the stage whose means over noise a hidden one carries."""
    gaussian = [name for name, noise in definition.population.noises.items() if noise.is_gaussian]
    remedies = [*(f"raise the order of {name!r}" for name in gaussian), "raise the stage's segments or order"]
    return (
        f"The mean over the noise is too coarse in Stage {definition.block.name!r}; {'; or '.join(remedies)}."
    )


def gap_causes(active: ActiveComponents, blames: list[Blame]) -> list[str]:
    causes = []
    stages = {stage.block.name: stage for stage in active.stages}
    for blame in (blame for blame in blames if blame.failed):
        stage = stages[blame.stage]
        system = averaged_in(stage)
        if blame.time_excess and system is not None:
            causes.append(_hierarchy_cause(system.moments.definition))
        elif blame.time_excess:
            remedy = "Raise segments or order"
            if stage.definition.arguments.relaxed:
                remedy += ", or tighten Relaxed"
            elif stage.basis is not None and stage.basis.degree >= stage.grid.mesh.order:
                remedy = (
                    "The control is as rich as the states, and the optimiser exploits that: "
                    "use Spline() on more segments"
                )
            mesh = f"segments={stage.grid.mesh.segments}, order={stage.grid.mesh.order}"
            causes.append(f"Time is too coarse in {stage.where} ({mesh}). {remedy}.")
        population = stage.definition.population
        is_sampled = population.is_sampled(stage.grid.sampling)
        if blame.parameters and is_sampled:
            remedy = "Loosen the tolerance" + ", or raise the modes of its noise" * bool(population.noises)
            ensemble = stage.definition.arguments.ensemble.name
            causes.append(f"The {stage.grid.members.size:,} members of {ensemble!r} are too few. {remedy}.")
        for name in () if is_sampled else blame.parameters:
            order = stage.grid.sampling.orders[name]
            ensemble = stage.definition.arguments.ensemble.name
            causes.append(
                f"The parameter {name!r} of {ensemble!r} is too coarse (order={order}). Raise its order."
            )
    return list(dict.fromkeys(causes))


def doubt_cause(finding: Finding, doubt: Doubt, tolerance: float) -> str:
    label = finding.label
    if doubt.is_random and math.isfinite(doubt.error):
        return (
            f"{label} is known only to ±{doubt.error:.1e} from the largest sample that the check takes. "
            f"Loosen the tolerance to {_LOOSER * tolerance * doubt.error / finding.allowed:.0e}."
        )
    if doubt.is_random:
        return f"{label} is not a number for some members. Narrow the parameters' ranges, or the noise."
    if doubt.in_tail:
        return (
            f"{label} depends on the far tail of {doubt.parameter!r}, where it cannot be "
            "integrated: it may have "
            "no finite value. Truncate the distribution to the values that can occur."
        )
    if math.isinf(doubt.error):
        return (
            f"{label} is not a number for some values of {doubt.parameter!r}. Narrow its range, or "
            "bound the states."
        )
    return (
        f"{label} varies too sharply with {doubt.parameter!r} to be integrated. Smooth the model, or "
        "loosen the tolerance."
    )


def table_cause(label: str) -> str:
    return (
        f"The design leaves a table ({label}), where its values are only extrapolated. Extend the table, or "
        "add a limit."
    )


def solver_cause(label: str) -> str:
    return (
        f"The model's own values break {label}. If a solver gave them, it overlooks a gap of that size: "
        "scale the constraint to a size near 1."
    )
