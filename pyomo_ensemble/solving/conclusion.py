"""What is said of a solve that has finished: how it ended, its notes, and its history as rows."""

from __future__ import annotations

import math
import statistics
from dataclasses import replace

from pyomo_ensemble.common.tables import Rows
from pyomo_ensemble.results.outcome import Ending, Outcome, Stop
from pyomo_ensemble.solving.history import Attempt, Finish, Kind, Purpose, Trouble, ancestry
from pyomo_ensemble.solving.planning import hops_to_last_gain
from pyomo_ensemble.solving.refinement import is_refining_in_vain, is_too_dear, wanted_enrichment
from pyomo_ensemble.solving.standing import Design, Standing, is_at_users_limit

_NEVER_LEFT = Stop.at(
    Ending.STALLED, "never left its guess, which may be the worst point as well as the best"
)
# IPOPT's options that the search heeds too, or that only steer the log.
_HEEDED_BY_THE_SEARCH = ("max_iter", "output_file", "print_level", "file_print_level", "sb")


def _is_stuck(standing: Standing, leader: Design) -> bool:
    """Whether it is still the guess, and no solve from elsewhere has shown that to be as good as any."""
    path = ancestry(standing.history, leader.attempt)
    if any(attempt.verdict is None or attempt.verdict.has_moved for attempt in path):
        return False
    others = [
        a for a in standing.history if a.plan.purpose in (Purpose.GUESS, Purpose.START) and a not in path
    ]
    return not (standing.is_good_enough(leader) or any(attempt.converged for attempt in others))


def own_outcome(standing: Standing, leader: Design) -> Outcome:
    """How the solver ended on the design that is delivered, with the effort of all its attempts."""
    outcome = leader.verdict.outcome
    by_engine = leader.attempt.plan.by_engine
    iterations, seconds = _effort([a for a in standing.history if a.plan.by_engine == by_engine])
    outcome = replace(outcome, iterations=None if outcome.iterations is None else iterations, seconds=seconds)
    if standing.is_good_enough(leader):
        return outcome.ended(Stop.at(Ending.GOOD_ENOUGH))
    if outcome.converged and _is_stuck(standing, leader):
        return outcome.ended(_NEVER_LEFT)
    return outcome


def _effort(attempts: list[Attempt]) -> tuple[int, float]:
    outcomes = [run.report.outcome for attempt in attempts for run in attempt.own_runs]
    return sum(outcome.iterations or 0 for outcome in outcomes), sum(outcome.seconds for outcome in outcomes)


def early_ending(standing: Standing, leader: Design, finish: Finish) -> Ending | None:
    """The limit that has ended the solve, if one has; whatever design it delivers."""
    if finish.cut_short is not None and not standing.is_good_enough(leader):
        return finish.cut_short
    head = standing.line.head
    if standing.line.purpose is Purpose.CONFIRM and head is not None and head != leader:
        report = head.attempt.runs[-1].report
        return report.outcome.ending if is_at_users_limit(standing.request, report) else None
    return None


def _simulated(attempt: Attempt) -> float | None:
    design = Design.of(attempt)
    if design is None or not design.traits.has_objective or design.verdict.size is None:
        return None
    cost = design.verdict.cost
    return design.traits.sense * cost if math.isfinite(cost) else math.nan


def start_objectives(standing: Standing) -> list[float | None]:
    """Simulated, by start."""
    lines = standing.lines_for(Purpose.START)
    objectives: list[float | None] = [None] * (standing.request.starts if standing.request.starts > 1 else 0)
    for attempt in lines[0].attempts if lines else ():
        objectives[int(attempt.plan.guess.number)] = _simulated(attempt)
    return objectives


def _notes_on_starts(standing: Standing) -> list[str]:
    notes = []
    finished = [value for value in start_objectives(standing) if value is not None]
    if finished:
        ordered = sorted(finished, key=lambda value: standing.given.sense * value)
        notes.append(
            f"{len(finished)} of {standing.request.starts} starts finished. Before any finer control, their "
            f"simulated objectives ran from {ordered[0]:.8g} (median {statistics.median(finished):.8g}) to "
            f"{ordered[-1]:.8g}."
        )
    faults = [a.fault for line in standing.lines_for(Purpose.START) for a in line.attempts if a.fault]
    if errors := [fault.message for fault in faults if fault.trouble is not Trouble.TOO_LATE]:
        notes.append(f"{len(errors)} starts failed, the first with: {errors[0]}")
    return notes


def _notes_on_hops(standing: Standing) -> list[str]:
    hops = standing.lines_for(Purpose.HOP)
    if not hops_to_last_gain(standing):
        return []
    first = hops[0].rival
    best = [line.result for line in hops if line.is_taken][-1]
    if first is None or best is None or _simulated(first.attempt) is None:
        return []
    figures = f"{_simulated(first.attempt):.8g} to {_simulated(best.attempt):.8g}"
    return [f"{len(hops)} hops took the simulated objective from {figures}."]


def _notes_on_the_guess(standing: Standing, leader: Design) -> list[str]:
    kinds = {attempt.plan.guess.kind for attempt in ancestry(standing.history, leader.attempt)}
    first = standing.lines[0].attempts[0].verdict
    if Kind.DISTURBED in kinds:
        return ["The guess was stationary, but no optimum. This design is from a disturbed one."]
    resized = [a for a in standing.history if a.plan.guess.kind is Kind.RESIZED and a.converged]
    if first is not None and first.proposals.sizes and not resized:
        return [
            "A control is scaled too small for the solver to feel its effect, so this may be no optimum. "
            "Guess the states' likely sizes, or clear a residue of rounding out of the start and the rates."
        ]
    return []


