"""Says in a few lines what was read of a dynamic model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pyomo_ensemble.dae.plan import Plan
from pyomo_ensemble.dae.problem import Problem
from pyomo_ensemble.dae.reading import BOUNDS, FIXED, Statement, listed


def _line(heading: str, names: Iterable[str], remark: str = "") -> Iterator[str]:
    """Left out if there are no names."""
    if text := listed(names):
        yield f"  {heading}: {text}{remark}"


def _names(statements: Iterable[Statement]) -> list[str]:
    """By component, since a loop makes many entries."""
    return [
        s.name
        if s.name.startswith((BOUNDS, FIXED)) or not s.name.endswith("]")
        else s.name.rpartition("[")[0]
        for s in statements
    ]


def _variables(problem: Problem, given: dict[str, str]) -> Iterator[str]:
    """`given` says how each input was read."""
    roles = problem.roles
    others = {*roles.rates.values(), *given, *roles.slacks}
    yield from _line("States", roles.rates)
    yield from _line(
        "Algebraic", (s.name for s in roles.algebraic if s.kind == "now" and s.name not in others)
    )
    held = (
        "" if problem.steps is None else f", in {len(problem.steps.edges) - 1} steps as the model reads them"
    )
    yield from _line("Controls", (problem.shown.get(name, name) for name in roles.controls), held)
    yield from _line("Steered by those rates", roles.steered)
    yield from _line("Slacks", roles.slacks)
    for how in dict.fromkeys(given.values()):
        yield from _line("Inputs", (name for name in given if given[name] == how), f", {how}")


def _of_problem(problem: Problem, given: dict[str, str]) -> Iterator[str]:
    roles = problem.roles
    clock = problem.clock
    scheme = f", with its {clock.scheme} steps set aside" if clock.scheme else ""
    yield f"from_dae read {clock.set.name} from {clock.first:g} to {clock.last:g}{scheme}."
    yield from _variables(problem, given)
    yield from _line("Given at the start", (n for n in problem.first_values if n not in problem.taken_values))
    yield from _line("Started from their values", problem.taken_values)
    yield from _line("Free at the start", problem.start.free)
    yield from _line("Fixed at the end", problem.final)
    yield from _line("Fixed values taken as a guess", (problem.shown.get(n, n) for n in problem.guessed))
    names = {*roles.rates, *roles.controls, *(slot.name for slot in roles.algebraic)}
    yield from _line(
        "Bounded", (name for s in roles.bounds if (name := s.name.removeprefix(BOUNDS)) in names)
    )
    yield from _line("Limits at all times", _names(roles.limits))


def summary(plan: Plan, design: Iterable[str], measure: object) -> str:
    """`design` names the new model's variables."""
    lines: list[str] = []
    for problem, inputs in zip(plan.problems, plan.description.inputs):
        lines += _of_problem(
            problem, inputs.described | dict.fromkeys(problem.roles.profiled, "from a Suffix")
        )
    lines += _line("Limits at single times", _names(plan.points))
    own = [*(slot.name for slot in plan.dependent), *(slot.name for slot in plan.tallies.values)]
    own += [name for problem in plan.problems for name in problem.roles.slacks if plan.ensemble is not None]
    lines += _line("Uncertain", plan.distributions)
    lines += _line("Design variables" if plan.ensemble is None else "Shared by all members", design)
    lines += _line("Each member's own", own, " (to share one, list it in controls)")
    if plan.description.objective is None:
        lines.append("  Objective: none, so any design within the limits will do")
    else:
        measured = "" if plan.ensemble is None else f", as its {measure!r}"
        lines.append(f"  Objective: {plan.description.objective[0].name}{measured}")
    return "\n".join([*lines, *(f"  Note: {note}" for note in plan.notes)])
