"""Several seeded starts of one model. Each runs the loop of a solve, up to a richer control."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import cloudpickle

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import OutOfTime
from pyomo_ensemble.common.types import Solver
from pyomo_ensemble.nlp.methods.outside import method_for
from pyomo_ensemble.nlp.task import Settings
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.solving.guesses import apply_guess
from pyomo_ensemble.solving.history import Attempt, Guess, History, Kind, Prepare, Purpose, RunStarts
from pyomo_ensemble.solving.policy import Policy
from pyomo_ensemble.solving.request import Request
from pyomo_ensemble.solving.runner import Kept, Runner, fault_of
from pyomo_ensemble.solving.standing import Design, start_rank
from pyomo_ensemble.solving.workers import pack, run_jobs

_SEED_STRIDE = 100_003  # between the starts of one of the user's seeds and those of the next


def _one_start(
    packed: bytes, solver: Solver, request: Request, policy: Policy, watch: Watch, number: int
) -> tuple[Design, Kept]:
    """Its best attempt, with the runs of all. The first start is the model's own guess."""
    if watch.stop is not None:
        raise OutOfTime
    model = cloudpickle.loads(packed)
    if number:
        apply_guess(
            ActiveComponents(model), Guess(Kind.SEEDED, _SEED_STRIDE * request.seed + number), request.seed
        )
    policy = replace(policy, enriches=False, tries_other_guesses=not number)
    runner = Runner(model, method_for(solver), request, policy, Watch(quiet=True, parent=watch))
    standing, _ = runner.run()
    if (leader := standing.leader) is None:
        raise runner.errors[0]
    best = leader.attempt
    others = [run for attempt in standing.history if attempt is not best for run in attempt.runs]
    return replace(leader, attempt=replace(best, runs=(*others, *best.runs))), runner.kept[best.number]


def _request_of_a_start(request: Request, by_engine: bool) -> Request:
    """One thread makes its result the same wherever it runs."""
    is_led = request.names_a_solver and by_engine
    return replace(
        request,
        settings=Settings(iterations=request.settings.iterations) if is_led else request.settings,
        space="auto" if is_led else request.space,
        starts=1,
        hops=0,
        threads=1,
        executor=None,
        engine_first=False,
        names_a_solver=not by_engine,
    )


def _finished(
    runner: Runner, solver: Solver, by_engine: bool
) -> tuple[dict[int, Attempt | BaseException], dict[int, Kept]]:
    """By start: its attempt or its error; and what is kept of the best one."""
    request = runner.request
    own = _request_of_a_start(request, by_engine)
    job = partial(
        _one_start, pack(runner.model), "ensemble" if by_engine else solver, own, runner.policy, runner.watch
    )
    numbers = {number: (number,) for number in range(request.starts)}
    results: dict[int, Attempt | BaseException] = {}
    best_rank = (True, math.inf, request.starts)
    best: dict[int, Kept] = {}
    for number, result in run_jobs(job, numbers, runner.watch, request.executor, request.workers):
        if isinstance(result, BaseException):
            results[number] = result
            continue
        design, kept = result
        results[number] = design.attempt
        if (rank := (*start_rank(design, request.tolerance), number)) < best_rank:
            best_rank = rank
            best = {number: kept}
        objective = best[best_rank[-1]].audit.simulated
        runner.watch.progress(f"start {len(results)} of {request.starts}: best objective {objective}")
    return results or {0: OutOfTime()}, best


def run_starts(
    runner: Runner, solver: Solver, step: RunStarts, history: History
) -> list[tuple[Attempt, Kept | BaseException | None]]:
    """Those that have finished, in the order of their seeds. Only the best keeps its values."""
    results, best = _finished(runner, solver, step.by_engine)
    found: list[tuple[Attempt, Kept | BaseException | None]] = []
    for place, (number, result) in enumerate(sorted(results.items()), len(history)):
        reason = f"seed {number}" if number else "the model's own values"
        plan = Prepare(Purpose.START, reason, len(history), None, step.by_engine, Guess(Kind.SEEDED, number))
        if isinstance(result, BaseException):
            found.append((Attempt(place, plan, fault=fault_of(result)), result))
        else:
            plan = replace(plan, rounds=result.plan.rounds, margin=result.plan.margin)
            found.append((replace(result, number=place, plan=plan), best.get(number)))
    return found