def _notes_on_the_grid(standing: Standing, leader: Design) -> list[str]:
    rounds = standing.request.rounds
    repair = leader.verdict.proposals.repair
    if not leader.verdict.passed:
        if is_refining_in_vain(standing):
            return ["Refinement stopped: finer grids left a gap as it was, so it has another cause."]
        is_at_limit = repair and 0 < rounds <= leader.attempt.plan.rounds
        limit = f"Refinement stopped at its limit of {rounds} rounds (the option max_refinements)."
        return [*repair.notes, limit] if is_at_limit else [*repair.notes]
    wanted = wanted_enrichment(standing)
    if wanted is not None and wanted[0] and is_too_dear(standing, leader):
        return [
            "A finer control may gain more, but is slow under limits on the states. A smaller tolerance "
            "allows the time."
        ]
    return [] if wanted is None or wanted[0] else [*wanted[0].notes]


def _notes_on_solvers(standing: Standing, leader: Design) -> list[str]:
    if not standing.request.names_a_solver:
        unheeded = [name for name in standing.request.settings.options if name not in _HEEDED_BY_THE_SEARCH]
        if unheeded and not leader.attempt.runs[-1].report.heeds_options:
            return [
                f"IPOPT did not make the last solve, so {unheeded[0]} had no effect; the solver 'ipopt' does."
            ]
        return []
    if not standing.engine_leads:
        report = leader.attempt.runs[-1].report
        return [] if report.has_started else [f"{report.outcome.solver} {report.outcome.message}."]
    if not leader.attempt.plan.by_engine:
        iterations, seconds = _effort([attempt for attempt in standing.history if attempt.plan.by_engine])
        effort = f"{iterations} iterations, {seconds:.2f} s"
        return [
            f"The solver 'ensemble' found the grid and the start ({effort}); engine_first=no leaves that out."
        ]
    last = standing.line.head
    if standing.line.purpose is Purpose.CONFIRM and last is not None:
        outcome = last.verdict.outcome
        how = "did not pass the check" if outcome.converged else f"did not finish: it {outcome.message}"
        how = f"ended at a worse objective, {_simulated(last.attempt):.8g}" if last.verdict.passed else how
        return [f"{outcome.solver} {how}; this design is that of the solver 'ensemble'."]
    return ["Only the solver 'ensemble' has run."]


def _notes_on_the_end(standing: Standing, leader: Design, ending: Ending | None) -> list[str]:
    notes = []
    if used := leader.attempt.plan.rounds:
        notes.append(f"The resolution was refined in {used} {'round' if used == 1 else 'rounds'}.")
    for attempt in standing.history:
        if attempt.fault is not None and attempt.fault.trouble is Trouble.TOO_LARGE:
            what = (
                "Refinement stopped, since on a finer grid" if attempt.plan.change else "A solve was left out"
            )
            notes.append(f"{what}: {attempt.fault.message}")
    wanted = standing.request.good_enough
    if wanted is not None and not standing.is_good_enough(leader):
        notes.append(f"The objective did not reach good_enough, {wanted:.8g}.")
    if ending in (Ending.INTERRUPTED, Ending.OUT_OF_TIME):
        why = "Ctrl-C" if ending is Ending.INTERRUPTED else "the time limit"
        notes.append(f"Stopped by {why}; this is the best design so far.")
    return notes


def notes_of(standing: Standing, leader: Design, ending: Ending | None) -> list[str]:
    notes = [
        *_notes_on_starts(standing),
        *_notes_on_the_guess(standing, leader),
        *_notes_on_hops(standing),
        *_notes_on_the_grid(standing, leader),
        *_notes_on_solvers(standing, leader),
        *_notes_on_the_end(standing, leader, ending),
    ]
    return list(dict.fromkeys(notes))


def _ending_of(attempt: Attempt) -> Ending:
    if attempt.verdict is not None:
        return attempt.verdict.outcome.ending
    trouble = None if attempt.fault is None else attempt.fault.trouble
    if trouble is Trouble.TOO_LATE:
        return attempt.stop or Ending.OUT_OF_TIME
    return Ending.UNDEFINED if trouble is Trouble.UNDEFINED else Ending.FAILED


def _row(attempt: Attempt, leader: Design) -> dict[str, object]:
    plan = attempt.plan
    traits = attempt.traits
    is_guessed = plan.purpose is Purpose.GUESS
    return {
        "attempt": attempt.number,
        "tried": plan.guess.kind.value if is_guessed else plan.purpose.value,
        "why": plan.reason,
        "from": plan.source,
        "method": ", ".join(dict.fromkeys(run.step.way.value for run in attempt.own_runs)),
        "segments": traits and traits.segments,
        "members": traits and traits.members,
        "coefficients": traits and traits.coefficients,
        "iterations": _effort([attempt])[0],
        "ending": _ending_of(attempt),
        "simulated": _simulated(attempt),
        "passed": None if attempt.passed and attempt.verdict and attempt.verdict.is_rough else attempt.passed,
        "delivered": attempt.number == leader.attempt.number,
    }


def history_rows(standing: Standing, leader: Design) -> Rows:
    """They hold no times, so the same solve gives the same rows on any machine."""
    return Rows(_row(attempt, leader) for attempt in standing.history)
