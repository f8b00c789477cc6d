"""Why a check failed, and what to change."""

from __future__ import annotations

import math

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.results.outcome import UNMET, Outcome
from pyomo_ensemble.verdict.continuum import Blame
from pyomo_ensemble.verdict.cubature import Doubt


def causes_of(active: ActiveComponents, outcome: Outcome, blames: list[Blame]) -> list[str]:
    """One sentence for each cause, with its remedy."""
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
        if outcome.message == UNMET:
            remedy = "They may be infeasible: loosen the limits marked BROKEN, or try more starts"
        causes.append(f"The solver did not converge: it {outcome.message}. {remedy}.")
    stages = {stage.block.name: stage for stage in active.stages}
    for blame in (blame for blame in blames if blame.failed):
        stage = stages[blame.stage]
        if blame.time_excess:
            remedy = "Raise segments or order"
            if stage.arguments.relaxed:
                remedy += ", or tighten Relaxed"
            elif stage.basis is not None and stage.basis.degree >= stage.mesh.order:
                remedy = (
                    "The control is as rich as the states, and the optimiser exploits that: "
                    "use Spline() on more segments"
                )
            mesh = f"segments={stage.mesh.segments}, order={stage.mesh.order}"
            causes.append(f"Time is too coarse in {stage.where} ({mesh}). {remedy}.")
        for name in blame.parameters:
            order = stage.population.sampling.orders[name]
            ensemble = stage.arguments.ensemble.name
            causes.append(
                f"The parameter {name!r} of {ensemble!r} is too coarse (order={order}). Raise its order."
            )
    return list(dict.fromkeys(causes))


def doubt_cause(label: str, doubt: Doubt) -> str:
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
