"""Tightens each statement of a passed model past its design. The check must then fail, and name it."""

from dataclasses import replace

import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.mixed.judge import Judge
from benchmarks.mixed.models import CONSTRAINTS
from benchmarks.mixed.problems import Limit, Structure

CAUGHT = "caught"
MARGIN = 0.05  # of a quantity's size
LEAST_MAGNITUDE = 1e-6  # below which no positive limit lies clearly under the design


def words_for(structure: Structure, limit: Limit) -> list[str]:
    """What a label holds if it names the statement."""
    if limit.kind in CONSTRAINTS:
        return [CONSTRAINTS[limit.kind]]
    if limit.kind == "design":
        return ["tuning"]
    stage = structure.stages[limit.stage].name
    if limit.kind == "entry":
        return [f"{stage}.x"]
    words = [stage] if len(structure.stages) > 1 else []
    if limit.kind in ("state", "control"):
        return [*words, "bound", structure.name_of(limit)]
    return [*words, limit.kind, *([structure.name_of(limit)] if limit.kind == "final" else [])]


def tightened(judge: Judge, limit: Limit) -> dict[str, float]:
    """The numbers to change. The other side of a bound makes way, so that the two do not cross."""
    reach = judge.reaches[limit]
    if judge.structure.is_positive(limit):
        return {limit.name: 0.8 * reach.value}
    margin = MARGIN * max(abs(reach.value), reach.span, 0.2)
    changes = {limit.name: reach.value - (limit.side or 1) * margin}
    other = replace(limit, side=-limit.side).name
    if limit.side and other in judge.numbers:
        changes[other] = judge.numbers[other] - 2 * limit.side * margin
    return changes


def can_tighten(judge: Judge, limit: Limit) -> bool:
    """To fix an entry at another value would change the design, and not a statement about it."""
    if limit.kind in ("entry", "coefficient"):
        return limit.side != 0
    return not judge.structure.is_positive(limit) or judge.reaches[limit].value > LEAST_MAGNITUDE


def verdict_on(model: pyo.ConcreteModel, words: list[str]) -> str:
    try:
        check = pe.check(model).check
    except Exception as error:
        return f"raised {error!r}"
    if check.passed:
        return "missed"
    labels = [finding.label for finding in check.findings if not finding.passed]
    is_named = any(all(word in label for word in words) for label in labels)
    return CAUGHT if is_named else f"unnamed among {labels}"


def mutate(model: pyo.ConcreteModel, judge: Judge) -> dict[str, str]:
    """How each statement's mutation ends. The model is left as it was."""
    results = {}
    for limit in judge.structure.limits:
        if can_tighten(judge, limit):
            changes = tightened(judge, limit)
            model.number.store_values(changes)
            results[limit.name] = verdict_on(model, words_for(judge.structure, limit))
            model.number.store_values({name: judge.numbers[name] for name in changes})
    return results
