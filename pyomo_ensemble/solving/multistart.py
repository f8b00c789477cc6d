"""Several seeded starts of one model. Each runs the loop of a solve, up to a richer control."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import cloudpickle

from pyomo_ensemble.blocks.stages import stages_of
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
) -> tuple[Attempt, Kept]:
    """Its best attempt, with the runs of all. The first start is the model's own guess."""
    if watch.stop is not None:
        raise OutOfTime
    model = cloudpickle.loads(packed)
    if number:
        apply_guess(stages_of(model), Guess(Kind.SEEDED, _SEED_STRIDE * request.seed + number), request.seed)
    policy = replace(policy, enriches=False, tries_other_guesses=not number)
    runner = Runner(model, method_for(solver), request, policy, Watch(quiet=True, parent=watch))
    standing, _ = runner.run()
    if (leader := standing.leader) is None:
        raise runner.errors[0]
    best = leader.attempt
    others = [run for attempt in standing.history if attempt is not best for run in attempt.runs]
    return replace(best, runs=(*others, *best.runs)), runner.kept[best.number]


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


def run_starts(
    runner: Runner, solver: Solver, step: RunStarts, history: History
) -> list[tuple[Attempt, Kept | BaseException | None]]:
    """Those that have finished, in the order of their seeds. Only the best keeps its values."""
    request = runner.request
    own = _request_of_a_start(request, step.by_engine)
    job = partial(
        _one_start,
        pack(runner.model),
        "ensemble" if step.by_engine else solver,
        own,
        runner.policy,
        runner.watch,
    )
    numbers = {number: (number,) for number in range(request.starts)}
    results: dict[int, Attempt | BaseException] = {}
    best: tuple[tuple[bool, float, int], Kept] | None = None
    for number, result in run_jobs(job, numbers, runner.watch, request.executor, request.workers):
        if isinstance(result, BaseException):
            results[number] = result
            continue
        results[number], kept = result
        design = Design.of(result[0])
        assert design is not None
        rank = (*start_rank(design, request.tolerance), number)
        best = (rank, kept) if best is None or rank < best[0] else best
        runner.watch.progress(
            f"start {len(results)} of {request.starts}: best objective {best[1].audit.simulated}"
        )
    found: list[tuple[Attempt, Kept | BaseException | None]] = []
    for number, result in sorted((results or {0: OutOfTime()}).items()):
        reason = f"seed {number}" if number else "the model's own values"
        plan = Prepare(Purpose.START, reason, len(history), None, step.by_engine, Guess(Kind.SEEDED, number))
        place = len(history) + len(found)
        if isinstance(result, BaseException):
            found.append((Attempt(place, plan, fault=fault_of(result)), result))
        else:
            plan = replace(plan, rounds=result.plan.rounds, margin=result.plan.margin)
            is_best = best is not None and best[0][-1] == number
            found.append((replace(result, number=place, plan=plan), best[1] if best and is_best else None))
    return found
